"""The track model of the finder: a fit of three points, and where two points expect a third."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import (
    Matrix,
    Real,
    Vector,
    cross,
    invert,
    maximum,
    minimum,
    sign,
    unit,
    vector,
    where,
)
from trackreco.finding.ca.layers import Window
from trackreco.fitting.kinks import Chord, chord, kink
from trackreco.formula import formula
from trackreco.jit import Record
from trackreco.transport.material import HIGHLAND

# The model takes the field as linear between points, and the arcs as shallow. Its own errors are
# these shares of the bend: along it, and across it for each radian of bend.
BEND_ERROR = 0.015
TWIST_ERROR = 0.03
TARGET_BEND_ERROR = 0.04
STEEPEST = 0.25  # the least cosine to the axis that a window allows for


class Arm(NamedTuple):
    """Two points of a track."""

    chord: Chord
    end: Vector
    start_errors: Matrix
    end_errors: Matrix
    bend_error: Real


class Belief(NamedTuple):
    """What is known of q/p."""

    qop: Real
    variance: Real


class Allowance(NamedTuple):
    """How much a track may scatter."""

    x0s: Real  # the material, each piece weighted by its effect on the kink
    mass: Real
    largest_qop: Real


class Triplet(NamedTuple):
    belief: Belief
    chi2: Real
    area: Real  # in which the last point was expected: 1 over the peak of its probability density


@formula
def arm_between(start: Record, end: Record) -> Arm:
    link = chord(start.position, start.b, end.position, end.b)
    return Arm(link, end.position, start.errors, end.errors, BEND_ERROR)


@formula
def arm_from_target(target: Record, end: Record) -> Arm:
    link = chord(target.position, end.b_target, end.position, end.b)
    return Arm(link, end.position, target.errors, end.errors, TARGET_BEND_ERROR)


def _scattering(allowance: Allowance, qop2: Real, direction: Vector) -> Real:
    qop2 = minimum(qop2, allowance.largest_qop**2)
    return HIGHLAND**2 * allowance.x0s * qop2 * (1 + allowance.mass**2 * qop2) / abs(direction[2])


def _spread(errors: Matrix, axes: Matrix) -> Matrix:
    projected = errors @ axes.T
    return projected.T @ projected


@formula
def fit_triplet(arm: Arm, last: Record, prior: Belief, allowance: Allowance) -> Triplet:
    """One Kalman update of q/p, by the kink at the middle point.

    Three points fix position and direction and leave only this kink, so the result is that of
    the whole filter. Scattering is taken at the q/p that the kink itself suggests.
    """
    second = chord(arm.end, arm.chord.b_end, last.position, last.b)
    k = kink(arm.chord, second)
    across = unit(vector(k.direction[2], 0.0, -k.direction[0]))
    axes = np.array([across, cross(k.direction, across)])
    turn, bend = axes @ k.turn, axes @ k.bend
    near, far = 1 / arm.chord.length, 1 / second.length
    errors = (
        _spread(arm.start_errors, axes) * near**2
        + _spread(arm.end_errors, axes) * (near + far) ** 2
        + _spread(last.errors, axes) * far**2
    )
    residual, bend2 = turn - bend * prior.qop, bend @ bend

    blur = bend @ errors @ bend / maximum(bend2, 1e-30) + 1e-20
    gain = prior.variance / (prior.variance * bend2 + blur)
    qop2 = (prior.qop + gain * (bend @ residual)) ** 2 + gain * blur
    isotropic = _scattering(allowance, qop2, k.direction) + (TWIST_ERROR * bend2 * qop2) ** 2
    noise = errors + np.eye(2) * isotropic + np.outer(bend, bend) * (arm.bend_error**2 * qop2)

    weight = invert(noise)[0]
    variance = prior.variance / (1 + prior.variance * (bend @ weight @ bend))
    pull = bend @ weight @ residual
    determinant = (noise[0, 0] * noise[1, 1] - noise[1, 0] ** 2) * prior.variance / variance
    return Triplet(
        Belief(prior.qop + variance * pull, variance),
        residual @ weight @ residual - variance * pull**2,
        2 * np.pi * np.sqrt(determinant) * second.length**2 / abs(second.direction[2]),
    )


def _slopes_ahead(link: Chord, qop: Real, depth: Real) -> Vector:
    """Of the next chord. Its length and its turn depend on each other, so this goes round twice."""
    direction, way = link.direction, sign(depth)
    for _ in range(2):
        length = abs(depth) / maximum(direction[2] * way, STEEPEST)
        turn = kink(link, Chord(direction, length, link.b_end, link.b_end)).bend * qop
        direction = unit(link.direction + turn)
    return direction[:2] * (way / maximum(direction[2] * way, STEEPEST))


@formula
def window_for(
    arm: Arm, layer: Record, low: Real, high: Real, allowance: Allowance, chi2: Real
) -> Window:
    """A box that holds the points of a layer that can follow an arm, for q/p from low to high."""
    depth, spread = (
        (layer.low[2] + layer.high[2]) / 2 - arm.end[2],
        (layer.high[2] - layer.low[2]) / 2,
    )
    one, other = _slopes_ahead(arm.chord, low, depth), _slopes_ahead(arm.chord, high, depth)
    straight = arm.chord.direction[:2] / arm.chord.direction[2]
    steep = vector(*(maximum(abs(a), abs(b)) for a, b in zip(one, other)))
    secant2, lever = 1 + steep @ steep, abs(depth / (arm.chord.length * arm.chord.direction[2]))
    scattering = _scattering(allowance, maximum(low**2, high**2), arm.chord.direction) * secant2
    axes = np.array([[1.0, 0.0, -straight[0]], [0.0, 1.0, -straight[1]]])
    errors = (
        _spread(arm.start_errors, axes) * lever**2
        + _spread(arm.end_errors, axes) * (1 + lever) ** 2
    )
    variance = np.diag(errors) + layer.variance + (1 + steep**2) * (scattering * depth**2)
    # A range of q/p sweeps out a curve, which bulges past its ends.
    sweep, bent = one - other, (one + other) / 2 - straight
    bulge = steep * (sweep @ sweep / 4) + np.sqrt(bent @ bent) * (3 * arm.bend_error)
    margin = np.sqrt(variance * chi2) + bulge * abs(depth) + steep * spread + abs(sweep * depth) / 2
    centre = arm.end[:2] + (one + other) * (depth / 2)
    return Window(centre - margin, centre + margin)


@formula
def window_within(start: Record, layer: Record, slope: Real) -> Window:
    """For a track of which only one point is known."""
    margin = (layer.high[2] - start.position[2]) * slope
    return Window(start.position[:2] - margin, start.position[:2] + margin)


@formula
def disagreement(one: Belief, other: Belief) -> Real:
    """A χ² of one degree of freedom."""
    return (one.qop - other.qop) ** 2 / (one.variance + other.variance)


@formula
def combined(one: Belief, other: Belief) -> Belief:
    share = one.variance / (one.variance + other.variance)
    return Belief(one.qop + (other.qop - one.qop) * share, other.variance * share)


@formula
def qop_range(belief: Belief, chi2: Real, largest: Real) -> tuple[Real, Real]:
    width = np.sqrt(chi2 * belief.variance)
    return maximum(belief.qop - width, -largest), minimum(belief.qop + width, largest)


@formula
def cost_of(fit: Triplet, last: Record) -> Real:
    """−2 ln of how much likelier the last point is to belong to the track than to be chance."""
    return fit.chi2 + 2 * np.log(fit.area * last.density)


@formula
def link_cost(one: Belief, other: Belief, most_chi2: Real, largest_qop: Real) -> Real:
    """Of two triplets having one q/p, in place of two unrelated ones. Infinite if they cannot."""
    chi2, share = disagreement(one, other), (one.variance + other.variance) / largest_qop**2
    return where(chi2 < most_chi2, chi2 + np.log(minimum(share, 1.0)), np.inf)


@formula
def belief_of(row: Record) -> Belief:
    return Belief(row.qop, row.variance)
