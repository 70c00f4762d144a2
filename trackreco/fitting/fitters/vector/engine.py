"""The vector engine, which fits a batch of tracks at a time, one in each SIMD lane of float32.

It serves detectors whose planes form a stack of stations. For each batch it does this:

1. It estimates a seed from the hits (seeds.py).
2. It follows a reference track forward through the hits (reference_track.py).
3. It runs an information filter back along that track, and solves at the first hit (filtering.py).
4. It repeats steps 2 and 3 from the result, while that is far from its seed in any lane.

Each approximation estimates its own error. A track whose errors are too large stays declined,
and the general engine fits it.

Throughout the package, `table` is the station table, `lanes` is what the tracks of the batch have
at one station, and `k` is the index of that station. A hole is a station between a track's first
and last hit at which it has none. `if positive_lanes(x)` asks whether x > 0 in any lane.
"""

import numpy as np

from trackreco.core.indices import LOCAL_POSITION, QOP, STATE_DIMENSION, U, V, W, X, Y, Z
from trackreco.core.particles import Species
from trackreco.event_model.fit_tables import FitResults, ParticleHypothesis, TracksToFit
from trackreco.fitting.fitters.vector import filtering, reference_track, seeds
from trackreco.fitting.fitters.vector.field_polynomials import (
    CONSTANT_TERM,
    FieldPolynomial,
    polynomial_field,
)
from trackreco.fitting.fitters.vector.filtering import BackwardFilterLanes
from trackreco.fitting.fitters.vector.packing import (
    SEED_QOP,
    PackedTracks,
    PlacedHitLanes,
    StationLanes,
    TrackStartLanes,
    VectorFitLanes,
    allocate_packed_tracks,
    copy_plane,
    has_hit,
    pack_tracks,
    prefetch_results,
    unpack,
)
from trackreco.fitting.fitters.vector.reference_track import (
    MaterialRates,
    ReferenceTrackLanes,
    StationStepLanes,
    material_rates,
)
from trackreco.fitting.fitters.vector.station_table import StationTable
from trackreco.geometry.materials import MaterialConstants
from trackreco.geometry.surfaces.planes import Plane, contains, to_global, to_local
from trackreco.geometry.volumes import WORLD
from trackreco.numerics.algebra import where
from trackreco.numerics.arrays import IntArray, Real, Vector
from trackreco.numerics.formula import formula, load, scratch, store
from trackreco.numerics.jit import kernel, routine
from trackreco.numerics.records import RecordArray, records
from trackreco.numerics.simd import FLOAT32_LANES, positive_lanes

MAX_ITERATIONS = 4  # A track that has not converged after these is declined.


@formula
def _hit_position(lanes: PlacedHitLanes) -> Vector:
    """Returns the x, y and z of the hits."""
    return to_global(lanes, lanes.local_position[U], lanes.local_position[V])


@formula
def _constant_field(polynomial: FieldPolynomial, like: Vector) -> Vector:
    """Returns the constant term of a polynomial.

    `like` is not read. A formula's result has lanes only if one of its arguments has.
    """
    return polynomial.coefficients[CONSTANT_TERM]


@routine
def _b_field_at(table: StationTable, polynomial: FieldPolynomial, point: Vector) -> Vector:
    """Returns the field at a point, without the cost of the polynomial if that is a constant."""
    if table.has_constant_field:
        return _constant_field(polynomial, point)
    return polynomial_field(polynomial, point)


@routine
def _set_position_and_field(table: StationTable, k: int, lanes: StationLanes) -> None:
    """Sets the position of each hit or hole of station k, and the magnetic field there."""
    position, station = _hit_position(lanes), table.stations[k]
    store(lanes.position, position)
    store(lanes.b_field, _b_field_at(table, station.b_at_station, position))


@formula
def _is_on_track(start: TrackStartLanes, k: Real) -> Real:
    """Returns 1 in each lane whose range of stations includes k, and else 0."""
    return where((start.first_station <= k) & (start.last_station >= k), 1.0, 0.0)


