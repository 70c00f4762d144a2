"""Wires that are given by their ends, in every stage, against closed forms and finite differences."""

import awkward as ak
import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import trackreco
from trackreco import InputError
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.event_model.hits import read_hits
from trackreco.fitting.fitters.left_right import SideHypothesis
from trackreco.geometry.surfaces.lines import facing_axes
from trackreco.kalman.gain_matrix import Estimate
from trackreco.numerics.formula import load, store
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import records
from trackreco.plotting.hit_marks import drift_circles
from trackreco.propagation.own_coordinates import (
    converted_estimate,
    in_own_coordinates,
    to_flat_frame,
)
from trackreco.propagation.parameters import BoundParameters, Surface
from trackreco.simulation.misalignment import Misalignment, misalign_geometry

from helpers import (
    DIPOLE,
    SENSORS,
    TARGET,
    column,
    geometry,
    run,
    sigmas_apart,
    straw_layers,
    true_tracks,
)

STRAWS = trackreco.load_geometry("straws")
FORWARD = geometry(f"{DIPOLE}{TARGET}wires:\n{straw_layers()}")
ONE = "{id: 7, sensor: straw, from: [70, -36, -390], to: [79, 6, 390]}"


def sides_and_pulls(fitted):
    figures = trackreco.evaluate(fitted)
    return figures["fit"]["hits"]["right_side"], [
        x["core"] for x in figures["fit"]["pull"].values()
    ]


def test_an_entry_and_a_table_give_the_same_wire(tmp_path):
    (tmp_path / "wires.csv").write_text("wire,x0,y0,z0,x1,y1,z1\n7,70,-36,-390,79,6,390\n")
    (tmp_path / "a.yaml").write_text(f"{SENSORS}wires: [{{sensor: straw, table: wires.csv}}]")
    entry = geometry(f"wires: [{ONE}]").planes[0]
    row = trackreco.load_geometry(tmp_path / "a.yaml").planes[0]
    assert entry.id == row.id == 7
    np.testing.assert_allclose(entry.axes, row.axes, atol=1e-15)
    np.testing.assert_allclose(entry.centre + entry.axes[1] * entry.half_size[1], [79, 6, 390])
    assert entry.axes[2] @ entry.centre > 0.99 * np.linalg.norm(entry.centre)


def test_simulated_crossings_are_the_closest_approaches_of_the_helix():
    wires = "{id: 0, sensor: straw, from: [200, -40, -900], to: [200, 40, 900], repeat: "
    wires += "[{count: 12, shift: [20, 0, 0]}, {count: 120, rotate: 3 deg}]}"
    chamber = geometry(f"field: {{kind: uniform, b: [0, 0, 1]}}\nwires: [{wires}]")
    events = trackreco.simulate(chamber, 6, ideal=True, momentum=0.3)
    for event in events:
        px, py, pz, q = (event[f"mc_{name}"][0] for name in ("px", "py", "pz", "q"))
        turn = -q * CURVATURE_CONSTANT  # For each unit of s, which is the path over the momentum.

        def point(s, p=px + 1j * py, pz=pz, turn=turn):
            across = p * (np.exp(1j * turn * s) - 1) / (1j * turn)
            return np.array([across.real, across.imag, pz * s])

        def distance(s, wire):
            return np.hypot(*(wire.axes @ (point(s) - wire.centre))[[0, 2]])

        expected, outward = {}, np.linspace(0, 0.3 * 2000 / np.hypot(px, py), 2000)
        offsets = np.array([point(s) for s in outward])[:, None] - chamber.planes["centre"]
        across = np.einsum("wij,swj->swi", chamber.planes["axes"][:, [0, 2]], offsets)
        distances = np.linalg.norm(across, axis=2)
        for k in np.flatnonzero(distances.min(axis=0) < 6):
            wire, s = chamber.planes[k], outward[distances[:, k].argmin()]
            best = minimize_scalar(distance, bounds=(s - 20, s + 20), args=(wire,))
            v = wire.axes[1] @ (point(best.x) - wire.centre)
            if best.fun < 5 and abs(v) < wire.half_size[1]:
                expected[wire.id] = best.fun, v
        is_outward = event.mchit_dir > 0
        assert sorted(event.mchit_plane[is_outward]) == sorted(expected)
        found = np.c_[abs(event.mchit_u[is_outward]), event.mchit_v[is_outward]]
        wanted = np.reshape([expected[k] for k in event.mchit_plane[is_outward]], (-1, 2))
        np.testing.assert_allclose(found, wanted, atol=2e-3)
    assert ak.count(events.mchit_u) > 20


