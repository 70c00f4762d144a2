"""Fits the tracks of some events."""

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import read_hits
from trackreco.errors import InputError, Status
from trackreco.events import Collection, Events, cleared_from, extended, without
from trackreco.fitting.general import fit_general
from trackreco.fitting.layout import obstacle, stack_layout
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.tables import DECLINED, NUMBERS, RESIDUALS, Fits, Tracks, complete, unfitted
from trackreco.fitting.tracks import Membership, read_membership
from trackreco.fitting.truth import Truth, majority
from trackreco.fitting.vector import fit_vector
from trackreco.jit import Array
from trackreco.particles import Particle, by_id, by_name

GENERAL, VECTOR = 0, 1  # the `engine` column


def check(geometry: Geometry, settings: FitSettings) -> None:
    if not geometry.has_field and settings.momentum is None:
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
        if settings.residuals:
            raise InputError("the vector engine gives no residuals; they need the general one")


def fit(events: Events, geometry: Geometry, settings: FitSettings) -> Events:
    check(geometry, settings)
    hits, membership = Collection(events, "hit"), read_membership(events)
    measured = read_hits(hits, geometry, settings.alignment_error)
    tracks = Tracks(measured, membership.offsets, membership.members)
    fits = unfitted(tracks, settings.residuals)
    engine, pdg = np.zeros((2, len(fits.status)), np.int32)
    numbers = dict(zip(NUMBERS, fits.numbers))
    charge = np.zeros(len(pdg), np.int32)
    for particle, chosen in _hypotheses(events, geometry, membership, settings):
        engine[chosen] = fit_tracks(geometry, tracks, settings, particle, chosen, fits)
        flipped = numbers["qop"][chosen] * particle.charge < 0
        pdg[chosen] = np.where(flipped, -particle.pdg, particle.pdg)
        charge[chosen] = np.where(flipped, -particle.charge, particle.charge)
    charge[fits.status != Status.GOOD] = 0
    if not geometry.has_field:
        numbers["cov_qop_qop"][fits.status == Status.GOOD] = np.inf
    columns = {"status": fits.status, "plane": _first_planes(geometry, tracks), **numbers}
    columns |= {"dir": np.nan_to_num(numbers["dir"]).astype(np.int32), "q": charge, "pdg": pdg}
    columns |= {"ndf": fits.ndf, "engine": engine}
    links = {"weight": np.ones(len(tracks.members))}
    for name, values in zip(RESIDUALS if settings.residuals else (), fits.residuals):
        links[name] = np.empty_like(values)
        links[name][membership.rows] = values
    events = without(cleared_from(events, "vertex"), (f"trackhit_{name}" for name in RESIDUALS))
    link_offsets = Collection(events, "trackhit").offsets
    return extended(
        events, track=(membership.event_offsets, columns), trackhit=(link_offsets, links)
    )


def fit_tracks(
    geometry: Geometry, tracks: Tracks, settings: FitSettings, particle: Particle, chosen: Array,
    fits: Fits,
) -> Array:  # fmt: skip
    """Fits the `chosen` tracks into `fits`, and returns the engine that took each."""
    hypothesis = settings.hypothesis(particle, geometry)
    if settings.engine != "general" and not settings.residuals and not geometry.derived(obstacle):
        fit_vector(
            geometry.derived(stack_layout, settings.extrapolator), tracks, hypothesis, chosen, fits
        )
    declined = fits.status[chosen] == DECLINED
    fit_general(geometry.detector, tracks, hypothesis, chosen[declined], fits)
    complete(geometry.planes, tracks, hypothesis.species.charge, chosen, fits)
    return np.where(declined, GENERAL, VECTOR)


def _hypotheses(
    events: Events, geometry: Geometry, membership: Membership, settings: FitSettings
) -> list[tuple[Particle, Array]]:
    """Each hypothesis, and its tracks. With `truth`, a track of noise alone counts as a pion."""
    if settings.particle != "truth":
        return [(by_name(settings.particle), np.arange(len(membership.offsets) - 1))]
    truth = Truth(events, geometry)
    true_pdg = np.append(truth.particles.integers("pdg"), by_name("pi").pdg)
    pdg = true_pdg[majority(membership, truth.makers, truth.count).particle]
    return [(by_id(int(code)), np.flatnonzero(pdg == code)) for code in np.unique(pdg)]


def _first_planes(geometry: Geometry, tracks: Tracks) -> Array:
    ids, filled = np.full(len(tracks.offsets) - 1, -1), np.diff(tracks.offsets) > 0
    first_hits = tracks.members[tracks.offsets[:-1][filled]]
    ids[filled] = geometry.planes["id"][tracks.hits.plane[first_hits]]
    return ids
