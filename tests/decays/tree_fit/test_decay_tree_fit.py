import awkward as ak
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import least_squares

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.core.particles import particle_by_pdg
from trackreco.event_model.events import MOMENTUM, Collection

from decay_samples import D0, K0S, LAMBDA, LOOSE, XI, figures_of, sample, tops
from helpers import DIPOLE, column, geometry, planes


@pytest.mark.parametrize(
    ("text", "detector", "momentum", "constrain"),
    [
        (K0S, "curved, in air", "[2, 6]", ()),
        (K0S, "barrel", "[0.3, 2]", "mass"),
        (LAMBDA, "dipole", "[2, 6]", ()),
        (D0, "dipole", "[5, 10]", "mass,production"),
        (XI, "curved, in air", "[2, 6]", ()),
        (XI, "barrel", "[1, 3]", "mass,production"),
        ("D+ -> K- pi+ pi+", "barrel", "[1, 5]", ()),
        ("phi -> K+ K-", "dipole", "[2, 6]", "production"),
        ("Ds+ -> (phi -> K+ K-) pi+", "dipole", "[5, 10]", ()),
    ],
)
@pytest.mark.validation
def test_errors_are_honest(text, detector, momentum, constrain):
    events = trackreco.decay(
        sample(text, 2000, detector, momentum), decay=text, constrain=constrain, **LOOSE
    )
    figures = figures_of(events)
    assert figures["matched"] > 800
    assert figures["efficiency"] > 0.98
    for pull in filter(lambda pull: pull["count"], figures["pull"].values()):
        assert pull["mean"] == pytest.approx(0, abs=0.1)
        assert pull["std"] == pytest.approx(1, abs=0.08)
    chi2, ndf, pointing = tops(events, "chi2", "ndf", "pointing_chi2")
    assert chi2.sum() / ndf.sum() == pytest.approx(1, abs=0.1)
    assert pointing.mean() == pytest.approx(2, abs=0.2)


def test_the_full_covariance_against_a_dense_solver():
    """Without material, the model is a helix from the vertex to each track's first plane."""
    preset = f"presets: {{gun: {{sources: {{particles: K0S, count: 1, momentum: 2, angle: 0, decay: {K0S}}}}}}}"
    detector = geometry(f"{DIPOLE}{preset}\nplanes:\n{planes(6, 'crossed', z=600, size=3000)}")
    events = trackreco.fit(
        trackreco.find(trackreco.simulate(detector, 1, ideal=True), method="truth")
    )
    events = trackreco.decay(events, decay=K0S, covariance=True)
    tracks, rows = Collection(events, "track"), column(events, "daughter_track")
    whiten = np.linalg.inv(np.linalg.cholesky(tracks.covariances(PARAMETER_NAMES)[rows]))

    def residuals(numbers):
        model = []
        for p, q in zip(numbers[3:].reshape(2, 3), (1, -1)):

            def slopes(_, y, q=q):
                return np.r_[y[2:4], -q * 0.299792458e-3 * y[4], 0, q * 0.299792458e-3 * y[2]] / [
                    y[4],
                    y[4],
                    y[4],
                    1,
                    y[4],
                ]

            end = solve_ivp(
                slopes, (numbers[2], 600), np.r_[numbers[:2], p], rtol=1e-12, atol=1e-12
            ).y[:, -1]
            model.append([*end[:2], *end[2:4] / end[4], q / np.linalg.norm(p)])
        return np.einsum("nij,nj->ni", whiten, tracks.matrix(PARAMETER_NAMES)[rows] - model).ravel()

    ours = np.r_[
        tops(events, "x", "y", "z"), Collection(events, "daughter").matrix(MOMENTUM).ravel()
    ]
    best = least_squares(residuals, ours, x_scale="jac", jac="3-point", xtol=1e-13, ftol=1e-13)
    covariance = np.linalg.inv(best.jac.T @ best.jac)
    errors, (i, j) = (
        np.sqrt(np.diag(covariance)),
        (column(events, f"decaycov_{n}") for n in ("row", "column")),
    )
    np.testing.assert_allclose((ours - best.x) / errors, 0, atol=0.02)
    assert len(i) == 45
    np.testing.assert_allclose(
        (column(events, "decaycov_value") - covariance[i, j]) / errors[i] / errors[j], 0, atol=0.01
    )
    assert tops(events, "chi2") == pytest.approx(2 * best.cost, abs=0.01)
    assert tops(events, "cov_mass_mass") == pytest.approx(tops(events, "mass_err") ** 2)


def daughters_mass(events):
    daughters = Collection(events, "daughter")
    masses = [particle_by_pdg(int(pdg)).mass for pdg in daughters.integers("pdg")]
    energy = np.hypot(daughters.numbers("p"), masses).reshape(-1, 2).sum(axis=1)
    return np.sqrt(energy**2 - column(events, "decay_p") ** 2)


@pytest.mark.parametrize("constrain", ["mass", "mass,mass"])
def test_a_mass_constraint_is_exact_and_leaves_the_reported_mass(constrain):
    events = sample(LAMBDA, 2000, "dipole", "[2, 6]")[:300]
    free, held = (trackreco.decay(events, decay=LAMBDA, constrain=c) for c in ((), constrain))
    np.testing.assert_allclose(daughters_mass(free), tops(free, "mass"), atol=1e-9)
    np.testing.assert_allclose(daughters_mass(held), 1.115683, atol=1e-8)
    assert np.all(tops(held, "ndf") == tops(free, "ndf") + 1)
    assert np.all(tops(held, "chi2") >= tops(free, "chi2"))
    assert np.median(np.abs(tops(held, "mass", "mass_err") - tops(free, "mass", "mass_err"))) == 0


