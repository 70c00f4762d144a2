"""The command, as a shell runs it."""

import json
import re

import awkward as ak
import numpy as np
import pytest
import uproot

import trackreco

from helpers import ROOT, run, same

LATER = "trackreco fit {0} | trackreco vertex {0} | trackreco decay -d 'K0S -> pi+ pi-' {0}"
CHAIN = "trackreco find {0} | " + LATER


def test_results_depend_on_neither_threads_nor_chunks(folder, collisions):
    options = "-j 2 --chunk-size 1"
    run(
        f"trackreco simulate -g telescope --preset collision -n 60 --seed 3 {options} | {CHAIN.format(options)} > b.root",
        folder,
    )
    assert same(trackreco.read(folder / "b.root"), collisions)
    figures = json.loads(
        run("trackreco evaluate b.root --chunk-size 7 -j 2 --json -", folder).stdout
    )
    run(
        f"trackreco run b.root --stages find,fit,vertex,decay -d 'K0S -> pi+ pi-' {options} -o c.root",
        folder,
    )
    digests = re.findall(
        "digest: +(.*)", run("trackreco info all.root b.root c.root sim.root", folder).stdout
    )
    assert digests[0] == digests[1] == digests[2] != digests[3]
    expected = trackreco.evaluate(collisions)
    assert figures["finding"] == expected["finding"]
    assert figures["fit"]["pull"]["qop"] == pytest.approx(expected["fit"]["pull"]["qop"])


@pytest.mark.parametrize(
    ("sizes", "options"), [([0, 1, 2, 8, 2, 1, 0], "--chunk-size 1"), ([], "")]
)
def test_nearly_empty_input_keeps_its_entries_and_columns(folder, collisions, sizes, options):
    full = trackreco.simulate("telescope", len(sizes), momentum=5, ideal=True)
    kept = ak.local_index(full.hit_u) < np.array(sizes, int)
    trackreco.write(
        ak.Array({f: full[f][kept] if f.startswith("hit_") else full[f] for f in full.fields}),
        folder / "few.root",
    )
    run(
        f"cat few.root | trackreco run --stages find,fit,vertex,decay -d 'K0S -> pi+ pi-' -g telescope {options} | tee out.root | trackreco evaluate {options} --html a.html --root a.root",
        folder,
    )
    events = trackreco.read(folder / "out.root")
    assert ak.num(events.track_chi2).to_list() == [size // 8 for size in sizes]
    assert all(
        events[name].type.content == collisions[name].type.content for name in collisions.fields
    )


def test_settings_override_each_other_in_order(folder):
    text = (ROOT / "geometries/telescope.yaml").read_text()
    (folder / "mine.yaml").write_text(
        text + "defaults: {alignment_error: 1, chi2_cut: 5, find: {min_hits: 5, max_work: 7}}"
    )
    (folder / "config.yaml").write_text(
        "alignment_error: 2\nfind: {min_hits: 6, chi2_cut: 6}\nfit: {particle: e}"
    )
    run(
        "trackreco find sim.root -g mine.yaml --config config.yaml --set min_hits=7 --alignment-error 3um -o a.root",
        folder,
    )
    settings = json.loads(uproot.open(folder / "a.root")["trackreco"])["stages"][-1]["settings"]
    assert [settings[key] for key in ("max_work", "chi2_cut", "min_hits", "alignment_error")] == [
        7,
        6,
        [7],
        0.003,
    ]


def test_drop_slims_the_output(folder):
    run("trackreco fit all.root --drop mchit --drop 'track_cov_*,hit_mchit' -o a.root", folder)
    fields = trackreco.read(folder / "a.root").fields
    assert "track_qop" in fields
    assert not [name for name in fields if "mchit" in name or "cov" in name]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("find absent.root", "absent.root: No such file"),
        ("find", "standard input: it is empty"),
        ("fit sim.root", "sim.root: there is no branch trackhit_track; run 'find' first"),
        ("vertex sim.root", "run 'fit' first"),
        ("find sim.root --set min_hit=3", r"did you mean 'min_hits'.*choose from"),
        ("find sim.root --set min_hits", "KEY=VALUE"),
        ("find sim.root --config all.root", "all.root, line 1: this is not a text file"),
        ("find sim.root -g cbn", "did you mean 'cbm'"),
        ("find sim.root -g cbm", "sim.root: event 0, hit 2: .*unknown sensor plane '2'"),
        ("find sim.root --drop hti", "unknown branch 'hti'"),
        ("fit all.root --particle unicorn", "unknown particle 'unicorn'"),
        ("fit all.root --engine fast", "choose from auto, vector, general"),
        ("decay all.root -d 'K0S -> pi+'", "two daughters or more"),
        ("simulate", "-g"),
        ("run sim.root --stages fit,find", "in the order find, fit"),
        ("run sim.root --set decay.refit=false", "none of the stages find, fit"),
        ("merge sim.root all.root", "do not both have"),
        ("find sim.root --set min_hits=9", "only 8 stations"),
    ],
)
def test_bad_input_gets_one_line_and_leaves_the_output_alone(folder, line, cause):
    (folder / "out.root").write_text("precious")
    done = run(f"trackreco {line} -q -o out.root", folder, status=2)
    assert re.fullmatch(f"trackreco \\w+: error: .*{cause}.*\n", done.stderr)
    assert (folder / "out.root").read_text() == "precious"
    assert len(list(folder.iterdir())) == 3


