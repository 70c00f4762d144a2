import awkward as ak
import numpy as np
import pytest
from scipy.optimize import least_squares

import trackreco
from trackreco.event_model.events import MOMENTUM, Collection

from helpers import CURVED, DIPOLE, SOLENOID, barrel, column, geometry, planes, telescope

PIPE = "- {material: beryllium, thickness: 1, centre: [0, 0, 30], size: 300}"
DETECTORS = {
    "cbm": "cbm",
    "air and a beam pipe": geometry(
        f"{CURVED}medium: air\ntarget: {{sigma: [1, 1, 20]}}\nplanes:\n{planes(7, z=150)}{PIPE}"
    ),
    "a uniform field": telescope(head=DIPOLE + "target: {sigma: [1, 1, 1]}\n", z=200),
    "no field": telescope(5, "target: {sigma: [0.1, 0.1, 1]}\ndefaults: {momentum: 2}\n", size=200),
}


def fitted(detector, count, **settings):
    return trackreco.fit(
        trackreco.find(trackreco.simulate(detector, count, **settings), method="truth")
    )


@pytest.mark.parametrize("name", DETECTORS)
def test_pulls_and_chi2(name):
    figures = trackreco.evaluate(
        trackreco.vertex(fitted(DETECTORS[name], 3000, tracks=10, ideal=True))
    )["vertex"]
    assert figures["found"] >= 2997
    assert figures["chi2_over_ndf"] == pytest.approx(1, abs=0.03)
    for pull in figures["pull"].values():
        assert (pull["mean"], pull["std"]) == pytest.approx((0, 1), abs=0.06)


def test_tracks_carried_in_lanes_agree_with_those_carried_step_by_step():
    head = DIPOLE + "target: {sigma: [1, 1, 1]}\n"
    events = trackreco.simulate(telescope(head=head, z=200), 30, tracks=21, seed=4)
    late = (events.hit_mc % 3 == 0) & (events.hit_plane == 0)  # these cross a plane on the way back
    events["hit_mc"] = ak.where(late, -1, events.hit_mc)
    events = trackreco.fit(trackreco.find(events, method="truth"))
    aside = "volumes: [{material: air, centre: [5000, 0, 0], size: [1, 1, 1]}]\n"
    fast, slow = (trackreco.vertex(events, telescope(head=head + x, z=200)) for x in ("", aside))
    for name in "xyz":
        variance = column(slow, f"vertex_cov_{name}_{name}")
        miss = column(fast, f"vertex_{name}") - column(slow, f"vertex_{name}")
        assert np.abs(miss / np.sqrt(variance)).max() < 0.02
        np.testing.assert_allclose(column(fast, f"vertex_cov_{name}_{name}"), variance, rtol=1e-3)


def test_straight_tracks_against_a_dense_solver():
    events = trackreco.vertex(fitted(DETECTORS["no field"], 1, tracks=6, ideal=True), chi2_cut=1e3)
    z, u, v, du, dv = (column(events, f"track_{name}") for name in ("z", "u", "v", "du", "dv"))
    whiten = np.linalg.inv(
        np.linalg.cholesky(Collection(events, "track").covariances(("u", "v", "du", "dv")))
    )

    def residuals(p):
        slopes = p[3:].reshape(-1, 2)
        model = np.c_[p[:2] + slopes * (z - p[2])[:, None], slopes]
        return np.einsum("nij,nj->ni", whiten, np.c_[u, v, du, dv] - model).ravel()

    best = least_squares(
        residuals, np.r_[0, 0, 0, np.c_[du, dv].ravel()], x_scale="jac", xtol=1e-14, ftol=1e-14
    )
    covariance, vertex = np.linalg.inv(best.jac.T @ best.jac)[:3, :3], Collection(events, "vertex")
    np.testing.assert_allclose(
        (vertex.matrix("xyz")[0] - best.x[:3]) / np.sqrt(np.diag(covariance)), 0, atol=0.01
    )
    np.testing.assert_allclose(
        vertex.covariances(("x", "y", "z"))[0], covariance, rtol=0.01, atol=1e-9
    )
    assert vertex.numbers("chi2")[0] == pytest.approx(2 * best.cost, rel=1e-3)


def test_without_a_target_a_far_vertex_is_found_among_secondaries():
    events = fitted(
        telescope(head=f"{CURVED}target: {{centre: [20, -10, -150]}}\n"), 200, preset="collision"
    )
    figures = trackreco.evaluate(trackreco.vertex(events, telescope(head=CURVED)))["vertex"]
    assert figures["found"] == 200
    assert [pull["std"] for pull in figures["pull"].values()] == pytest.approx([1, 1, 1], abs=0.25)


