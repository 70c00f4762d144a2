"""The vector engine's filter: x, y, dx/dz, dy/dz and q/p in a stack's frame, one step a gap.

Everything here is a formula. A lane whose track has not begun, or has ended, takes steps of zero
length through no material, which change nothing.
"""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    maximum,
    sandwich,
    sign,
    symmetric,
    vector,
    where,
)
from trackreco.detector.planes import to_local
from trackreco.duals import differentiate
from trackreco.fitting.extrapolators import Extrapolator, slope_change
from trackreco.fitting.kinks import Chord, Estimate, chord, tangent, with_kink
from trackreco.fitting.tables import (
    Hypothesis,
    engine_numbers,
    free_parameters,
    is_determined,
    knows_momentum,
)
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.kalman import filter as kalman
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.carried import GAUSS_POINTS
from trackreco.transport.slabs import Slab, after_slab, slab_matrices
from trackreco.transport.states import State
from trackreco.units import CURVATURE

# Each approximation may cost this share of an error. Past it, `doubt` exceeds 1.
ALLOWED = 0.05
EPSILON = 1e-7  # of float32
STEP_ERROR = 0.01  # a step's error in position, over its length times the fourth power of its turn
LARGEST_LOSS = 0.02  # of the kinetic energy, in one slab
STALE = 0.002  # a change of q/p after which the rates of material are worked out again
LEAST_MARGIN = 1e-4
# The filter runs again if its seed was off by more than these.
SETTLED_QOP = 0.02
SETTLED_SIGNIFICANCE = 1e4


class Sweep(NamedTuple):
    """A seed in the making."""

    count: Real
    point: Vector
    last: Chord
    first: Chord
    estimate: Estimate


class Walk(NamedTuple):
    """The filter on its way through the stack."""

    filter: kalman.Filter
    z: Real
    b: Vector
    step_error: Real
    widest: Real  # the largest variance of a prediction so far
    doubt: Real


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


class Outcome(NamedTuple):
    seed: Vector  # for the next pass: unchanged if the lane has settled
    settled: Real
    doubt: Real
    numbers: Vector


@formula
def begin_sweep(head: Record) -> Sweep:
    nothing = Chord(vector(0.0, 0.0, 1.0), 1.0, head.b, head.b)
    return Sweep(0.0, head.point, nothing, nothing, Estimate(0.0, 0.0))


@formula
def sweep_over(sweep: Sweep, slot: Record, head: Record, last_z: Real) -> Sweep:
    link = chord(sweep.point, sweep.last.b_end, slot.point, slot.b)
    weight = (sweep.point[2] - head.point[2]) * (last_z - sweep.point[2])
    estimate = with_kink(sweep.estimate, sweep.last, link, weight)
    estimate = where(sweep.count > 1.5, estimate, sweep.estimate)
    first = where(sweep.count < 1.5, link, sweep.first)
    swept: Sweep = where(
        slot.weight[0] > 0, Sweep(sweep.count + 1, slot.point, link, first, estimate), sweep
    )
    return swept


@formula
def seed_of(sweep: Sweep, head: Record, hypothesis: Hypothesis) -> Vector:
    turn, bend = sweep.estimate
    qop = where(abs(hypothesis.stated_qop) > 0, hypothesis.stated_qop, turn / bend)
    direction = tangent(sweep.first, qop, 0.0)
    return vector(head.point[:2], direction[:2] / direction[2], qop)


@formula
def begin_walk(seed: Vector, head: Record) -> Walk:
    return Walk(kalman.start(seed), head.point[2], head.b, 0.0, 0.0, 0.0)


def _depth(walk: Walk, slot: Record) -> Real:
    return where(slot.active > 0, slot.point[2] - walk.z, 0.0)


@formula
def ahead(walk: Walk, z: Real) -> tuple[Vector, Vector]:
    """Roughly where the track will be at z, and its direction there."""
    state, h = walk.filter.state, z - walk.z
    turn = slope_change(state[2:4], walk.b) * (CURVATURE * state[4] * h)
    return vector(state[:2] + (state[2:4] + turn / 2) * h, z), vector(state[2:4] + turn, 1.0)


@formula
def half_way(walk: Walk, slot: Record) -> Vector:
    state, h = walk.filter.state, _depth(walk, slot)
    return vector((state[:2] * 3 + slot.point[:2] + state[2:4] * h) / 4, walk.z + h / 2)


@formula
def to_station(walk: Walk, slot: Record, b_middle: Vector, extrapolator: Extrapolator) -> Walk:
    h = _depth(walk, slot)

    start, scale = walk.filter.state, CURVATURE * h
    slopes = start[2:4]

    def change(qop: Vector) -> Vector:
        fields = np.array([walk.b, b_middle, slot.b])
        mean, turn = extrapolator.across(slopes, qop[0] * scale, fields)
        return vector(mean * h, turn, 0.0)

    moved, by_qop = differentiate(change, start[4:])
    state, jacobian = start + moved, np.eye(5).astype(object)
    jacobian[:, 4:] += by_qop
    # The slopes' own effect on the bend is small, so its value at the middle will do.
    rate = differentiate(lambda t: slope_change(t, b_middle), slopes + moved[2:4] / 2)[1]
    rate = rate * (start[4] * scale)
    jacobian[:2, 2:4] = (np.eye(2) + rate / 2) * h
    jacobian[2:4, 2:4] += rate + rate @ rate / 2
    turn = state[2:4] - walk.filter.state[2:4]
    return Walk(
        kalman.predict(walk.filter, state, jacobian, np.zeros((5, 5))),
        where(slot.active > 0, slot.point[2], walk.z),
        where(slot.active > 0, slot.b, walk.b),
        walk.step_error + STEP_ERROR * h * (turn @ turn) ** 2,
        walk.widest,
        where(h < 0, 2.0, walk.doubt),
    )


