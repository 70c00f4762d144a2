"""The vector engine's reference track: x, y, dx/dz, dy/dz and q/p in a stack's frame.

It takes one step for each gap, and is put back onto each hit. A lane whose track has not begun,
or has ended, takes steps of zero length through no material, which change nothing.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Matrix, Real, Vector, maximum, vector, where
from trackreco.duals import differentiate
from trackreco.fitting.vector.extrapolators import Extrapolator, slope_change
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.lanes import in_lanes
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.carried import GAUSS_POINTS
from trackreco.units import CURVATURE

# Each approximation may cost this share of an error. Past it, `doubt` exceeds 1.
ALLOWED = 0.05
EPSILON = 1e-7  # of float32
STEP_ERROR = 0.01  # a step's error in position, over its length times the fourth power of its turn
LARGEST_LOSS = 0.02  # of the kinetic energy, in one slab
STALE = 0.002  # a change of q/p after which the rates of material are worked out again
SHORT_GAP = 0.02  # of the track; over less, the errors of the hits would set the direction

# What the filter needs to know of the way to a station and through it. Lengths are along z.
_SLAB = [in_lanes("slopes", 2), *map(in_lanes, ("scattering", "straggling", "growth"))]
_HALF_GAP = [*_SLAB, in_lanes("lever"), in_lanes("turn", 2)]
STEP = np.dtype(
    [
        *[in_lanes("length"), in_lanes("rate", 2, 2), in_lanes("by_qop", 4)],
        *[in_lanes("miss", 2), in_lanes("gain")],
        *[("plane", _SLAB), ("entering", _HALF_GAP), ("leaving", _HALF_GAP)],
    ]
)


class Walk(NamedTuple):
    state: Vector
    z: Real
    b: Vector
    since: Real  # the last hit, along z
    step_error: Real  # of its position since then
    scattering: Real  # and the variance of its direction
    doubt: Real


class _Gap(NamedTuple):
    length: Real
    rate: Matrix  # ∂turn/∂slopes
    by_qop: Vector


class _Correction(NamedTuple):
    miss: Vector  # of the hit
    gain: Real  # the slopes were changed by this times that


class _Slab(NamedTuple):
    slopes: Vector
    scattering: Real
    straggling: Real
    growth: Real  # of a change in q/p


class _HalfGap(NamedTuple):
    slopes: Vector
    scattering: Real
    straggling: Real
    growth: Real
    lever: Real  # from where it acts to the end of the gap
    turn: Vector  # on that way, for each unit of q/p


class Rates(NamedTuple):
    """What a mm of a material does. They are costly, and hold for as long as q/p does."""

    qop: Real
    drift: Real  # of q/p
    growth: Real  # of a change in q/p
    straggling: Real
    loss: Real  # as a share of the kinetic energy
    scattering: Real
    opaque_x0s: Real
    ionisation_share: Real
    core_rate: Real


@formula
def begin_walk(seed: Vector, head: Record) -> Walk:
    """From the first hit, with the seed's slopes and q/p."""
    return Walk(vector(head.point[:2], seed), head.point[2], head.b, 0.0, 0.0, 0.0, 0.0)


def _depth(walk: Walk, slot: Record) -> Real:
    return where(slot.active > 0, slot.point[2] - walk.z, 0.0)


@formula
def ahead(walk: Walk, z: Real) -> tuple[Vector, Vector]:
    """Roughly where the track will be at z, and its direction there."""
    state, h = walk.state, z - walk.z
    turn = slope_change(state[2:4], walk.b) * (CURVATURE * state[4] * h)
    return vector(state[:2] + (state[2:4] + turn / 2) * h, z), vector(state[2:4] + turn, 1.0)


@formula
def half_way(walk: Walk, slot: Record) -> Vector:
    state, h = walk.state, _depth(walk, slot)
    return vector((state[:2] * 3 + slot.point[:2] + state[2:4] * h) / 4, walk.z + h / 2)


@formula
def to_station(
    walk: Walk, slot: Record, b_middle: Vector, extrapolator: Extrapolator
) -> tuple[Walk, _Gap]:
    h, (place, slopes, (qop,)) = _depth(walk, slot), np.split(walk.state, [2, 4])
    bend, fields = qop * (CURVATURE * h), np.array([walk.b, b_middle, slot.b])
    drift, push = extrapolator.across(slopes, bend, fields)
    turn = push * bend
    # The slopes' own effect on the bend is small, so its value at the middle will do.
    rate = differentiate(lambda t: slope_change(t, b_middle), slopes + turn / 2)[1] * bend
    by_qop = vector((drift + rate @ drift / 3) * h, push + rate @ push / 2) * (CURVATURE * h)
    moved = walk._replace(
        state=vector(place + (slopes + drift * bend) * h, slopes + turn, qop),
        z=where(slot.active > 0, slot.point[2], walk.z),
        b=where(slot.active > 0, slot.b, walk.b),
        since=walk.since + h,
        step_error=walk.step_error + STEP_ERROR * h * (turn @ turn) ** 2,
        doubt=where(h < 0, 2.0, walk.doubt),
    )
    return moved, _Gap(h, rate, by_qop)


