import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError
from trackreco.events import collection_of

from helpers import CURVED, DIPOLE, column, telescope

K0S = "K0S -> pi+ pi-"
LOOSE = {"min_displacement": 0, "min_significance": -1e9, "max_pointing": 1e9, "max_chi2": 25}


def decays_of(text, count, head=DIPOLE, primaries=8, momentum="[2, 6]"):
    preset = f"""target: {{sigma: [0.1, 0.1, 0.1]}}
presets:
  gun:
    sources:
    - {{particles: {text.split()[0]}, count: 1, momentum: {momentum}, angle: [0, 0.15 rad], decay: {text}}}
    - {{particles: mu, count: {primaries}, momentum: [1, 5]}}
"""
    events = trackreco.simulate(
        telescope(head=head + preset, sensor="thin"), count, ideal=True, seed=31
    )
    return trackreco.vertex(trackreco.fit(trackreco.find(events, method="truth"), particle="truth"))


@pytest.mark.parametrize(
    ("text", "head"),
    [(K0S, CURVED + "medium: air\n"), ("Lambda -> p pi-", DIPOLE), ("D0 -> K- pi+", DIPOLE)],
)
def test_pulls_of_mass_and_length(text, head):
    events = trackreco.decay(decays_of(text, 3000, head), decay=text, **LOOSE)
    (figures,) = trackreco.evaluate(events)["decays"].values()
    both_found = ak.sum(ak.sum(abs(events.track_pdg) != 13, axis=1) == 2)
    assert figures["matched"] > 0.98 * both_found > 1500
    for pull in figures["pull"].values():
        assert (pull["mean"], pull["core"]) == pytest.approx((0, 1), abs=0.07)


def test_vertex_chi2_pointing_and_ctau_follow_their_distributions():
    events = trackreco.decay(decays_of(K0S, 3000), decay=K0S, **LOOSE)
    true = ak.all(abs(events.track_pdg[events.daughter_track][:, 0::2, None]) == 211, axis=2)
    true = true & (abs(events.track_pdg[events.daughter_track][:, 1::2]) == 211)
    assert ak.mean(events.decay_chi2[true]) == pytest.approx(1, abs=0.08)
    assert ak.mean(events.decay_pointing_chi2[true]) == pytest.approx(2, abs=0.15)
    ctau = (
        events.mc_t[:, -1]
        * 299.792458
        * 0.497611
        / np.sqrt(sum(events[f"mc_p{a}"][:, 0] ** 2 for a in "xyz") + 0.497611**2)
    )
    assert ak.std(((events.decay_ctau - ctau) / events.decay_ctau_err)[true]) == pytest.approx(
        1, abs=0.07
    )


def test_conjugates_are_included_once():
    events = decays_of("Lambdabar -> pbar pi+", 100)
    found = trackreco.decay(events, decay=["Lambda -> p pi-", "Lambdabar -> pi+ pbar"])
    peak = np.abs(column(found, "decay_mass") - 1.115683) < 0.005
    assert np.sum(column(found, "decay_pdg")[peak] == -3122) > 50
    assert ak.max(ak.sum(found.decay_pdg == -3122, axis=1)) == 1


def with_twin(events, **changes):
    """Each event's first track, and a copy of it with these columns changed."""
    tracks = {f: events[f][:, [0, 0]] for f in events.fields if collection_of(f) == "track"}
    for name, factor in changes.items():
        tracks[f"track_{name}"] = tracks[f"track_{name}"] * np.array([[1, factor]])
    return ak.Array({"event": events.event, **tracks}, attrs=events.attrs)


def test_parallel_daughters_never_give_a_confident_vertex():
    events = trackreco.simulate(telescope(), 50, momentum=(1, 5), particle="pi+", ideal=True)
    events = trackreco.fit(trackreco.find(events, method="truth"))
    assert (
        ak.count(trackreco.decay(with_twin(events), decay="Delta(1232)++ -> p pi+").decay_mass) == 0
    )
    pair = with_twin(events, qop=-1, cov_qop_u=-1, cov_qop_v=-1, cov_qop_du=-1, cov_qop_dv=-1)
    vertex = {
        f"vertex_{name}": [[0.0]] * 50 for name in ("x", "y", "z", "cov_y_x", "cov_z_x", "cov_z_y")
    }
    vertex |= {f"vertex_cov_{a}_{a}": [[1e-6]] * 50 for a in "xyz"} | {"vertex_ntracks": [[9]] * 50}
    for name, values in vertex.items():
        pair[name] = ak.Array(values)
    assert ak.all(trackreco.decay(pair, decay="gamma -> e+ e-", **LOOSE).decay_length_err > 10)


def test_without_a_primary_vertex_there_is_a_mass_but_no_length():
    events = decays_of(K0S, 100)
    found = trackreco.decay(trackreco.fit(events, particle="truth"), decay=K0S)
    assert np.sum(np.abs(column(found, "decay_mass") - 0.4976) < 0.01) > 50
    assert np.isnan(column(found, "decay_length")).all()
    assert set(column(found, "decay_vertex")) == {-1}


@pytest.mark.parametrize(
    ("settings", "cause"), [({}, "name a decay"), ({"decay": "K+ -> pi+ pi0"}, "pi0 is neutral")]
)
def test_what_cannot_be_reconstructed_is_refused(collisions, settings, cause):
    with pytest.raises(InputError, match=cause):
        trackreco.decay(collisions, **settings)
