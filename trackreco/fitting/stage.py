"""The stage `fit`: it estimates each track's parameters and their covariance from its hits.

The vector engine takes the tracks first, if the detector and the settings allow that. Those that it
declines go to the general engine, which also does everything beyond a plain Kalman fit. A
track whose fit is doubtful is then tried with its hits in other orders, and with more turns.
"""

from functools import partial

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.particles import Particle
from trackreco.event_model.events import (
    Collection,
    Events,
    with_branches,
    without_branches,
    without_collections_from,
)
from trackreco.event_model.fit_tables import (
    DECLINED,
    FitResults,
    TracksToFit,
    complete_results,
    empty_results,
)
from trackreco.event_model.hits import read_hits
from trackreco.event_model.track_table import TrackHitTable, read_origins, read_track_hits
from trackreco.event_model.truth_matching import Truth, majority_particles
from trackreco.fitting.columns import optional_branches, output_tables
from trackreco.fitting.fitters.daf import NO_ANNEALING, AnnealingSchedule
from trackreco.fitting.fitters.diffuse_kalman import solve_diffuse
from trackreco.fitting.fitters.fused_kalman import fit_general
from trackreco.fitting.fitters.global_chi2 import solve_global
from trackreco.fitting.fitters.timtrack.event_t0 import common_start_times
from trackreco.fitting.fitters.timtrack.solver import TimTrackSolver
from trackreco.fitting.fitters.vector.engine import fit_vector
from trackreco.fitting.fitters.vector.station_table import make_station_table, unsupported_reason
from trackreco.fitting.fitters.vector.suitability import suited_tracks
from trackreco.fitting.hypotheses import (
    FitOutcome,
    ParticleAssignment,
    keep_likeliest,
    particle_assignments,
)
from trackreco.fitting.postfit.constraints import find_clusters
from trackreco.fitting.postfit.driver import FitObserver, PostFit, make_postfit
from trackreco.fitting.postfit.extrapolation import planes_at
from trackreco.fitting.retries import Trial, retry_doubtful_fits, with_track_hits_in_order
from trackreco.fitting.settings import NO_EXTRA_OUTPUT, FitSettings
from trackreco.fitting.studies.covariance_forms import solve_covariance_form
from trackreco.fitting.trajectory.driver import BatchCallback, FitMethod, GeneralEngine
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sensors.traits import HAS_ALTERNATIVES
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import parents_from_offsets

GENERAL_ENGINE, VECTOR_ENGINE = 0, 1  # The values of the column `engine`.


def check(geometry: Geometry, settings: FitSettings) -> None:
    """Refuses settings that do not suit each other or the geometry."""
    if not _with_chosen_field(geometry, settings).has_field and settings.momentum is None:
        raise InputError(
            f"'{geometry.name}' has no field, and scattering depends on the momentum: "
            "state it with --momentum"
        )
    is_analytic = settings.extrapolator != "runge-kutta"
    if is_analytic and settings.engine == "general":
        raise InputError(f"the extrapolator {settings.extrapolator} is one of the vector engine")
    if settings.engine == "vector" or is_analytic:
        if reason := geometry.derived(unsupported_reason):
            raise InputError(f"the vector engine cannot take '{geometry.name}': {reason}")
        if keys := settings.needing_general_engine:
            raise InputError(f"the general engine is needed for the setting '{keys[0]}'")
    for place in settings.at:
        planes_at(geometry, place)
    if clash := settings.conflict(geometry):
        raise InputError(clash)


def _with_chosen_field(geometry: Geometry, settings: FitSettings) -> Geometry:
    """Returns the geometry with the field that the settings replace or scale, if they do."""
    if not settings.changes_field:
        return geometry
    changed: Geometry = geometry.derived(
        Geometry.with_field, settings.constant_field, settings.field_scale
    )
    return changed


def fit(
    events: Events,
    geometry: Geometry,
    settings: FitSettings,
    watch: FitObserver | None = None,
) -> Events:
    """Returns the events with their tracks fitted, and without what depended on an earlier fit.

    `watch` is called with the general engine's good fits, a batch at a time.
    """
    check(geometry, settings)
    given_geometry, geometry = geometry, _with_chosen_field(geometry, settings)
    track_hits = read_track_hits(events)
    rows = Collection(events, "hit")
    hits = read_hits(rows, geometry, settings.alignment_error)
    origins = read_origins(events, geometry, hits, track_hits)
    tracks = TracksToFit(hits, track_hits.offsets, track_hits.hit_rows, origins)
    method = _fit_method(settings, geometry, _true_sides(events, geometry, track_hits, settings))
    clusters = None
    if "energy" in settings.constrain:
        if "amp" not in rows:
            raise InputError("an energy constraint needs the clusters' energies, in hit_amp")
        clusters = find_clusters(geometry, hits, rows.event, track_hits.event_offsets)
    start_times = _start_times(events, given_geometry, settings, len(track_hits.offsets) - 1)
    assignments = particle_assignments(events, geometry, track_hits, settings)

    def fit_trial(trial: Trial | None, observer: FitObserver | None = None) -> FitOutcome:
        """Fits the tracks of a trial, or else all as they are given, as each of the particles."""
        own_tracks, own_method, outcomes = tracks, method._replace(defers_zigzags=True), []
        if trial:
            own_tracks = tracks._replace(hit_rows=tracks.hit_rows[trial.order])
            sides = method.true_sides[trial.order] if len(method.true_sides) else method.true_sides
            own_method = method._replace(
                true_sides=sides, seeds=trial.seeds, trusts_seeds=trial.trusts_seeds
            )
        for rank, assignment in enumerate(assignments):
            if trial:
                assignment = [(one, chosen[trial.is_tried[chosen]]) for one, chosen in assignment]
            postfit = make_postfit(settings, own_tracks, clusters, start_times, observer)
            # Only the first hypothesis gets a second try, and only if its seed is a guess.
            tried = own_method._replace(scans_momentum=rank == 0 and not len(own_method.seeds))
            outcomes.append(_fit_as(geometry, own_tracks, settings, tried, assignment, postfit))
        return keep_likeliest(outcomes, tracks)

    outcome = fit_trial(None, watch)
    order = retry_doubtful_fits(geometry, tracks, outcome, fit_trial, watch)
    events = without_branches(without_collections_from(events, "state"), optional_branches())
    if order is not None:
        events = with_track_hits_in_order(events, track_hits, order)
    return with_branches(events, None, **output_tables(outcome, geometry, track_hits, rows))


