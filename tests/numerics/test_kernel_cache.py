"""The cache of compiled code, as separate processes see it."""

import os
import shutil
import sys

import pytest

from trackreco.numerics import kernel_cache

from helpers import run

PROGRAM = """
from trackreco.numerics.jit import kernel
from trackreco.numerics.numba_internals import when_compiling
when_compiling(lambda: print("compiling"))
double = kernel(lambda x: 2 * x)
print(double(21), double(0.25))
"""
COMPILED, LOADED = "compiling\n42 0.5\n", "42 0.5\n"
MEND = "mend _StoredCode or when_compiling in numerics/numba_internals.py"


def output(folder, program="program.py", cache="cache"):
    return run(f"{sys.executable} {program}", folder, TRACKRECO_CACHE=cache).stdout


def test_code_is_compiled_once_can_be_moved_and_heals_when_it_is_damaged(tmp_path):
    (tmp_path / "program.py").write_text(PROGRAM)
    assert output(tmp_path) == COMPILED, MEND
    (tmp_path / "elsewhere").mkdir()
    shutil.copy(tmp_path / "program.py", tmp_path / "elsewhere")
    shutil.copytree(tmp_path / "cache", tmp_path / "copy")
    assert output(tmp_path, "elsewhere/program.py", "copy") == LOADED, MEND

    cut, flipped = sorted(tmp_path.glob("cache/*/*.nbc"))
    cut.write_bytes(cut.read_bytes()[:100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 3] ^= 1
    flipped.write_bytes(content)
    assert output(tmp_path) == COMPILED
    assert flipped.read_bytes() != content
    assert output(tmp_path) == LOADED


@pytest.fixture
def use_cache(monkeypatch, tmp_path):
    def use(folder, is_writable):
        monkeypatch.setenv("TRACKRECO_CACHE", str(folder))
        monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
        # Root may write anywhere, so the mode of the folder would prove nothing.
        monkeypatch.setattr(os, "access", lambda path, _: is_writable or path != folder)
        kernel_cache.cache_folders.cache_clear()

    yield use
    kernel_cache.cache_folders.cache_clear()


def test_a_read_only_cache_is_read_and_what_it_lacks_is_kept_elsewhere(tmp_path, use_cache):
    store, image = kernel_cache.KernelStore(output), tmp_path / "image"
    use_cache(image, is_writable=True)
    store.save("one", b"1")
    before = set(image.rglob("*"))
    use_cache(image, is_writable=False)
    with store.locked():
        store.save("two", b"2")
    assert [store.load(name) for name in ("one", "two", "three")] == [b"1", b"2", None]
    assert set(image.rglob("*")) == before
