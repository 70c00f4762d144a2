import json

import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.alignment.derivatives import rigid_body_derivatives
from trackreco.geometry.alignment_constants import (
    RIGID_BODY_PARAMETERS,
    apply_corrections,
    corrections_between,
)
from trackreco.simulation.misalignment import Misalignment, misalign_geometry

from aligning import COSMICS, desy, pulls
from helpers import (
    DIPOLE,
    SOLENOID,
    TARGET,
    barrel,
    chambers,
    geometry,
    planes,
    reference_data,
    run,
    telescope,
)

STRAIGHT = "target: {sigma: [20, 20, 0]}\ndefaults: {momentum: 5}\n"


def fitted(detector, count, misalign, **settings):
    events = trackreco.simulate(detector, count, misalign=misalign, ideal=True, **settings)
    return trackreco.fit(trackreco.find(events, method="truth"))


def chi2_of(events, detector):
    return trackreco.evaluate(trackreco.fit(events, detector))["fit"]["median_chi2_over_ndf"]


def test_derivatives_against_finite_differences():
    (plane,) = tilted = geometry(f"planes:\n{planes(1, more='u: [1, 0, 1], angle: 20 deg')}").planes
    state = np.array([30, -50, 0.3, -0.2, 1])
    point, propagation_direction = (
        plane["centre"] + state[:2] @ plane["axes"][:2],
        np.r_[state[2:4], 1] @ plane["axes"],
    )

    def seen(moves):
        (there,) = apply_corrections(tilted, np.append(moves, [0, 0, 0])[None])
        start, direction = (
            there["axes"] @ (point - there["centre"]),
            there["axes"] @ propagation_direction,
        )
        return np.r_[
            (start - direction * start[2] / direction[2])[:2], direction[:2] / direction[2], 1
        ]

    numerical = np.array([seen(step) - seen(-step) for step in 1e-6 * np.eye(6)]).T / 2e-6
    np.testing.assert_allclose(rigid_body_derivatives(state), numerical, atol=1e-6)


def test_corrections_are_in_the_axes_of_the_plane():
    text = f"planes:\n{planes(2, more='u: [0, 1, 0], v: [-1, 0, 0]')}"
    drawn = geometry(text)
    true = geometry(
        text + "corrections: [{plane: 1, shift: [1, 0, 2], rotation: [0, 0, 90 deg]}]\n"
    )
    np.testing.assert_allclose(true.planes["centre"], [[0, 0, 100], [0, 1, 202]])
    np.testing.assert_allclose(true.planes["axes"][1, 0], [-1, 0, 0], atol=1e-12)
    np.testing.assert_allclose(
        corrections_between(drawn.planes, true.planes)[1, :6],
        [1, 0, 2, 0, 0, np.pi / 2],
        atol=1e-12,
    )
    for wrong, cause in ("{plane: 2}", "unknown plane '2'"), ("{plane: 1}, {plane: 1}", "already"):
        with pytest.raises(InputError, match=f"corrections.*{cause}"):
            geometry(f"{text}corrections: [{wrong}]\n")


@pytest.mark.parametrize(
    ("detector", "fix", "move"),
    [
        (telescope(head=DIPOLE + TARGET), "0,3,7", RIGID_BODY_PARAMETERS),
        (telescope(head=STRAIGHT), "0,7", ("u", "v", "rw")),
    ],
)
@pytest.mark.validation
def test_offsets_of_a_millimetre_come_back_with_honest_errors(detector, fix, move):
    sizes = np.isin(RIGID_BODY_PARAMETERS, move)
    how = {
        "shift": (1.0 * sizes[:3]).tolist(),
        "rotation": [f"{3 * s} mrad" for s in sizes[3:]],
        "fix": fix,
    }
    results = [pulls(detector, how | {"seed": seed}, move, 600) for seed in range(6)]
    values = np.concatenate([np.ravel(list(result.values())) for result in results])
    assert np.sqrt(np.mean(values**2)) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(
    ("more", "move"),
    [
        ({}, ("u", "v", "rw", "t", "speed")),
        ({"shift": 0, "rotation": 0, "length": 20}, ("t", "speed", "length")),
    ],
)
@pytest.mark.validation
def test_calibration_constants_come_back_with_honest_errors(more, move):
    detector = trackreco.load_geometry("trasgo")
    results = [pulls(detector, COSMICS | more | {"seed": seed}, move, 500) for seed in range(5)]
    values = np.concatenate([np.ravel(list(result.values())) for result in results])
    assert np.sqrt(np.mean(values**2)) == pytest.approx(1, abs=0.3)


