"""What several test files share."""

import os
import subprocess
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.core.particles import particle_by_name
from trackreco.core.yaml_source import parse_yaml
from trackreco.event_model.events import Collection
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.field_maps import read_field_map
from trackreco.numerics.algebra import curvilinear_axes
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import records
from trackreco.propagation.parameters import NO_PLANE, BoundParameters, Surface
from trackreco.propagation.propagator import TransportResult, propagate

ROOT = Path(__file__).parent.parent
COMMAND = Path(sys.executable).with_name("trackreco")
SENSORS = """
sensors:
  pix: {kind: pixel, resolution: 10 um, material: silicon, thickness: 300 um}
  thin: {kind: pixel, resolution: 4 um, material: silicon, thickness: 50 um}
  crossed: {kind: double_strip, resolution: 17 um, stereo: 10 deg}
  bare: {kind: pixel, resolution: 1 um}
  pads: {kind: pixel, resolution: 0.5}
  strip: {kind: strip, resolution: 10 um, material: silicon, thickness: 300 um}
  clock: {kind: pixel, resolution: 20 um, time_resolution: 30 ps, material: silicon, thickness: 300 um}
  slow_clock: {kind: pixel, resolution: 20 um, time_resolution: 2, material: silicon, thickness: 300 um}
  bare_clock: {kind: pixel, resolution: 1 um, time_resolution: 1 ps}
  thick: {kind: pixel, resolution: 20 um, amp_resolution: 10 keV, material: silicon, thickness: 1}
  ends: {kind: double_ended, pitch: 20, time_resolution: 100 ps, signal_speed: 200}
  straw: {kind: wire, radius: 5, resolution: 120 um}
  walled: {kind: wire, radius: 5, resolution: 120 um, material: kapton, thickness: 100 um}
  fan: {kind: strip, resolution: 30 um, fan: {radius: 300}, material: silicon, thickness: 300 um}
  stereo_fan: {kind: strip, resolution: 30 um, fan: {radius: 300, focus: [30, 0]}, material: silicon, thickness: 300 um}
  wire: {kind: wire, pitch: 10, resolution: 100 um}
  timed: {kind: wire, pitch: 10, depth: 8, resolution: 100 um,
          drift: {distances: [0, 2, 7], angles: [0, 40 deg], times: [[0, 40, 190], [0, 44, 230]], signal_speed: 200}}
  sluggish: {kind: wire, pitch: 10, resolution: 100 um, drift: {distances: [0, 7], times: [0, 175], signal_speed: 10}}
"""
DIPOLE = "field: {kind: uniform, b: [0, 1, 0]}\n"
TARGET = "target: {centre: [0, 0, 0], sigma: [0.3, 0.3, 1]}\n"
SOLENOID = "field: {kind: uniform, b: [0, 0, 2]}\n"
BEAM = "presets: {gun: {sources: {particles: pi+, count: 1, momentum: 1, angle: 0}}}\n"
FAN_DISCS = f"""{SOLENOID}{TARGET}planes:
- {{id: 0, sensor: fan, centre: [0, 0, 600], size: 1200, ring: [80, 600], repeat: {{count: 6, shift: [0, 0, 200]}}}}
- {{id: 10, sensor: stereo_fan, centre: [0, 0, 610], size: 1200, ring: [80, 600], repeat: {{count: 6, shift: [0, 0, 200], rotate: 60 deg}}}}
presets: {{gun: {{sources: {{particles: pi, count: 1, momentum: [1, 10], angle: [9 deg, 20 deg]}}}}}}
"""
CURVED = (
    "field: {kind: dipole, width: 700, profile: [[-300, 0], [200, 0.8], [600, 1.1], [1500, 0]]}\n"
)


def geometry(text):
    return Geometry(
        parse_yaml(text + SENSORS, "test.yaml"), lambda name: read_field_map(Path(name))
    )


def planes(count, sensor="pix", first=0, z=100, gap=100, size=600, more=""):
    repeat = f"{{count: {count}, shift: [0, 0, {gap}]}}"
    return f"- {{id: {first}, sensor: {sensor}, centre: [0, 0, {z}], size: {size}, repeat: {repeat}, {more}}}\n"


def telescope(count=8, head=DIPOLE, **layout):
    return geometry(f"{head}planes:\n{planes(count, **layout)}")


def chambers(sensor="wire", places=(200, 500, 800), angles="0, 0, 30 deg, -30 deg"):
    layers = f"{{spacing: 12, angles: [{angles}]}}"
    return "planes:\n" + "".join(
        f"- {{id: {100 * k}, sensor: {sensor}, centre: [0, 0, {z}], size: 700, layers: {layers}}}\n"
        for k, z in enumerate(places)
    )


def barrel(radii=(40, 80, 130, 200, 300), sensor="pix", first=0, length=3, more=""):
    return "".join(
        f"- {{id: {first + 100 * i}, sensor: {sensor}, centre: [{r}, 0, 0], u: [0, 1, 0], v: [0, 0, 1], "
        f"size: [{0.53 * r}, {length * r}], repeat: {{count: 12, rotate: 30 deg}}, {more}}}\n"
        for i, r in enumerate(radii)
    )


