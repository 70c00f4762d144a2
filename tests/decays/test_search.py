import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.event_model.events import collection_of
from trackreco.io.geometry.files import restore_geometry

from decay_samples import K0S, LAMBDA, LOOSE, XI, figures_of, sample, tops
from helpers import column, same, telescope


def test_conjugates_are_included_once():
    events = sample("Lambdabar -> pbar pi+", 100)
    found = trackreco.decay(events, decay=[LAMBDA, "Lambdabar -> pi+ pbar"])
    assert figures_of(found)["matched"] == np.sum(column(found, "decay_pdg") == -3122) > 50
    assert ak.max(ak.sum(found.decay_pdg == -3122, axis=1)) == 1


def test_like_daughters_make_one_candidate():
    text = "D0 -> K- pi+ pi+ pi-"
    found = trackreco.decay(sample(text, 200, "barrel", "[2, 5]"), decay=text, **LOOSE)
    assert figures_of(found)["efficiency"] > 0.97
    assert ak.max(ak.num(found.decay_pdg)) == 1


def test_several_decays_in_one_run_are_those_of_separate_runs(collisions):
    texts = [XI, K0S, "X[700 MeV] -> pi+ pi-"]
    together = trackreco.decay(collisions, decay=texts)
    for number, text in enumerate(texts):
        alone = trackreco.decay(collisions, decay=text)
        assert ak.array_equal(
            together.decay_mass[together.decay_channel == number], alone.decay_mass
        )
    assert list(trackreco.evaluate(together)["decays"]) == ["Xi-", "K0S", "X"]


@pytest.mark.validation
def test_results_do_not_depend_on_the_chunks():
    events = sample(XI, 2000, "curved, in air", "[2, 6]")[:12]
    settings = {"decay": XI, "constrain": "mass,production", "covariance": True}
    parts = ak.concatenate([trackreco.decay(events[i : i + 1], **settings) for i in range(12)])
    assert ak.count(parts.decay_mass) > 5
    assert same(parts, trackreco.decay(events, **settings))


@pytest.mark.parametrize(
    ("cut", "name", "is_kept"),
    [
        ({"max_pointing": 2}, "pointing_chi2", lambda x: x <= 2),
        ({"max_chi2": 1}, "vertex_chi2", lambda x: x < 1),
        ({"mass_window": "1 MeV"}, "mass", lambda x: abs(x - 0.497611) < 1e-3),
    ],
)
@pytest.mark.validation
def test_early_cuts_lose_nothing_that_passes_the_real_ones(cut, name, is_kept):
    events = sample(K0S, 2000, "curved, in air", "[2, 6]", primaries=15)[:500]
    values = tops(trackreco.decay(events, decay=K0S, max_pointing=1e9), name)
    kept = tops(trackreco.decay(events, decay=K0S, **{"max_pointing": 1e9} | cut), name)
    assert len(kept) == pytest.approx(is_kept(values).sum(), abs=3)
    assert is_kept(kept).all()


@pytest.mark.validation
def test_tracks_that_meet_twice_give_no_confident_wrong_vertex():
    events = trackreco.decay(
        sample(LAMBDA, 8000, "far planes", "[4, 10]", 3), decay=LAMBDA, **LOOSE
    )
    assert np.sum(tops(events, "ambiguity") > 0.01) > 10
    assert figures_of(events)["pull"]["z"]["std"] < 1.06


def with_twin(events, **changes):
    """Each event's first track, and a copy of it with these columns changed."""
    tracks = {f: events[f][:, [0, 0]] for f in events.fields if collection_of(f) == "track"}
    for name, factor in changes.items():
        tracks[f"track_{name}"] = tracks[f"track_{name}"] * np.array([[1, factor]])
    return ak.Array({"event": events.event, **tracks}, attrs=events.attrs)


@pytest.fixture(scope="module")
def singles():
    events = trackreco.simulate(telescope(), 50, momentum=(1, 5), particle="pi+", ideal=True)
    return trackreco.fit(trackreco.find(events, method="truth"))


OPPOSITE = dict.fromkeys(("qop", "cov_qop_u", "cov_qop_v", "cov_qop_du", "cov_qop_dv"), -1)


