"""With NUMBA_DISABLE_JIT=1 every stage runs as Python, and gives what the compiled code gives."""

import sys

import awkward as ak
import numpy as np
import pytest

import trackreco

from helpers import run

# Each case is a program that leaves its results in `events`. It is run here, compiled, and again
# in a process that compiles nothing.
CASES = {
    "every stage": """
events = simulate(detector(), 1, preset="kaon", seed=3)
events = decay(vertex(fit(find(events))), decay="K0S -> pi+ pi-")
assert evaluate(events, residuals=True)["finding"]["efficiency"] == 1
assert len(events.decay_mass[0]) == 1
""",
    "the combinatorial finder and the general engine": """
events = find(simulate(detector(), 1, tracks=2), method="ckf")
events = fit(events, engine="general", residuals=True, at="target", kinks=True)
""",
    "double-sided strips in a field that varies": """
strips = detector("sensor: strips", field="dipole, width: 700, profile: [[0, 0.5], [400, 1], [900, 0]]")
events = fit(find(simulate(strips, 1, tracks=2, momentum=2, ideal=True)), engine="general")
""",
    "alignment": """
events = fit(find(simulate(detector(), 1, tracks=8), method="truth"))
events = fit(events, align(events, planes="2", move="u")[0], engine="general")
""",
    "times": 'events = fit(find(simulate("trasgo", 2, ideal=True)), method="timtrack")',
    "combinations": """
events = fit(find(simulate(detector(planes=4), 1, momentum=2, ideal=True), method="combinations"))
""",
    "drift chambers": """
events = simulate(detector(CHAMBERS, planes=2, gap=200, field="none"), 1, ideal=True)
events = fit(find(events, momentum=1, start_time="zero"), method="daf")
""",
    "a TPC": """
events = simulate(detector(planes=24, gap=10), 1, momentum=2, ideal=True)
events = fit(find(events, method="tpc"))
""",
}
PRELUDE = """
from pathlib import Path
from trackreco import *

CHAMBERS = "sensor: wire, layers: {spacing: 12, angles: [0, 0, 60 deg, -60 deg, 90 deg]}"

def detector(sensor="sensor: pix", planes=6, gap=80, field="uniform, b: [0, 1, 0]"):
    Path("detector.yaml").write_text('''
name: small
field: {kind: %s}
target: {centre: [0, 0, 0], sigma: [0.1, 0.1, 0.1]}
sensors:
  pix: {kind: pixel, resolution: 10 um, material: silicon, thickness: 100 um}
  strips: {kind: double_strip, resolution: 17 um, stereo: 10 deg}
  wire: {kind: wire, pitch: 10, resolution: 100 um}
planes: [{id: 0, %s, centre: [0, 0, 200], size: 600, repeat: {count: %d, shift: [0, 0, %d]}}]
presets:
  kaon:
    sources:
      - {particles: pi+, count: 3, momentum: 3, angle: [1 deg, 8 deg]}
      - {particles: K0S, count: 1, momentum: 2, angle: [1 deg, 3 deg]}
''' % (field, sensor, planes, gap))
    return load_geometry("detector.yaml")
"""


@pytest.mark.parametrize(
    "case", [pytest.param(n, marks=[pytest.mark.validation] * (n != "every stage")) for n in CASES]
)
def test_python_gives_what_the_compiled_code_gives(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(program := PRELUDE + CASES[case], compiled := {})
    (tmp_path / "program.py").write_text(f"{program}\nwrite(events, 'python.root')")
    run(f"{sys.executable} program.py", tmp_path, NUMBA_DISABLE_JIT="1", TRACKRECO_CACHE="cache")
    assert not list(tmp_path.glob("cache/*"))
    expected, events = compiled["events"], trackreco.read("python.root")
    assert ak.any(expected.track_status == 0)
    assert set(events.fields) == set(expected.fields)
    for name in expected.fields:
        ours, theirs = (ak.to_numpy(ak.ravel(one[name])) for one in (events, expected))
        # Only compiled code fuses multiplications with additions, and some of it is float32.
        scale = np.abs(np.nan_to_num(theirs)).max(initial=0)
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=2e-3 * scale + 1e-9, err_msg=name)