def test_times_that_tracks_cannot_see_are_named_and_a_known_speed_tells_them():
    detector = geometry(f"{STRAIGHT}planes:\n{planes(4, 'clock', size=100, z=1000)}")
    events = fitted(detector, 500, {"t": 0.2}, particle="e", momentum=5)
    free = trackreco.align(events, move="t")[1]["fixed_modes"]
    assert [text[:14] for text in free] == ["a shift of all", "a delay that g"]
    light = trackreco.fit(events, method="timtrack", constrain="speed")
    aligned, figures = trackreco.align(light, move="t")
    assert figures["fixed_modes"] == ["a shift of all times"]
    true = misalign_geometry(detector, Misalignment(t=0.2)).planes["time_offset"]
    np.testing.assert_allclose(aligned.planes["time_offset"], true - true.mean(), atol=0.005)


@pytest.mark.validation
def test_wires_give_their_time_offsets_and_signal_speed():
    detector = geometry(f"{STRAIGHT}{chambers('sluggish')}")
    how = {"t": 1, "speed": 0.2, "fix": "0,1,2,3,200,201"}
    results = [
        pulls(detector, how | {"seed": k}, ("t", "speed"), 400, momentum=5) for k in range(3)
    ]
    values = np.ravel([list(result.values()) for result in results])
    assert np.sqrt(np.mean(values**2)) == pytest.approx(1, abs=0.4)


def test_modes_that_straight_tracks_cannot_see_are_fixed_and_named():
    events = fitted(telescope(head=STRAIGHT), 800, {"shift": 0.5})
    aligned, figures = trackreco.align(events, move="u,v")
    assert [text.split(",")[0] for text in figures["fixed_modes"]] == [
        *(f"a shift of the whole along {axis}" for axis in "xy"),
        *(f"a shear along {axis}" for axis in "xy"),
    ]
    shifts = aligned.planes["centre"][:, :2]
    np.testing.assert_allclose(np.polyfit(np.arange(8), shifts, 1), 0, atol=1e-6)
    assert chi2_of(events, aligned) < 1.05 < 10 < chi2_of(events, None)
    again = trackreco.align(events, aligned, move="u,v")[0]
    np.testing.assert_allclose(again.planes["centre"], aligned.planes["centre"], atol=2e-4)


def test_a_strip_does_not_see_its_shift_along_itself():
    stereo = planes(6, "strip", 10, 110, more="angle: 30 deg")
    detector = geometry(f"{STRAIGHT}planes:\n{planes(6, 'strip')}{stereo}")
    one = trackreco.align(fitted(detector, 400, {"shift": 0.1}))[1]["corrections"]["2"]
    assert one["v"] is None
    assert one["u"]["error"] < 0.002


def test_wires_are_aligned_by_their_drift_distances():
    detector = geometry(f"{STRAIGHT}{chambers()}")
    how = {"shift": [0.3, 0, 0], "fix": "0,1,2,3,200,201,202,203", "seed": 1}
    assert np.abs(pulls(detector, how, ("u",), 1000)["u"]).max() < 3.5


def test_a_group_moves_as_one_body():
    layers = (
        barrel((40, 80))
        + barrel((130,), first=500, more="name: shell")
        + barrel((200, 300), first=700)
    )
    drawn = geometry(f"{SOLENOID}{TARGET}planes:\n{layers}")
    shell, true = drawn.planes_by_name["shell"], drawn.planes.copy()
    turn = np.array([[np.cos(2e-3), np.sin(2e-3), 0], [-np.sin(2e-3), np.cos(2e-3), 0], [0, 0, 1]])
    true["centre"][shell] = true["centre"][shell] @ turn + (0.3, -0.2, 0.5)
    true["axes"][shell] = true["axes"][shell] @ turn
    events = trackreco.find(
        trackreco.simulate(drawn.with_planes_at(true), 1500, ideal=True), drawn, method="truth"
    )
    aligned, figures = trackreco.align(events, group="shell", move=RIGID_BODY_PARAMETERS)
    assert list(figures["corrections"]) == ["shell"]
    np.testing.assert_allclose(aligned.planes["centre"], true["centre"], atol=0.01)
    np.testing.assert_allclose(aligned.planes["axes"], true["axes"], atol=1e-4)


