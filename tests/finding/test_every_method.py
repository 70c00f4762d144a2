"""What every method of finding must do, whatever the detector."""

import awkward as ak
import numpy as np
import pytest

import trackreco
from trackreco import InputError

from helpers import column, hits_of_tracks, run, same, with_hits

BUSY = {
    "hades": ("gun", 12, {"tracks": 12}),
    "trek": ("kaons", 400, {}),
    "hps": ("trident", 20, {}),
    "alice": ("pp", 4, {}),
}


@pytest.fixture(scope="module", params=BUSY)
def busy(request):
    preset, count, gun = BUSY[request.param]
    return trackreco.simulate(request.param, count, preset=preset, seed=21, **gun)


def test_the_order_of_hits_and_the_truth_play_no_part(busy):
    keys = np.random.default_rng(0).random(len(column(busy, "hit_u")))
    order = ak.argsort(ak.unflatten(keys, ak.num(busy.hit_u)))
    blind = with_hits(busy, order)[[name for name in busy.fields if "mc" not in name]]
    found = trackreco.find(blind, busy.attrs["trackreco"].geometry)
    found["trackhit_hit"] = order[found.trackhit_hit]
    assert hits_of_tracks(found) == hits_of_tracks(trackreco.find(busy))


def test_an_event_does_not_depend_on_its_neighbours(busy):
    def reconstructed(events):
        return trackreco.fit(trackreco.find(events), method="daf")

    half = len(busy) // 2
    assert same(reconstructed(busy)[half:], reconstructed(busy[half:]))


@pytest.mark.parametrize("hits", [0, 1, 2])
@pytest.mark.parametrize("count", [0, 3])
def test_nearly_empty_events_keep_their_columns(busy, hits, count):
    events = with_hits(busy, (slice(None), slice(hits)))
    empty, full = (
        trackreco.fit(trackreco.find(x), method="daf", at="target")
        for x in (events[:count], busy[:1])
    )
    assert len(empty) == count and empty.fields == full.fields
    assert trackreco.evaluate(trackreco.vertex(empty))["tracks"] == 0


def test_an_event_that_is_too_dense_is_flagged(busy):
    assert ak.any(trackreco.find(busy, max_work=3000).find_status == 1)
    assert not ak.any(trackreco.find(busy).find_status)


def test_a_method_says_why_it_does_not_apply(busy):
    with pytest.raises(InputError, match="cellular automaton cannot take"):
        trackreco.find(busy, method="ca")
    with pytest.raises(InputError, match="unknown plane 'c5'"):
        trackreco.find(busy, required=["c5"])


@pytest.mark.parametrize(("name", "method"), [("hps", "ckf"), ("alice", "tpc")])
@pytest.mark.validation
def test_the_command_says_which_method_it_took(name, method, tmp_path):
    line = f"trackreco simulate -g {name} -n 2 | trackreco find -o found.root"
    assert f"(--method {method})" in run(line, tmp_path).stderr
    assert f"(--method {method})" in run(f"trackreco info {name}", tmp_path).stdout
