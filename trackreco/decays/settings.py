"""The settings of a search for decays, and the cuts that they give for each particle."""

import math
from typing import Any, Literal, NamedTuple

from scipy.special import chdtri

from trackreco.chains import DecayText, parse_decay
from trackreco.particles import PROMPT, Particle
from trackreco.schema import AnyCase, Energy, Model, NotNegative, OneOrMore, Positive, Words

LOST = 1e-3  # the share of true vertices that the default cut on χ² loses
NARROW = 1e-3  # GeV of width, up to which a daughter's mass is known


class Channel(NamedTuple):
    number: int  # of its text
    mother: Particle


class DecaySettings(Model):
    decay: OneOrMore[DecayText] = ()
    """Such as `K0S -> pi+ pi-`. Charge conjugates are included."""
    constrain: Words[AnyCase[Literal["mass", "production"]]] = ()
    """The mother has its known mass, or comes from its production vertex."""
    constrain_subdecays: bool = True
    """Whether a narrow particle inside a chain has its known mass."""
    origin: AnyCase[Literal["vertex", "target"]] = "vertex"
    """Where mothers are made. In an event that has no vertex, it is the target."""
    covariance: bool = False
    """Whether to write the covariances."""
    identified: bool = False
    """Whether a track serves only as the particle that it was fitted as."""
    refit: bool = True
    """Whether daughters are fitted again with their own mass."""
    mother_hits: bool = True
    """Whether a charged mother takes the hits on its way."""
    max_chi2: Positive[float] | None = None
    """Of the daughters' common vertex. By default, what 0.1 % of the true ones exceed."""
    max_track_chi2: Positive[float] = 10.0
    """Of a daughter's own fit, for each degree of freedom."""
    max_mass_chi2: Positive[float] = 16.0
    """Between a daughter's mass and that which a fit with time has measured."""
    min_displacement: NotNegative[float] | None = None
    """The χ² between each daughter and the primary vertex. By default 16, or 0 if prompt."""
    max_pointing: Positive[float] = 18.4
    """The χ² between the mother and the primary vertex, which has two degrees of freedom."""
    min_significance: float | None = None
    """The decay length over its error. By default 3, or any if the mother is prompt."""
    mass_window: Positive[Energy] | None = None
    """To either side. By default 10 % of the mass or 100 MeV, and three times its width."""
    subdecay_window: Positive[float] = 4.0
    """The same inside a chain, in units of the mass's error and width."""
    max_candidates: Positive[int] = 100_000
    """Of one decay in one event."""
    max_work: Positive[float] = 1e8
    """Combinations that one decay may try in one event."""

    @property
    def channels(self) -> list[Channel]:
        """A decay to the same daughters as its conjugate counts once."""
        channels: dict[Any, Channel] = {}
        for number, given in enumerate(map(parse_decay, self.decay)):
            for mother in given, given.conjugate:
                channels.setdefault(signature(mother), Channel(number, mother))
        return list(channels.values())

    def window(self, mother: Particle) -> float:
        return self.mass_window or max(0.1 * mother.mass, 0.1) + 3 * mother.width

    def chi2_cut(self, mother: Particle) -> float:
        return self.max_chi2 or float(chdtri(vertex_ndf(mother), LOST))

    def displacement(self, mother: Particle, flown: float) -> float:
        """`flown` is the longest cτ of its ancestors. A conversion's tracks point back."""
        is_displaced = max(flown, mother.ctau) >= PROMPT and not mother.converts
        return 16.0 * is_displaced if self.min_displacement is None else self.min_displacement

    def significance(self, mother: Particle) -> float:
        if self.min_significance is None:
            return -math.inf if mother.is_prompt else 3.0
        return self.min_significance


def signature(particle: Particle) -> tuple[Any, ...]:
    """It is the same for two particles that no detector can tell apart."""
    if not particle.daughters:
        return particle.pdg, particle.mass, ()
    return abs(particle.pdg), particle.mass, tuple(sorted(map(signature, particle.daughters)))


def vertex_ndf(mother: Particle) -> int:
    """A prompt daughter decays at the vertex, and the two of a conversion are parallel."""
    prompt = sum(bool(daughter.daughters) and daughter.is_prompt for daughter in mother.daughters)
    return 2 * len(mother.daughters) - 3 + prompt + 2 * mother.converts
