"""Sorts the sensors of any detector into layers, from which seeds take their hits.

Probes are straight lines from the source, or along the beam, through every sensor. A sensor's rank
says how many others lie before it on its probes. The sensors of one rank are a layer, but two close
ranks of crossed strips make one layer together. Its axial and its stereo side are then two groups.
The thresholds below are empirical.
"""

from typing import NamedTuple

import numpy as np

from trackreco.core.indices import U, W, Z
from trackreco.event_model.helix_parameters import field_frame
from trackreco.geometry.bvh import BoundingBox
from trackreco.geometry.caching import cached_for_large_detectors
from trackreco.geometry.detector import Detector, Geometry
from trackreco.geometry.surfaces.planes import Plane
from trackreco.numerics.algebra import add_scaled
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray, int64
from trackreco.numerics.formula import append, load
from trackreco.numerics.jagged import NONE, offsets_from_parents
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import Record, RecordArray, Vector3, collect_records, records
from trackreco.propagation.navigation import first_crossing
from trackreco.propagation.parameters import NO_PLANE, FreeParameters
from trackreco.propagation.rays import select_along_ray

GROUPS_PER_LAYER = 2  # Its axial side, which pixels count as, and its stereo side.
# Each sensor gets a square of n × n probes. Within these limits, n is the most that MAX_PROBES in
# all allow.
MIN_PROBES_PER_SIDE, MAX_PROBES_PER_SIDE = 2, 6
MAX_PROBES = 50_000
PROBE_LENGTH = 4  # In radii of the sphere around the world.
EXPECTED_CROSSINGS = 32  # For each probe. It is only a first guess at the size of the output.
PATH_TOLERANCE = 1e-6  # [mm] A plane that is no further behind a sensor counts as level with it.
MIN_PROBE_DISTANCE = 1e-9  # [mm] It keeps the direction finite for a point that is at the source.
MAX_PROBE_CROSSINGS = 1000  # The most planes through which one probe is followed.
MAX_PATTERNS = 100  # Only so many of the commonest hit patterns are kept.
MAX_SEED_LAYERS = 30  # Later layers make no seeds.
LOOK_BACK = 4  # So many sensors before one, along a probe, are checked for hiding it.
HIDDEN_FRACTION = 0.7  # A sensor that hides this much of another lies before it in any case.
NEARER_RATIO = 0.999  # One that hides less must be nearer to the source, by at least this factor.
PAIR_GAP_RATIO = 0.4  # The gap within a pair of strips is below this share of those around it.
# [rad] Strips cross if they differ by more. Nearer than this to the field or to its normal, they
# are axial.
MIN_STEREO_ANGLE = 0.01


class Probe(Record):
    """A straight line through the detector."""

    position: Vector3  # [mm] Where it starts.
    direction: Vector3  # A unit vector.


class ProbeCrossing(Record):
    """A place where a probe crosses a plane."""

    probe: int  # The index of the probe.
    plane: int  # The index of the plane.
    path: float  # [mm] The distance from the probe's start.


class HitPattern(NamedTuple):
    """The groups that some probes cross, and in which a stiff track along them has hits."""

    probe_count: int  # How many probes cross just these groups.
    probes: RecordArray[Probe]  # One of them.
    crossings: RecordArray[ProbeCrossing]  # That probe's first crossing of each group.
    coordinates: dict[int, int]  # For each group, in rising order, how many it measures.