@formula
def _advance_last_z(start: TrackStartLanes, k: Real, station_z: Real, last_z: Real) -> Real:
    """Returns `station_z` in each lane whose track reaches station k, and else `last_z`."""
    return where(start.last_station >= k, station_z, last_z)


@formula
def _z_extent(start: TrackStartLanes, last_z: Real) -> Real:
    """Returns the distance along z from each first hit to `last_z`."""
    return last_z - start.position[Z]


@formula
def _advance_start_field(start: TrackStartLanes, lanes: StationLanes, k: Real) -> Vector:
    """Returns the field at station k in each lane that starts no earlier, else that at the start.

    Applied to the stations in their order, it leaves the field at each track's first hit.
    """
    return where(start.first_station >= k, lanes.b_field, start.b_field)


@formula
def _hit_weights(lanes: StationLanes, alignment_variance: Real) -> Vector:
    """Returns 1/variance of u and v, or 0 without a hit."""
    return where(has_hit(lanes) > 0, 1 / (lanes.sigma**2 + alignment_variance), np.zeros(2))


@routine
def _prepare_and_seed(
    table: StationTable,
    hypothesis: ParticleHypothesis,
    alignment_variance: float,
    packed: PackedTracks,
) -> Vector:
    """Gives the packed hits their positions, fields and weights, and returns the seed.

    It also sets `on_track` and `crosses_plane`, and the position, field and extent of the start.
    """
    start = packed.start
    store(start.position, _hit_position(start))
    sums = seeds.empty_sums(start)
    # This finds the z of each track's last station. The first value only has to be one of lanes,
    # since station 0 overwrites them all.
    last_z = load(start.last_station)
    for k, station in enumerate(table.stations):
        last_z = _advance_last_z(start, k, station.z, last_z)
    store(start.z_extent, _z_extent(start, last_z))
    for k in range(len(table.stations)):
        lanes = packed.stations[k]
        # A track crosses the plane of its hit. `_fill_holes` later finds out if it does at a hole.
        store(lanes.crosses_plane, has_hit(lanes))
        store(lanes.weight, _hit_weights(lanes, alignment_variance))
        store(lanes.on_track, _is_on_track(start, k))
        _set_position_and_field(table, k, lanes)
        store(start.b_field, _advance_start_field(start, lanes, k))
        sums = seeds.add_station(sums, lanes, start)
    return seeds.seed_from(sums, hypothesis)


@formula
def _intersect_line(plane: Plane, point: Vector, direction: Vector) -> Vector:
    """Returns the u and v at which a straight line meets a plane."""
    local, local_direction = to_local(plane, point), plane.axes @ direction
    return local[LOCAL_POSITION] - local_direction[LOCAL_POSITION] * (local[W] / local_direction[W])


@formula
def _is_hole(lanes: StationLanes) -> Real:
    """Returns 1 in each lane whose track passes this station without a hit, and else 0."""
    return where(lanes.weight[U] > 0, 0.0, lanes.on_track)


@routine
def _fill_holes(table: StationTable, k: int, lanes: StationLanes) -> None:
    """Finds the plane that each track with a hole at station k crosses, for its material.

    `lanes` must hold the expected position and direction. The lane of each hole gets a copy of the
    plane, the u and v on it, and `crosses_plane`. A track that misses every plane is placed on the
    last one that was tried, but crosses no material. Every station has at least one plane.
    """
    station, positions, directions = table.stations[k], lanes.position, lanes.direction
    for lane in range(FLOAT32_LANES):
        if lanes.on_track[lane] > 0 and lanes.weight[U, lane] == 0:
            point = positions[X, lane], positions[Y, lane], positions[Z, lane]
            direction = directions[X, lane], directions[Y, lane], directions[Z, lane]
            for index in table.plane_indices[station.first : station.stop]:
                u, v = _intersect_line(table.planes[index], point, direction)
                is_inside = contains(table.planes[index], u, v)
                if is_inside:
                    break
            copy_plane(lanes, lane, table.planes, index)
            lanes.local_position[U, lane], lanes.local_position[V, lane] = u, v
            lanes.crosses_plane[lane] = is_inside


