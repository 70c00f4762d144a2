import platform
import re

import awkward as ak
import numba
import numpy as np
import pytest

import trackreco
from trackreco import InputError, Status
from trackreco.event_model.events import MOMENTUM, POSITION, Collection
from trackreco.fitting.fitters.vector import engine as vector

from helpers import (
    CURVED,
    DIPOLE,
    column,
    geometry,
    one_track,
    planes,
    same,
    sigmas_apart,
    telescope,
    true_tracks,
)

ENGINES = pytest.mark.parametrize("engine", ["general", "vector"])
STEREO = geometry(
    f"{DIPOLE}planes:\n{planes(6, 'strip')}{planes(6, 'strip', 10, 110, more='angle: 0.1 rad')}"
)


@ENGINES
def test_a_straight_line_against_polyfit(engine):
    z, u = np.arange(6) * 100.0, np.array([0.0, 10.001, 19.999, 30.002, 40.0, 49.998])
    fitted = trackreco.fit(
        one_track(range(6), u), telescope(6, "", sensor="bare"), momentum=2, engine=engine
    )[0]
    (slope, start), covariance = np.polyfit(z, u, 1, w=np.full(6, 1e3), cov="unscaled")
    assert (fitted.track_u[0], fitted.track_du[0]) == pytest.approx((start, slope), abs=2e-5)
    terms = [fitted.track_cov_du_du[0], fitted.track_cov_du_u[0], fitted.track_cov_u_u[0]]
    assert terms == pytest.approx(covariance[np.tril_indices(2)], rel=1e-4)
    assert fitted.track_chi2[0] == pytest.approx(
        np.sum((u - start - slope * z) ** 2) * 1e6, rel=0.01
    )
    assert (fitted.track_ndf[0], fitted.track_qop[0], fitted.track_cov_qop_qop[0]) == (
        8,
        0.5,
        np.inf,
    )


def test_without_a_field_the_momentum_must_be_stated():
    with pytest.raises(InputError, match="--momentum"):
        trackreco.fit(one_track(range(6), np.zeros(6)), telescope(6, ""))


@pytest.mark.parametrize("field", ["[0, 0.02, 0]", "[0, 0, 1]"])
def test_a_poorly_measured_momentum_does_not_make_errors_too_small(field):
    detector = telescope(head=f"field: {{kind: uniform, b: {field}}}\n", size=60)
    events = true_tracks(detector, 4000, momentum=1)
    for settings, share, lowest, highest in (
        ({}, 0.9, 0.8, 1.15),
        ({"momentum": 1}, 0.999, 0.96, 1.04),
    ):
        fitted = trackreco.fit(events, **settings)
        kept = ak.any(fitted.track_chi2 < 37.4, axis=1)  # a probability of 1e-4
        assert ak.mean(kept) > share
        widths = [pull["std"] for pull in trackreco.evaluate(fitted[kept])["fit"]["pull"].values()]
        assert [width for width in widths if not lowest < width < highest] == []


@ENGINES
@pytest.mark.parametrize("axes", [np.eye(3)[[1, 2, 0]], np.eye(3)[[2, 0, 1]], np.eye(3)])
def test_a_track_along_an_axis_has_the_errors_of_its_neighbours(axes, engine):
    u, v, w = (str(axis.tolist()) for axis in axes)
    shift = (100 * axes[2]).tolist()
    detector = geometry(
        f"field: {{kind: uniform, b: {v}}}\nplanes:\n"
        f"- {{id: 0, sensor: pix, centre: {w}, u: {u}, v: {v}, size: 99, repeat: {{count: 6, shift: {shift}}}}}"
    )
    errors = []
    for slope in 0, 1e-3:
        events = trackreco.fit(
            one_track(range(6), slope * 100 * np.arange(6)), detector, engine=engine
        )
        tracks = Collection(events, "track")
        assert np.isfinite(tracks.matrix(tracks.columns)).all()
        errors.append(np.diag(tracks.covariances(("u", "v", "du", "dv", "qop"))[0]))
    np.testing.assert_allclose(*errors, rtol=1e-3)


