"""Fits the tracks of some events."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.detector.sensors import Kind
from trackreco.errors import InputError, Status
from trackreco.events import (
    Collection,
    Events,
    Table,
    cleared_from,
    extended,
    owners_of,
    without,
)
from trackreco.fitting.annealing import Schedule
from trackreco.fitting.classic import solve_classic
from trackreco.fitting.extrapolation import States, extrapolate, no_states, planes_at
from trackreco.fitting.general import Engine, Method
from trackreco.fitting.layout import obstacle, stack_layout
from trackreco.fitting.least_squares import solve_global
from trackreco.fitting.nodes import Batch
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import (
    DECLINED,
    NUMBERS,
    RESIDUALS,
    SHARES,
    Fits,
    Tracks,
    complete,
    unfitted,
)
from trackreco.fitting.tracks import Membership, read_membership, read_origins
from trackreco.fitting.truth import Truth, majority
from trackreco.fitting.vector import fit_vector
from trackreco.jit import Array
from trackreco.particles import Particle, by_id, by_name

GENERAL, VECTOR = 0, 1  # the `engine` column
FAR_LIKELIER = 3.0  # in −2 ln L, by which a later hypothesis must beat the first


class Outcome(NamedTuple):
    fits: Fits
    states: list[States]
    engine: Array
    pdg: Array
    charge: Array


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


def fit(events: Events, geometry: Geometry, settings: FitSettings) -> Events:
    check(geometry, settings)
    geometry, membership = _in_field(geometry, settings), read_membership(events)
    hits = read_hits(Collection(events, "hit"), geometry, settings.alignment_error)
    origins = read_origins(events, geometry, hits, membership)
    tracks = Tracks(hits, membership.offsets, membership.members, origins)
    method = _method(settings, _told_sides(events, geometry, membership, settings))
    outcomes = [
        _outcome(geometry, tracks, settings, replace(method, scans=rank == 0), groups)
        for rank, groups in enumerate(_hypotheses(events, geometry, membership, settings))
    ]
    fits, states, engine, pdg, charge = _likeliest(outcomes, tracks)
    ids = np.append(geometry.planes["id"], -1)
    columns = {"status": fits.status, "plane": ids[fits.plane], **_columns(fits, geometry)}
    flipped = np.where(columns["qop"] * charge < 0, -1, 1).astype(np.int32)
    columns |= {"q": charge * flipped * (fits.status == Status.GOOD), "pdg": pdg * flipped}
    columns |= {"ndf": fits.ndf, "engine": engine}
    if geometry.has(Kind.ORIGIN):
        columns["origin_weight"] = fits.origin_weight
    stale = (f"trackhit_{name}" for name in RESIDUALS + SHARES)
    tables: dict[str, Table] = {
        "track": (membership.event_offsets, columns),
        "trackhit": (
            Collection(events, "trackhit").offsets,
            _links(fits, geometry, membership, settings),
        ),
    }
    if states:
        tables["state"] = _state_table(states, fits, geometry, membership)
    return extended(without(cleared_from(events, "state"), stale), None, **tables)


def _columns(fitted: Fits | States, geometry: Geometry) -> dict[str, Array]:
    numbers = dict(zip(NUMBERS, fitted.numbers))
    if not geometry.has_field:
        numbers["cov_qop_qop"][fitted.status == Status.GOOD] = np.inf
    return numbers | {"dir": np.nan_to_num(numbers["dir"]).astype(np.int32)}


def _links(
    fits: Fits, geometry: Geometry, membership: Membership, settings: FitSettings
) -> dict[str, Array]:
    links = dict(zip(SHARES if geometry.has(Kind.WIRE) else SHARES[:1], fits.shares))
    links["weight"] = (
        np.nan_to_num(fits.shares[0], nan=1.0)
        if fits.shares.size
        else np.ones(len(membership.members))
    )
    links |= zip(RESIDUALS if settings.residuals else (), fits.residuals)
    back = slice(None) if isinstance(membership.rows, slice) else np.argsort(membership.rows)
    return {name: values[back] for name, values in links.items()}


def _state_table(
    states: list[States], fits: Fits, geometry: Geometry, membership: Membership
) -> Table:
    """A row for each track and place, the places running fastest."""
    count, offsets = len(states), membership.event_offsets
    rows = States(
        *(np.stack(parts, axis=-1).reshape(*parts[0].shape[:-1], -1) for parts in zip(*states))
    )
    failed = np.repeat(fits.status, count)
    track = np.arange(offsets[-1]) - offsets[owners_of(offsets)]
    columns = {
        "track": np.repeat(track, count).astype(np.int32),
        "at": np.tile(np.arange(count, dtype=np.int32), offsets[-1]),
        "status": np.where(failed, failed, rows.status),
        "plane": np.append(geometry.planes["id"], -1)[rows.plane],
        **_columns(rows, geometry),
    }
    del columns["chi2"]
    return offsets * count, columns


def _method(settings: FitSettings, sides: Array) -> Method:
    chosen: dict[str, object] = {}
    if settings.method == "global":
        chosen["solve"] = solve_global
    elif settings.update != "diffuse":
        chosen["solve"] = partial(solve_classic, settings.update, settings.start_errors)
    if settings.method == "daf":
        chosen["schedule"] = Schedule(np.array(settings.temperatures, float), settings.chi2_cut)
    return Method(
        leaves_errors=settings.update != "diffuse",
        backward=settings.direction == "backward",
        smoothing=settings.smoothing,
        most_passes=settings.iterations or 0,
        segments=settings.measurements == "segments",
        sides=sides,
        **chosen,  # type: ignore[arg-type]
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


def _hypotheses(
    events: Events, geometry: Geometry, membership: Membership, settings: FitSettings
) -> list[list[tuple[Particle, Array]]]:
    """For each alternative, its particles and their tracks. Noise counts as a pion."""
    if settings.particle != ("truth",):
        everything = np.arange(len(membership.offsets) - 1)
        return [[(by_name(name), everything)] for name in settings.particle]
    truth = Truth(events, geometry)
    true_pdg = np.append(truth.particles.integers("pdg"), by_name("pi").pdg)
    pdg = true_pdg[majority(membership, truth.makers, truth.count).particle]
    return [[(by_id(int(code)), np.flatnonzero(pdg == code)) for code in np.unique(pdg)]]


def _outcome(
    geometry: Geometry, tracks: Tracks, settings: FitSettings, method: Method,
    groups: list[tuple[Particle, Array]],
) -> Outcome:  # fmt: skip
    weighed = settings.method == "daf" or geometry.has(Kind.WIRE) or len(tracks.origins) > 0
    fits = unfitted(tracks, settings.residuals, weighed, len(settings.particle) > 1)
    count = len(fits.status)
    outcome = Outcome(
        fits, [no_states(count) for _ in settings.at], *np.zeros((3, count), np.int32)
    )
    for particle, chosen in groups:
        outcome.engine[chosen] = fit_tracks(
            geometry, tracks, settings, particle, chosen, fits, outcome.states, method
        )
        outcome.pdg[chosen], outcome.charge[chosen] = particle.pdg, particle.charge
    return outcome


def fit_tracks(
    geometry: Geometry, tracks: Tracks, settings: FitSettings, particle: Particle, chosen: Array,
    fits: Fits, states: Sequence[States] = (), method: Method | None = None,
) -> Array:  # fmt: skip
    """Fits the `chosen` tracks into `fits` and `states`, and returns the engine that took each."""
    hypothesis = settings.hypothesis(particle, geometry)
    is_plain = settings.engine != "general" and not settings.beyond_vector_engine
    if is_plain and not geometry.derived(obstacle):
        layout = geometry.derived(stack_layout, settings.extrapolator)
        fit_vector(layout, tracks, hypothesis, chosen, fits)
    declined = fits.status[chosen] == DECLINED

    def add_states(batch: Batch) -> None:
        for place, table in zip(settings.at, states):
            extrapolate(engine, batch, planes_at(geometry, place), settings.unbiased, table)

    if declined.any():
        engine = Engine(geometry, tracks, hypothesis, method or Method())
        engine.fit(chosen[declined], fits, add_states)
    complete(geometry.planes, hypothesis.species.charge, chosen, fits)
    return np.where(declined, GENERAL, VECTOR)


def _likeliest(outcomes: list[Outcome], tracks: Tracks) -> Outcome:
    """Track by track. It is put together in the first."""
    first = outcomes[0]
    if len(outcomes) == 1:
        return first
    costs = np.nan_to_num([outcome.fits.cost for outcome in outcomes], nan=np.inf, posinf=np.inf)
    costs[0] -= FAR_LIKELIER
    best = costs.argmin(axis=0)
    for index, other in enumerate(outcomes[1:], 1):
        wins = best == index
        for mine, theirs in zip(_arrays(first), _arrays(other)):
            by_member = mine is first.fits.residuals or mine is first.fits.shares
            if mine.size:
                np.copyto(
                    mine, theirs, where=wins[owners_of(tracks.offsets)] if by_member else wins
                )
    return first


def _arrays(outcome: Outcome) -> list[Array]:
    return [*outcome.fits, *(part for states in outcome.states for part in states), *outcome[2:]]
