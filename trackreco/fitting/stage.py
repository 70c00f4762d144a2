"""Fits the tracks of some events."""

from collections.abc import Callable
from functools import partial

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError
from trackreco.events import (
    Collection,
    Events,
    cleared_from,
    extended,
    owners_of,
    without,
)
from trackreco.fitting.annealing import NO_ANNEALING, Schedule
from trackreco.fitting.classic import solve_classic
from trackreco.fitting.columns import optional_branches, tables_of
from trackreco.fitting.constraints import clusters_of
from trackreco.fitting.diffuse import solve_diffuse
from trackreco.fitting.extrapolation import planes_at
from trackreco.fitting.extras import Extras, Watch, no_extras
from trackreco.fitting.general import Engine, Method
from trackreco.fitting.hypotheses import Outcome, hypotheses, likeliest
from trackreco.fitting.least_squares import solve_global
from trackreco.fitting.nodes import Batch
from trackreco.fitting.plain import fit_fastest
from trackreco.fitting.settings import STATE_ALONE, FitSettings
from trackreco.fitting.tables import (
    DECLINED,
    Fits,
    Tracks,
    complete,
    unfitted,
)
from trackreco.fitting.timtrack.solver import TimedSolver
from trackreco.fitting.timtrack.starts import common_starts
from trackreco.fitting.tracks import Membership, read_membership, read_origins
from trackreco.fitting.truth import Truth, majority
from trackreco.fitting.vector.engine import fit_vector
from trackreco.fitting.vector.layout import obstacle, stack_layout
from trackreco.jit import Array
from trackreco.particles import Particle

GENERAL, VECTOR = 0, 1  # the `engine` column


def check(geometry: Geometry, settings: FitSettings) -> None:
    if not _in_field(geometry, settings).has_field and settings.momentum is None:
        raise InputError(
            f"'{geometry.name}' has no field, and scattering depends on the momentum: "
            "state it with --momentum"
        )
    analytic = settings.extrapolator != "runge-kutta"
    if analytic and settings.engine == "general":
        raise InputError(f"the extrapolator {settings.extrapolator} is one of the vector engine")
    if settings.engine == "vector" or analytic:
        if reason := geometry.derived(obstacle):
            raise InputError(f"the vector engine cannot take '{geometry.name}': {reason}")
        if keys := settings.beyond_vector_engine:
            raise InputError(f"the general engine is needed for the setting '{keys[0]}'")
    for place in settings.at:
        planes_at(geometry, place)
    if clash := settings.clash(geometry):
        raise InputError(clash)


def _in_field(geometry: Geometry, settings: FitSettings) -> Geometry:
    if not settings.changes_field:
        return geometry
    other: Geometry = geometry.derived(
        Geometry.in_field, settings.constant_field, settings.field_scale
    )
    return other


def fit(
    events: Events, geometry: Geometry, settings: FitSettings,
    watch: Watch | None = None,
) -> Events:  # fmt: skip
    """`watch` sees the general engine's good runs, a batch at a time."""
    check(geometry, settings)
    drawn, geometry = geometry, _in_field(geometry, settings)
    membership = read_membership(events)
    rows = Collection(events, "hit")
    hits = read_hits(rows, geometry, settings.alignment_error)
    origins = read_origins(events, geometry, hits, membership)
    tracks = Tracks(hits, membership.offsets, membership.members, origins)
    method = _method(settings, geometry, _told_sides(events, geometry, membership, settings))
    clusters = None
    if "energy" in settings.constrain:
        if "amp" not in rows:
            raise InputError("an energy constraint needs the clusters' energies, in hit_amp")
        clusters = clusters_of(geometry, hits, rows.event, membership.event_offsets)
    starts = _starts(events, drawn, settings, len(membership.offsets) - 1)
    outcomes = [
        _outcome(
            geometry, tracks, settings, method._replace(scans=rank == 0), groups,
            no_extras(settings, tracks, clusters, starts, watch),
        )
        for rank, groups in enumerate(hypotheses(events, geometry, membership, settings))
    ]  # fmt: skip
    tables = tables_of(likeliest(outcomes, tracks), geometry, membership, rows)
    return extended(without(cleared_from(events, "state"), optional_branches()), None, **tables)


