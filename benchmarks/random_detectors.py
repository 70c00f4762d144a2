"""Tries `find` on random ordinary detectors, with clean and sparse events.

    random_detectors.py [--seed S] [--count N] [--only INDEX ...] [--method M] [--yaml]

random_layouts.py draws each detector. Here it is put anywhere in space, and gets two geometry
files. The simulation takes the true one. `find` takes the stated one, which has no presets, may
lack the target and the beam, and says nothing of dead sensors or of outlines that are too large.

A particle is *findable* if the hits of its first leg, as they were recorded on live sensors:

- give at least three more coordinates than its track has parameters, which are 5 in a field and 4
  without. A sensor counts once, however many of its cells fire;
- lie in at least three layers, so that overlaps alone do not make it findable;
- give at least three coordinates outside their commonest direction, so that both projections are
  overdetermined.

Its momentum, its species and its origin play no part. It is *found* if one track that matches it,
by the rule of `evaluate`, holds 80 % of those hits. A detector passes if 97 % of its findable
particles are found, and at most 3 % of the tracks are ghosts or clones.
"""

import argparse
import tempfile
import time
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np
from scipy.spatial.transform import Rotation

import trackreco
from trackreco.core.errors import InputError
from trackreco.core.yaml_source import TextBlock, to_yaml
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.truth_matching import Truth
from trackreco.geometry.detector import Geometry

from random_layouts import (
    ORIGIN,
    PION_DECAY_LENGTH,
    SPARE_COORDINATES,
    Blueprint,
    Dice,
    Entry,
    Frame,
    Surface,
    X,
    Y,
    Z,
    draw_blueprint,
)

SEED = 20261226  # It is used for nothing else, so that nothing is tuned to it.
FINDABLE_PARTICLES = 200  # About so many are simulated for each detector.
MIN_LAYERS = 3
MIN_HIT_PERCENT = 80
MIN_EFFICIENCY = 0.97
MAX_FALSE_TRACKS = 0.03  # Ghosts and clones together, as a share of all tracks.


class Case(NamedTuple):
    """A random detector and its events."""

    label: str  # Its features in words.
    yaml: str  # The stated geometry.
    geometry: Geometry  # The same, loaded. The events carry it too.
    events: ak.Array
    true_geometry: Geometry  # That of the simulation, which only the scoring may use.
    findable: np.ndarray  # For each particle of the events.


class Score(NamedTuple):
    """How well a case's tracks were found."""

    findable: int
    efficiency: float = 0.0
    ghosts: float = 0.0  # As a share of all tracks.
    clones: float = 0.0  # Likewise.
    milliseconds: float = 0.0  # The CPU time for each findable particle, without the set-up.
    refusal: str = ""  # The message with which `find` refused the detector.

    @property
    def passed(self) -> bool:
        """Returns whether the detector meets both limits."""
        return self.efficiency >= MIN_EFFICIENCY and self.ghosts + self.clones <= MAX_FALSE_TRACKS

    def __str__(self) -> str:
        if self.refusal:
            return f"FAIL {self.refusal}"
        return (
            f"{'PASS' if self.passed else 'FAIL'} {self.efficiency:6.1%} of {self.findable:3}, "
            f"ghosts {self.ghosts:5.1%}, clones {self.clones:5.1%}, {self.milliseconds:6.2f} ms"
        )