@pytest.mark.validation
def test_parallel_daughters_never_give_a_confident_vertex(singles):
    twice = trackreco.decay(with_twin(singles), decay="Delta(1232)++ -> p pi+", mass_window=10)
    assert ak.count(twice.decay_mass) == 0
    touching = trackreco.decay(with_twin(singles, **OPPOSITE), decay="X[10 MeV] -> e+ e-")
    assert ak.all(touching.decay_z_err > 10)


def test_one_particle_seen_both_ways_is_no_decay(singles):
    both_ways = with_twin(singles, dir=-1, **OPPOSITE)
    assert ak.count(trackreco.decay(both_ways, decay=K0S, mass_window=20).decay_mass) == 0


def test_without_a_vertex_the_target_serves_and_without_that_there_is_no_length():
    events = trackreco.fit(sample(K0S, 100), particle="truth")
    found = trackreco.decay(events, decay=K0S)
    assert set(column(found, "decay_vertex")) == {-1}
    assert set(tops(found, "x0_err").round(4)) == {0.1}
    assert same(
        found, trackreco.decay(trackreco.vertex(events), decay=K0S, origin="target")[found.fields]
    )
    stored = events.attrs["trackreco"].geometry.stored()
    stored["yaml"] = {key: value for key, value in stored["yaml"].items() if key != "target"}
    found = trackreco.decay(events, restore_geometry(stored, ""), decay=K0S)
    assert np.sum(np.abs(column(found, "decay_mass") - 0.4976) < 0.01) > 50
    assert np.isnan(tops(found, "length", "ctau_err", "pointing_chi2", "x0")).all()


@pytest.mark.validation
def test_each_mother_comes_from_its_own_collision():
    events = sample(K0S, 200, "barrel", "[0.5, 2]", more="pileup: 3")
    stored = events.attrs["trackreco"].geometry.stored()
    stored["yaml"] = stored["yaml"] | {"target": {"sigma": [0.02, 0.02, 20]}}
    events = trackreco.simulate(restore_geometry(stored, ""), 200, ideal=True)
    events = trackreco.vertex(
        trackreco.fit(trackreco.find(events, method="truth"), particle="truth")
    )
    found = trackreco.decay(events, decay=K0S)
    assert np.mean(tops(found, "vertex") > 0) > 0.5
    assert figures_of(found)["efficiency"] > 0.93
    assert figures_of(found)["pull"]["z0"]["core"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("text", [K0S, XI])
def test_a_mother_tells_where_in_a_long_target_it_was_made(text):
    stored = sample(text, 1, "barrel", "[1, 3]", 0).attrs["trackreco"].geometry.stored()
    stored["yaml"] = stored["yaml"] | {"target": {"sigma": [0.02, 0.02, 20]}}
    events = trackreco.simulate(restore_geometry(stored, ""), 600, ideal=True)
    events = trackreco.fit(trackreco.find(events, method="truth"), particle="truth")
    found = trackreco.decay(events, decay=text, constrain="production", min_displacement=0)
    figures = figures_of(found)
    assert figures["efficiency"] > 0.93
    for name in "z0", "length":
        assert figures["pull"][name]["std"] == pytest.approx(1, abs=0.15)


def test_a_decay_in_flight_is_not_forced_to_be_prompt():
    found = trackreco.decay(sample(K0S, 100), decay="rho0 -> pi+ pi-", constrain="production")
    assert 0 < tops(found, "chi2").max() < 60


def test_an_event_with_too_many_candidates_is_marked(collisions):
    found = trackreco.decay(collisions, decay="rho0 -> pi+ pi-", max_candidates=5)
    assert ak.all(found.truncated_decays == 1)
    assert not ak.any(collisions.truncated_decays)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({}, "name a decay"),
        ({"decay": "K+ -> pi+ pi0"}, "pi0 is neutral"),
        ({"decay": "gamma -> mu+ mu-"}, "only convert"),
        ({"decay": K0S, "constrain": "vertex"}, "choose from mass, production"),
    ],
)
def test_what_cannot_be_reconstructed_is_refused(collisions, settings, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.decay(collisions, **settings)
