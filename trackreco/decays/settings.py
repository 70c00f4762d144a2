"""The settings of a search for decays, and the cuts that they give for each particle."""

import math
from typing import Literal, NamedTuple, TypeAlias

from scipy.special import chdtri

from trackreco.core.decay_descriptor import DecayDescriptor, parse_decay
from trackreco.core.particles import PROMPT_CTAU, Particle
from trackreco.core.schema import (
    AnyCase,
    CommaSeparated,
    Energy,
    NotNegative,
    OneOrMore,
    Positive,
    StrictModel,
)

VERTEX_CUT_LOSS = 1e-3  # The fraction of true vertices that the default `max_chi2` loses.
# [GeV] Up to this width, a particle inside a chain is given its known mass.
MAX_CONSTRAINED_WIDTH = 1e-3

# The PDG code, the mass, and the signatures of the daughters.
Signature: TypeAlias = tuple[int, float, tuple["Signature", ...]]


class DecayChannel(NamedTuple):
    """One decay to search for: one that was asked for, or its charge conjugate."""

    descriptor_index: int  # The position of its descriptor in the setting `decay`.
    mother: Particle  # The particle that decays, with its daughters.


class DecaySettings(StrictModel):
    """The settings of `decay`: which decays are sought, how they are fitted, and the cuts."""

    decay: OneOrMore[DecayDescriptor] = ()
    """Names a decay or a chain of decays to search for, such as `K0S -> pi+ pi-`. There may be
    several, and there is no default. Charge conjugates are included, and every final particle must
    be charged. The manual gives the [notation](commands.md#decay).
    """
    constrain: CommaSeparated[AnyCase[Literal["mass", "production"]]] = ()
    """Names the constraints on the mother, of which there are none by default.

    - `mass` gives the mother its known mass, within half its width.
    - `production` makes it come from its production vertex, and makes a prompt mother decay there.

    Both are applied after the cuts. With `production`, a prompt mother must also have a squared
    significance below `max_pointing`.
    """
    constrain_subdecays: bool = True
    """Gives a particle inside a chain its known mass, if its width is below 1 MeV."""
    origin: AnyCase[Literal["vertex", "target"]] = "vertex"
    """Chooses the production vertex of the mother.

    - `vertex` takes the primary vertex that the mother fits best, with its daughters removed from
      that vertex. If no vertex is left, it takes the target, provided that the target has a size.
    - `target` always takes the target.

    In a long target, only the `production` constraint gives a precise decay length.
    """
    covariance: bool = False
    """Writes the [covariances](format.md#decays) of the candidates."""
    identified: bool = False
    """Uses a track only as the particle in its `track_pdg`, which it was fitted as. Otherwise every
    track is tried as every daughter of its charge.
    """
    refit: bool = True
    """Fits each daughter's track again with its own mass, and with the other settings of its first
    fit. This needs the collections `hit` and `trackhit`.
    """
    mother_hits: bool = True
    """Lets a charged mother take the pixel and strip hits on its way, up to 24 of them."""

    # Group: Cuts
    # A particle with cτ below 1 µm is called prompt. Without a production vertex, the cuts that
    # need one are left out.
    max_chi2: Positive[float] | None = None
    """Limits the χ² of each decay vertex. The default is the value that 0.1 % of true decays
    exceed.
    """
    max_track_chi2: Positive[float] = 10.0
    """Limits the χ²/ndf of each daughter's track."""
    max_mass_chi2: Positive[float] = 16.0
    """Limits the χ² between each daughter's measured speed and the speed that its mass gives. It
    applies after a [fit with time](methods/timtrack.md).
    """
    min_displacement: NotNegative[float] | None = None
    """Sets the lowest χ² between each daughter and the nearest primary vertex. The default is 16.
    It is 0 for the daughters of a conversion, and for those of a prompt mother unless one of its
    ancestors flies.
    """
    max_pointing: Positive[float] = 18.4
    """Limits the χ² between the mother and its production vertex, which has two degrees of freedom.
    Raise it for mothers that are not primary.
    """
    min_significance: float | None = None
    """Sets the lowest decay length, in units of its error. The length is the distance from the
    primary vertex along the mother's flight. The default is 3, and for a prompt mother there is by
    default no cut.
    """
    mass_window: Positive[Energy] | None = None
    """Limits how far a candidate's mass may lie to either side of the known mass. The default is
    the larger of 10 % of the mass and 100 MeV, plus three times the mother's width.
    """
    subdecay_window: Positive[float] = 4.0
    """Is the mass window of a particle inside a chain, in units of the mass's error and the
    particle's width.
    """
    max_candidates: Positive[int] = 100_000
    """Limits the candidates of one decay in one event. Past the limit, the event keeps those that
    it has, and its `truncated_decays` is 1.
    """
    max_work: Positive[float] = 1e8
    """Limits the combinations of tracks that one decay may try in one event. Past the limit, the
    event keeps the candidates that it has, and its `truncated_decays` is 1.
    """

    @property
    def channels(self) -> list[DecayChannel]:
        """Returns the decays and their conjugates. A decay that is its own conjugate comes once."""
        channels: dict[Signature, DecayChannel] = {}
        for number, given in enumerate(map(parse_decay, self.decay)):
            for mother in given, given.conjugate:
                channels.setdefault(decay_signature(mother), DecayChannel(number, mother))
        return list(channels.values())

    def mass_window_for(self, mother: Particle) -> float:
        """Returns `mass_window`, or its default for this mother, in GeV."""
        return self.mass_window or max(0.1 * mother.mass, 0.1) + 3 * mother.width

    def max_chi2_for(self, mother: Particle) -> float:
        """Returns `max_chi2`, or its default for this mother's decay vertex."""
        return self.max_chi2 or float(chdtri(vertex_ndf(mother), VERTEX_CUT_LOSS))

    def min_displacement_for(self, mother: Particle, ancestor_ctau: float) -> float:
        """Returns `min_displacement`, or its default for the daughters of this mother.

        `ancestor_ctau` is the longest cτ among the mother's ancestors, in mm. The tracks of a
        conversion point back to where the photon was made, so they are not displaced.
        """
        is_displaced = max(ancestor_ctau, mother.ctau) >= PROMPT_CTAU and not mother.is_conversion
        return 16.0 * is_displaced if self.min_displacement is None else self.min_displacement

    def min_significance_for(self, mother: Particle) -> float:
        """Returns `min_significance`, or its default for this mother."""
        if self.min_significance is None:
            return -math.inf if mother.is_prompt else 3.0
        return self.min_significance


def decay_signature(particle: Particle) -> Signature:
    """Returns a key that is equal for two decays that no detector can tell apart."""
    if not particle.daughters:
        return particle.pdg, particle.mass, ()
    return abs(particle.pdg), particle.mass, tuple(sorted(map(decay_signature, particle.daughters)))


def vertex_ndf(mother: Particle) -> int:
    """Returns the degrees of freedom of the mother's decay vertex.

    Each daughter measures two coordinates, and the vertex has three. A prompt daughter that decays
    does so at the vertex, which adds one. The daughters of a conversion are parallel, which adds
    two.
    """
    prompt = sum(bool(daughter.daughters) and daughter.is_prompt for daughter in mother.daughters)
    return 2 * len(mother.daughters) - 3 + prompt + 2 * mother.is_conversion