def make_case(seed: int, index: int) -> Case:
    """Returns the detector of this index, which depends on nothing but the two numbers."""
    dice = Dice(seed, index)
    plan = draw_blueprint(dice)
    states_target = plan.has_target and dice.chance(0.6)
    if plan.has_target:
        plan.note("target" if states_target else "unstated target")
    place = _draw_place(dice, plan, states_target)
    ids = np.arange(len(plan.surfaces)) * dice.pick([1, 1, 10]) + dice.pick([0, 1, 100])
    ids = dice.pick([ids, ids, ids, ids[::-1], dice.rng.permutation(ids)])
    beam = {"beam": _numbers(place.axes[2])}
    sigma = np.sqrt(np.square(plan.target_sigma) @ np.square(place.axes))
    target = {"target": {"centre": _numbers(place.centre), "sigma": _numbers(sigma)}}

    stated = _description(plan, place, ids, is_true=False) | (target if states_target else {})
    # The frames of single wires follow from the beam, so it is stated if it is not the default.
    if dice.chance(0.4) or (plan.has_single_wires and "turned" in plan.features):
        stated |= beam
    true = _description(plan, place, ids, is_true=True) | target | beam
    true["presets"] = {"sparse": _draw_preset(dice, plan, place)}
    text, true_geometry = to_yaml(_plain(stated)), _load(to_yaml(_plain(true)))
    geometry, events_seed = _load(text), dice.count(0, 2**31)

    def simulate(count: int) -> tuple[ak.Array, np.ndarray]:
        """Returns so many events without the hits of dead sensors, and the findable particles."""
        events = trackreco.simulate(true_geometry, count, preset="sparse", seed=events_seed)
        events = _without_hits_on(events, ids[[surface.is_dead for surface in plan.surfaces]])
        return events, _findable(Truth(events, true_geometry), plan, ids)

    trial = 100
    per_event = max(simulate(trial)[1].sum() / trial, 0.05)
    events, findable = simulate(int(np.ceil(FINDABLE_PARTICLES / per_event)))
    header = trackreco.simulate(geometry, 0).attrs
    label = f"{plan.layer_count} layers, {per_event:.1f} an event"
    label = ", ".join([*plan.features, label])
    return Case(label, text, geometry, ak.Array(events, attrs=header), true_geometry, findable)


def score(case: Case, **find_settings: Any) -> Score:
    """Finds the tracks of a case with these settings, and compares them with the truth."""
    findable_count = int(case.findable.sum())
    # Where a first leg ends depends on the target, so the truth needs the true geometry.
    geometry = case.true_geometry if find_settings.get("method") == "truth" else case.geometry
    try:
        trackreco.find(case.events[:1], geometry, **find_settings)  # It compiles and sets up.
        start = time.process_time()
        found = trackreco.find(case.events, geometry, **find_settings)
        seconds = time.process_time() - start
    except InputError as error:
        return Score(findable_count, refusal=str(error))
    matching = TrackMatching(found, case.true_geometry)
    matched = matching.particle[matching.first_leg]
    track_count = max(len(matching.particle), 1)
    return Score(
        findable_count,
        efficiency=float(found_whole(matching)[case.findable].mean()),
        ghosts=float((matching.particle < 0).sum() / track_count),
        clones=(len(matched) - len(np.unique(matched))) / track_count,
        milliseconds=1000 * seconds / findable_count,
    )


def found_whole(matching: TrackMatching) -> np.ndarray:
    """Returns whether a matching track holds 80 % of the hits of each particle's first leg."""
    count, is_matched = matching.particle_count, matching.particle >= 0
    made = np.bincount(matching.particle_of_hit[matching.first_leg_hits], minlength=count)
    held = np.zeros(count, int)
    np.maximum.at(held, matching.particle[is_matched], matching.own_hits[is_matched])
    return np.array((held > 0) & (100 * held >= MIN_HIT_PERCENT * made))


def _findable(truth: Truth, plan: Blueprint, ids: np.ndarray) -> np.ndarray:
    """Returns whether each particle is findable, as the module's docstring defines that."""
    surface_of = dict(zip(ids.tolist(), plan.surfaces))
    crossed: list[set[int]] = [set() for _ in range(truth.particle_count)]
    for particle, plane in np.c_[truth.particle_of_hit, truth.hits.integers("plane")][
        truth.first_leg_hits
    ].tolist():
        crossed[particle].add(plane)

    def is_findable(surfaces: list[Surface]) -> bool:
        """Returns whether hits on these surfaces make a particle findable."""
        strips = [surface.view for surface in surfaces if surface.view is not None]
        points = len(surfaces) - len(strips)
        coordinates = 2 * points + len(strips)
        commonest = points + max(map(strips.count, strips), default=0)
        return (
            coordinates >= 4 + plan.has_field + SPARE_COORDINATES
            and len({surface.layer for surface in surfaces}) >= MIN_LAYERS
            and coordinates - commonest >= SPARE_COORDINATES
        )

    return np.array([is_findable([surface_of[id_] for id_ in own]) for own in crossed], bool)


