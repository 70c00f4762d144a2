"""Propagates candidates to the next superlayer, and matches them with segments there.

Before a magnet, a candidate's momentum is hardly known, and one linearised transport cannot cover
all the places that it may reach. So its range of q/p is cut into slices. Each slice is propagated
along its own reference track, and is searched for separately. The one that finds a segment gives
the momentum. The constants below are empirical unless they say otherwise.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import DU, DV, QOP, SLOPES, STATE_DIMENSION, U, V, W
from trackreco.core.particles import Species
from trackreco.finding.methods.segments.segment_records import SegmentCandidate, SegmentSearch
from trackreco.finding.methods.segments.segment_search import append_segments
from trackreco.geometry.detector import Detector
from trackreco.geometry.layers.chambers import Chambers
from trackreco.geometry.surfaces.planes import Plane, distance_outside_bounds, to_global
from trackreco.measurements.drift_measurements import (
    INVERSE_BETA,
    SEGMENT_DIMENSION,
    SegmentEstimate,
    load_estimate,
    update_with_qop,
)
from trackreco.numerics.algebra import (
    cross,
    maximum,
    minimum,
    symmetric,
    transform_covariance,
    vector,
)
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel, routine, subroutine
from trackreco.numerics.records import RecordArray
from trackreco.propagation.material.interactions import kinematics
from trackreco.propagation.parameters import (
    ALONG_MOMENTUM,
    BoundParameters,
    surface_of,
)
from trackreco.propagation.propagator import TransportResult, propagate

SLICE_DEFLECTION = 0.12  # [rad] One reference track serves so wide a range of deflections.
MAX_SLICES = 60  # Of one candidate, towards one chamber.
QOP_SIGMAS = 3  # The slices cover so many errors of q/p to either side.
MIN_SLICED_ERROR = 1.5  # q/p is sliced unless a slice would be as wide as so many of its errors.
NEAR_SIGMAS, NEAR_CELLS = 2, 20  # A slice may miss a chamber by so many errors plus so many cells.
MAX_CHAMBER_SLOPE = 3.0  # A track with a larger slope only grazes a chamber.
PROTON_MASS = 0.9383  # [GeV] That of the heaviest particle that is expected.
SLOWING_FRACTION = 0.03  # The share by which the mean of 1/β − 1 can change between chambers.
SLICE_WORK = 500  # [hits tried] What the propagation of one slice counts for in `max_work`.


class SuperlayerLinks(NamedTuple):
    """What is needed to propagate candidates into one superlayer."""

    chambers: Chambers  # All chambers of the detector.
    offsets: IntArray  # For each of them, its range of `successors`.
    successors: IntArray  # The chambers of this superlayer that lie behind it.
    species: Species  # The particle that is assumed.
    max_qop: float  # [1/GeV] The largest |q/p| that is tried.


@kernel
def match_segments(
    detector: Detector,
    search: SegmentSearch,
    links: SuperlayerLinks,
    parents: RecordArray[SegmentCandidate],
    out: RecordArray[SegmentCandidate],
) -> int:
    """Writes the continuations of `parents` to `out`. Returns their number, even if it is too many.

    A seed, whose `parent` is NONE, is in this superlayer already, and its segments keep that NONE.
    Any other candidate is propagated to each chamber that lies behind its own, and its segments get
    its index as their `parent`. It spends `search.work_left`, and skips an event that has none.
    """
    count = 0
    for index, parent in enumerate(parents):
        if parent.parent == NONE:
            first, stop = _layer_range(links.chambers, parent.chamber)
            layers = links.chambers.layers[first:stop]
            count = append_segments(detector, search, layers, parent, out, count)
            continue
        first, stop = links.offsets[parent.chamber], links.offsets[parent.chamber + 1]
        for chamber in links.successors[first:stop]:
            if search.work_left[parent.event] > 0:
                count = _match_in_chamber(
                    detector, search, links, parent, index, chamber, out, count
                )
    return count


@routine
def _match_in_chamber(
    detector: Detector,
    search: SegmentSearch,
    links: SuperlayerLinks,
    parent: SegmentCandidate,
    parent_index: int,
    chamber: int,
    out: RecordArray[SegmentCandidate],
    count: int,
) -> int:
    """Propagates a candidate to a chamber, and appends its segments there. Returns the new count.

    A slice of q/p acts as a measurement at its centre, with half its width as the error. The ln of
    the slice's probability adds to the score. That is its width times the Gaussian density of the
    residual, width · exp(−χ²/2) / √(2πS), where S is the variance of q/p plus (width/2)².

    The first propagation tells how many slices are needed, and serves as it is if that is one.
    """
    start = detector.planes[_middle_layer(links.chambers, parent.chamber)]
    end = detector.planes[_middle_layer(links.chambers, chamber)]
    first, stop = _layer_range(links.chambers, chamber)
    unsliced, layers = load_estimate(parent.estimate), links.chambers.layers[first:stop]
    transport, child = scratch(TransportResult), scratch(SegmentCandidate)
    if not _propagate_to_chamber(detector, links, parent, unsliced, chamber, transport):
        return count
    lowest_qop, width, slices = _slice_qop(unsliced, transport, links.max_qop)
    is_sliced, last_position = slices > 1, parent.last_point.position
    # `child` is the candidate on the new chamber, without hits there, from which a search starts.
    store(child.last_point.position, load(last_position))
    child.last_point.path, child.holes = parent.last_point.path, parent.holes
    child.event, child.chamber, child.parent = parent.event, chamber, parent_index
    for k in range(slices):
        search.work_left[parent.event] -= SLICE_WORK
        estimate, child.score = unsliced, parent.score
        if is_sliced:
            qop = lowest_qop + (k + 0.5) * width
            estimate, chi2, variance = update_with_qop(unsliced, qop, (width / 2) ** 2)
            child.score += np.log(width / np.sqrt(2 * np.pi * variance)) - chi2 / 2
            if not _propagate_to_chamber(detector, links, parent, estimate, chamber, transport):
                continue
        store(child.estimate, _predict_in_chamber(estimate, transport, start, end, last_position))
        child.w_sign, is_near = transport.w_sign, _is_near(end, child.estimate)
        if _is_usable(child.estimate, parent.estimate) and (is_near or not is_sliced):
            count = append_segments(detector, search, layers, child, out, count)
    return count


@routine
def _layer_range(chambers: Chambers, chamber: int) -> tuple[int, int]:
    """Returns the first and the stop of a chamber's part of `chambers.layers`."""
    return chambers.offsets[chamber], chambers.offsets[chamber + 1]


