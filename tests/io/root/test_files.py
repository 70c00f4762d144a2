import json

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import trackreco
from trackreco import InputError
from trackreco.io.root import trees
from trackreco.io.root.reader import EventReader

from helpers import ROOT, run, same

COLLECTIONS = (
    "hit",
    "mc",
    "mchit",
    "track",
    "trackhit",
    "vertex",
    "vertextrack",
    "decay",
    "daughter",
)

HITS = {
    "event": np.array([7, 9], np.uint16),
    "hit_plane": ak.values_astype([[0, 1, 2, 3], []], np.float32),
    "hit_u": ak.values_astype([[3, 4, 5, 6], []], np.int16),
    "hit_v": ak.values_astype([[0, 0, 0, 0], []], np.float32),
}


def foreign_file(path, branches, as_tree=True):
    with uproot.recreate(path) as file:
        if as_tree:
            file.mktree(
                "events", {name: ak.Array(b).type.content for name, b in branches.items()}
            ).extend(branches)
        else:
            file["events"] = branches
    return path


def test_the_layout_of_a_file(collisions, tmp_path):
    trackreco.write(collisions, tmp_path / "a.root")
    assert same(trackreco.read(tmp_path / "a.root"), collisions)
    with uproot.open(tmp_path / "a.root") as file:
        types, header = file["events"].typenames(), json.loads(file["trackreco"])
        assert file.classnames(cycle=False) == {
            "events": "TTree",
            "trackreco": "TObjString",
            "checksums": "TObjString",
        }
    assert [name for name in types if name.startswith("n")] == [
        f"n{name}" for name in (*COLLECTIONS, "decayhit")
    ]
    assert [types[name] for name in ("event", "track_plane", "mchit_t", "track_cov_v_u")] == [
        "int64_t",
        "int64_t[]",
        "double[]",
        "double[]",
    ]
    assert [stage["name"] for stage in header["stages"]] == [
        "simulate",
        "find",
        "fit",
        "vertex",
        "decay",
    ]


def test_the_stored_file_of_format_1_opens_whole():
    events = trackreco.read(ROOT / "sample_data/telescope.root")
    assert {name.partition("_")[0] for name in events.fields} >= set(COLLECTIONS)
    assert trackreco.evaluate(events)["finding"]["efficiency"] > 0.95
    assert trackreco.evaluate(events)["decays"]["K0S"]["matched"] > 0
    np.testing.assert_allclose(
        ak.ravel(trackreco.fit(events).track_qop), ak.ravel(events.track_qop), rtol=1e-3
    )


@pytest.mark.parametrize("as_tree", [True, False])
def test_a_minimal_file_of_any_numeric_types_is_valid_input(tmp_path, as_tree):
    foreign_file(tmp_path / "in.root", HITS, as_tree)
    run("trackreco find in.root -g telescope | trackreco fit -o out.root", tmp_path)
    events = trackreco.read(tmp_path / "out.root")
    assert events.event.to_list() == [7, 9]
    assert events.track_du.to_list() == [[pytest.approx(0.01)], []]
    assert [
        name for name in uproot.open(tmp_path / "out.root")["events"].typenames() if name[0] == "n"
    ] == ["nhit", "ntrack", "ntrackhit"]


def test_the_users_own_branches_pass_through_with_their_counters(tmp_path):
    own = {
        "run": np.array([1.5, 2.5]),
        "beam": np.arange(6.0).reshape(2, 3),
        "label": ak.Array(["a", "bc"]),
        "hit_charge": ak.Array([[1, 2, 3, 4], []]),
        "jet": ak.zip({"pt": [[1.0], [2.0, 3.0]], "eta": [[0.5], [0.1, 0.2]]}),
    }
    foreign_file(tmp_path / "in.root", HITS | own)
    run(
        "trackreco find in.root -g telescope | trackreco fit | trackreco vertex -o out.root",
        tmp_path,
    )
    tree = uproot.open(tmp_path / "out.root")["events"]
    for name in "run", "beam", "label", "hit_charge":
        assert tree[name].array().to_list() == ak.to_list(own[name])
    assert tree["jet_eta"].array().to_list() == own["jet"].eta.to_list()
    assert tree["jet_pt"].count_branch.name == tree["jet_eta"].count_branch.name == "njet"


