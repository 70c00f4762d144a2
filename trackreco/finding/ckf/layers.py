"""Sorts any detector's sensors into layers, in the order that straight probes meet them."""

from typing import NamedTuple

import numpy as np

from trackreco.algebra import Real, along
from trackreco.detector.geometry import Detector, Geometry
from trackreco.events import grouped
from trackreco.fitting.helices import field_frame
from trackreco.formula import append, load
from trackreco.jit import Array, filled, int64, kernel, records
from trackreco.transport.navigation import crossings, first_crossing
from trackreco.transport.states import FREE, Ray

MOST_PROBES = 50_000
MOST_CROSSINGS = 1000
MOST_LAYERS = 30  # later ones make no seeds
LOOK_BACK = 4  # sensors before one, that may hide it
SKEWED = 0.01  # rad; strips that are nearer than this to the field, or to its normal, are axial

PROBE = np.dtype([("position", "f8", 3), ("direction", "f8", 3)])
CROSSING = np.dtype([("probe", "i8"), ("plane", "i8"), ("path", "f8")])


class _Crossing(NamedTuple):
    probe: int
    plane: int
    path: Real


class Layers(NamedTuple):
    """A layer is one of pixels or of strips, or a close pair of axial and stereo strips."""

    group: Array  # for each plane, twice its layer, plus 1 if it is stereo; or −1
    is_stereo: Array
    probes: Array
    crossings: Array  # of sensors, in order along each probe
    x0s: float  # of a typical group, with all that lies before it

    @property
    def depth(self) -> int:
        return int(self.group.max() // 2 + 1)


@kernel
def _cast(detector: Detector, probes: Array, reach: float, out: Array) -> int:
    count, straight = 0, (0.0, 0.0, 0.0)
    for index, probe in enumerate(probes):
        ray, left, path = Ray(load(probe.position), load(probe.direction), 0.0), int64(FREE), 0.0
        for _ in range(MOST_CROSSINGS):
            left = first_crossing(detector, ray, straight, reach, left, FREE)
            if left == FREE:
                break
            step = crossings(detector.planes[left], ray, straight)[0]
            ray, path = (
                Ray(along(ray.position, ray.direction, step), ray.direction, 0.0),
                path + step,
            )
            count = append(out, count, _Crossing(index, left, path))
    return count


def _probes(geometry: Geometry, sensors: Array, reach: float) -> Array:
    """The same number through each sensor."""
    side = int(np.clip(np.sqrt(MOST_PROBES / len(sensors)), 2, 6))
    steps = (np.arange(side) + 0.5) * 2 / side - 1
    spots, planes = np.dstack(np.meshgrid(steps, steps)).reshape(-1, 2), geometry.planes[sensors]
    points = planes["centre"][:, None] + (spots * planes["half"][:, None]) @ planes["axes"][:, :2]
    points, axis = points.reshape(-1, 3), geometry.course
    probes = records(PROBE, len(points))
    probes["position"] = geometry.source if axis is None else points - axis * reach / 2
    ways = points - probes["position"]
    probes["direction"] = ways / np.linalg.norm(ways, axis=1)[:, None].clip(1e-9)
    return probes


def find_layers(geometry: Geometry) -> Layers:
    planes, reach = geometry.planes, 4 * float(geometry.detector.world["radius"][0])
    sensors = np.flatnonzero(planes["coordinates"])
    probes = _probes(geometry, sensors, reach)
    met = filled(
        CROSSING, 10 * len(probes), lambda out: _cast(geometry.detector, probes, reach, out)
    )
    slabs = (planes["thickness"] * planes["material"]["inverse_x0"])[met["plane"]]
    is_sensor = planes["coordinates"][met["plane"]] > 0
    last = np.zeros(len(probes))
    np.maximum.at(last, met["probe"][is_sensor], met["path"][is_sensor])
    slabs, met = slabs[met["path"] < last[met["probe"]] + 1e-6], met[is_sensor]
    gaps = np.diff(met["path"], prepend=0.0)
    gaps[np.diff(met["probe"], prepend=-1) > 0] = np.inf
    x0s = slabs.sum() + gaps[gaps < np.inf].sum() * geometry.medium.constants()[1]

    rank = _ranks(geometry, sensors, met, len(probes) // len(sensors))
    layer = _paired(planes, rank, met, gaps)[rank]
    is_stereo = _stereo(geometry, rank, layer)
    group = np.where((planes["coordinates"] > 0) & (layer < MOST_LAYERS), 2 * layer + is_stereo, -1)
    return Layers(group, is_stereo, probes, met, x0s / max(len(met), 1))


def _ranks(geometry: Geometry, sensors: Array, met: Array, each: int) -> Array:
    """One more than that of the sensors which hide a quarter of it, or more.

    Sensors that overlap in a ring do not count, because they are equally far from the source.
    """
    rank, probes = np.zeros(len(geometry.planes), int), len(sensors) * each
    own = np.flatnonzero(met["plane"] == sensors[met["probe"] // each])
    before = own[:, None] - np.arange(1, LOOK_BACK + 1)
    valid = before >= grouped(met["probe"], probes)[met["probe"][own], None]
    probe, hiding = met["probe"][own][np.nonzero(valid)[0]], met["plane"][before[valid]]
    hidden = sensors[probe // each]
    _, pair, times = np.unique(hidden * len(rank) + hiding, return_inverse=True, return_counts=True)
    inside = np.bincount(met["plane"][own], minlength=len(rank))
    distance = np.linalg.norm(geometry.planes["centre"] - geometry.source, axis=1)
    counts = (times[pair] > 0.7 * inside[hidden]) | (distance[hiding] < 0.999 * distance[hidden])
    for _ in range(2 * MOST_LAYERS + 1):
        depth = np.zeros(probes, int)
        np.maximum.at(depth, probe[counts], rank[hiding[counts]] + 1)
        depth = -np.sort(-depth.reshape(-1, each), axis=1)
        depth = depth[np.arange(len(sensors)), inside[sensors] // 4]
        if np.array_equal(depth, rank[sensors]):
            break
        rank[sensors] = depth
    return rank


def _paired(planes: Array, rank: Array, met: Array, gaps: Array) -> Array:
    """The layer of each rank. Two make one if their strips cross, and they stand close together."""
    u, is_strip = planes["axes"][met["plane"], 0], planes["coordinates"][met["plane"]] == 1
    crossed = np.abs((np.roll(u, 1, axis=0) * u).sum(axis=1)) < np.cos(SKEWED)
    close = gaps < 0.4 * np.minimum(np.roll(gaps, 1), np.roll(gaps, -1))
    votes = np.where(crossed & close & np.roll(is_strip, 1) & is_strip, 1, -1)
    follows = (np.diff(rank[met["plane"]], prepend=0) == 1) & (gaps < np.inf)
    joins = np.bincount(rank[met["plane"]], votes * follows, rank.max() + 1) > 0
    for k in range(1, len(joins)):
        joins[k] &= not joins[k - 1]
    return np.array(np.cumsum(~joins) - 1)


def _stereo(geometry: Geometry, rank: Array, layer: Array) -> Array:
    """Of a pair, the strips that are more skewed to the field, or else the later ones."""
    u, strips = geometry.planes["axes"][:, 0], geometry.planes["coordinates"] == 1
    angle = np.arcsin(np.abs(u @ field_frame(geometry)[2]).clip(max=1))
    skew = np.minimum(angle, np.pi / 2 - angle)
    is_stereo = strips & (skew > SKEWED)
    for one in np.unique(layer[strips]):
        own = strips & (layer == one)
        if np.ptp(skew[own]) > SKEWED:
            is_stereo[own] = skew[own] > (skew[own].min() + skew[own].max()) / 2
        elif np.ptp(rank[own]):
            is_stereo[own] = rank[own] > rank[own].min()
    return np.array(is_stereo)
