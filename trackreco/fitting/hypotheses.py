"""Which particle each track is taken to be.

The setting `particle` either gives each track one particle, or names several. In that case all
tracks are fitted as each of them, and each track keeps the fit with the best likelihood.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from trackreco.core.errors import InputError, warn
from trackreco.core.particles import Particle, is_in_table, particle_by_name, particle_by_pdg
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.fit_tables import FitResults, TracksToFit
from trackreco.event_model.track_table import TrackHitTable
from trackreco.event_model.truth_matching import Truth, majority_particles
from trackreco.fitting.fitters.timtrack.tof_mass import measured_mass_chi2
from trackreco.fitting.postfit.driver import PostFit
from trackreco.fitting.settings import FitSettings
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import Array, BoolArray, FloatArray, IntArray

FIRST_HYPOTHESIS_BONUS = 3.0  # [−2 ln L] By how much a later one must beat it. It is empirical.
# By default, a measured mass chooses among these.
LONG_LIVED = ("pi", "proton", "e", "K", "deuteron")

# One particle for every track, as a list of particles with the indices of their tracks.
ParticleAssignment: TypeAlias = list[tuple[Particle, IntArray]]


class FitOutcome(NamedTuple):
    """All that is known of the tracks after fitting them under one `ParticleAssignment`."""

    results: FitResults  # The results of the fit itself.
    postfit: PostFit  # Those of the steps after it.
    engine: IntArray  # Which engine took each track, as in the column `engine`.
    pdg: IntArray  # The PDG code of the particle that it was fitted as.
    charge: IntArray  # [e] That particle's charge. The fitted q/p may have the other sign.


def particle_assignments(
    events: Events, geometry: Geometry, track_hits: TrackHitTable, settings: FitSettings
) -> list[ParticleAssignment]:
    """Returns the alternatives that the setting `particle` asks for.

    With `truth`, a track counts as a pion if it is made of noise, or by a particle that the table
    lacks.
    """
    if settings.particle[0] == "measured":
        return [_assign_by_mass(Collection(events, "track"), settings.particle[1:] or LONG_LIVED)]
    if settings.particle == ("fitted",):
        tracks = Collection(events, "track")
        pdg = tracks.integers("pdg")
        neutral = [
            code for code in np.unique(pdg) if code == 0 or particle_by_pdg(int(code)).charge == 0
        ]
        tracks.check(~np.isin(pdg, neutral), "pdg", "is no charged particle")
    elif settings.particle == ("truth",):
        truth = Truth(events, geometry)
        true_pdg = np.append(truth.particles.integers("pdg"), particle_by_name("pi").pdg)
        pdg = true_pdg[
            majority_particles(track_hits, truth.particle_of_hit, truth.particle_count).particle
        ]
        for code in (code for code in np.unique(pdg).tolist() if not is_in_table(code)):
            warn(
                f"particle: the table lacks the PDG code {code}, so its tracks are fitted as pions"
            )
            pdg = np.where(pdg == code, true_pdg[-1], pdg)
    else:
        all_tracks = np.arange(len(track_hits.offsets) - 1)
        return [[(particle_by_name(name), all_tracks)] for name in settings.particle]
    return [[(particle_by_pdg(int(code)), np.flatnonzero(pdg == code)) for code in np.unique(pdg)]]


def _assign_by_mass(tracks: Collection, names: tuple[str, ...]) -> ParticleAssignment:
    """Gives each track the one of these particles that best fits its measured mass."""
    if "mass2" not in tracks:
        raise InputError(
            "particle: no masses have been measured; run 'fit --method timtrack' first"
        )
    particles = [particle_by_name(name) for name in names]
    chi2s = np.array([measured_mass_chi2(tracks, particle.species) for particle in particles])
    best = _best_hypothesis(chi2s)
    return [(particle, np.flatnonzero(best == k)) for k, particle in enumerate(particles)]


def _best_hypothesis(costs: FloatArray) -> IntArray:
    """Returns the index of each track's best hypothesis, given a row of −2 ln L for each."""
    costs = np.nan_to_num(costs, nan=np.inf, posinf=np.inf)
    costs[0] -= FIRST_HYPOTHESIS_BONUS
    return np.array(costs.argmin(axis=0))


def keep_likeliest(outcomes: list[FitOutcome], tracks: TracksToFit) -> FitOutcome:
    """Copies each track's likeliest fit into the first outcome, and returns that."""
    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    best = _best_hypothesis(np.array([outcome.results.cost for outcome in outcomes]))
    for index, other in enumerate(outcomes[1:], 1):
        copy_fits(other, first, best == index, tracks.offsets)
    return first


def copy_fits(source: FitOutcome, target: FitOutcome, which: BoolArray, offsets: IntArray) -> None:
    """Copies all that is known of some tracks, whose track hits begin at the `offsets`."""
    which_hits = np.repeat(which, np.diff(offsets))
    for tables_of, is_copied in (_track_tables, which), (_track_hit_tables, which_hits):
        for old, new in zip(tables_of(target), tables_of(source)):
            if old.size:
                np.copyto(old, new, where=is_copied)


def _track_tables(outcome: FitOutcome) -> list[Array]:
    """Returns an outcome's arrays whose last axis runs over the tracks."""
    results, postfit = outcome.results, outcome.postfit
    return [
        *(results.status, results.ndf, results.plane, results.numbers, results.largest_turn),
        *(results.origin_weight, results.cost),
        *(array for table in postfit.states_at + postfit.helix_states for array in table),
        *(postfit.chi2_rises, postfit.cluster, postfit.timing),
        *(outcome.engine, outcome.pdg, outcome.charge),
    ]


def _track_hit_tables(outcome: FitOutcome) -> list[Array]:
    """Returns an outcome's arrays whose last axis runs over the track hits."""
    return [outcome.results.residuals, outcome.results.assignments, outcome.postfit.kinks]