def test_a_stage_run_again_removes_what_depended_on_it(collisions):
    refitted, refound = trackreco.fit(collisions), trackreco.find(collisions)
    assert not [
        name for name in refitted.fields if name.startswith(("vertex", "decay", "daughter"))
    ]
    assert not {"track_chi2", "trackhit_weight"} & set(refound.fields)
    assert [stage["name"] for stage in refound.attrs["trackreco"].stages] == ["simulate", "find"]


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (
            {"hit_plane": ak.Array([[0, 1, 2, 8], []])},
            "event 7, hit 3: .*unknown sensor plane '8'; choose from 0, 1",
        ),
        (
            {"hit_u": ak.Array([[0, np.nan, 2, 3], []])},
            "event 7, hit 1: hit_u = nan is not a finite",
        ),
        (
            {"hit_sigma_v": ak.Array([[1, 1, 0, 1], []])},
            "hit 2: hit_sigma_v = 0 must be greater than 0",
        ),
        ({"hit_plane": ak.Array([[0, 1.5, 2, 3], []])}, "1.5 is not a 64-bit whole number"),
        ({"hit_v": ak.Array([[0, 1, 2], [3]])}, "differ in length in event 7"),
        ({"hit_v": None}, "no branch hit_v"),
    ],
)
def test_faulty_hits_are_named(tmp_path, change, cause):
    path = foreign_file(
        tmp_path / "in.root", {name: b for name, b in (HITS | change).items() if b is not None}
    )
    with pytest.raises(InputError, match=cause):
        trackreco.find(trackreco.read(path), "telescope")


def test_damaged_foreign_and_newer_files_are_refused(collisions, tmp_path):
    trackreco.write(collisions, good := tmp_path / "good.root")
    data = good.read_bytes()
    for content, cause in [
        (b"", "empty"),
        (b"event,plane\n", "not a ROOT file"),
        (data[:-10], "cut short"),
        (data[:200] + bytes(len(data) - 200), "damaged|no tree"),
        (data[:60_000] + bytes(60_000) + data[120_000:], "damaged"),
    ]:
        (tmp_path / "bad.root").write_bytes(content)
        with pytest.raises(InputError, match=f"bad.root: .*({cause})"):
            trackreco.read(tmp_path / "bad.root")
    with uproot.update(good) as file:
        file["trackreco"] = '{"format": 99}'
    with pytest.raises(InputError, match=r"format 99.*upgrade"):
        trackreco.read(good)


def test_files_of_different_geometries_are_not_mixed(tmp_path):
    for name in "cbm", "telescope":
        trackreco.write(trackreco.simulate(name, 1), tmp_path / f"{name}.root")
    assert len(trackreco.read(tmp_path / "cbm.root", tmp_path / "cbm.root")) == 2
    with pytest.raises(InputError, match="different geometries"):
        trackreco.read(tmp_path / "cbm.root", tmp_path / "telescope.root")


def test_inputs_whose_stages_differ_are_not_taken_for_alike(tmp_path, collisions):
    for name, text in ("a", "K0S -> pi+ pi-"), ("b", "Lambda -> p pi-"):
        trackreco.write(trackreco.decay(collisions[:5], decay=text), tmp_path / f"{name}.root")
    both = trackreco.read(tmp_path / "a.root", tmp_path / "b.root")
    with pytest.raises(InputError, match="differ in how 'decay' was run"):
        trackreco.evaluate(both)
    assert trackreco.evaluate(trackreco.decay(both, decay="K0S -> pi+ pi-"))["events"] == 10


def test_one_large_basket_is_unpacked_once_and_an_oversized_event_not_at_all(
    tmp_path, collisions, monkeypatch
):
    trackreco.write(collisions, path := tmp_path / "a.root")
    reads, read = [], trees.RootTree.read
    monkeypatch.setattr(
        trees.RootTree, "read", lambda tree, *span: reads.append(span) or read(tree, *span)
    )
    with EventReader([str(path)]) as reader:
        assert same(ak.concatenate([events for _, events in reader.chunks(7)]), collisions)
    monkeypatch.setattr(trees, "MAX_ROWS", 100)
    with pytest.raises(InputError, match=r"a\.root: nhit is \d+ in one entry, above the limit"):
        trackreco.read(path)
    assert [span for span in reads if span != (0, 0)] == [(0, 60)]


@given(st.integers(0, 2**31), st.binary(min_size=1, max_size=8))
def test_a_file_with_damaged_bytes_is_read_or_refused(tmp_path_factory, place, noise):
    content = bytearray((ROOT / "sample_data/trasgo.root").read_bytes())
    start = place % 6000 * (1 if place % 2 else -1) % (len(content) - 8)  # its keys are at the ends
    content[start : start + len(noise)] = noise
    (path := tmp_path_factory.mktemp("damaged") / "a.root").write_bytes(content)
    try:
        assert len(trackreco.read(path)) == 800
    except InputError as error:
        assert "a.root" in str(error)