@formula
def measure(walk: Walk, slot: Record) -> Walk:
    """The state is at the hit's z. A track that misses the hit meets a tilted plane at another."""
    f, widest, doubt = walk.filter, walk.widest, walk.doubt
    tu, tv, tw = slot.axes @ vector(f.state[2:4], 1.0)
    error2 = walk.step_error**2 + EPSILON**2 * (slot.point @ slot.point)
    for axis, slope, weight in zip(slot.axes, (tu / tw, tv / tw), slot.weight):
        row = vector(axis[:2] - slot.axes[2, :2] * slope, 0.0, 0.0, 0.0)
        variance = row @ symmetric(f.covariance) @ row
        f, step = kalman.update(f, row, row[:2] @ slot.point[:2], weight)
        doubt = maximum(doubt, (error2 + EPSILON * widest) * step.weight / ALLOWED**2)
        widest = maximum(widest, variance)
    return Walk(f, walk.z, walk.b, where(slot.weight[0] > 0, 0.0, walk.step_error), widest, doubt)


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
    return where(abs(walk.filter.state[4] - rates.qop) > STALE * abs(rates.qop), 1.0, 0.0)


@formula
def renewed(rates: Rates, walk: Walk, substance: Record, species: Species) -> Rates:
    """Only in the lanes that need it, so that no track depends on its neighbours."""
    fresh: Rates = where(
        is_stale(rates, walk) > 0, rates_in(substance, species, walk.filter.state[4]), rates
    )
    return fresh


def _through(walk: Walk, rates: Rates, path: Real, whole: Real, moved: Matrix) -> Walk:
    """Crosses a part of a `whole` path. `moved` carries its noise to where the state is."""
    state, growth = walk.filter.state, rates.growth * path
    qop = state[4] + rates.drift * path * (1 + growth / 2)
    scattering = rates.scattering * path * material.highland_factor(rates.opaque_x0s * whole)
    core = material.straggling_factor(rates.ionisation_share, rates.core_rate, whole)
    slab = Slab(
        path, material.Slowed(qop, 1 + growth, 0.0, rates.straggling * path * core), scattering
    )
    jacobian, noise = slab_matrices(state, slab)
    return walk._replace(
        filter=kalman.predict(
            walk.filter, after_slab(state, slab), jacobian, sandwich(moved, noise)
        ),
        doubt=maximum(walk.doubt, rates.loss * path / LARGEST_LOSS),
    )


@formula
def cross_plane(walk: Walk, slot: Record, rates: Rates, k: Real, head: Record) -> Walk:
    direction = vector(walk.filter.state[2:4], 1.0)
    path = slot.thickness * np.sqrt(direction @ direction) / abs(slot.axes[2] @ direction)
    path = where((slot.crossed > 0) & (k < head.last), path, 0.0)
    return _through(walk, rates, path, path, np.eye(5))


@formula
def gap_length(walk: Walk, slot: Record) -> tuple[Real, Real]:
    """The gap before a station: along z, and along the track."""
    h = _depth(walk, slot)
    across = slot.point[:2] - walk.filter.state[:2]
    return h, where(h > 0, np.sqrt(h * h + across @ across), 0.0)


@formula
def enter_gap(walk: Walk, rates: Rates, h: Real, path: Real, share: Real) -> Walk:
    return leave_gap(walk, rates, -h, path, share)


@formula
def leave_gap(walk: Walk, rates: Rates, h: Real, path: Real, share: Real) -> Walk:
    """Half of a gap's medium acts at the Gauss point that is nearer to each of its ends."""
    state, lever = walk.filter.state, h * GAUSS_POINTS[0]
    turn = slope_change(state[2:4], walk.b) * (CURVATURE * lever)
    moved = np.eye(5).astype(object)
    moved[0, 2] = moved[1, 3] = lever
    moved[:4, 4] = vector(turn * (lever / 2), turn)
    return _through(walk, rates, path / 2, path / share, moved)


@formula
def conclude(
    walk: Walk, seed: Vector, head: Record, hypothesis: Hypothesis, field_error: Real
) -> Outcome:
    """Solves for the start, and restates it in the axes of the first hit's plane."""
    fit = kalman.solve(walk.filter, free_parameters(hypothesis))
    start = seed + fit.shift

    def on_plane(state: Vector) -> Vector:
        u, v, w = to_local(head, vector(state[:2], head.point[2]))
        tu, tv, tw = head.axes @ vector(state[2:4], 1.0)
        return vector(u - w * tu / tw, v - w * tv / tw, tu / tw, tv / tw, state[4])

    parameters, jacobian = differentiate(on_plane, start)
    state = State(parameters, sign(head.axes[2] @ vector(start[2:4], 1.0)))
    covariance = sandwich(jacobian, fit.covariance)
    close = (abs(fit.shift[4]) <= SETTLED_QOP * abs(start[4])) & (
        fit.significance < SETTLED_SIGNIFICANCE
    )
    sound = is_determined(fit, LEAST_MARGIN) & (fit.chi2 > -1)
    sound &= knows_momentum(hypothesis.species, start[4], fit.covariance[4, 4])
    sound &= (field_error * start[4]) ** 2 <= (2 * ALLOWED) ** 2 * fit.covariance[4, 4]
    return Outcome(
        where(close, seed, start),
        where(close, 1.0, 0.0),
        where(sound, walk.doubt, 2.0),
        engine_numbers(state, covariance, fit.chi2),
    )