@routine
def _current_rates(
    rates: MaterialRates,
    reference: ReferenceTrackLanes,
    material: MaterialConstants,
    species: Species,
) -> MaterialRates:
    """Returns `rates`, renewed in any lane whose q/p has moved too far for them to hold."""
    if positive_lanes(reference_track.are_outdated(rates, reference)):
        return reference_track.renew_rates(rates, reference, material, species)
    return rates


@routine
def _step_to_station(
    table: StationTable,
    species: Species,
    k: int,
    lanes: StationLanes,
    step: StationStepLanes,
    reference: ReferenceTrackLanes,
    medium_rates: MaterialRates,
) -> tuple[ReferenceTrackLanes, MaterialRates]:
    """Takes the reference track across the gap before station k, and records that in `step`.

    It returns the track, and the rates of the medium, which it may have renewed.
    """
    station, medium = table.stations[k], table.volumes[WORLD].medium
    if positive_lanes(_is_hole(lanes)):
        position, direction = reference_track.extrapolate_parabola(reference, station.z)
        # This overwrites the positions of the hits too. `_set_position_and_field` restores them.
        store(lanes.position, position)
        store(lanes.direction, direction)
        _fill_holes(table, k, lanes)
        _set_position_and_field(table, k, lanes)
    middle = reference_track.mid_gap_position(reference, lanes)
    b_mid_gap = _b_field_at(table, station.b_mid_gap, middle)
    minus_dz, dz, path = reference_track.gap_lengths(reference, lanes)
    if medium.xi > 0:  # Landau's ξ goes as the density, so it is 0 only in a vacuum.
        medium_rates = _current_rates(medium_rates, reference, medium, species)
        reference, half_gap = reference_track.cross_half_gap(
            reference, medium_rates, minus_dz, path, station.medium_fraction
        )
        store(step.first_half, half_gap)
    reference, gap = reference_track.cross_gap(reference, lanes, b_mid_gap, table.extrapolator)
    store(step.gap, gap)
    if medium.xi > 0:
        reference, half_gap = reference_track.cross_half_gap(
            reference, medium_rates, dz, path, station.medium_fraction
        )
        store(step.second_half, half_gap)
    return reference, medium_rates


@routine
def _follow_reference(
    table: StationTable,
    species: Species,
    packed: PackedTracks,
    steps: RecordArray[StationStepLanes],
    seed: Vector,
) -> Real:
    """Takes the reference track through all stations, fills `steps`, and returns `error_ratio`.

    All lanes run through all stations, but each starts at its own first hit. Before that and after
    its last hit, its gaps have no length and it crosses no material, so it stays where it is.
    `error_ratio` is the worst error of an approximation over its tolerance, and declines above 1.
    """
    start, medium = packed.start, table.volumes[WORLD].medium
    reference = reference_track.start_reference(seed, start)
    plane_rates = material_rates(table.stations[0].material, species, seed[SEED_QOP])
    # In a vacuum the rates of the medium are never read, so any will do.
    medium_rates = material_rates(medium, species, seed[SEED_QOP]) if medium.xi > 0 else plane_rates
    for k in range(len(table.stations)):
        station, lanes, step = table.stations[k], packed.stations[k], steps[k]
        if k > 0:
            reference, medium_rates = _step_to_station(
                table, species, k, lanes, step, reference, medium_rates
            )
        reference, correction = reference_track.move_onto_hit(reference, lanes, start)
        store(step.correction, correction)
        if station.has_new_material:
            plane_rates = material_rates(station.material, species, reference.parameters[QOP])
        plane_rates = _current_rates(plane_rates, reference, station.material, species)
        reference, slab = reference_track.cross_plane(reference, lanes, plane_rates, k, start)
        store(step.plane, slab)
    return reference.error_ratio