@kernel
def there_and_back(planes, normal, estimates):
    line, b_field = planes[0], (0.1, 0.2, 1.5)
    facing = Surface(load(line.centre), facing_axes(load(line.axes)[1], normal), 0)
    given = Estimate(load(estimates[0].state), load(estimates[0].covariance))
    own, w_sign = in_own_coordinates(line, facing, given, 1.0, b_field)
    store(estimates[1], own)
    _, back = to_flat_frame(planes, 0, BoundParameters(own.state, w_sign), b_field)
    store(estimates[2], converted_estimate(back, own))


@pytest.mark.parametrize("normal", [(1.0, 0.3, 0.0), (-0.4, -1.0, 0.0)])
def test_the_jacobians_of_a_wires_coordinates_agree_with_finite_differences(normal):
    planes, root = geometry(f"wires: [{ONE}]").planes, np.tril(np.full((5, 5), 0.3)) + np.eye(5)

    def converted(parameters):
        estimates = records(SideHypothesis, 3)  # Any record with a state and a covariance serves.
        estimates["state"], estimates["covariance"] = parameters, root @ root.T
        there_and_back(planes, normal, estimates)
        return estimates

    parameters = np.array([4.0, 120, 0, 0.6, 5])
    given, own, back = converted(parameters)
    steps = np.eye(5) * 1e-6
    jacobian = np.transpose(
        [converted(parameters + h)[1].state - converted(parameters - h)[1].state for h in steps]
    )
    jacobian /= 2e-6
    np.testing.assert_allclose(own.covariance, jacobian @ given.covariance @ jacobian.T, rtol=1e-6)
    np.testing.assert_allclose(back.state, parameters, atol=1e-9)
    np.testing.assert_allclose(back.covariance, given.covariance, rtol=1e-6)


def without_hits_on(events, is_left_out):
    kept = ~is_left_out(events.hit_plane[events.trackhit_hit])
    links = {name: events[name][kept] for name in ("trackhit_track", "trackhit_hit")}
    return ak.Array({name: events[name] for name in events.fields} | links, attrs=events.attrs)