@formula
def onto_hit(walk: Walk, slot: Record, head: Record) -> tuple[Walk, _Correction]:
    """It turns as if it had scattered at the last hit."""
    has_hit, since = slot.weight[0] > 0, walk.since
    place = where(has_hit, slot.point[:2], walk.state[:2])
    miss = place - walk.state[:2]
    gain = since / (since**2 + (SHORT_GAP * head.depth) ** 2)
    error2 = walk.step_error**2 + EPSILON**2 * (slot.point @ slot.point)
    weight = maximum(*slot.weight)
    doubt = error2 * weight / (ALLOWED**2 * (1 + weight * walk.scattering * since**2))
    since, step_error, scattering = where(has_hit, np.zeros(3), vector(*walk[3:6]))
    state = vector(place, walk.state[2:4] + miss * gain, walk.state[4])
    doubt = maximum(walk.doubt, doubt)
    corrected = Walk(state, walk.z, walk.b, since, step_error, scattering, doubt)
    return corrected, _Correction(miss, gain)


@formula
def rates_in(substance: Record, species: Species, qop: Real) -> Rates:
    loss, x0s = material.thinly_slowed(substance, species, qop, 1.0), substance.inverse_x0
    share = material.loss_rate(substance, species, qop) / material.motion(species, qop).kinetic
    scattering = material.scattering_per_x0(species, qop) * x0s
    return Rates(
        qop,
        loss.by_path,
        loss.by_qop - 1,
        loss.variance,
        share,
        scattering,
        x0s * material.opacity(species, qop),
        *material.landau_core(substance, species, qop),
    )


@formula
def is_stale(rates: Rates, walk: Walk) -> Real:
    return where(abs(walk.state[4] - rates.qop) > STALE * abs(rates.qop), 1.0, 0.0)


@formula
def renewed(rates: Rates, walk: Walk, substance: Record, species: Species) -> Rates:
    """Only in the lanes that need it, so that no track depends on its neighbours."""
    fresh: Rates = where(
        is_stale(rates, walk) > 0, rates_in(substance, species, walk.state[4]), rates
    )
    return fresh


def _through(walk: Walk, rates: Rates, path: Real, whole: Real, lever: Real) -> tuple[Walk, _Slab]:
    """Crosses a part of a `whole` path. A kick there has this share of the `lever` of a gap."""
    growth, slopes = rates.growth * path, walk.state[2:4]
    qop = walk.state[4] + rates.drift * path * (1 + growth / 2)
    scattering = rates.scattering * path * material.highland_factor(rates.opaque_x0s * whole)
    core = material.straggling_factor(rates.ionisation_share, rates.core_rate, whole)
    straggling = rates.straggling * path * core
    slowed = walk._replace(
        state=vector(walk.state[:4], qop),
        scattering=walk.scattering + scattering * lever**2,
        doubt=maximum(walk.doubt, rates.loss * path / LARGEST_LOSS),
    )
    return slowed, _Slab(slopes, scattering, straggling, 1 + growth)


@formula
def cross_plane(
    walk: Walk, slot: Record, rates: Rates, k: Real, head: Record
) -> tuple[Walk, _Slab]:
    direction = vector(walk.state[2:4], 1.0)
    path = slot.thickness * np.sqrt(direction @ direction) / abs(slot.axes[2] @ direction)
    path = where((slot.crossed > 0) & (k < head.last), path, 0.0)
    return _through(walk, rates, path, path, where(slot.weight[0] > 0, 1.0, 0.0))


@formula
def gap_length(walk: Walk, slot: Record) -> tuple[Real, Real, Real]:
    """The gap before a station: against z, along z, and along the track."""
    h = _depth(walk, slot)
    across = slot.point[:2] - walk.state[:2]
    return -h, h, where(h > 0, np.sqrt(h * h + across @ across), 0.0)


@formula
def half_gap(walk: Walk, rates: Rates, h: Real, path: Real, share: Real) -> tuple[Walk, _HalfGap]:
    """Half a gap's medium acts at the Gauss point near each end. At the first, `h` is negative."""
    lever, slopes = h * GAUSS_POINTS[0], walk.state[2:4]
    left = (
        where(h < 0, GAUSS_POINTS[1], GAUSS_POINTS[0]) * abs(h) / (walk.since + maximum(-h, 1e-6))
    )
    slowed, slab = _through(walk, rates, path / 2, path / share, left)
    return slowed, _HalfGap(*slab, lever, slope_change(slopes, walk.b) * (CURVATURE * lever))
