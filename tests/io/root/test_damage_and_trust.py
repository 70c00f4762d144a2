"""Checksums, branches that cannot be carried, and headers that cannot be trusted."""

import base64
import json
import os
import stat
import zlib

import awkward as ak
import numpy as np
import pytest
import uproot

import trackreco
from trackreco import InputError, InputWarning
from trackreco.geometry.fields import maps
from trackreco.io.geometry import stored_maps
from trackreco.io.geometry.field_maps import read_field_map
from trackreco.io.root import checksums
from trackreco.io.root.reader import EventReader
from trackreco.io.root.writer import write_events

from helpers import SENSORS, planes, reference_data, run, same

MAP = "".join(f"{x} {y} {z} 0 1 0\n" for x in (-400, 400) for y in (-400, 400) for z in (0, 900))


@pytest.fixture(scope="module")
def small():
    events = trackreco.simulate("telescope", 6)
    return events[["event", "hit_plane", "hit_u", "hit_v"]]


def test_no_flipped_bit_changes_what_is_read(tmp_path, small):
    header = small.attrs["trackreco"]
    write_events(str(tmp_path / "a.root"), header, [small[:2], small[2:]])
    content, refused = (tmp_path / "a.root").read_bytes(), 0
    with uproot.open(tmp_path / "a.root") as file:
        baskets = [b.basket_key(k) for b in file["events"].branches for k in range(2)]
        keys = [*baskets, file.key("events"), file.key("trackreco")]
    random = np.random.default_rng(1)
    covered = [key.fSeekKey + random.integers(key.fNbytes) for key in keys for _ in range(5)]
    for place in [*covered, *random.integers(len(content), size=60)]:
        damaged = bytearray(content)
        damaged[place] ^= 1 << random.integers(8)
        (tmp_path / "b.root").write_bytes(damaged)
        try:
            events = trackreco.read(tmp_path / "b.root")
        except InputError as error:
            assert "b.root" in str(error)
            refused += 1
            continue
        assert place not in covered
        assert same(events, small)
        assert events.attrs["trackreco"].to_json() == header.to_json()
    assert refused >= len(covered)


def test_a_flipped_bit_in_the_directory_does_not_lose_the_header(tmp_path, small):
    trackreco.write(small, path := tmp_path / "a.root")
    directory, content = uproot.open(path), bytearray(path.read_bytes())
    content[content.index(b"trackreco", directory.fSeekKeys)] ^= 1
    path.write_bytes(content)
    with pytest.raises(InputError, match="its list of objects is wrong"):
        trackreco.read(path)


def test_the_users_branches_are_not_mistaken_for_counters_or_columns(tmp_path, small):
    own = {"x": ak.Array([[1.0]] * 6), "nx": np.full(6, 77), "ntrack": np.full(6, 5)}
    own["mc_weight"] = np.full(6, 0.5)
    with uproot.recreate(tmp_path / "a.root") as file:
        file["events"] = {name: small[name] for name in small.fields} | own
    run("trackreco merge a.root -o b.root && trackreco info b.root", tmp_path)
    events = trackreco.read(tmp_path / "b.root")
    assert all(ak.array_equal(events[name], values) for name, values in own.items())


def test_only_the_chunks_that_are_read_are_checked(tmp_path, small):
    write_events(str(path := tmp_path / "a.root"), small.attrs["trackreco"], [small[:2], small[2:]])
    key, content = uproot.open(path)["events/hit_u"].basket_key(1), bytearray(path.read_bytes())
    content[key.fSeekKey + key.fKeylen + 20] ^= 1
    path.write_bytes(content)
    with EventReader([str(path)]) as reader:
        assert same(reader.event(1), small[1:2])
        with pytest.raises(InputError, match="the checksum of entries 2 to 5 is wrong"):
            reader.event(2)


def test_other_programs_may_add_to_a_file_or_rewrite_its_objects(tmp_path, small):
    trackreco.write(small, path := tmp_path / "a.root")
    with uproot.update(path) as file:
        file["note"] = "mine"
    assert same(trackreco.read(path), small)
    with uproot.update(path) as file:
        file.mktree("events", {"event": "i8"}).extend({"event": np.arange(3)})
    assert len(trackreco.read(path)) == 3


def test_replacing_an_output_keeps_its_permissions(tmp_path, small):
    (path := tmp_path / "a.root").touch()
    for mode in 0o600, 0o664, 0o444:
        path.chmod(mode)
        trackreco.write(small, path)
        assert stat.S_IMODE(path.stat().st_mode) == mode


@pytest.mark.parametrize("command", ["import", "merge"])
def test_a_branch_that_cannot_be_carried_is_left_out_with_one_line(tmp_path, small, command):
    nested = {"cells": ak.Array([[[1], [2, 3]]] * 6), "words": ak.Array([["a"]] * 6)}
    with uproot.recreate(tmp_path / "a.root") as file:
        file["events"] = {name: small[name] for name in small.fields} | nested
    for more in "", "--drop cells":
        said = run(f"trackreco {command} a.root -g telescope {more} -o b.root", tmp_path).stderr
        warning, _ = said.splitlines()
        assert "a.root: left out" in warning
        assert all(name in warning for name in nested)
        assert same(trackreco.read(tmp_path / "b.root"), small)
    assert run(f"trackreco {command} a.root -g telescope -q -o b.root", tmp_path).stderr == ""
    assert "cells" in trackreco.read(tmp_path / "a.root").fields