def test_a_state_on_a_wire_without_a_hit_is_the_true_one():
    # The track has no hits in the third station, whose wires are all called so.
    detector = geometry(
        f"{DIPOLE}{TARGET}wires:\n" + straw_layers().replace("id: 8000,", "id: 8000, name: dut,")
    )
    events = without_hits_on(true_tracks(detector, 200, seed=1), lambda plane: plane // 1000 == 8)
    fitted = trackreco.fit(events, at="dut")
    states, crossings = Collection(fitted, "state"), Collection(fitted, "mchit")
    is_reached = states.integers("status") == 0
    assert is_reached.mean() > 0.9
    own, true = np.nonzero(
        is_reached[:, None]
        & (states.event[:, None] == crossings.event)
        & (states.integers("plane")[:, None] == crossings.integers("plane"))
    )
    assert len(own) > 0.95 * is_reached.sum()
    for name in "u", "v", "du", "dv":
        misses = states.numbers(name)[own] - crossings.numbers(name)[true]
        pulls = misses / np.sqrt(states.numbers(f"cov_{name}_{name}")[own])
        assert 0.8 < pulls.std() < 1.25, name  # of 200, so ± 0.05


@pytest.fixture(scope="module")
def collisions():
    events = trackreco.simulate(STRAWS, 120, preset="collision", seed=5)
    return trackreco.find(events, method="truth", min_hits=16)


def test_realistic_collisions_are_fitted_and_give_vertices(collisions):
    fitted = trackreco.fit(collisions, particle="truth", at="target", residuals=True)
    assert (column(fitted, "track_status") == 0).mean() > 0.99
    right_sides, cores = sides_and_pulls(fitted)
    assert right_sides > 0.995
    assert all(0.88 < core < 1.12 for core in cores)  # of 1,100 tracks, so ± 0.035
    pulls = trackreco.evaluate(trackreco.vertex(fitted))["vertex"]["pull"].values()
    assert all(0.7 < pull["core"] < 1.3 for pull in pulls)  # of 120 vertices, so ± 0.1


def test_a_tracks_position_is_its_closest_approach_to_its_first_wire(collisions):
    tracks = Collection(trackreco.fit(collisions[:5]), "track")
    wires = STRAWS.planes[np.argsort(STRAWS.planes["id"])]
    wires = wires[np.searchsorted(wires["id"], tracks.integers("plane"))]
    offsets = tracks.matrix(POSITION) - wires["centre"]
    offsets -= wires["axes"][:, 1] * tracks.numbers("v")[:, None]
    across = np.cross(wires["axes"][:, 1], tracks.matrix(MOMENTUM))
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    np.testing.assert_allclose(offsets, across * tracks.numbers("u")[:, None], atol=1e-9)


@pytest.mark.parametrize("detector", [STRAWS, FORWARD], ids=["cylindrical", "forward"])
def test_hits_may_come_in_any_order(detector):
    events = true_tracks(detector, 100, momentum=(0.4, 3))
    counts = ak.num(events.trackhit_hit)
    keys = ak.unflatten(np.random.default_rng(1).random(ak.sum(counts)), counts)
    shuffled = ak.with_field(events, events.trackhit_hit[ak.argsort(keys)], "trackhit_hit")
    fits = trackreco.fit(shuffled, geometry=detector), trackreco.fit(events)
    assert (column(fits[0], "track_status") == 0).all()
    apart = np.abs(column(fits[0], "track_chi2") - column(fits[1], "track_chi2"))
    assert (apart < 0.5).mean() > 0.97


@pytest.mark.parametrize(
    "settings", [{"method": "daf"}, {"method": "timtrack"}, {"sides": "truth"}]
)
def test_every_fitter_takes_wires(settings):
    events = true_tracks(STRAWS, 60, momentum=(1, 3))
    fits = trackreco.fit(events, **settings), trackreco.fit(events)
    assert (column(fits[0], "track_status") == 0).all()
    assert np.median(np.abs(sigmas_apart(*fits))) < 0.2


def test_a_cosmic_muon_is_one_track_through_both_halves():
    events = trackreco.simulate(STRAWS, 60, preset="cosmics", ideal=True)
    events["trackhit_hit"] = ak.argsort(events.mchit_t[events.hit_mchit])
    events["trackhit_track"] = ak.zeros_like(events.trackhit_hit)
    fitted = trackreco.fit(events, particle="mu")
    assert (column(fitted, "track_py") < 0).all() and np.median(column(fitted, "track_ndf")) > 75
    assert 0.9 < column(fitted, "track_chi2").sum() / column(fitted, "track_ndf").sum() < 1.1


def test_cosmic_muons_come_from_above_and_pass_the_middle_at_time_zero():
    muons = Collection(trackreco.simulate("barrel", 200, preset="cosmics"), "mc")
    is_muon = muons.integers("parent") < 0
    momenta = muons.matrix(MOMENTUM)[is_muon]
    directions = momenta / np.linalg.norm(momenta, axis=1, keepdims=True)
    middles = muons.matrix(POSITION)[is_muon] + 1600 * directions
    assert (directions[:, 1] < -np.sqrt(0.5)).all() and np.abs(middles[:, 1]).max() < 0.1
    assert 280 < np.abs(middles[:, 0]).max() < 300.1
    np.testing.assert_allclose(muons.numbers("t")[is_muon], -1600 / 299.792458)


def test_noise_fires_its_share_of_the_wires(collisions):
    share = ak.sum(collisions.hit_mc < 0) / len(collisions) / STRAWS.planes["is_line"].sum()
    assert 0.027 < share < 0.031  # Real hits hide a few.


def test_a_wire_is_aligned():
    ids = FORWARD.planes["id"]
    is_free = (ids % 1000 == 100) & (ids // 1000 == 5)
    fixed = ",".join(map(str, ids[~is_free]))
    misalign = {"shift": 0.2, "fix": fixed, "seed": 2}
    events = trackreco.simulate(FORWARD, 6000, ideal=True, misalign=misalign, momentum=(3, 10))
    fitted = trackreco.fit(trackreco.find(events, method="truth"))
    aligned, _ = trackreco.align(fitted, fix=fixed, move="u")
    true = misalign_geometry(FORWARD, Misalignment(**misalign)).planes
    nominal = FORWARD.planes[is_free][0]
    shifts = [
        (x["centre"][is_free][0] - nominal.centre) @ nominal.axes[0] for x in (true, aligned.planes)
    ]
    assert abs(shifts[0]) > 0.1
    assert shifts[1] == pytest.approx(shifts[0], abs=0.04)


def test_drift_circles_have_the_true_distances():
    event = trackreco.simulate(STRAWS, 1, ideal=True, momentum=3)
    rows = Collection(event, "hit")
    circles = drift_circles(STRAWS, read_hits(rows, STRAWS), [])
    radii = np.linalg.norm(circles[:, 0] - circles[:, 12], axis=1) / 2
    true = np.abs(column(event, "mchit_u")[rows.integers("mchit")])
    np.testing.assert_allclose(radii, true, atol=0.6)  # The resolution is 0.13.


def test_the_commands_take_hits_without_u(tmp_path):
    event = true_tracks(STRAWS, 1, momentum=1)[0]
    table = np.c_[np.zeros(len(event.hit_t)), event.hit_plane, event.hit_t, event.hit_mc]
    np.savetxt(tmp_path / "a.txt", table, ["%d", "%d", "%.4f", "%d"], header="event plane t mc")
    line = (
        "trackreco import a.txt -g straws | trackreco find --method truth | trackreco fit -o a.root"
    )
    said = run(f"{line} && trackreco display a.root -o a.png && trackreco info a.root", tmp_path)
    assert "wires:" in said.stdout
    fitted = trackreco.read(tmp_path / "a.root")
    assert abs(column(fitted, "track_qop")[0]) == pytest.approx(1, rel=0.03)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"wires: [{ONE.replace('straw', 'wire')}]", "sensor: a wire takes a sensor of the kind"),
        ("wires: [{id: 1, sensor: straw, from: [1, 2, 3], to: [1, 2, 3]}]", "to: the two ends"),
        ("wires: [{id: 1, sensor: straw, to: [1, 2, 3]}]", "this key is required"),
        (f"wires: [{ONE}, {ONE}]", "the id 7 belongs to an earlier"),
        (
            "planes: [{id: 1, sensor: straw, centre: [0, 0, 1], size: 9}]",
            "is for an entry of 'wires'",
        ),
    ],
)
def test_a_wrong_wire_is_refused(text, cause):
    with pytest.raises(InputError, match=f"test.yaml, line .*{cause}"):
        geometry(text)


def test_what_needs_planes_refuses_wires(collisions):
    with pytest.raises(InputError, match=r"cannot take .* single wires"):
        trackreco.find(collisions[:1], method="ckf")