def _starts(events: Events, geometry: Geometry, settings: FitSettings, count: int) -> Array:
    if "start" not in settings.constrain:
        return np.zeros((2, 0))
    if settings.start != "common":
        return np.tile([[settings.start], [settings.start_jitter**2]], count)
    alone = fit(
        events,
        geometry,
        settings.model_copy(update={**STATE_ALONE, "constrain": (), "smoothing": True}),
    )
    return common_starts(Collection(alone, "track"), geometry)


def _method(settings: FitSettings, geometry: Geometry, sides: Array) -> Method:
    solve: Callable[[Batch], None] = solve_global if settings.method == "global" else solve_diffuse
    if settings.update != "diffuse":
        solve = partial(solve_classic, settings.update, settings.start_errors)
    schedule = Schedule(np.array(settings.temperatures, float), settings.noise_chi2)
    return Method(
        solve=solve,
        schedule=schedule if settings.anneals(geometry) else NO_ANNEALING,
        backward=settings.direction == "backward",
        smoothing=settings.smoothing,
        most_passes=settings.iterations or 0,
        segments=settings.measurements == "segments",
        sides=sides,
    )


def _told_sides(
    events: Events, geometry: Geometry, membership: Membership, settings: FitSettings
) -> Array:
    if settings.sides != "truth":
        return np.zeros(0, np.int8)
    truth, members = Truth(events, geometry), membership.members
    particle = majority(membership, truth.makers, truth.count).particle
    return np.array(
        truth.sides()[members] * (truth.makers[members] == particle[owners_of(membership.offsets)])
    )


def _outcome(
    geometry: Geometry, tracks: Tracks, settings: FitSettings, method: Method,
    groups: list[tuple[Particle, Array]], extras: Extras,
) -> Outcome:  # fmt: skip
    weighed = settings.anneals(geometry) or geometry.has(Kind.WIRE) or len(tracks.origins) > 0
    fits = unfitted(tracks, settings.residuals, weighed, settings.compares)
    outcome = Outcome(fits, extras, *np.zeros((3, len(fits.status)), np.int32))
    for particle, chosen in groups:
        outcome.engine[chosen] = fit_tracks(
            geometry, tracks, settings, particle, chosen, fits, extras, method
        )
        outcome.pdg[chosen], outcome.charge[chosen] = particle.pdg, particle.charge
    return outcome


def fit_tracks(
    geometry: Geometry, tracks: Tracks, settings: FitSettings, particle: Particle, chosen: Array,
    fits: Fits, extras: Extras | None = None, method: Method | None = None,
) -> Array:  # fmt: skip
    """Fits the `chosen` tracks into `fits` and `extras`, and returns the engine that took each."""
    hypothesis = settings.hypothesis(particle, geometry)
    is_plain = settings.engine != "general" and not settings.beyond_vector_engine
    if is_plain and not geometry.derived(obstacle):
        layout = geometry.derived(stack_layout, settings.extrapolator)
        fit_vector(layout, tracks, hypothesis, chosen, fits)
    declined = fits.status[chosen] == DECLINED
    if declined.any():
        method = method or Method()
        if settings.is_timed:
            read = (
                tracks
                if settings.charges
                else tracks._replace(hits=tracks.hits._replace(amp=np.zeros(0)))
            )
            method = method._replace(
                solve=TimedSolver(geometry, read, hypothesis, settings.beta, settings.smoothing)
            )
        engine = Engine(geometry, tracks, hypothesis, method)
        then = partial(extras.add, engine, fits=fits) if extras and extras.are_wanted else None
        fit_fastest(engine, chosen[declined], fits, then)
    complete(geometry.planes, hypothesis.species.charge, chosen, fits)
    return np.where(declined, GENERAL, VECTOR)
