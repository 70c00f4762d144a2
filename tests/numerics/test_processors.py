"""Lanes on processors that lack AVX-512."""

import platform
import subprocess
import sys

import numpy as np
import pytest
from llvmlite import binding as llvm

import trackreco
from trackreco.numerics.numba_internals import llvm_code_of

from helpers import run

PROGRAM = """
import trackreco
events = trackreco.fit(trackreco.find(trackreco.read("all.root")), engine="vector")
trackreco.write(events, "narrow.root")
"""
TRANSLATION = """
import sys
from llvmlite import binding as llvm
llvm.initialize_all_targets()
llvm.initialize_all_asmprinters()
machine = llvm.Target.from_triple("aarch64-linux-gnu").create_target_machine(features="+neon")
module = llvm.parse_assembly(sys.stdin.read())
module.triple, module.data_layout = machine.triple, str(machine.target_data)
print(machine.emit_assembly(module))
"""


@pytest.mark.skipif(
    not llvm.get_host_cpu_features().get("avx512f"), reason="all tests show it here"
)
def test_avx2_finds_and_fits_alike(folder, collisions):
    (folder / "program.py").write_text(PROGRAM)
    features = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma,+bmi,+bmi2"}
    run(f"{sys.executable} program.py", folder, **features)
    narrow = trackreco.read(folder / "narrow.root")
    assert narrow.trackhit_hit.to_list() == collisions.trackhit_hit.to_list()
    pulls = (narrow.track_qop - collisions.track_qop) / np.sqrt(collisions.track_cov_qop_qop)
    assert np.nanmax(np.abs(pulls)) < 0.02


@pytest.mark.skipif(platform.machine() != "x86_64", reason="all tests show it here")
def test_the_kernels_of_lanes_translate_to_neon(collisions):
    """They cannot run here, but nothing in them belongs to one kind of processor."""
    from trackreco.finding.seeding import triplet_building as cells
    from trackreco.fitting.fitters.vector import engine

    trackreco.fit(trackreco.find(collisions))
    for kernel in cells._make_cells, engine.fit_batches:
        code = llvm_code_of(kernel)
        words = sys.executable, "-c", TRANSLATION
        assembly = subprocess.run(
            words, input=code, capture_output=True, text=True, check=True
        ).stdout
        assert assembly.count("fmla\tv") > 500
