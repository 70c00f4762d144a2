"""Draws the blueprint of a random ordinary detector, for random_detectors.py.

A blueprint is drawn in its own frame, with the target at the origin and the beam along z. It is
ordinary if a competent physicist would build it:

- A particle that crosses every live layer leaves at least three more coordinates than its track has
  parameters, and one-dimensional sensors have at least three directions.
- Its particles are fast enough to cross it, and scatter by little beside their distances.
- It has many more cells than an event has particles.

The ranges come from real detectors. None was chosen with regard to what a finder can do.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy.spatial.transform import Rotation

from trackreco.core.units import CURVATURE_CONSTANT

X, Y, Z = np.eye(3)
SPARE_COORDINATES = 3  # By so many a findable particle's coordinates exceed its parameters.
POINT_KINDS = "pixels", "double strips"  # These measure two coordinates, and the others one.
WIRE_KINDS = "wire planes", "straws"
RADIATION_LENGTHS = {"silicon": 93.7, "carbon": 193.2, "aluminium": 89.0, "air": 304e3}  # [mm]
PION_DECAY_LENGTH = 55.9e3  # [mm/GeV] It is cτ/m.

T = TypeVar("T")
Entry = dict[str, Any]


class Dice:
    """A stream of random choices."""

    def __init__(self, *seed: int) -> None:
        self.rng = np.random.default_rng(seed)

    def chance(self, probability: float) -> bool:
        """Returns True with this probability."""
        return bool(self.rng.random() < probability)

    def between(self, low: float, high: float) -> float:
        """Returns a uniform number."""
        return float(self.rng.uniform(low, high))

    def scale(self, low: float, high: float) -> float:
        """Returns a number that is flat in the logarithm, to three digits."""
        return float(f"{np.exp(self.between(np.log(low), np.log(high))):.3g}")

    def count(self, low: int, high: int) -> int:
        """Returns a whole number, which may be either limit."""
        return int(self.rng.integers(low, high + 1))

    def pick(self, choices: Sequence[T]) -> T:
        """Returns one of the choices."""
        return choices[self.count(0, len(choices) - 1)]

    def weighted(self, weights: dict[str, float]) -> str:
        """Returns one of the keys, in proportion to its weight."""
        shares = np.array(list(weights.values()), float)
        return str(self.rng.choice(list(weights), p=shares / shares.sum()))


class Frame(NamedTuple):
    """A place and an orientation."""

    centre: np.ndarray  # [mm] Its origin.
    axes: np.ndarray  # The rows are u, v and w.

    def moved(self, u: float = 0.0, v: float = 0.0, w: float = 0.0) -> "Frame":
        """Returns the frame shifted along its own axes."""
        return Frame(self.centre + np.array([u, v, w]) @ self.axes, self.axes)

    def turned(self, axis: np.ndarray, angle: float) -> "Frame":
        """Returns the frame turned about an axis, which is given in its own coordinates."""
        return Frame(self.centre, Rotation.from_rotvec(axis * angle).as_matrix().T @ self.axes)

    def seen_from(self, outer: "Frame") -> "Frame":
        """Returns in global coordinates this frame, which is given in those of `outer`."""
        return Frame(outer.moved(*self.centre).centre, self.axes @ outer.axes)


ORIGIN = Frame(np.zeros(3), np.eye(3))


@dataclass
class Surface:
    """A plane, a cylinder or a single wire."""

    shape: str  # The section of the geometry file that it belongs in.
    frame: Frame  # A wire runs along its v, and a cylinder along its w.
    size: tuple[float, float]  # [mm] The widths along u and v, or the radius and the length.
    keys: Entry  # Its sensor, or its material and thickness.
    layer: int = -1  # Sensors that lie side by side share it. It is −1 for a passive surface.
    view: float | None = None  # [rad] The angle of its strips or wires. None if it gives points.
    is_dead: bool = False  # Whether it gives no hits, which the geometry does not say.
    drawn_scale: float = 1.0  # The geometry states its size as so many times the true one.


@dataclass
class Blueprint:
    """A detector, and the particles that it is built for."""

    features: list[str] = field(default_factory=list)  # The words of its label.
    sensors: dict[str, Entry] = field(default_factory=dict)
    surfaces: list[Surface] = field(default_factory=list)
    medium: str = "vacuum"
    magnet: Entry = field(default_factory=lambda: {"kind": "none"})  # In the blueprint's frame.
    target_sigma: tuple[float, float, float] = (0.0, 0.0, 0.0)  # [mm]
    has_target: bool = True  # False for a wide beam and for cosmic rays.
    aims: list[Entry] = field(default_factory=list)  # The keys that aim each source of particles.
    lowest_momentum: float = 0.3  # [GeV]
    momentum_span: float = 10.0  # The highest momentum over the lowest.
    is_one_charge: bool = False  # Whether it accepts only positive particles.
    first_distance: float = 0.0  # [mm] From the target to the first layer.
    path_length: float = 0.0  # [mm] From the target to the last layer.
    most_particles: float = 8.0  # The highest mean number in an event that is still sparse.
    layer_count: int = 0
    small_layers: set[int] = field(default_factory=set)  # Those that most particles miss.
    radiation_lengths: float = 0.0  # What a particle crosses, without the medium.

    @property
    def has_field(self) -> bool:
        """Returns whether tracks bend."""
        return bool(self.magnet["kind"] != "none")

    @property
    def has_raw_times(self) -> bool:
        """Returns whether some wires give times in place of drift distances."""
        return any("drift" in sensor for sensor in self.sensors.values())

    @property
    def has_single_wires(self) -> bool:
        """Returns whether the geometry has a section `wires`."""
        return any(surface.shape == "wires" for surface in self.surfaces)

    def note(self, feature: str) -> None:
        """Adds a word to the label, unless it is there."""
        if feature not in self.features:
            self.features.append(feature)

    def new_layer(self, sensor: str) -> int:
        """Returns the number of a further layer, and counts its material."""
        self.radiation_lengths += self.sensors[sensor].get("thickness", 0) / RADIATION_LENGTHS.get(
            self.sensors[sensor].get("material", ""), np.inf
        )
        self.layer_count += 1
        return self.layer_count - 1

    def add_passive(self, dice: Dice, shape: str, frame: Frame, size: tuple[float, float]) -> None:
        """Adds a wall of up to 3 % of a radiation length."""
        material, share = dice.pick(["carbon", "aluminium"]), dice.scale(0.002, 0.03)
        keys = {"material": material, "thickness": round(share * RADIATION_LENGTHS[material], 2)}
        self.surfaces.append(Surface(shape, frame, size, keys))
        self.radiation_lengths += share
        self.note("walls")


def draw_blueprint(dice: Dice) -> Blueprint:
    """Returns a random ordinary detector."""
    layouts = {
        "stack": _stack,
        "spectrometer": _spectrometer,
        "two arms": _two_arms,
        "barrel": _barrel,
    }
    layout = dice.weighted({"stack": 40, "spectrometer": 15, "two arms": 15, "barrel": 30})
    while True:
        plan = Blueprint([layout], medium=dice.pick(["vacuum", "air"]))
        layouts[layout](dice, plan)
        _break_sensors(dice, plan)
        if _is_redundant(plan):
            return plan


def _is_redundant(plan: Blueprint) -> bool:
    """Returns whether the live layers of full size have enough coordinates and directions."""
    arms = 2 if "two arms" in plan.features else 1
    live = {s.layer: s.view for s in plan.surfaces if s.layer >= 0 and not s.is_dead}
    live = {layer: view for layer, view in live.items() if layer not in plan.small_layers}
    per_arm = plan.layer_count // arms
    for arm in range(arms):
        views = [view for layer, view in live.items() if layer // per_arm == arm]
        points, strips = views.count(None), [view for view in views if view is not None]
        if 2 * points + len(strips) < 4 + plan.has_field + SPARE_COORDINATES:
            return False
        commonest = max(map(strips.count, strips), default=0)
        if points + len(strips) - commonest < SPARE_COORDINATES:
            return False
        if points < 3 and len(set(strips)) < 3:
            return False
    return True


def _break_sensors(dice: Dice, plan: Blueprint) -> None:
    """Kills a layer or some modules, or draws a layer too large, in some of the detectors."""
    sensors = [surface for surface in plan.surfaces if surface.layer >= 0]
    layer = dice.count(0, plan.layer_count - 1)
    fault = dice.weighted({"none": 65, "dead layer": 20, "dead modules": 8, "drawn too large": 7})
    for surface in sensors:
        if fault == "dead layer":
            surface.is_dead = surface.layer == layer
        elif fault == "dead modules" and len(sensors) >= 20:
            surface.is_dead = dice.chance(0.04)
        elif fault == "drawn too large" and surface.layer == layer and surface.shape == "planes":
            # The time of a wire's signal depends on its length, which must therefore be right.
            is_alone = sum(other.layer == layer for other in sensors) == 1
            if is_alone and "drift" not in plan.sensors[surface.keys["sensor"]]:
                surface.size = 0.6 * surface.size[0], 0.6 * surface.size[1]
                surface.drawn_scale = 1 / 0.6
                plan.small_layers.add(layer)
    if any(surface.is_dead or surface.drawn_scale > 1 for surface in sensors):
        plan.note(fault)


# Sensors


def _add_sensor(dice: Dice, plan: Blueprint, kind: str, width: float, cell: float = 0.0) -> str:
    """Adds a sensor that suits a detector of this width, and returns its name."""
    plan.note(kind)
    is_gaseous = width > 500 and dice.chance(0.5)
    resolution = dice.scale(0.06, 0.4) if is_gaseous else dice.scale(0.004, 0.05)
    sensor: Entry = {"material": "silicon", "thickness": dice.scale(0.05, 0.6)}
    if kind == "pixels":
        long_side = resolution * dice.pick([1, 1, 2, 5])
        sensor |= {"kind": "pixel", "resolution": [resolution, round(long_side, 4)]}
    elif kind == "double strips":
        stereo = f"{dice.pick([2, 5, 7.5, 15, 45])} deg"
        sensor |= {"kind": "double_strip", "resolution": resolution, "stereo": stereo}
    elif kind in ("strips", "fans"):
        sensor |= {"kind": "strip", "resolution": resolution}
        plan.most_particles = min(plan.most_particles, 5)
        if kind == "fans":
            radius = round(width * dice.between(1, 3), 1)
            sensor["fan"] = {"radius": radius, "focus": [0, -radius]}
    else:
        sensor = {"kind": "wire", "resolution": dice.scale(0.08, 0.25)}
        sensor |= {"radius": cell / 2} if kind == "straws" else {"pitch": cell}
        sensor |= {"material": "carbon", "thickness": dice.scale(0.02, 0.1)}
        plan.most_particles = min(plan.most_particles, max(1, width / cell / 12))
        if dice.chance(0.4):
            distances = cell * np.array([0, 0.15, 0.35, 0.5, 0.75])
            times = distances / dice.between(0.025, 0.055) * (1 + 0.5 * distances / cell)
            sensor["drift"] = {
                "distances": distances.round(3).tolist(),
                "times": times.round(2).tolist(),
                "signal_speed": 250,
            }
            plan.note("raw times")
    if kind not in WIRE_KINDS and dice.chance(0.12):
        sensor["time_resolution"] = dice.scale(1, 10)
        plan.note("timed")
    plan.sensors[name := f"{kind.split()[0]}{len(plan.sensors)}"] = sensor
    return name


def _draw_views(dice: Dice, kind: str) -> list[list[float]]:
    """Returns the angles of the layers of a station, for each station of a cycle, in rad."""
    if kind in POINT_KINDS:
        return [[0.0]]
    a = dice.pick([3, 5, 10, 15, 30] if kind != "wire planes" else [5, 10, 20, 30, 45])
    if kind == "straws":
        patterns = [
            [[0, 0, a, a, -a, -a]],
            [[0, 0, a, a], [0, 0, -a, -a]],
            [[0, 0, 90, 90, 45, 45]],
        ]
    elif kind == "wire planes":
        patterns = [
            [[0, 0, a, a, -a, -a]],
            [[a, -a, 0, 0, 2 * a - 1, 1 - 2 * a]],
            [[0, a, -a, 0]],
            [[0, 0, 90, 90], [45, 45, -45, -45]],
        ]
    else:
        patterns = [
            [[0, a], [0, -a]],
            [[0, a, -a]],
            [[0, a, -a, 0]],
            [[0, 90], [45, -45]],
            [[0, 90, 45]],
            [[0], [60], [-60]],
        ]
    turn = dice.pick([0, 0, 0, 90])
    return [[float(np.radians(angle + turn)) for angle in angles] for angles in dice.pick(patterns)]


# Stacks of stations, alone and as the arms of spectrometers


class Technology(NamedTuple):
    """How some stations of an arm are built."""

    kind: str
    sensor: str
    views: list[list[float]]  # [rad] As `_draw_views` returns them.
    pitch: float  # [mm] The distance between the layers of a station, which is also a wire's cell.
    tiles: tuple[int, int]  # The number of modules along u and v.
    overlap: float  # By this share a module is wider than its place. A gap is negative.


class Station(NamedTuple):
    """One station of an arm."""

    technology: Technology
    views: list[float]  # [rad] The angle of each of its layers.
    frame: Frame  # In the frame of its arm.
    size: tuple[float, float]  # [mm]
    is_small: bool  # Whether it covers only a part of the particles, as a device under test does.


def _draw_kinds(dice: Dice, width: float) -> list[str]:
    """Returns one kind of sensor, or two for a mixture. Wires need a large detector."""
    weights = {"pixels": 30.0, "strips": 22.0, "double strips": 12.0, "fans": 7.0}
    if width >= 150:
        weights |= {"wire planes": 28, "straws": 18}
    kinds = [dice.weighted(weights)]
    if dice.chance(0.25):
        kinds.append(dice.weighted(weights | {kinds[0]: 0}))
    return kinds


def _draw_technology(
    dice: Dice, plan: Blueprint, kind: str, width: float, gap: float
) -> Technology:
    """Returns a way to build stations of up to this width, which are at least `gap` apart."""
    views, tiles, overlap = _draw_views(dice, kind), (1, 1), 0.0
    if kind in WIRE_KINDS:
        pitch = round(min(dice.between(5, 20), width / 30, gap / 8), 1)
    else:
        pitch = min(dice.between(2, 12), gap / 10)
        if kind != "fans" and dice.chance(0.4):
            tiles = dice.pick([(2, 1), (1, 2), (2, 2), (3, 2), (4, 4)])
            overlap = dice.pick([-0.03, 0.02, 0.05, 0.15])
            plan.note("staggered")
            plan.note("overlaps" if overlap > 0 else "gaps")
    sensor = _add_sensor(dice, plan, kind, width, pitch)
    return Technology(kind, sensor, views, pitch, tiles, overlap)


def _draw_depths(dice: Dice, count: int, start: float, stop: float) -> np.ndarray:
    """Returns the places of stations: even, uneven, ever wider apart, or in two groups."""
    gaps = dice.pick(
        [
            np.ones(count - 1),
            dice.rng.uniform(0.4, 1.6, count - 1),
            np.geomspace(1, 3, count - 1),
            np.where(np.arange(count - 1) == (count - 1) // 2, dice.between(2, 6), 1.0),
        ]
    )
    return np.array(start + (stop - start) * np.r_[0, np.cumsum(gaps)] / gaps.sum())


def _station_count(dice: Dice, kinds: list[str]) -> int:
    """Returns a number of stations. Those of wires have many layers each."""
    return dice.count(3, 5) if set(kinds) <= set(WIRE_KINDS) else dice.count(4, 10)


def _draw_stations(
    dice: Dice, plan: Blueprint, kinds: list[str], depths: np.ndarray, widths: np.ndarray
) -> list[Station]:
    """Returns stations at these depths along an arm, which cover at least these widths."""
    gap, count = float(np.diff(depths).min()), len(depths)
    technologies = [_draw_technology(dice, plan, kind, widths.max(), gap) for kind in kinds]
    is_interleaved, aspect = dice.chance(0.3), dice.pick([1, 1, 0.7, 0.5])
    if dice.chance(0.4):
        widths = np.full(count, widths.max())
    tilt = dice.weighted({"none": 60, "tilted": 20, "tilted each": 20})
    # Tilted stations must touch neither each other nor the target.
    room = 0.25 * gap / widths.max() if tilt == "tilted each" else (depths / widths).min()
    most_tilt = 0.0 if tilt == "none" else min(np.arctan(room), np.radians(40))
    if most_tilt:
        plan.note(tilt)
    small = dice.count(1, count - 2) if dice.chance(0.15) else None
    axis, angle = dice.pick([X, Y]), most_tilt * dice.between(0.3, 1)
    stations: list[Station] = []
    for index, (depth, width) in enumerate(zip(depths, widths)):
        which = index % len(kinds) if is_interleaved else index * len(kinds) // count
        technology = technologies[which]
        earlier = sum(station.technology is technology for station in stations)
        if tilt == "tilted each":
            axis, angle = dice.pick([X, Y]), most_tilt * dice.between(-1, 1)
        width = width / np.cos(angle)
        if index == small:
            width *= dice.between(0.2, 0.5)
            plan.note("small device")
        frame = ORIGIN.moved(w=depth).turned(axis, angle)
        views = technology.views[earlier % len(technology.views)]
        stations.append(Station(technology, views, frame, (width, aspect * width), index == small))
    # A particle's scattering over one gap stays below 1 % of the width that the particles fill.
    material = sum(
        len(station.views) * plan.sensors[station.technology.sensor]["thickness"]
        for station in stations
    )
    angle_at_1_gev = 0.0136 * np.sqrt(material / RADIATION_LENGTHS["silicon"] + 0.01)
    needed = angle_at_1_gev * np.diff(depths).max() / (0.01 * aspect * widths.max())
    plan.lowest_momentum = max(plan.lowest_momentum, float(needed))
    return stations


def _build_stations(dice: Dice, plan: Blueprint, stations: list[Station], arm: Frame) -> None:
    """Adds the surfaces of these stations, and perhaps a wall between two of them."""
    flips = dice.chance(0.2)  # Some sensors are then mounted back to front.
    for station in stations:
        technology = station.technology
        for index, view in enumerate(station.views):
            depth = (index - (len(station.views) - 1) / 2) * technology.pitch
            frame = station.frame.seen_from(arm).moved(w=depth)
            _build_layer(plan, station, frame, view, index % 2 == 1, flips and dice.chance(0.5))
    if len(stations) > 1 and dice.chance(0.25):
        before, after = stations[(index := dice.count(0, len(stations) - 2)) : index + 2]
        frame = Frame((before.frame.centre + after.frame.centre) / 2, before.frame.axes)
        plan.add_passive(dice, "planes", frame.seen_from(arm), after.size)


def _build_layer(
    plan: Blueprint, station: Station, frame: Frame, view: float, is_odd: bool, is_flipped: bool
) -> None:
    """Adds one layer of a station. The wires of odd layers are shifted by half a cell."""
    technology, (width, height) = station.technology, station.size
    layer, keys = plan.new_layer(technology.sensor), {"sensor": technology.sensor}
    if station.is_small:
        plan.small_layers.add(layer)
    cosine, sine = abs(np.cos(view)), abs(np.sin(view))
    size = width * cosine + height * sine, width * sine + height * cosine
    frame, pitch = frame.turned(Z, view), technology.pitch
    if technology.kind in WIRE_KINDS:
        frame = frame.moved(u=is_odd * pitch / 2)
    if technology.kind == "straws":
        half = int(size[0] / pitch / 2) + 1
        for u in pitch * np.arange(-half, half + 1):
            plan.surfaces.append(Surface("wires", frame.moved(u), (0, size[1]), keys, layer, view))
        return
    step = np.array(size) / technology.tiles
    for column, row in np.ndindex(technology.tiles):
        u, v = (np.array([column, row]) + 0.5) * step - np.array(size) / 2
        module = frame.moved(u, v, 0.2 * pitch * (column % 2 + 2 * (row % 2)))
        plan.surfaces.append(
            Surface(
                "planes",
                module.turned(Y, np.pi) if is_flipped else module,
                tuple(step * (1 + technology.overlap)),
                keys,
                layer,
                None if technology.kind in POINT_KINDS else view,
            )
        )


def _dipole(strength: float, middle: float, length: float) -> Entry:
    """Returns a dipole along y whose field integral is about `strength` times `length`."""
    shape = (-1, 0), (-0.75, 0.1), (-0.5, 0.5), (-0.25, 0.92), (0, 1)
    points = [*shape, *((-w, b) for w, b in shape[-2::-1])]
    profile = [[round(middle + w * length, 1), round(b * strength, 4)] for w, b in points]
    return {"kind": "dipole", "profile": profile}


def _add_field(dice: Dice, plan: Blueprint, kind: str, length: float, most_bend: float) -> None:
    """Adds a field over this length from the target, and keeps the bend below `most_bend`."""
    plan.note(f"{kind} field" if kind != "none" else "no field")
    if kind == "none":
        return
    strength = dice.scale(0.2, 2) * dice.pick([1, -1])
    if kind == "uniform":
        azimuth = dice.pick([0, np.pi / 2, np.pi / 2, dice.between(0, np.pi)])
        direction = np.cos(azimuth) * X + np.sin(azimuth) * Y
        plan.magnet = {"kind": "uniform", "b": strength * direction}
    elif kind == "dipole":
        plan.magnet = _dipole(strength, length * dice.between(0.3, 0.6), 0.7 * length)
    else:
        plan.magnet = {"kind": "solenoid", "b": strength, "radius": length, "length": 2.2 * length}
        most_bend = 1.0  # The field lies along the tracks, and so keeps them in the detector.
    needed = CURVATURE_CONSTANT * abs(strength) * length / most_bend
    plan.lowest_momentum = max(plan.lowest_momentum, needed)


def _point_target(dice: Dice, plan: Blueprint, start: float, stop: float) -> None:
    """Makes the particles come from a foil or a long cell, at these distances from the layers."""
    across = min(dice.scale(0.02, 2), start / 50)
    plan.target_sigma = across, across, dice.pick([0.05, 0.05, start / 10])
    plan.first_distance, plan.path_length = start, stop


def _angles(low: float, high: float) -> list[str]:
    """Returns a range of angles as a geometry file has it."""
    return [f"{low:.4f} rad", f"{high:.4f} rad"]


def _stack(dice: Dice, plan: Blueprint) -> None:
    """Draws stations in a row: behind a target, in a wide beam, or under cosmic rays."""
    source = dice.weighted({"target": 50, "beam": 35, "cosmics": 15})
    width = dice.scale(200, 2000) if source == "cosmics" else dice.scale(10, 2000)
    kinds = _draw_kinds(dice, width)
    ratio = {"target": (1, 6), "beam": (2, 30), "cosmics": (0.7, 2)}[source]
    stop = float(np.clip(width * dice.scale(*ratio), 120, 5000))
    start = stop * dice.between(0.08, 0.45)
    depths = _draw_depths(dice, _station_count(dice, kinds), start, stop)
    opening = width / 2 / stop
    if source == "target":
        _point_target(dice, plan, start, stop)
        widths = width * (0.1 + 0.9 * depths / stop)
        plan.aims = [{"angle": _angles(0.1 * np.arctan(opening), 0.8 * np.arctan(opening))}]
    else:
        plan.note(source)
        plan.has_target, plan.path_length = False, stop
        widths = np.full(len(depths), width)
        spread = 0.6 * opening if source == "cosmics" else min(dice.scale(5e-4, 0.02), opening / 3)
        area = round(width * dice.between(0.5, 1.3), 1)
        plan.aims = [{"angle": _angles(0, spread), "area": [area, area]}]
        plan.momentum_span = 10 if source == "cosmics" else dice.pick([1, 1.2, 4])
        plan.lowest_momentum = 0.5 if source == "cosmics" else dice.scale(0.5, 100)
    _build_stations(dice, plan, _draw_stations(dice, plan, kinds, depths, widths), ORIGIN)
    weights = {"none": 30.0, "uniform": 30.0, "dipole": 25.0, "solenoid": 15.0}
    kind = dice.weighted(weights if source == "target" else weights | {"none": 130})
    _add_field(dice, plan, kind, stop, min(0.6, 1.2 * opening))


def _spectrometer(dice: Dice, plan: Blueprint) -> None:
    """Draws an arm before a dipole and one behind it, which may follow the bend of one charge."""
    width = dice.scale(100, 2000)
    stop, kinds = min(width * dice.scale(3, 10), 8000), _draw_kinds(dice, width)
    before, after = dice.count(2, 4), dice.count(2, 4)
    start, middle, opening = stop * dice.between(0.05, 0.15), stop / 2, 0.25 * width / stop
    depths = np.r_[np.linspace(start, 0.33 * stop, before), np.linspace(0.67 * stop, stop, after)]
    _point_target(dice, plan, start, stop)
    plan.aims = [{"angle": _angles(0.1 * opening, opening)}]
    stations = _draw_stations(dice, plan, kinds, depths, width * (0.1 + 0.9 * depths / stop))
    plan.is_one_charge = dice.chance(0.35)
    bend = dice.between(0.15, 0.5) if plan.is_one_charge else 3 * opening
    plan.lowest_momentum = max(plan.lowest_momentum, dice.scale(0.5, 3))
    length, arm = 0.2 * stop, ORIGIN
    central = plan.lowest_momentum * (1.1 if plan.is_one_charge else 1)
    strength = central * bend / (CURVATURE_CONSTANT * length)
    if strength > 2:  # [T] An iron magnet gives no more.
        bend, strength = bend * 2 / strength, 2
    plan.magnet = _dipole(strength, middle, length)
    plan.note("dipole field")
    if plan.is_one_charge:
        plan.note("bent")
        plan.momentum_span = 1.2
        arm = ORIGIN.moved(w=middle).turned(Y, -bend).moved(w=-middle)
    _build_stations(dice, plan, stations[:before], ORIGIN)
    _build_stations(dice, plan, stations[before:], arm)


def _two_arms(dice: Dice, plan: Blueprint) -> None:
    """Draws two like arms that look at one target from either side of the beam."""
    angles = np.radians(dice.between(12, 70)) * np.array([1, -dice.pick([1, 1, 0.7])])
    width = dice.scale(40, 1200)
    opening = min(dice.between(0.08, 0.3), 0.5 * abs(angles[1]))
    stop, kinds = width / 2 / opening, _draw_kinds(dice, width)
    start = stop * dice.between(0.25, 0.55)
    depths = _draw_depths(dice, _station_count(dice, kinds), start, stop)
    _point_target(dice, plan, start, stop)
    stations = _draw_stations(dice, plan, kinds, depths, width * (0.1 + 0.9 * depths / stop))
    # Stations of one size would run into those of the other arm, unless they are cut back.
    for index, station in enumerate(stations):
        room = 1.4 * station.frame.centre[2] * np.tan(abs(angles[1]))
        stations[index] = station._replace(size=tuple(np.minimum(station.size, room)))
    for angle in angles:
        arm = ORIGIN.turned(Y, angle)
        _build_stations(dice, plan, stations, arm)
        plan.aims.append({"angle": _angles(0, 0.8 * opening), "direction": arm.axes[2]})
    kind = dice.weighted({"none": 45, "uniform": 30, "dipole": 25})
    _add_field(dice, plan, kind, stop, 1.2 * opening)


# Barrels


def _barrel(dice: Dice, plan: Blueprint) -> None:
    """Draws layers around the beam: of flat modules, of bent sensors, of wires, or a mixture."""
    build = dice.weighted({"modules": 45, "cylinders": 20, "chamber": 23, "mixture": 12})
    outer = dice.scale(300, 900) if build in ("chamber", "mixture") else dice.scale(60, 1000)
    inner = max(15, outer * dice.between(0.05, 0.3))
    polar = np.radians(dice.between(30, 60))  # The least angle between a particle and the beam.
    spot = dice.pick([0.1, inner / 5, inner])
    plan.target_sigma = 0.02, 0.02, spot
    plan.first_distance, plan.path_length = inner, outer / np.sin(polar)

    def length_at(radius: float) -> float:
        """Returns the length of a layer that covers the polar angles from most of the spot."""
        return float(2 * (radius / np.tan(polar) + 2 * spot))

    if dice.chance(0.6):
        plan.add_passive(dice, "cylinders", ORIGIN, (0.7 * inner, 2 * length_at(outer)))
    if build != "chamber":
        count, last = (dice.count(2, 4), 0.4 * outer) if build == "mixture" else (0, outer)
        radii = _draw_depths(dice, count or dice.count(4, 9), inner, max(last, 1.5 * inner))
        is_bent = build == "cylinders" or (build == "mixture" and dice.chance(0.4))
        lengths = [length_at(radius) for radius in radii]
        lengths = [lengths[-1]] * len(radii) if dice.chance(0.4) else lengths
        (_bent_layers if is_bent else _module_layers)(dice, plan, radii, lengths)
        if build != "mixture" and dice.chance(0.3):
            _end_caps(dice, plan, inner, outer, lengths[-1] / 2)
            polar /= 2
    if build in ("chamber", "mixture"):
        first = 0.55 * outer if build == "mixture" else max(inner, 80)
        _wire_layers(dice, plan, first, outer, length_at(outer))
    plan.aims = [{"angle": _angles(polar, np.pi - polar)}]
    kind = dice.weighted({"none": 15, "uniform": 50, "solenoid": 35})
    plan.note(f"{kind} field" if kind != "none" else "no field")
    if kind != "none":
        strength = dice.scale(0.4, 3) * dice.pick([1, -1])
        coil = {"b": strength, "radius": 1.3 * outer, "length": 1.5 * length_at(outer)}
        plan.magnet = {"kind": kind} | (coil if kind == "solenoid" else {"b": strength * Z})
        # The softest particle that leaves at 45° just reaches the last layer.
        plan.lowest_momentum = max(0.2, 0.75 * CURVATURE_CONSTANT * abs(strength) * outer)


def _bent_layers(dice: Dice, plan: Blueprint, radii: np.ndarray, lengths: list[float]) -> None:
    """Adds measuring cylinders. The outer ones may have strips along the axis."""
    plan.note("cylinders")
    kinds = [dice.pick(["pixels", "pixels", "double strips"])]
    kinds += [dice.pick(["strips", "double strips"])] if dice.chance(0.3) else []
    sensors = [_add_sensor(dice, plan, kind, 2 * radii[-1]) for kind in kinds]
    for index, (radius, length) in enumerate(zip(radii, lengths)):
        which = -1 if index >= max(3, len(radii) // 2) else 0
        frame, keys = ORIGIN.turned(Z, dice.between(0, 2 * np.pi)), {"sensor": sensors[which]}
        layer, view = plan.new_layer(sensors[which]), 0.0 if kinds[which] == "strips" else None
        plan.surfaces.append(Surface("cylinders", frame, (radius, length), keys, layer, view))


def _module_layers(dice: Dice, plan: Blueprint, radii: np.ndarray, lengths: list[float]) -> None:
    """Adds layers of flat staves, which are tilted like a turbine, staggered, or edge to edge."""
    inside = dice.weighted({"pixels": 55, "double strips": 20, "strips": 25})
    kinds = [inside] + ([dice.pick(["strips", "double strips"])] if dice.chance(0.35) else [])
    sensors = [_add_sensor(dice, plan, kind, 2 * radii[-1]) for kind in kinds]
    style, stereo = dice.pick(["tilted", "staggered", "gaps"]), dice.pick([0.04, 0.1, 0.26])
    plan.note(style)
    coverage = 0.97 if style == "gaps" else dice.between(1.03, 1.15)
    if style != "gaps":
        plan.note("overlaps")
    step = min(1.5, np.diff(radii).min() / 10)  # [mm] Between sensors that lie over each other.
    first_count, tilt = dice.count(8, 14), dice.between(0.1, 0.25) * (style == "tilted")
    for index, (radius, length) in enumerate(zip(radii, lengths)):
        which = index * len(kinds) // len(radii)
        count = 2 * round(first_count * np.sqrt(radius / radii[0]) / 2)
        width, phase = 2 * radius * np.tan(np.pi / count) * coverage, dice.between(0, 2 * np.pi)
        views = [0.0, stereo * (-1) ** index] if kinds[which] == "strips" else [None]
        rings = int(np.clip(length / (2 * width), 1, 8))
        for side, view in enumerate(views):
            layer, keys = plan.new_layer(sensors[which]), {"sensor": sensors[which]}
            for stave, ring in np.ndindex(count, rings):
                lift = step * (side + 2 * (ring % 2) + 4 * (stave % 2) * (style == "staggered"))
                outward = ORIGIN.turned(Z, phase + 2 * np.pi * stave / count)
                frame = Frame(radius * X, np.array([Y, Z, X])).seen_from(outward).turned(Y, tilt)
                frame = frame.moved(v=length * ((ring + 0.5) / rings - 0.5), w=lift)
                size = width, length / rings * min(coverage, 1.03)
                frame = frame.turned(Z, view or 0.0)
                plan.surfaces.append(Surface("planes", frame, size, keys, layer, view))


def _end_caps(dice: Dice, plan: Blueprint, inner: float, outer: float, start: float) -> None:
    """Adds pixel walls at both ends of a barrel, each of four modules around the beam."""
    plan.note("end caps")
    sensor, hole = _add_sensor(dice, plan, "pixels", 2 * outer), 0.8 * inner
    for depth in np.linspace(1.1 * start, 1.8 * start, dice.count(3, 5)):
        for side, quarter in np.ndindex(2, 4):
            frame = ORIGIN.turned(Y, side * np.pi).turned(Z, quarter * np.pi / 2)
            frame = frame.moved((outer + hole) / 2, (outer - hole) / 2, depth + quarter % 2)
            layer = plan.new_layer(sensor) if quarter == 0 else plan.layer_count - 1
            size = outer - hole, outer + hole
            plan.surfaces.append(Surface("planes", frame, size, {"sensor": sensor}, layer))


def _wire_layers(dice: Dice, plan: Blueprint, inner: float, outer: float, length: float) -> None:
    """Adds a cylindrical chamber, whose superlayers are axial or have either stereo angle."""
    per_group, cycle = dice.pick([1, 2, 3, 4]), dice.pick([(0, 1, -1), (0, 1, 0, -1), (1, -1, 0)])
    groups = dice.count(max(3, -(-12 // per_group)), 32 // per_group)
    cell = round(min(dice.between(10, 20), (outer - inner) / (groups * (per_group + 0.5))), 1)
    sensor = _add_sensor(dice, plan, "straws", 2 * np.pi * inner, cell)
    stereo = np.radians(dice.between(2, 6))
    for group, start in enumerate(np.linspace(inner, outer - per_group * cell, groups)):
        count, view = int(2 * np.pi * start / cell), float(stereo * cycle[group % len(cycle)])
        # A wire is straight, so its ends lie further out than its middle: by half a cell at most.
        angle = np.sign(view) * min(stereo, np.sqrt(start * cell) / (length / 2))
        phase = dice.between(0, 2 * np.pi)
        for row in range(per_group):
            layer = plan.new_layer(sensor)
            wire = Frame((start + row * cell) * X, np.array([Y, Z, X])).turned(Z, angle)
            for azimuth in phase + 2 * np.pi * (np.arange(count) + row / 2) / count:
                frame = wire.seen_from(ORIGIN.turned(Z, azimuth))
                keys = {"sensor": sensor}
                plan.surfaces.append(Surface("wires", frame, (0, length), keys, layer, view))