def _draw_place(dice: Dice, plan: Blueprint, states_target: bool) -> Frame:
    """Returns where the blueprint's frame lies in that of the geometry file."""
    place = ORIGIN
    if dice.chance(0.4):
        plan.note("turned")
        turns = [(Y, np.pi / 2), (X, np.pi / 2), (X, -np.pi / 2), (Y, np.pi), (Y, 0.03), (X, 0.5)]
        place = place.turned(*dice.pick(turns))
        # A target's σ is given along x, y and z, so a long one cannot lie askew.
        is_long = plan.target_sigma[2] > 10 * plan.target_sigma[0]
        if is_long and np.abs(place.axes[2]).max() < 0.9999:
            place = ORIGIN.turned(Y, np.pi / 2)
        elif not is_long and dice.chance(0.25):
            place = Frame(place.centre, Rotation.from_quat(dice.rng.normal(size=4)).as_matrix())
    # Raw times count from the target, or else from the origin, which must then be the right place.
    if dice.chance(0.4) and (states_target or not plan.has_raw_times):
        plan.note("shifted")
        shift = plan.path_length * dice.rng.uniform(-1, 1, 3)
        # The frames of wires along the beam assume that the beam passes through the origin.
        is_on_axis = dice.chance(0.5) or ("barrel" in plan.features and plan.has_single_wires)
        place = place.moved(*(shift * Z if is_on_axis else shift))
    return place


def _draw_preset(dice: Dice, plan: Blueprint, place: Frame) -> Entry:
    """Returns the events that a detector is tried on."""
    low = float(f"{plan.lowest_momentum:.3g}")
    species = [["mu"], ["mu"], ["mu", "e"] if plan.radiation_lengths < 0.05 else ["mu"]]
    species += [["mu", "p"]] if low >= 0.5 else []
    # A decay with a small kink makes two particles that no finder can tell apart, so few may decay.
    if keeps_pions := plan.path_length < 0.01 * PION_DECAY_LENGTH * low:
        species += [["pi"], ["pi"], ["pi", "p"] if low >= 0.5 else ["pi"]]
    particles = ["mu+"] if plan.is_one_charge else dice.pick(species)
    if "e" in particles:
        plan.note("electrons")
    further = dice.between(0, plan.most_particles - 1) / len(plan.aims)
    is_displaced = plan.has_target and dice.chance(0.3)
    sources = []
    for aim in plan.aims:
        gun = {"particles": particles, "momentum": [low, round(low * plan.momentum_span, 3)], **aim}
        if "direction" in aim:
            gun["direction"] = _numbers(aim["direction"] @ place.axes)
        sources += [gun | {"count": 1}, gun | {"mean": round(further, 2)}]
        if not is_displaced:
            continue
        plan.note("displaced")
        rate = round(0.1 * (1 + further), 2)
        sources.append(gun | {"mean": rate, "area": round(0.3 * plan.first_distance, 2)})
        if keeps_pions and not plan.is_one_charge:
            # These decay, on average, half way to the first layer.
            mass, momentum = 0.498, max(4 * low, 1.0)
            ctau = round(0.5 * plan.first_distance * mass / momentum, 3)
            decay = {"particles": "K0S", "mass": mass, "ctau": ctau, "decay": "K0S -> pi+ pi-"}
            sources.append(gun | decay | {"mean": rate / 2, "momentum": momentum})
    return {
        "efficiency": round(dice.between(0.98, 1), 4),
        "noise": round(dice.between(0, 0.05), 3),
        "sources": sources,
    }