def cylinders(radii=(30, 70, 120, 200, 320, 450), sensor="pix", first=0, length=4, more=""):
    return "".join(
        f"- {{id: {first + k}, sensor: {sensor}, radius: {r}, length: {length * r}, {more}}}\n"
        for k, r in enumerate(radii)
    )


def straw_layers(sensor="straw"):
    """Four stations of a forward tracker, each of four double layers at 0, 0 and ±0.1 rad."""
    layers = [
        (z + 25 * k, x) for z in (400, 700, 1000, 1300) for k, x in enumerate((0, 40, -40, 0))
    ]
    repeat = "[{count: 2, shift: [5, 0, 9]}, {count: 100, shift: [10, 0, 0]}]"
    entries = (
        f"- {{id: {1000 * k}, sensor: {sensor}, from: [{-500 - x}, -400, {z}], "
        f"to: [{-500 + x}, 400, {z}], repeat: {repeat}}}\n"
        for k, (z, x) in enumerate(layers)
    )
    gun = "{particles: pi, count: 1, momentum: [1, 10], angle: [0, 10 deg]}"
    return f"{''.join(entries)}presets: {{gun: {{sources: {gun}}}}}\n"


def hits_of_tracks(events):
    """Each event's tracks, as sets of their hits' indices."""
    return [
        {frozenset(hits[owners == k].tolist()) for k in np.unique(owners)}
        for hits, owners in zip(*(map(np.array, events[f"trackhit_{n}"]) for n in ("hit", "track")))
    ]


def with_hits(events, chosen):
    """Only some of the hits, or all in another order."""
    fields = {n: events[n][chosen] if n.startswith("hit_") else events[n] for n in events.fields}
    return ak.Array(fields, attrs=events.attrs)


def true_tracks(detector, count, **gun):
    return trackreco.find(trackreco.simulate(detector, count, ideal=True, **gun), method="truth")


def column(events, branch):
    return ak.to_numpy(ak.flatten(events[branch]))


def same(one, other):
    """Whether two sets of events agree to the last bit."""
    fields = sorted(one.fields)
    return fields == sorted(other.fields) and ak.array_equal(
        one[fields], other[fields], equal_nan=True
    )


def sigmas_apart(one, other, names=PARAMETER_NAMES):
    """The differences between two fits of the same tracks, in units of the errors."""
    a, b = Collection(one, "track"), Collection(other, "track")
    return np.array(
        [(a.numbers(n) - b.numbers(n)) / np.sqrt(a.numbers(f"cov_{n}_{n}")) for n in names]
    )


def one_track(plane_ids, u, v=None, **more):
    """An event whose hits are one track."""
    count = len(plane_ids)
    hits = {
        "hit_plane": [list(plane_ids)],
        "hit_u": [list(u)],
        "hit_v": [list(np.zeros(count) if v is None else v)],
    }
    return ak.Array(
        {
            "event": [0],
            **hits,
            **{f"hit_{name}": [list(values)] for name, values in more.items()},
            "trackhit_track": [[0] * count],
            "trackhit_hit": [list(range(count))],
        }
    )


def surface(centre, normal=(0, 0, 1), plane=NO_PLANE):
    axes = curvilinear_axes(np.array(normal) / np.linalg.norm(normal))
    return Surface(tuple(map(float, centre)), tuple(tuple(map(float, row)) for row in axes), plane)


def plane_surface(detector, index):
    plane = detector.planes[index]
    return Surface(tuple(plane.centre), tuple(map(tuple, plane.axes)), index)


@kernel
def _propagate(detector, species, start, state, goal, propagation_direction, transports):
    return propagate(detector, species, start, state, goal, propagation_direction, transports[0])[
        0
    ].value


def propagate_between(
    detector, start, parameters, goal, particle="pi", propagation_direction=1, w_sign=1
):
    """The status of a propagation, and its `TransportResult`."""
    transports, state = (
        records(TransportResult, 1),
        BoundParameters(tuple(map(float, parameters)), float(w_sign)),
    )
    status = _propagate(
        detector.detector,
        particle_by_name(particle).species,
        start,
        state,
        goal,
        float(propagation_direction),
        transports,
    )
    return Status(status), transports[0]


def run(line, cwd, status=0, **environment):
    """Runs a shell line in which `trackreco` is the installed command."""
    path = f"{COMMAND.parent}{os.pathsep}{os.environ['PATH']}"
    env = (
        {k: v for k, v in os.environ.items() if k != "TRACKRECO_DEBUG"}
        | {"PATH": path}
        | environment
    )
    done = subprocess.run(
        ["bash", "-o", "pipefail", "-c", line],
        cwd=cwd,
        env=env,
        capture_output=True,
        text=True,
        stdin=subprocess.DEVNULL,
    )
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def reference_data(name):
    if not (folder := os.environ.get("TRACKRECO_REFERENCE_DATA")):
        pytest.skip("TRACKRECO_REFERENCE_DATA does not name the folder of outside data")
    return Path(folder).absolute() / name