def _start_times(
    events: Events, geometry: Geometry, settings: FitSettings, count: int
) -> FloatArray:
    """Returns a row of the times at which the tracks leave the target, and a row of variances.

    They are empty without the constraint `start`. A `common` start needs a fit without constraints.
    """
    if "start" not in settings.constrain:
        return np.zeros((2, 0))
    if settings.start != "common":
        return np.tile([[settings.start], [settings.start_jitter**2]], count)
    unconstrained = settings.model_copy(
        update={**NO_EXTRA_OUTPUT, "constrain": (), "smoothing": True}
    )
    tracks = Collection(fit(events, geometry, unconstrained), "track")
    return np.asarray(common_start_times(tracks, geometry))


def _fit_method(settings: FitSettings, geometry: Geometry, true_sides: IntArray) -> FitMethod:
    """Returns the general engine's method. `fit_tracks` sets the solver of a fit with time."""
    solve: BatchCallback = solve_global if settings.method == "global" else solve_diffuse
    if settings.update != "diffuse":
        solve = partial(solve_covariance_form, settings.update, settings.start_errors)
    schedule = AnnealingSchedule(np.array(settings.temperatures, float), settings.noise_chi2)
    return FitMethod(
        solve=solve,
        schedule=schedule if settings.anneals(geometry) else NO_ANNEALING,
        backward=settings.direction == "backward",
        smoothing=settings.smoothing,
        max_iterations=settings.iterations or 0,
        uses_segment_points=settings.measurements == "segments",
        true_sides=true_sides,
    )


def _true_sides(
    events: Events, geometry: Geometry, track_hits: TrackHitTable, settings: FitSettings
) -> IntArray:
    """Returns `FitMethod.true_sides`, which is empty unless the setting `sides` is `truth`."""
    if settings.sides != "truth":
        return np.zeros(0, np.int8)
    truth, hit_rows = Truth(events, geometry), track_hits.hit_rows
    particle = majority_particles(track_hits, truth.particle_of_hit, truth.particle_count).particle
    is_own = truth.particle_of_hit[hit_rows] == particle[parents_from_offsets(track_hits.offsets)]
    return np.array(truth.sides()[hit_rows] * is_own)


def _fit_as(
    geometry: Geometry,
    tracks: TracksToFit,
    settings: FitSettings,
    method: FitMethod,
    assignment: ParticleAssignment,
    postfit: PostFit,
) -> FitOutcome:
    """Fits every track as the particle that the `assignment` gives it."""
    assigns_hits = (
        settings.anneals(geometry)
        or geometry.has_trait(HAS_ALTERNATIVES)
        or len(tracks.origins) > 0
    )
    needs_cost = settings.compares_particles or len(method.seeds) > 0
    results = empty_results(tracks, settings.residuals, assigns_hits, needs_cost)
    engine, pdg, charge = np.zeros((3, len(results.status)), np.int32)
    for particle, chosen in assignment:
        engine[chosen] = fit_tracks(
            geometry, tracks, settings, particle, chosen, results, postfit, method
        )
        pdg[chosen], charge[chosen] = particle.pdg, particle.charge
    return FitOutcome(results, postfit, engine, pdg, charge)


def fit_tracks(
    geometry: Geometry,
    tracks: TracksToFit,
    settings: FitSettings,
    particle: Particle,
    chosen: IntArray,
    results: FitResults,
    postfit: PostFit | None = None,
    method: FitMethod | None = None,
) -> IntArray:
    """Fits the `chosen` tracks into `results` and `postfit`. Returns the engine that took each."""
    hypothesis = settings.hypothesis(particle, geometry)
    method = method or FitMethod()
    allows_vector = settings.engine != "general" and not settings.needing_general_engine
    allows_vector &= len(method.seeds) == 0
    if allows_vector and not geometry.derived(unsupported_reason):
        stations = geometry.derived(make_station_table, settings.extrapolator)
        suited = suited_tracks(geometry, stations, tracks, chosen)
        fit_vector(stations, tracks, hypothesis, suited, results)
    is_declined = results.status[chosen] == DECLINED
    if is_declined.any():
        if settings.is_timed:
            hits = tracks.hits if settings.charges else tracks.hits._replace(amp=np.zeros(0))
            solver = TimTrackSolver(
                geometry, tracks._replace(hits=hits), hypothesis, settings.beta, settings.smoothing
            )
            method = method._replace(solve=solver)
        engine, after_batch = GeneralEngine(geometry, tracks, hypothesis, method), None
        if postfit and postfit.is_wanted:
            after_batch = partial(postfit.process, engine, results=results)
        fit_general(engine, chosen[is_declined], results, after_batch)
    complete_results(geometry.planes, hypothesis.species.charge, chosen, results)
    return np.where(is_declined, GENERAL_ENGINE, VECTOR_ENGINE)