def _description(plan: Blueprint, place: Frame, ids: np.ndarray, is_true: bool) -> Entry:
    """Returns the surfaces, the sensors and the field as a geometry file has them."""
    magnet = dict(plan.magnet)
    if magnet["kind"] == "uniform":
        magnet["b"] = _numbers(magnet["b"] @ place.axes)
    elif magnet["kind"] != "none":
        magnet |= _placement(place)
    sections: dict[str, list[Entry]] = {"planes": [], "cylinders": [], "wires": []}
    tables = {
        "planes": ["id sensor x y z ux uy uz vx vy vz size_u size_v"],
        "wires": ["id sensor x0 y0 z0 x1 y1 z1"],
    }
    for id_, surface in zip(ids.tolist(), plan.surfaces):
        frame = surface.frame.seen_from(place)
        size = np.array(surface.size) * (1 if is_true else surface.drawn_scale)
        if surface.shape == "cylinders" or surface.layer < 0:
            sizes = dict(zip(("radius", "length"), _numbers(size)))
            sizes = sizes if surface.shape == "cylinders" else {"size": _numbers(size)}
            sections[surface.shape].append(
                {"id": id_, **surface.keys, **_placement(frame), **sizes}
            )
            continue
        if surface.shape == "wires":
            row = np.r_[frame.moved(v=-size[1] / 2).centre, frame.moved(v=size[1] / 2).centre]
        else:
            row = np.r_[frame.centre, frame.axes[0], frame.axes[1], size]
        cells = id_, surface.keys["sensor"], *_numbers(row)
        tables[surface.shape].append(" ".join(map(str, cells)))
    for shape, lines in tables.items():
        if len(lines) > 1:
            sections[shape].append({"table": TextBlock("\n".join(lines) + "\n")})
    head = {"name": "random", "medium": plan.medium, "field": magnet, "sensors": plan.sensors}
    return head | {shape: entries for shape, entries in sections.items() if entries}


def _placement(frame: Frame) -> Entry:
    """Returns the keys that place a surface or a magnet."""
    return dict(zip(("centre", "u", "v"), map(_numbers, (frame.centre, *frame.axes[:2]))))


def _numbers(values: np.ndarray) -> list[float]:
    """Returns plain numbers, without the noise of rounding and without negative zeros."""
    return list((np.round(values, 9) + 0.0).tolist())


def _plain(data: Any) -> Any:
    """Returns the data with Python's numbers in place of NumPy's, which YAML cannot write."""
    if isinstance(data, dict):
        return {key: _plain(value) for key, value in data.items()}
    if isinstance(data, list):
        return [_plain(value) for value in data]
    return data.item() if isinstance(data, np.generic) else data


def _load(text: str) -> Geometry:
    """Returns the geometry of a YAML text."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "random.yaml")).write_text(text)
        return trackreco.load_geometry(path)


def _without_hits_on(events: ak.Array, ids: np.ndarray) -> ak.Array:
    """Returns the events without the hits on the surfaces of these ids."""
    planes = events["hit_plane"]
    is_live = ak.unflatten(~np.isin(ak.to_numpy(ak.flatten(planes)), ids), ak.num(planes))
    columns = {
        name: events[name][is_live] if name.startswith("hit_") else events[name]
        for name in events.fields
    }
    if "nhit" in columns:
        columns["nhit"] = ak.sum(is_live, axis=1)
    return ak.Array(columns, attrs=events.attrs)


def main() -> None:
    """Prints a line for each detector, and the share of them that pass."""
    parser = argparse.ArgumentParser(description="Tries find on random ordinary detectors.")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--count", type=int, default=200, help="the number of detectors")
    parser.add_argument("--only", type=int, nargs="+", metavar="INDEX", help="take just these")
    parser.add_argument("--method", default="auto", help="the method of find")
    parser.add_argument("--yaml", action="store_true", help="print each stated geometry too")
    arguments = parser.parse_args()
    passed = []
    for index in arguments.only or range(arguments.count):
        case = make_case(arguments.seed, index)
        if arguments.yaml:
            print(case.yaml)
        result = score(case, method=arguments.method)
        passed.append(result.passed)
        print(f"{index:3} {result} | {case.label}", flush=True)
    print(f"{sum(passed)} of {len(passed)} detectors pass: {np.mean(passed):.1%}")


if __name__ == "__main__":
    main()
