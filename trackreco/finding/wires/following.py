"""Carries candidates to the next shell. Across a magnet, it scans their possible momenta."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, Vector, cross, maximum, minimum, sandwich, symmetric, vector
from trackreco.detector.chambers import Chambers
from trackreco.detector.geometry import Detector
from trackreco.detector.planes import outside, to_global
from trackreco.errors import Status
from trackreco.events import NONE
from trackreco.finding.wires.segments import CANDIDATE, Search, add_segments
from trackreco.finding.wires.signals import Belief, with_qop
from trackreco.formula import formula, load, scratch, store
from trackreco.jit import Array, Record, kernel, routine, subroutine
from trackreco.particles import Species
from trackreco.transport import material
from trackreco.transport.propagation import HOP, propagate
from trackreco.transport.states import State, surface_of

SLICE = 0.12  # rad of deflection; one reference track serves so wide a range of momenta
MOST_SLICES = 60
STEEPEST = 3.0  # slope on a chamber
HEAVIEST = 0.9383
SLOWING = 0.03  # the share by which the mean slowness can change from one chamber to the next
CARRYING_WORK = 500  # in hits that are tried


class Step(NamedTuple):
    """From one shell to the next."""

    chambers: Chambers
    offsets: Array  # for each chamber, its range of `successors`
    successors: Array
    species: Species
    largest_qop: float


@formula
def _scatterer(species: Species, belief: Belief) -> Species:
    """It scatters as the softest and slowest particle that the candidate is likely to be."""
    qop = maximum(np.sqrt(belief.state[4] ** 2 + belief.covariance[4, 4]), species.least_qop)
    slowness2 = (belief.state[5] + np.sqrt(belief.covariance[5, 5])) ** 2
    factor = minimum(slowness2, 1 + (HEAVIEST * qop) ** 2) * material.motion(species, qop).beta2
    return species._replace(least_qop=qop, scatters=maximum(factor, 1.0))


@formula
def _deflection(hop: Record) -> Real:
    """For each unit of q/p."""
    return np.sqrt(hop.jacobian[2:4, 4] @ hop.jacobian[2:4, 4]) / (
        1 + hop.parameters[2:4] @ hop.parameters[2:4]
    )


@formula
def _carried(belief: Belief, hop: Record, start: Record, end: Record, point: Vector) -> Belief:
    """What is not linear within the errors counts as noise."""
    jacobian, noise = np.eye(6).astype(object), np.zeros((6, 6), object)
    jacobian[:5, :5], noise[:5, :5] = hop.jacobian, hop.noise
    covariance = symmetric(sandwich(jacobian, belief.covariance) + noise)
    spread, tilt = np.sqrt(covariance[2, 2] + covariance[3, 3]), cross(start.axes[2], end.axes[2])
    angle = spread * (
        _deflection(hop) * np.sqrt(belief.covariance[4, 4]) + spread * np.sqrt(tilt @ tilt) / 2
    )
    way = to_global(end, hop.parameters[0], hop.parameters[1]) - point
    shift2 = angle**2 * (way @ way) / 8
    more = vector(shift2, shift2, angle**2, angle**2, 0.0, (SLOWING * (belief.state[5] - 1)) ** 2)
    return Belief(vector(hop.parameters, belief.state[5]), covariance + np.diag(more))


@formula
def _is_sound(child: Record, parent: Record) -> bool:
    """Not so if the track grazes the chamber, or if its errors have exploded on the way."""
    before, after = (one.covariance[2, 2] + one.covariance[3, 3] for one in (parent, child))
    steepness = child.state[2:4] @ child.state[2:4]
    sound: bool = (steepness < STEEPEST**2) & (after < 4 * before + (3 * SLICE) ** 2)
    return sound


@routine
def _layers(chambers: Chambers, chamber: int) -> tuple[int, int]:
    return chambers.offsets[chamber], chambers.offsets[chamber + 1]


@routine
def _middle(chambers: Chambers, chamber: int) -> int:
    return int(chambers.layers[(chambers.offsets[chamber] + chambers.offsets[chamber + 1]) // 2])


@subroutine
def _reaches(
    detector: Detector, step: Step, parent: Record, belief: Belief, chamber: int, hop: Record
) -> bool:
    start = surface_of(detector.planes, _middle(step.chambers, parent.chamber))
    goal = surface_of(detector.planes, _middle(step.chambers, chamber))
    state, species = State(belief.state[:5], parent.sense), _scatterer(step.species, belief)
    return propagate(detector, species, start, state, goal, 1.0, hop)[0] == Status.GOOD


@routine
def _slices(belief: Belief, hop: Record, largest_qop: float) -> tuple[float, float, int]:
    """The lowest q/p, the width, and the number of the slices that a candidate needs."""
    error = np.sqrt(belief.covariance[4][4])
    low = max(belief.state[4] - 3 * error, -largest_qop)
    high = min(belief.state[4] + 3 * error, largest_qop)
    step = max(SLICE, 2 * np.sqrt(belief.covariance[2][2] + belief.covariance[3][3]))
    if not (_deflection(hop) * error > step / 1.5 and high > low):
        return 0.0, 0.0, 1
    count = int(min((high - low) * _deflection(hop) / step + 2, MOST_SLICES))
    return low, (high - low) / count, count


@routine
def _continue(
    detector: Detector, search: Search, step: Step, parents: Array, index: int, chamber: int,
    out: Array, count: int,
) -> int:  # fmt: skip
    planes, parent = detector.planes, parents[index]
    start = planes[_middle(step.chambers, parent.chamber)]
    end = planes[_middle(step.chambers, chamber)]
    whole = Belief(load(parent.state), load(parent.covariance))
    hop, child = scratch(HOP), scratch(CANDIDATE)
    if not _reaches(detector, step, parent, whole, chamber, hop):
        return count
    low, width, slices = _slices(whole, hop, step.largest_qop)
    first, stop = _layers(step.chambers, chamber)
    store(child.point, load(parent.point))
    child.path, child.event, child.chamber, child.parent = parent.path, parent.event, chamber, index
    child.misses = parent.misses
    for k in range(slices):
        search.work[parent.event] -= CARRYING_WORK
        belief, child.score = whole, parent.score
        if width > 0:
            belief, chi2, variance = with_qop(whole, low + (k + 0.5) * width, (width / 2) ** 2)
            child.score += np.log(width / np.sqrt(2 * np.pi * variance)) - chi2 / 2
            if not _reaches(detector, step, parent, belief, chamber, hop):
                continue
        store(child, _carried(belief, hop, start, end, parent.point))
        child.sense, error = hop.sense, np.sqrt(child.covariance[0, 0] + child.covariance[1, 1])
        near = outside(end, child.state[0], child.state[1]) < 2 * error + 20 * end.pitch
        if _is_sound(child, parent) and (near or width == 0):
            count = add_segments(
                detector, search, step.chambers.layers[first:stop], child, out, count
            )
    return count


@kernel
def follow(detector: Detector, search: Search, step: Step, parents: Array, out: Array) -> int:
    """Candidates without a parent are on their first chamber already. Returns the size of `out`."""
    count = 0
    for index, parent in enumerate(parents):
        if parent.parent == NONE:
            first, stop = _layers(step.chambers, parent.chamber)
            count = add_segments(
                detector, search, step.chambers.layers[first:stop], parent, out, count
            )
            continue
        for chamber in step.successors[
            step.offsets[parent.chamber] : step.offsets[parent.chamber + 1]
        ]:
            if search.work[parent.event] > 0:
                count = _continue(detector, search, step, parents, index, chamber, out, count)
    return count + 1  # the last row is scratch space