@routine
def _middle_layer(chambers: Chambers, chamber: int) -> int:
    """Returns the plane on which the candidates in a chamber have their parameters."""
    return int(chambers.layers[(chambers.offsets[chamber] + chambers.offsets[chamber + 1]) // 2])


@subroutine
def _propagate_to_chamber(
    detector: Detector,
    links: SuperlayerLinks,
    parent: SegmentCandidate,
    estimate: SegmentEstimate,
    chamber: int,
    transport: TransportResult,
) -> bool:
    """Propagates an estimate from its parent's chamber to another, and writes the `transport`.

    Returns whether it arrives.
    """
    start = surface_of(detector.planes, _middle_layer(links.chambers, parent.chamber))
    goal = surface_of(detector.planes, _middle_layer(links.chambers, chamber))
    bound = BoundParameters(estimate.parameters[:STATE_DIMENSION], parent.w_sign)
    species = _scattering_species(links.species, estimate)
    status, _ = propagate(detector, species, start, bound, goal, ALONG_MOMENTUM, transport)
    return status == Status.GOOD


@formula
def _scattering_species(species: Species, estimate: SegmentEstimate) -> Species:
    """Returns the species, set to scatter as the softest and slowest that the candidate may be.

    That has the root mean square of q/p, and a 1/β that is one error above the estimate, but no
    higher than a proton's, whose 1/β² is 1 + (m q/p)². The variance of scattering scales with 1/β².
    So the scale is that 1/β² over the species's own, and at least 1.
    """
    parameters, covariance = estimate
    qop = maximum(np.sqrt(parameters[QOP] ** 2 + covariance[QOP, QOP]), species.min_qop)
    inverse_beta2 = (
        parameters[INVERSE_BETA] + np.sqrt(covariance[INVERSE_BETA, INVERSE_BETA])
    ) ** 2
    scale = minimum(inverse_beta2, 1 + (PROTON_MASS * qop) ** 2) * kinematics(species, qop).beta2
    return species._replace(min_qop=qop, scattering_scale=maximum(scale, 1.0))


@formula
def _deflection_per_qop(transport: TransportResult) -> Real:
    """Returns the angle by which a transport deflects a track, for each unit of q/p.

    A change dt of the slopes t is taken to be along t, where the angle is d(atan t) = dt/(1 + t²).
    """
    slopes, derivatives = transport.parameters[SLOPES], transport.jacobian[SLOPES, QOP]
    return np.sqrt(derivatives @ derivatives) / (1 + slopes @ slopes)


@routine
def _slice_qop(
    estimate: SegmentEstimate, transport: TransportResult, max_qop: float
) -> tuple[float, float, int]:
    """Returns the lowest q/p, the width and the number of the slices that a candidate needs.

    A slice spans SLICE_DEFLECTION, or twice the error that the direction has anyway. If the
    number is 1, the candidate is not sliced, and the other two results mean nothing.
    """
    qop, covariance = estimate.parameters[QOP], estimate.covariance
    error = np.sqrt(covariance[QOP][QOP])
    low, high = max(qop - QOP_SIGMAS * error, -max_qop), min(qop + QOP_SIGMAS * error, max_qop)
    angle = max(SLICE_DEFLECTION, 2 * np.sqrt(covariance[DU][DU] + covariance[DV][DV]))
    if not (_deflection_per_qop(transport) * error > angle / MIN_SLICED_ERROR and high > low):
        return 0.0, 0.0, 1
    # Adding 2 rounds the ratio up, and gives one slice to spare. So there are at least two.
    count = int(min((high - low) * _deflection_per_qop(transport) / angle + 2, MAX_SLICES))
    return low, (high - low) / count, count


@formula
def _predict_in_chamber(
    estimate: SegmentEstimate,
    transport: TransportResult,
    start: Plane,
    end: Plane,
    last_position: Vector,
) -> SegmentEstimate:
    """Returns the estimate after a transport, with the covariance J C Jᵀ + Q.

    The transport leaves 1/β as it is. What is not linear within the errors counts as further
    process noise. For the errors σt of the predicted slopes and σd of the deflection, and the angle
    α between the chambers, the slopes get an error of second order,

        θ = σt (σd + σt sin α / 2).

    Over the chord L from `last_position`, u and v get the variance θ² L²/8. The factors are
    empirical. 1/β gets the error SLOWING_FRACTION · (1/β − 1).
    """
    bound = slice(STATE_DIMENSION)  # The five track parameters, without 1/β.
    # The arrays are of objects, so that they can hold the symbols with which a formula is traced.
    jacobian = np.eye(SEGMENT_DIMENSION).astype(object)
    process_noise = np.zeros((SEGMENT_DIMENSION, SEGMENT_DIMENSION), object)
    jacobian[bound, bound], process_noise[bound, bound] = (
        transport.jacobian,
        transport.process_noise,
    )
    covariance = symmetric(transform_covariance(jacobian, estimate.covariance) + process_noise)

    slope_error = np.sqrt(covariance[DU, DU] + covariance[DV, DV])
    tilt = cross(start.axes[W], end.axes[W])  # Its length is sin α.
    deflection_error = _deflection_per_qop(transport) * np.sqrt(estimate.covariance[QOP, QOP])
    angle = slope_error * (deflection_error + slope_error * np.sqrt(tilt @ tilt) / 2)
    chord = to_global(end, transport.parameters[U], transport.parameters[V]) - last_position
    shift2 = angle**2 * (chord @ chord) / 8
    inverse_beta = estimate.parameters[INVERSE_BETA]
    slowing2 = (SLOWING_FRACTION * (inverse_beta - 1)) ** 2
    extra_noise = np.diag(vector(shift2, shift2, angle**2, angle**2, 0.0, slowing2))
    return SegmentEstimate(vector(transport.parameters, inverse_beta), covariance + extra_noise)


@routine
def _is_near(plane: Plane, estimate: SegmentEstimate) -> bool:
    """Returns whether an estimate lies on or near the middle layer of a chamber."""
    error = np.sqrt(estimate.covariance[U, U] + estimate.covariance[V, V])
    distance = distance_outside_bounds(plane, estimate.parameters[U], estimate.parameters[V])
    return bool(distance < NEAR_SIGMAS * error + NEAR_CELLS * plane.pitch)


@formula
def _is_usable(predicted: SegmentEstimate, previous: SegmentEstimate) -> bool:
    """Returns false if the track grazes the chamber, or if its errors have exploded on the way.

    The error of its slopes may double, and grow by the deflection of three slices in quadrature.
    `before` and `after` are the squares of that error.
    """
    before, after = (e.covariance[DU, DU] + e.covariance[DV, DV] for e in (previous, predicted))
    slope2 = predicted.parameters[SLOPES] @ predicted.parameters[SLOPES]
    is_bounded = after < 4 * before + (3 * SLICE_DEFLECTION) ** 2
    usable: bool = (slope2 < MAX_CHAMBER_SLOPE**2) & is_bounded
    return usable