def test_an_interrupt_that_python_drops_still_ends_the_command(tmp_path):
    (tmp_path / "lost.py").write_text(
        "import signal, time\n"
        "from trackreco.cli.main import main, trackreco\n"
        "class Finaliser:\n"
        "    def __del__(self): signal.raise_signal(signal.SIGTERM)\n"
        "trackreco.command('wait')(lambda: (bool(Finaliser()), time.sleep(30)))\n"
        "main()\n"
    )
    assert "interrupted" in run("python lost.py wait", tmp_path, status=3).stderr


def test_wire_hits_that_look_wrong_are_counted(tmp_path):
    (tmp_path / "hits.csv").write_text("event,plane,u,t\n0,100,5,20\n0,100,7,20\n0,100,10,20000\n")
    said = run("trackreco import hits.csv -g hades -o a.root", tmp_path).stderr
    assert "1 drifts that do not fit their cell" in said and "1 hits between the wires" in said


@pytest.mark.validation
def test_ten_thousand_tracks_outside_a_map_get_one_line(tmp_path):
    rows = [f"{x} {y} {z} 0 1 0" for x in (-900, 900) for y in (-900, 900) for z in (0, 850)]
    (tmp_path / "field.txt").write_text("\n".join(rows))
    text = (ROOT / "geometries/telescope.yaml").read_text()
    (tmp_path / "mine.yaml").write_text(
        text.replace("{kind: uniform, b: [0, 1, 0]}", "{kind: map, file: field.txt}")
    )
    run(
        "trackreco simulate -g mine.yaml -n 10000 --ideal --momentum 50 | trackreco find --method truth -o a.root",
        tmp_path,
    )
    (line,) = [
        line
        for line in run("trackreco fit a.root -o b.root", tmp_path).stderr.splitlines()
        if "compiling" not in line
    ]
    assert re.fullmatch(
        r"fit: 10,000 events, 10,000 tracks, (9,9\d\d|10,000) with hits outside the field map.*",
        line,
    )


@pytest.mark.validation
def test_likely_mistakes_draw_a_remark(folder):
    text = (ROOT / "geometries/telescope.yaml").read_text()
    (folder / "back.yaml").write_text(text + "beam: [0, 0, -1]")
    (folder / "odd.yaml").write_text(
        "sensors: {s: {kind: pixel, resolution: 1}}\nplanes: [{id: 0, sensor: s, centre: [0, 0, -900], size: 9, repeat: {count: 8, shift: [0, 0, 100]}}]"
    )
    for line, remark in [
        (
            f"import {ROOT}/sample_data/hits.csv -g telescope --column u=x --column v=y --unit m",
            "hits outside their sensor",
        ),
        ("find sim.root -g odd.yaml", "towards lower ids"),
        ("fit all.root -g back.yaml", "running against the beam"),
        ("vertex all.root -g back.yaml", "fitted in another geometry"),
    ]:
        assert remark in run(f"trackreco {line} -o out.root", folder).stderr
    assert (
        ";"
        not in run(
            "trackreco vertex all.root -g telescope -o out.root", folder
        ).stderr.splitlines()[-1]
    )


def test_info_describes_files_and_geometries(folder):
    text = run("trackreco info all.root cbm", folder).stdout
    assert re.search(
        r"events: +60\n.*decay \(\d+\).*stage: +fit.*geometry: +telescope.*10 stations",
        text,
        re.DOTALL,
    )
    run("trackreco info all.root --yaml > mine.yaml", folder)
    assert (
        trackreco.load_geometry(folder / "mine.yaml").stored()
        == trackreco.load_geometry("telescope").stored()
    )