@ENGINES
def test_a_refit_changes_nothing(engine):
    fitted = trackreco.fit(true_tracks("telescope", 200), engine=engine)
    assert same(trackreco.fit(fitted, engine=engine), fitted)


@ENGINES
@pytest.mark.parametrize("material", ["", "material: silicon, thickness: 1"])
def test_covariances_stay_positive_with_fine_hits_on_many_planes(tmp_path, engine, material):
    detector = telescope(20, CURVED, sensor="bare", gap=50, more=material)
    trackreco.write(
        trackreco.fit(true_tracks(detector, 2000, momentum=(0.3, 300)), engine=engine),
        tmp_path / "a.root",
    )
    events = trackreco.read(tmp_path / "a.root")
    figures, tracks = trackreco.evaluate(events)["fit"], Collection(events, "track")
    assert figures["success"] == 1
    assert figures["chi2_over_ndf"] == pytest.approx(1, abs=0.03)
    assert [pull["std"] for pull in figures["pull"].values()] == pytest.approx([1] * 5, abs=0.06)
    np.linalg.cholesky(tracks.covariances(("u", "v", "du", "dv", "qop")))


@pytest.mark.parametrize(
    ("ids", "ndf", "status"),
    [
        ([0, 10, 1, 2, 12, 13, 4, 14, 5, 15], 5, Status.GOOD),
        ([0, 10, 2, 14, 5], 0, Status.GOOD),
        ([0, 10, 2, 14], -1, Status.TOO_FEW_HITS),
        ([0, 1, 2, 3, 4, 5], 1, Status.UNDETERMINED),
    ],
)
def test_strips_count_their_degrees_of_freedom(ids, ndf, status):
    events = trackreco.simulate(STEREO, 1, ideal=True, momentum=3, seed=2)
    hits = dict(zip(column(events, "hit_plane"), column(events, "hit_u")))
    fitted = trackreco.fit(one_track(ids, [hits[i] for i in ids]), STEREO)
    assert (fitted.track_ndf[0, 0], fitted.track_status[0, 0]) == (ndf, status)
    assert np.isnan(fitted.track_qop[0, 0]) == (status != Status.GOOD)