class SensorLayers(NamedTuple):
    """The layers of a detector. Each has pixels, strips, or a close pair of crossed strips."""

    group: IntArray  # For each plane, twice its layer, plus 1 if it is stereo. NONE makes no seeds.
    is_stereo: BoolArray  # For each plane, whether it has stereo strips.
    patterns: list[HitPattern]  # The commonest of the probes, the most common first.
    most_crossings: int  # The most sensors that one probe crosses.
    nearest_path: float  # [mm] The shortest path of a probe to a sensor.
    fit_length: float  # [mm] The length that a track needs to be fitted, as `_fit_length` has it.
    x_over_x0: float  # The mean material of a sensor and all since the one before, in X0.

    @property
    def layer_count(self) -> int:
        """Returns the number of layers that make seeds."""
        return int(self.group.max() // GROUPS_PER_LAYER + 1)


@cached_for_large_detectors
def find_sensor_layers(geometry: Geometry) -> SensorLayers:
    """Sends probes through a detector, and returns the layers that they find."""
    planes, detector = geometry.planes, geometry.detector
    length = PROBE_LENGTH * float(detector.volumes["radius"][0])
    sensors = np.flatnonzero(planes["coordinates"])
    probes = _make_probes(geometry, sensors, length)
    nearby = detector._replace(bvh=records(BoundingBox, len(detector.bvh) + 1))
    all_crossings = collect_records(
        ProbeCrossing,
        EXPECTED_CROSSINGS * len(probes),
        lambda out: _trace_probes(detector, nearby, probes, length, out),
    )
    crossed = all_crossings[planes["coordinates"][all_crossings["plane"]] > 0]
    gaps = np.diff(crossed["path"], prepend=0.0)  # From the sensor before, if there is one.
    gaps[np.diff(crossed["probe"], prepend=-1) > 0] = np.inf
    in_medium = gaps[gaps < np.inf].sum() * detector.volumes["medium"]["inverse_x0"][0]
    x_over_x0 = _material_in_planes(planes, all_crossings, crossed, len(probes)) + in_medium

    rank = _rank_sensors(geometry, sensors, crossed, len(probes) // len(sensors))
    layer = _layer_of_ranks(planes, rank, crossed, gaps)[rank]
    is_stereo = _find_stereo(geometry, rank, layer)
    makes_seeds = (planes["coordinates"] > 0) & (layer < MAX_SEED_LAYERS)
    group = np.where(makes_seeds, GROUPS_PER_LAYER * layer + is_stereo, NONE)
    return SensorLayers(
        group,
        is_stereo,
        _hit_patterns(planes, group, probes, crossed),
        int(np.bincount(crossed["probe"]).max(initial=0)),
        float(crossed["path"].min(initial=np.inf)),
        _fit_length(geometry, crossed, len(probes)),
        x_over_x0 / max(len(crossed), 1),
    )


def _make_probes(geometry: Geometry, sensors: IntArray, length: float) -> RecordArray[Probe]:
    """Returns probes through an even square of points on each sensor.

    They start at the source, or run along the beam from half their `length` before the point.
    """
    side = int(
        np.clip(np.sqrt(MAX_PROBES / len(sensors)), MIN_PROBES_PER_SIDE, MAX_PROBES_PER_SIDE)
    )
    steps = (np.arange(side) + 0.5) * 2 / side - 1  # The middles of equal parts of −1 to 1.
    square, planes = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2), geometry.planes[sensors]
    points = (
        planes["centre"][:, None] + (square * planes["half_size"][:, None]) @ planes["axes"][:, :W]
    )
    points, beam = points.reshape(-1, 3), geometry.arrival_direction
    probes = records(Probe, len(points))
    probes["position"] = geometry.source if beam is None else points - beam * length / 2
    offsets = points - probes["position"]
    probes["direction"] = offsets / np.linalg.norm(offsets, axis=1)[:, None].clip(
        MIN_PROBE_DISTANCE
    )
    return probes


@kernel
def _trace_probes(
    detector: Detector,
    nearby: Detector,
    probes: RecordArray[Probe],
    length: float,
    out: RecordArray[ProbeCrossing],
) -> int:
    """Writes every crossing of a probe and a plane while there is room. Returns their number.

    They come probe after probe, and in order along each. The next plane is looked for within
    `length` mm of the last. `nearby` is the same detector, with room for the boxes along one probe.
    """
    count, no_curvature, qop = 0, (0.0, 0.0, 0.0), 0.0
    for index, probe in enumerate(probes):
        free = FreeParameters(load(probe.position), load(probe.direction), qop)
        select_along_ray(detector.bvh, free.position, free.direction, nearby.bvh)
        plane, path = int64(NO_PLANE), 0.0
        for _ in range(MAX_PROBE_CROSSINGS):
            # The search starts on the last plane that was crossed, and has no goal.
            plane, step = first_crossing(nearby, free, no_curvature, length, plane, NO_PLANE)
            if plane == NO_PLANE:
                break
            free = FreeParameters(
                add_scaled(free.position, free.direction, step), free.direction, qop
            )
            path += step
            count = append(out, count, ProbeCrossing(index, plane, path))
    return count


def _hit_patterns(
    planes: RecordArray[Plane],
    group: IntArray,
    probes: RecordArray[Probe],
    sensor_crossings: RecordArray[ProbeCrossing],
) -> list[HitPattern]:
    """Returns the commonest hit patterns of the probes, the most common first."""
    crossed, patterns = sensor_crossings[group[sensor_crossings["plane"]] != NONE], []
    offsets = offsets_from_parents(crossed["probe"], len(probes))
    masks = np.zeros(len(probes), int)
    np.bitwise_or.at(masks, crossed["probe"], 1 << group[crossed["plane"]])
    _, examples, counts = np.unique(masks, return_index=True, return_counts=True)
    for k in np.argsort(-counts, kind="stable")[:MAX_PATTERNS]:
        probe = int(examples[k])
        on_probe = crossed[offsets[probe] : offsets[probe + 1]]
        groups, first = np.unique(group[on_probe["plane"]], return_index=True)
        coordinates = planes["coordinates"][on_probe["plane"][first]]
        of_group = dict(zip(groups.tolist(), coordinates.tolist()))
        patterns.append(HitPattern(counts[k], probes[[probe]], on_probe[first], of_group))
    return patterns


def _fit_length(geometry: Geometry, crossed: RecordArray[ProbeCrossing], probe_count: int) -> float:
    """Returns the median path in which a probe gains more coordinates than a track has parameters.

    It counts from the source, or in a beam from the first sensor. It is 0 if no probe does.
    """
    probe, path = crossed["probe"], crossed["path"]
    first_of_probe = offsets_from_parents(probe, probe_count)[probe]
    running_total = np.cumsum(geometry.planes["coordinates"][crossed["plane"]])
    coordinates_so_far = running_total - np.append(0, running_total)[first_of_probe]
    enough = np.flatnonzero(coordinates_so_far > geometry.measurable_parameters)
    enough = enough[np.unique(probe[enough], return_index=True)[1]]  # The first on each probe.
    start = 0 if geometry.arrival_direction is None else path[first_of_probe[enough]]
    return float(np.median(path[enough] - start)) if len(enough) else 0.0


def _material_in_planes(
    planes: RecordArray[Plane],
    all_crossings: RecordArray[ProbeCrossing],
    sensor_crossings: RecordArray[ProbeCrossing],
    probe_count: int,
) -> float:
    """Returns the radiation lengths of all the planes that probes cross up to their last sensor."""
    x_over_x0 = (planes["thickness"] * planes["material"]["inverse_x0"])[all_crossings["plane"]]
    last_path = np.zeros(probe_count)
    np.maximum.at(last_path, sensor_crossings["probe"], sensor_crossings["path"])
    return float(
        x_over_x0[all_crossings["path"] < last_path[all_crossings["probe"]] + PATH_TOLERANCE].sum()
    )


def _rank_sensors(
    geometry: Geometry,
    sensors: IntArray,
    crossed: RecordArray[ProbeCrossing],
    probes_per_sensor: int,
) -> IntArray:
    """Returns each plane's rank: one more than that of the sensors which hide a quarter of it.

    Sensors that overlap in a ring do not count, because they are equally far from the source.
    """
    plane_count, probe_count = len(geometry.planes), len(sensors) * probes_per_sensor
    # These are the crossings of each probe with the sensor that it is aimed at.
    aimed = np.flatnonzero(crossed["plane"] == sensors[crossed["probe"] // probes_per_sensor])
    probes_on = np.bincount(crossed["plane"][aimed], minlength=plane_count)

    # Each earlier crossing of such a probe gives a pair of a hiding and a hidden sensor.
    earlier = aimed[:, None] - np.arange(1, LOOK_BACK + 1)
    on_probe = (
        earlier
        >= offsets_from_parents(crossed["probe"], probe_count)[crossed["probe"][aimed], None]
    )
    probe = crossed["probe"][aimed][np.nonzero(on_probe)[0]]
    hiding, hidden = crossed["plane"][earlier[on_probe]], sensors[probe // probes_per_sensor]
    # Each pair is coded as one number, to count the probes that give it.
    _, pair, probes_of_pair = np.unique(
        hidden * plane_count + hiding, return_inverse=True, return_counts=True
    )
    distance = np.linalg.norm(geometry.planes["centre"] - geometry.source, axis=1)
    lies_before = probes_of_pair[pair] > HIDDEN_FRACTION * probes_on[hidden]
    lies_before |= distance[hiding] < NEARER_RATIO * distance[hidden]

    rank = np.zeros(plane_count, int)
    for _ in range(GROUPS_PER_LAYER * MAX_SEED_LAYERS + 1):  # Each round settles one more rank.
        rank_on_probe = np.zeros(probe_count, int)
        np.maximum.at(rank_on_probe, probe[lies_before], rank[hiding[lies_before]] + 1)
        falling = -np.sort(-rank_on_probe.reshape(-1, probes_per_sensor), axis=1)
        upper_quartile = falling[np.arange(len(sensors)), probes_on[sensors] // 4]
        if np.array_equal(upper_quartile, rank[sensors]):
            break
        rank[sensors] = upper_quartile
    return rank


def _layer_of_ranks(
    planes: RecordArray[Plane],
    rank: IntArray,
    crossed: RecordArray[ProbeCrossing],
    gaps: FloatArray,
) -> IntArray:
    """Returns the layer of each rank.

    A rank joins the one before it if, on most probes that go from one to the other, their strips
    cross and stand close together. A layer has at most two ranks.
    """
    u_axes = planes["axes"][crossed["plane"], U]
    is_strip = planes["coordinates"][crossed["plane"]] == 1
    cosines = np.abs((np.roll(u_axes, 1, axis=0) * u_axes).sum(axis=1))
    are_crossed = (cosines < np.cos(MIN_STEREO_ANGLE)) & np.roll(is_strip, 1) & is_strip
    are_close = gaps < PAIR_GAP_RATIO * np.minimum(np.roll(gaps, 1), np.roll(gaps, -1))
    votes = np.where(are_crossed & are_close, 1, -1)
    is_next_rank = (np.diff(rank[crossed["plane"]], prepend=0) == 1) & (gaps < np.inf)
    joins_previous = np.bincount(rank[crossed["plane"]], votes * is_next_rank, rank.max() + 1) > 0
    for k in range(1, len(joins_previous)):
        joins_previous[k] &= not joins_previous[k - 1]
    return np.array(np.cumsum(~joins_previous) - 1)


def _find_stereo(geometry: Geometry, rank: IntArray, layer: IntArray) -> BoolArray:
    """Returns whether each plane has stereo strips, which are skewed to the field and its normal.

    Of a pair, the more skewed side is stereo, or the later side if they are equally skewed.
    """
    u_axes, is_strip = geometry.planes["axes"][:, U], geometry.planes["coordinates"] == 1
    angle = np.arcsin(np.abs(u_axes @ field_frame(geometry)[Z]).clip(max=1))
    skew = np.minimum(angle, np.pi / 2 - angle)
    is_stereo = is_strip & (skew > MIN_STEREO_ANGLE)
    for number in np.unique(layer[is_strip]):
        strips = is_strip & (layer == number)
        if np.ptp(skew[strips]) > MIN_STEREO_ANGLE:
            is_stereo[strips] = skew[strips] > (skew[strips].min() + skew[strips].max()) / 2
        elif np.ptp(rank[strips]):
            is_stereo[strips] = rank[strips] > rank[strips].min()
    return np.array(is_stereo)