def with_decays(primaries, target):
    sources = f"""[{{particles: pi, count: {primaries}, momentum: [1, 5]}},
      {{particles: K0S, count: 2, momentum: [1, 3], decay: K0S -> pi+ pi-}}]"""
    head = f"{DIPOLE}target: {{centre: {target}}}\npresets: {{gun: {{sources: {sources}}}}}\n"
    return fitted(telescope(head=head, z=300), 300, ideal=True)


@pytest.mark.parametrize(("primaries", "head"), [(3, ""), (10, "target: {centre: [0, 0, 0]}\n")])
def test_the_largest_vertex_wins_wherever_it_is(primaries, head):
    events = trackreco.vertex(
        with_decays(primaries, [0, 0, -70]), telescope(head=DIPOLE + head, z=300)
    )
    pulls = (column(events, "vertex_z") + 70) / np.sqrt(column(events, "vertex_cov_z_z"))
    assert len(pulls) >= 294
    assert np.mean(np.abs(pulls) > 5) < 0.025


def test_a_decay_far_from_the_target_is_not_a_primary_vertex():
    z = column(trackreco.vertex(with_decays(0, [0, 0, 0])), "vertex_z")
    assert np.sum(z > 10) <= 10


def test_one_track_makes_no_vertex_and_links_follow_the_count(collisions):
    assert ak.count(trackreco.vertex(fitted("telescope", 5, ideal=True)).vertex_x) == 0
    assert ak.all(collisions.vertex_ntracks[:, 0] == ak.num(collisions.vertextrack_track))


def collider(pileup=0, tracks="mean: 15"):
    source = f"{{particles: pi, {tracks}, momentum: [0.4, 5], angle: [40 deg, 140 deg]}}"
    head = f"target: {{sigma: [0.02, 0.02, 20]}}\npresets: {{gun: {{pileup: {pileup}, sources: {source}}}}}"
    return geometry(f"{SOLENOID}{head}\nplanes:\n{barrel()}")


def test_pile_up_is_resolved_and_the_largest_vertex_is_first():
    events = trackreco.vertex(fitted(collider(8), 150, ideal=True))
    figures = trackreco.evaluate(events)["vertex"]
    assert figures["findable"] > 1200
    assert figures["efficiency"] > 0.95
    assert figures["extra"] < 0.01 * figures["findable"]
    assert [pull["core"] for pull in figures["pull"].values()] == pytest.approx([1, 1, 1], abs=0.1)
    assert ak.all(events.vertex_ntracks[:, 0] == ak.max(events.vertex_ntracks, axis=1))
    track = np.repeat(np.arange(150), ak.num(events.vertextrack_track)) * 1000
    shares = np.bincount(
        track + column(events, "vertextrack_track"), column(events, "vertextrack_weight")
    )
    assert shares.max() < 1 + 1e-9
    assert ak.all(ak.num(trackreco.vertex(events, max_vertices=2).vertex_x) <= 2)


def test_one_collision_is_seldom_split():
    events = trackreco.vertex(fitted(collider(tracks="count: 100"), 100))
    assert ak.count(events.vertex_x) <= 105


def test_the_beam_spot_is_one_more_measurement():
    events = fitted(collider(tracks="count: 3"), 2000, ideal=True)
    free, held = (trackreco.vertex(events, beam_spot=on, chi2_cut=1e3) for on in (False, True))
    weights = [
        np.linalg.inv(Collection(e, "vertex").covariances(("x", "y", "z"))) for e in (free, held)
    ]
    np.testing.assert_allclose(
        np.median(weights[1] - weights[0], axis=0)[0, 0], 0.02**-2, rtol=0.01
    )
    assert ak.all(held.vertex_ndf == free.vertex_ndf + 3)
    figures = trackreco.evaluate(held)["vertex"]
    assert figures["chi2_over_ndf"] == pytest.approx(1, abs=0.04)
    assert [pull["std"] for pull in figures["pull"].values()] == pytest.approx([1, 1, 1], abs=0.06)
    with pytest.raises(trackreco.InputError, match="no target with a size"):
        trackreco.vertex(events, telescope(), beam_spot=True)


def test_tracks_refitted_to_their_vertex_are_honest():
    events = trackreco.vertex(
        fitted(DETECTORS["air and a beam pipe"], 800, tracks=5, ideal=True), refit=True
    )
    particle = events.hit_mc[events.trackhit_hit]
    first = np.cumsum(ak.to_numpy(ak.flatten(events.track_nhits))) - column(events, "track_nhits")
    links, tracks, mc = (Collection(events, name) for name in ("vertextrack", "track", "mc"))
    rows = (ak.flatten(particle).to_numpy()[first] + mc.offsets[tracks.event])[
        links.links("track", tracks)
    ]
    residuals = links.matrix(MOMENTUM) - mc.matrix(MOMENTUM)[rows]
    chi2 = np.einsum(
        "ni,nij,nj->n", residuals, np.linalg.inv(links.covariances(MOMENTUM)), residuals
    )
    assert chi2.mean() == pytest.approx(3, abs=0.15)