def test_a_branch_of_objects_that_root_wrote_is_left_out(tmp_path):
    path = reference_data("../failing/files/tree_with_histogram.root")
    said = run(
        f"trackreco import {path} -g telescope --column u=x --column v=y -o a.root", tmp_path
    )
    assert "extra (TH1F)" in said.stderr
    assert ak.array_equal(
        trackreco.read(tmp_path / "a.root").hit_u,
        uproot.open(path)["t/x"].array(),
        dtype_exact=False,
    )


@pytest.fixture
def header(tmp_path):
    """The header of events in a detector with a map, as JSON data."""
    (tmp_path / "map").write_text(MAP)
    text = f"field: {{kind: map, file: map}}\nplanes:\n{planes(4)}{SENSORS}"
    (tmp_path / "a.yaml").write_text(text)
    stored = trackreco.load_geometry(tmp_path / "a.yaml").stored()
    return {"format": 1, "geometry": stored, "stages": []}


def opened(folder, header):
    with uproot.recreate(folder / "b.root") as file:
        file.mktree("events", {"event": "i8"})
        file["trackreco"] = header if isinstance(header, str) else json.dumps(header)
    return trackreco.load_geometry(folder / "b.root")


def test_a_large_map_is_checked_before_it_is_parsed(tmp_path, header, monkeypatch):
    monkeypatch.setattr(maps, "MAX_EMBEDDED_POINTS", 4)
    header["geometry"] = trackreco.load_geometry(tmp_path / "a.yaml").stored()
    assert opened(tmp_path, header).field([0, 0, 1])[1] == 1
    (tmp_path / "map").write_text(MAP.replace(" 1 ", " 2 "))
    monkeypatch.setattr(stored_maps, "read_field_map", lambda _: pytest.fail("it was parsed"))
    with pytest.raises(InputError, match="map: the field map has changed; pass -g"):
        opened(tmp_path, header)


def test_a_large_map_of_the_first_release_opens_as_it_was_read_then(tmp_path, header):
    old = {"path": str(tmp_path / "map"), "sha256": header["geometry"]["field_map"]["sha256"]}
    header["geometry"]["field_map"] = old
    assert opened(tmp_path, header).field([0, 0, 1])[1] == 1
    for title in "mm mm mm kG kG kG\n", "x y z Hx Hy Hz\n":
        (tmp_path / "map").write_text(title + MAP)
        with pytest.warns(InputWarning, match="names other units or columns than it was read with"):
            assert opened(tmp_path, header).field([0, 0, 1])[1] == 1


def test_the_checksum_of_a_map_keeps_the_sign_of_a_zero(tmp_path):
    (tmp_path / "map").write_text(MAP.replace(" 0 1 ", " -0 1 "))
    assert np.signbit(read_field_map(tmp_path / "map").values[:, 0]).all()


@pytest.mark.parametrize("name", ["note", "pipe", "", "absent"])
@pytest.mark.filterwarnings("error::trackreco.InputWarning")
def test_a_header_cannot_show_another_file_or_wait_on_one(tmp_path, header, name):
    (tmp_path / "note").write_text(f"{MAP}my own secret\n")
    os.mkfifo(tmp_path / "pipe")
    header["geometry"]["field_map"] = {"path": str(tmp_path / name), "sha256": "0"}
    with pytest.raises(
        InputError, match=r"b\.root.*(changed|regular file|No such file)"
    ) as refusal:
        opened(tmp_path, header)
    assert "secret" not in str(refusal.value)


def test_a_header_cannot_name_a_generators_file(tmp_path, header):
    header["geometry"]["yaml"]["defaults"] = {"simulate": {"hepmc": str(tmp_path / "map")}}
    with pytest.warns(InputWarning, match="'hepmc' is ignored"):
        assert len(trackreco.simulate(opened(tmp_path, header), 2)) == 2


@pytest.mark.parametrize(
    "change",
    [
        lambda h: "[" * 100_000,
        lambda h: "[]",
        lambda h: h | {"format": "1"},
        lambda h: h | {"stages": [{"name": "fit", "version": "1", "settings": 5}]},
        lambda h: h | {"geometry": h["geometry"] | {"field_map": None}},
        lambda h: h["geometry"]["field_map"].update(shape=[2, 2, 3]) or h,
        lambda h: h["geometry"]["field_map"].update(sha256="0") or h,
        lambda h: (
            h["geometry"]["field_map"].update(
                data=base64.b64encode(zlib.compress(bytes(10**7))).decode()
            )
            or h
        ),
    ],
)
def test_a_malformed_header_is_bad_input(tmp_path, header, change):
    with pytest.raises(InputError, match=r"b\.root.*header is damaged"):
        opened(tmp_path, change(header))


def test_an_oversized_header_is_not_unpacked(tmp_path, header, monkeypatch):
    monkeypatch.setattr(checksums, "MAX_STRING_BYTES", 100)
    with pytest.raises(InputError, match="above the limit"):
        opened(tmp_path, header)