@ENGINES
def test_holes_keep_their_material(engine):
    events = true_tracks("cbm", 6000, momentum=(0.5, 3))
    kept = (events.hit_plane[events.trackhit_hit] // 1000) % 3 != 2
    for name in "trackhit_track", "trackhit_hit":
        events[name] = events[name][kept]
    figures = trackreco.evaluate(trackreco.fit(events, engine=engine))["fit"]
    assert figures["chi2_over_ndf"] == pytest.approx(1, abs=0.025)


def test_a_track_may_cross_a_stack_from_the_far_side():
    events = true_tracks(telescope(sensor="thin"), 300, momentum=5)
    backward = ak.with_field(events, events.trackhit_hit[:, ::-1], "trackhit_hit")
    one, other = trackreco.fit(events), trackreco.fit(backward)
    assert set(column(other, "track_dir")) == {-1}
    np.testing.assert_allclose(column(other, "track_qop"), -column(one, "track_qop"), rtol=2e-3)
    np.testing.assert_allclose(column(other, "track_chi2"), column(one, "track_chi2"), rtol=0.02)


def test_global_columns_restate_the_state():
    detector = telescope(more="u: [-1, 0, 0.2], angle: 40 deg")
    events = trackreco.fit(true_tracks(detector, 100), particle="K")
    tracks, particles = Collection(events, "track"), Collection(events, "mc")
    local = (tracks.matrix(POSITION) - [0, 0, 100]) @ detector.planes["axes"][0].T
    np.testing.assert_allclose(local, np.c_[tracks.matrix("uv"), np.zeros(100)], atol=1e-9)
    np.testing.assert_allclose(tracks.matrix(MOMENTUM)[:, 2], particles.numbers("pz"), rtol=0.06)
    assert (tracks.integers("pdg") == 321 * particles.integers("q")).all()
    assert (tracks.integers("q") == particles.integers("q")).all()


def test_unbiased_residuals_equal_those_of_a_fit_without_the_first_hit():
    events = trackreco.fit(true_tracks(telescope(), 300, momentum=(2, 9)), residuals=True)
    blind = ak.with_field(events, ak.where(events.hit_plane == 0, 1e3, 0.01), "hit_sigma_u")
    blind = trackreco.fit(ak.with_field(blind, blind.hit_sigma_u, "hit_sigma_v"), engine="general")
    assert "trackhit_res_u" not in blind.fields
    errors = np.hypot(np.sqrt(column(blind, "track_cov_u_u")), 0.01)
    np.testing.assert_allclose(events.trackhit_res_u_err[:, 0], errors, rtol=0.02)
    difference = events.trackhit_res_u[:, 0] - (events.hit_u[:, 0] - blind.track_u[:, 0])
    assert ak.max(abs(difference / errors)) < 0.05


def test_the_vector_engine_hands_on_what_it_cannot_fit_accurately():
    events = true_tracks(telescope(head=CURVED, more="thickness: 3"), 3000, momentum=(0.08, 3))
    general, fast = (trackreco.fit(events, engine=engine) for engine in ("general", "vector"))
    assert 0.3 < column(fast, "track_engine").mean() < 0.9
    assert np.nanquantile(np.abs(sigmas_apart(general, fast)), 0.999) < 0.2


def test_a_track_does_not_depend_on_its_neighbours_in_the_lanes():
    events = trackreco.find(trackreco.simulate("cbm", 30, preset="minbias", seed=1))
    assert same(trackreco.fit(events)[::-1], trackreco.fit(events[::-1]))


def test_the_vector_engine_says_why_it_does_not_apply():
    with pytest.raises(InputError, match="single-sided strip"):
        trackreco.fit(true_tracks(STEREO, 1), engine="vector")


@pytest.mark.skipif(
    platform.machine() not in ("x86_64", "aarch64", "arm64"), reason="an unknown instruction set"
)
def test_the_compiled_kernel_holds_vector_instructions(monkeypatch):
    options = dict(vector.fit_batches.targetoptions, nopython=True)
    # code from the cache cannot be inspected
    fresh = numba.jit(**options)(vector.fit_batches.py_func)
    monkeypatch.setattr(vector, "fit_batches", fresh)
    assert column(trackreco.fit(true_tracks("telescope", 20)), "track_engine").all()
    (assembly,) = fresh.inspect_asm().values()
    packed = re.findall(
        r"(?:mul|fn?madd\d+|fn?msub\d+)ps\s|f(?:mul|ml[as])(?:\.4s|\s+v\d+\.4s)", assembly
    )
    single = re.findall(r"(?:mul|fn?madd\d+|fn?msub\d+)ss\s|f(?:mul|madd)\s+s\d", assembly)
    assert len(packed) > 1000
    assert len(packed) > 10 * len(single)


@pytest.mark.parametrize("offset", [-0.05, -0.001, 0.001, 0.05])
def test_planes_that_cut_each_other_may_be_crossed_in_either_order(offset):
    leaning = planes(1, first=9, z=300, more="u: [1, 0, 0.5]")
    detector = geometry(f"{DIPOLE}planes:\n{planes(5)}{leaning}")
    u = np.full(6, offset) * (1, 1, 1, np.hypot(1, 0.5), 1, 1)
    fitted = trackreco.fit(one_track([0, 1, 2, 9, 3, 4], u), detector, engine="general")
    assert fitted.track_status[0, 0] == 0 and fitted.track_chi2[0, 0] < 1e-3