def test_wrong_hits_do_not_pull_the_planes():
    events = fitted(telescope(head=STRAIGHT), 1000, None)
    is_wrong = (events.hit_plane == 3) & (events.event % 10 == 0)
    events["hit_u"] = events.hit_u + 0.5 * is_wrong
    figures = trackreco.align(events, fix="0,7")[1]
    assert figures["outliers"] == pytest.approx(100, abs=10)
    assert abs((one := figures["corrections"]["3"]["u"])["value"]) < 3 * one["error"]


@pytest.mark.validation
def test_both_engines_and_the_finder_take_a_corrected_detector():
    how = {"shift": [0.3] * 3, "rotation": ["2 mrad"] * 3}
    true = misalign_geometry(trackreco.load_geometry("cbm"), Misalignment(**how))
    events = trackreco.find(
        trackreco.simulate("cbm", 100, tracks=20, misalign=how, ideal=True), true
    )
    for engine in "vector", "general":
        figures = trackreco.evaluate(trackreco.fit(events, engine=engine))
        assert figures["finding"]["efficiency"] > 0.97
        assert figures["fit"]["median_chi2_over_ndf"] == pytest.approx(0.95, abs=0.05)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"fix": "8"}, "unknown plane '8'"),
        ({"fix": "pix"}, "no sensor is free"),
        ({"group": "pix", "planes": "3"}, "3 is in 'pix', and moves already"),
        ({"move": "x"}, "choose from u, v, w"),
    ],
)
def test_settings_that_name_nothing_are_refused(settings, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.align(fitted(telescope(), 2, None), **settings)


def test_no_tracks_align_nothing():
    with pytest.raises(InputError, match="there are no tracks"):
        trackreco.align(fitted(telescope(), 0, None))


@pytest.mark.validation
def test_the_commands_and_a_field_map(tmp_path):
    grid = [f"{x} {y} {z} 0 10 0" for x in (-900, 900) for y in (-900, 900) for z in (-100, 1200)]
    (tmp_path / "map.txt").write_text("\n".join(grid))
    field = "field: {kind: map, file: map.txt, field_unit: kG}\n"
    sensor = "sensors: {pix: {kind: pixel, resolution: 10 um}}\n"
    (tmp_path / "drawn.yaml").write_text(f"{field}{TARGET}{sensor}planes:\n{planes(6)}")
    line = "trackreco simulate -g drawn.yaml -n 500 --misalign shift=0.2 --misalign rotation=1mrad --misalign fix=0,2,5"
    run(f"{line} -o sim.root && trackreco info sim.root --truth > true.yaml", tmp_path)
    true = trackreco.load_geometry(tmp_path / "true.yaml")
    (tmp_path / "map.txt").unlink()
    done = run(
        "trackreco find sim.root --alignment-error 0.3 | trackreco align --fix 0,2,5 -o aligned.yaml --json a.json",
        tmp_path,
    )
    assert "rw [mrad]" in done.stdout
    assert list(json.loads((tmp_path / "a.json").read_text())["corrections"]) == ["1", "3", "4"]
    aligned = trackreco.load_geometry(tmp_path / "aligned.yaml")
    np.testing.assert_allclose(aligned.planes["centre"], true.planes["centre"], atol=0.005)
    np.testing.assert_allclose(aligned.field([0, 0, 0]), [0, 1, 0])
    assert "is an input too" in run("trackreco align sim.root -o sim.root", tmp_path, 2).stderr


@pytest.mark.validation
def test_a_real_telescope():
    before, after, means = desy(reference_data("desy-telescope"))
    assert before.max() > 0.0305
    assert after.max() < 0.00755
    assert np.abs(means).max() < 1.75
