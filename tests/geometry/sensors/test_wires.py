"""Wire sensors, trapezoids, layers and chambers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import trackreco
from trackreco import InputError
from trackreco.geometry.layers.chambers import find_chambers
from trackreco.geometry.sensors.drift import drift_distance, drift_time
from trackreco.geometry.sensors.wires import wire_distance, wire_readout_end
from trackreco.geometry.surfaces.planes import contains, to_local
from trackreco.numerics.jit import kernel

from helpers import chambers, geometry, one_track

TIMED = geometry(chambers("timed"))
TRAPEZOID = "corners: [[-100, -20], [100, -80], [100, 80], [-100, 20]]"


@kernel
def there_and_back(drift_tables, slope, distance):
    time = drift_time(drift_tables[0], slope, distance)
    return time, drift_distance(drift_tables[0], slope, time)


@pytest.mark.parametrize(
    ("degrees", "distance", "time"),
    [(0, 2, 40), (40, 2, 44), (20, 7, 210), (-20, 7, 210), (70, 7, 230), (0, 0, 0)],
)
def test_a_relation_goes_through_its_table(degrees, distance, time):
    found = there_and_back(TIMED.drift_tables, np.tan(np.radians(degrees)), float(distance))[0]
    assert found == pytest.approx(time, abs=0.05)


@given(st.floats(-5, 5), st.floats(0, 12))
def test_a_distance_comes_back_from_its_time(slope, distance):
    time, (back, speed) = there_and_back(TIMED.drift_tables, slope, distance)
    assert back == pytest.approx(distance, abs=1e-9)
    later = there_and_back(TIMED.drift_tables, slope, distance + 1e-4)[0]
    assert speed == pytest.approx(1e-4 / (later - time), rel=0.03)


@given(*[st.floats(-3, 3)] * 5)
def test_the_distance_is_that_between_two_lines_in_space(u, v, du, dv, wire):
    normal = np.cross((0, 1, 0), (du, dv, 1))
    between = np.array([u - wire, v, 0]) @ normal / np.linalg.norm(normal)
    assert wire_distance(np.array([u, v, du, dv, 1]), wire) == pytest.approx(between, abs=1e-12)


def test_layers_turn_their_wires_and_keep_their_outline():
    layers = "layers: {spacing: 6, angles: [0, 40 deg, -20 deg], offsets: [0, 5, 0]}"
    planes = geometry(
        f"planes: [{{id: 7, sensor: wire, centre: [0, 0, 50], {TRAPEZOID}, {layers}}}]"
    ).planes
    assert planes["id"].tolist() == [7, 8, 9]
    np.testing.assert_allclose(planes["centre"][:, 2], [44, 50, 56])
    np.testing.assert_allclose(np.degrees(np.arcsin(planes["axes"][:, 0, 1])), [0, 40, -20])
    assert planes["offset"].tolist() == [0, 5, 0]
    for x, y in np.random.default_rng(1).uniform(-120, 120, (200, 2)):
        inside = abs(x) < 100 and abs(y) < 50 + 0.3 * x
        assert [contains(p, *to_local(p, np.array([x, y, 0]))[:2]) for p in planes] == [inside] * 3
    assert [wire_readout_end(planes[0], u) for u in (-100, 0, 50)] == pytest.approx([20, 50, 65])


def test_tiles_keep_to_a_trapezoid():
    tiles = "tiles: {width: 30, lengths: 25}"
    planes = geometry(
        f"planes: [{{id: 0, sensor: pix, centre: [0, 0, 50], {TRAPEZOID}, {tiles}}}]"
    ).planes
    for x, y in np.random.default_rng(2).uniform(-120, 120, (100, 2)):
        holders = sum(contains(p, *to_local(p, np.array([x, y, 0]))[:2]) for p in planes)
        assert holders == (abs(x) < 100 and abs(y) < 50 + 0.3 * x)


def test_close_layers_form_chambers_of_at_most_eight():
    assert (
        np.diff(find_chambers(trackreco.load_geometry("hades")).offsets).tolist()
        == [6] * 24 + [1] * 6
    )
    deep = geometry(chambers(places=[200], angles=", ".join(["0"] * 10)))
    assert find_chambers(deep).chamber_of.tolist() == [0] * 5 + [1] * 5


@pytest.mark.parametrize(
    ("sensor", "cause"),
    [
        ("kind: wire, resolution: 0.1", "pitch: wire sensors need"),
        ("kind: wire, pitch: 5, resolution: 100", "lack its unit"),
        ("kind: strip, pitch: 5, resolution: 0.1", "only double_ended and wire sensors"),
        ("kind: origin, resolution: 1", "depth: origin sensors need"),
        (
            "kind: wire, pitch: 5, resolution: 0.1, drift: {distances: [1, 2], times: [0, 9]}",
            "start at 0",
        ),
        (
            "kind: wire, pitch: 5, resolution: 0.1, drift: {distances: [0, 2], times: [9, 0]}",
            "must increase",
        ),
        (
            "kind: wire, pitch: 5, resolution: 0.1, drift: {distances: [0, 2], times: [0, 5, 9]}",
            "1 by 2",
        ),
        (
            "kind: wire, pitch: 5, resolution: 0.1, drift: {distances: [0, 2], times: [0, 9], signal_speed: 2e8}",
            "signal_speed",
        ),
    ],
)
def test_a_wrong_sensor_is_refused(tmp_path, sensor, cause):
    path = tmp_path / "a.yaml"
    path.write_text(
        f"sensors:\n  s: {{{sensor}}}\nplanes: [{{id: 0, sensor: s, centre: [0, 0, 1], size: 9}}]"
    )
    with pytest.raises(InputError, match=f"line 2: .*{cause}"):
        trackreco.load_geometry(path)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ("corners: [[0, 0], [1, 1], [1, 0], [0, 1]]", "convex"),
        ("corners: [[0, 0], [1, 1], [2, 2]]", "convex"),
        (f"{TRAPEZOID}, size: 5", "either"),
        ("size: 5, layers: {spacing: 1, angles: [0, 0], offsets: [0]}", "each of the 2"),
        ("size: 5, layers: {spacing: 1, angles: [0, 0], offsets: [0, 1]}", "only layers of wires"),
    ],
)
def test_a_wrong_outline_is_refused(keys, cause):
    with pytest.raises(InputError, match=cause):
        geometry(f"planes: [{{id: 0, sensor: pix, centre: [0, 0, 1], {keys}}}]")


@pytest.mark.parametrize(
    ("sensor", "columns", "cause"),
    [
        ("wire", {"t": [5.0]}, "hit_drift, since its sensor has no 'drift:'"),
        ("timed", {"t": [np.nan]}, "or a finite hit_t"),
        ("wire", {"drift": [-2.0]}, "has no sign"),
    ],
)
def test_a_hit_on_a_wire_needs_a_distance_or_a_time(sensor, columns, cause):
    with pytest.raises(InputError, match=f"event 0, hit 0: .*{cause}"):
        trackreco.fit(one_track([0], [0.0], **columns), geometry(chambers(sensor)), momentum=1)
