"""Real ROOT reads and merges what trackreco writes."""

import importlib.util
import json
import sys
from pathlib import Path

import awkward as ak
import numpy as np
import pytest

import trackreco

from helpers import ROOT, run, same

HADD = Path(importlib.util.find_spec("ROOT").origin).with_name("bin") / "hadd"
# It runs by itself, since ROOT and numba each bring their own LLVM.
SUMS = """
import json, sys, ROOT
sums = {}
for path in sys.argv[1:]:
    frame, wanted = ROOT.RDataFrame("events", path), {}
    for k, name in enumerate(map(str, frame.GetColumnNames())):
        is_list = "RVec" in frame.GetColumnType(name)
        total = f"double s = 0; for (double x : {name}) if (std::isfinite(x)) s += x; return s;"
        wanted[name] = frame.Define(f"s{k}", total if is_list else f"double({name})").Sum(f"s{k}")
    sums[path] = {name: result.GetValue() for name, result in wanted.items()}
print(json.dumps(sums))
"""
HISTOGRAMS = """
import ROOT
file = ROOT.TFile("histograms.root")
print(file.Get("probability").Integral(), file.Get("armenteros").ClassName(), file.Get("efficiency/angle").GetMaximum())
"""


def python(program, folder, *arguments):
    (folder / "program.py").write_text(program)
    return run(f"{sys.executable} program.py {' '.join(arguments)}", folder).stdout


def test_rdataframe_reads_every_branch_of_every_stage(folder):
    run(
        f"""set -e
        trackreco import {ROOT}/sample_data/hits.csv -g telescope --column u=x --column v=y -o imported.root
        trackreco find all.root -o found.root
        trackreco fit found.root --at target --helix perigee --kinks --residuals > fitted.root
        trackreco vertex fitted.root --refit | cat > vertices.root
        trackreco decay vertices.root -d 'K0S -> pi+ pi-' --covariance -o decays.root
        trackreco run {ROOT}/sample_data/trasgo.root -o timed.root
        trackreco run {ROOT}/sample_data/hades.root -o wires.root
        trackreco merge sim.root sim.root -o merged.root
        trackreco simulate -g cbm -n 0 -o empty.root""",
        folder,
    )
    for path, sums in json.loads(python(SUMS, folder, "*.root")).items():
        events = trackreco.read(folder / path)
        for name in events.fields:
            values = ak.to_numpy(ak.ravel(events[name])).astype(float)
            values = values[np.isfinite(values)]
            assert sums[name] == pytest.approx(values.sum(), abs=1e-9 * np.abs(values).sum()), (
                path,
                name,
            )


def test_root_reads_the_histograms(folder, collisions):
    run("trackreco evaluate all.root --root histograms.root", folder)
    fits, kind, efficiency = python(HISTOGRAMS, folder).split()
    assert (float(fits), kind, float(efficiency)) == (ak.sum(collisions.track_ndf > 0), "TH2D", 1)


@pytest.mark.parametrize("order", ["none a b", "a none b", "a b none"])
@pytest.mark.parametrize(
    ("last", "following"), [(0, "find"), (1, "fit"), (2, "vertex"), (3, "decay"), (4, "evaluate")]
)
def test_what_hadd_merges_is_input_to_the_next_stage(tmp_path, order, last, following):
    def through(count, first):
        events = trackreco.simulate("telescope", count, first=first, preset="collision")
        for stage in ["find", "fit", "vertex", "decay"][:last]:
            events = step(stage, events)
        return events

    def step(stage, events):
        return getattr(trackreco, stage)(
            events, **{"decay": "K0S -> pi+ pi-"} if stage == "decay" else {}
        )

    for name, count, first in ("a", 5, 0), ("b", 7, 5), ("none", 0, 0):
        trackreco.write(through(count, first), tmp_path / f"{name}.root")
    run(f"{HADD} merged.root {' '.join(f'{name}.root' for name in order.split())}", tmp_path)
    merged, whole = (
        step(following, trackreco.read(tmp_path / "merged.root")),
        step(following, through(12, 0)),
    )
    assert merged == whole if following == "evaluate" else same(merged, whole)