def test_armenteros_podolanski_variables_lie_on_their_ellipse():
    events = trackreco.decay(
        sample(LAMBDA, 2000, "dipole", "[2, 6]"), decay=LAMBDA, identified=True
    )
    alpha, qt, p = tops(events, "alpha", "qt", "p")
    mass, proton, pion, at_rest = 1.115683, 0.938272, 0.139570, 0.100579
    along = (alpha - (proton**2 - pion**2) / mass**2) * mass * p / (2 * np.hypot(p, mass))
    assert np.median(np.hypot(along, qt)) == pytest.approx(at_rest, abs=1e-4)


def test_daughters_are_refitted_with_their_own_mass():
    right, as_pions = (
        sample(LAMBDA, 300, "dipole", "[0.6, 1.5]", particle=p) for p in ("truth", "pi")
    )
    errors = [
        np.median(tops(trackreco.decay(events, decay=LAMBDA, refit=refit), "z_err"))
        for events, refit in ((right, True), (as_pions, True), (as_pions, False))
    ]
    assert errors[1] == pytest.approx(errors[0], rel=0.01)
    assert errors[2] < 0.985 * errors[0]


def test_daughters_are_taken_out_of_the_primary_vertex():
    events = sample(D0, 2000, "barrel", "[0.2, 1]", 4)
    taken_out = trackreco.decay(events, decay=D0, **LOOSE)
    left_in = trackreco.decay(
        events[[f for f in events.fields if "vertextrack" not in f]], decay=D0, **LOOSE
    )
    assert figures_of(taken_out)["pull"]["length"]["mean"] == pytest.approx(0, abs=0.08)
    assert figures_of(left_in)["pull"]["length"]["mean"] < -0.15


def test_a_charged_mother_takes_its_own_hits():
    events = sample(XI, 2000, "curved, in air", "[2, 6]")
    found, blind = (trackreco.decay(events, decay=XI, mother_hits=on) for on in (True, False))
    assert ak.count(found.decayhit_hit) > 1000
    assert ak.count(blind.decayhit_hit) == 0
    assert ak.mean(found.mc_pdg[found.hit_mc[found.decayhit_hit]] == 3312) > 0.995
    assert np.median(tops(found, "x_err")) < 0.7 * np.median(tops(blind, "x_err"))


def test_a_mothers_hit_on_a_daughters_track_does_not_move_the_vertex():
    events = sample(XI, 2000, "curved, in air", "[2, 6]")
    hits, mc = Collection(events, "hit"), Collection(events, "mc")
    maker, plane = hits.links("mc", mc), hits.integers("plane")
    pion = np.flatnonzero((mc.integers("pdg") == -211) & (mc.integers("parent") == 0))
    pion_of = np.full(len(events), -1)
    pion_of[mc.event[pion]] = pion
    gap = mc.numbers("z")[pion_of][hits.event] - (50 + 80 * plane)
    is_last = (hits.integers("mc") == 0) & (gap < 10) & (pion_of[hits.event] >= 0)
    labels = mc.local(np.where(is_last, pion_of[hits.event], maker))
    mixed = ak.with_field(
        events[[f for f in events.fields if not f.startswith("mchit") and f != "hit_mchit"]],
        ak.unflatten(labels, ak.num(events.hit_u)),
        "hit_mc",
    )
    mixed = trackreco.fit(
        trackreco.find(mixed, events.attrs["trackreco"].geometry, method="truth"), particle="truth"
    )
    found = trackreco.decay(trackreco.vertex(mixed)[np.unique(hits.event[is_last])], decay=XI)
    pull = figures_of(found)["pull"]["z"]
    assert pull["count"] > 20
    assert pull["std"] < 1.4


def test_a_subdecay_flies_from_its_mothers_vertex():
    events = trackreco.decay(
        sample(XI, 2000, "curved, in air", "[2, 6]"), decay=XI, identified=True
    )
    events = events[ak.num(events.decay_pdg) == 2]
    assert ak.all(events.decay_pdg == [[3312, 3122]] * len(events))
    assert ak.all(events.decay_parent == [[-1, 0]] * len(events))
    assert ak.all(events.daughter_subdecay == [[1, -1, -1, -1]] * len(events))
    assert ak.all(events.decay_z0[:, 1] == events.decay_z[:, 0])
    start, end = (
        ak.firsts(ak.zip({a: events[f"mc_{a}"] for a in "xyz"})[events.mc_pdg == pdg])
        for pdg in (3122, 2212)
    )
    length = np.sqrt(sum((end[a] - start[a]) ** 2 for a in "xyz"))
    assert ak.std(
        (events.decay_length[:, 1] - length) / events.decay_length_err[:, 1]
    ) == pytest.approx(1, abs=0.08)


def test_conversions_are_placed_where_they_happen():
    converter = "- {material: silicon, thickness: 0.3, centre: [0, 0, 60], size: 500}\n"
    source = "{particles: gamma, count: 1, momentum: [1, 3], angle: [0, 0.1 rad]}"
    head = f"{DIPOLE}target: {{sigma: [0.1, 0.1, 0.1]}}\npresets: {{gun: {{conversions: true, sources: {source}}}}}\n"
    events = trackreco.simulate(
        geometry(f"{head}planes:\n{converter}{planes(6, 'thin', z=150, size=1500)}"),
        100_000,
        ideal=True,
    )
    events = events[ak.any(abs(events.mc_z - 60) < 1, axis=1)]
    events = trackreco.fit(trackreco.find(events, method="truth"), particle="e")
    figures = figures_of(trackreco.decay(events, decay="gamma -> e+ e-"))
    assert figures["matched"] > 150
    assert figures["efficiency"] > 0.9
    assert figures["pull"]["z"]["core"] == pytest.approx(0.9, abs=0.25)
    assert figures["resolution"]["z"]["core"] < 2