@routine
def _filter_backward(
    has_medium: bool, stations: RecordArray[StationLanes], steps: RecordArray[StationStepLanes]
) -> BackwardFilterLanes:
    """Runs the information filter from the last station to the first, and returns its state.

    It undoes the parts of each step in reverse. A hit lies after its step's correction, and before
    the material of its plane. `add_hit` reads only the track's slopes from the step's `plane`, and
    `before_plane` undoes the material. The result holds at each lane's own first hit, because the
    steps before that change nothing.
    """
    state = filtering.add_hit(filtering.start_filter(stations[0]), stations[-1], steps[-1].plane)
    for k in range(len(steps) - 1, 0, -1):
        state = filtering.before_correction(state, steps[k].correction)
        if has_medium:
            state = filtering.before_half_gap(state, steps[k].second_half)
        state = filtering.before_gap(state, steps[k].gap)
        if has_medium:
            state = filtering.before_half_gap(state, steps[k].first_half)
        state = filtering.before_plane(state, steps[k - 1].plane)
        state = filtering.add_hit(state, stations[k - 1], steps[k - 1].plane)
    return state


@formula
def _needs_iteration(fit: VectorFitLanes, start: TrackStartLanes) -> Real:
    """Returns 1 in each lane that has a track whose fit has not converged, and else 0."""
    return where(start.last_station > 0, 1 - fit.converged, 0.0)


@routine
def fit_packed(
    table: StationTable,
    hypothesis: ParticleHypothesis,
    alignment_variance: float,
    packed: PackedTracks,
    steps: RecordArray[StationStepLanes],
    fit: VectorFitLanes,
) -> None:
    """Fits one packed batch, and writes the result to `fit`. `steps` is workspace.

    `alignment_variance`, in mm², adds to the variance of every hit.
    """
    start, seed = packed.start, _prepare_and_seed(table, hypothesis, alignment_variance, packed)
    for _ in range(MAX_ITERATIONS):
        error_ratio = _follow_reference(table, hypothesis.species, packed, steps, seed)
        has_medium = table.volumes[WORLD].medium.xi > 0
        state = _filter_backward(has_medium, packed.stations, steps)
        result = filtering.solve_at_first_hit(
            state, error_ratio, seed, start, hypothesis, table.field_error
        )
        store(fit, result)
        seed = result.seed
        if not positive_lanes(_needs_iteration(fit, start)):
            break


@kernel
def fit_batches(
    table: StationTable,
    tracks: TracksToFit,
    hypothesis: ParticleHypothesis,
    chosen: IntArray,
    packed: PackedTracks,
    steps: RecordArray[StationStepLanes],
    results: FitResults,
) -> None:
    """Fits the `chosen` tracks in batches, into `results`. `packed` and `steps` are workspace.

    `chosen` holds indices of tracks, in ascending order. An accurate fit gets the status GOOD and
    its `ndf`. Any other track keeps its status, which is DECLINED in fresh `results`, but its
    numbers are overwritten.
    """
    # A scratch record of lanes is aligned to a cache line, and so this kernel's stack frame is too.
    # That helps speed, since the compiler keeps there the lanes that do not fit into registers.
    fit = scratch(VectorFitLanes)
    for first in range(0, len(chosen), FLOAT32_LANES):
        batch = chosen[first : first + FLOAT32_LANES]
        pack_tracks(table, tracks, batch, packed)
        prefetch_results(results, batch)
        fit_packed(table, hypothesis, tracks.hits.alignment_variance, packed, steps, fit)
        is_qop_stated = hypothesis.stated_qop != 0
        fitted_parameter_count = STATE_DIMENSION - 1 if is_qop_stated else STATE_DIMENSION
        unpack(tracks, batch, packed.start, fit, fitted_parameter_count, results)


def fit_vector(
    table: StationTable,
    tracks: TracksToFit,
    hypothesis: ParticleHypothesis,
    chosen: IntArray,
    results: FitResults,
) -> None:
    """Fits those of the `chosen` tracks that it can fit accurately. The rest stay declined."""
    if len(chosen):
        packed, steps = (
            allocate_packed_tracks(table),
            records(StationStepLanes, len(table.stations)),
        )
        fit_batches(table, tracks, hypothesis, chosen, packed, steps, results)
