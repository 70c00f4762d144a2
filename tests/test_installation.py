"""The package outside its checkout, and its compile cache."""

import shutil
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest

import trackreco

from helpers import ROOT, run, same

PROGRAM = """
import trackreco
print(trackreco.__file__, trackreco.load_geometry("cbm").field([[0, 0, 400]])[0, 1])
"""


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """A folder into which the wheel is installed."""
    folder = tmp_path_factory.mktemp("install")
    for name in "trackreco", "cli", "geometries":
        shutil.copytree(
            ROOT / name, folder / "source" / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    for name in "pyproject.toml", "README.md", "LICENSE":
        shutil.copy(ROOT / name, folder / "source")
    pip = f"{sys.executable} -m pip --quiet"
    run(f"{pip} wheel --no-deps ./source && {pip} install --no-deps --target site *.whl", folder)
    (folder / "program.py").write_text(PROGRAM)
    return folder


def field_from(folder, site, copies=1, **environment):
    line = f"seq {copies} | xargs -P 8 -n 1 {sys.executable} -B program.py"
    lines = run(line, folder, PYTHONPATH=str(site), **environment).stdout.splitlines()
    assert len(lines) == copies
    assert all(line.startswith(str(site)) for line in lines)
    return {round(float(line.split()[1]), 6) for line in lines}


def test_the_wheel_holds_every_source_file_and_claims_one_name(installed):
    site = installed / "site"
    assert {p.name for p in site.iterdir() if "dist-info" not in p.name} == {"trackreco", "bin"}
    for folder, inside in ("trackreco", ""), ("cli", "cli"), ("geometries", "geometries"):
        for file in (ROOT / folder).rglob("*"):
            if file.suffix in (".py", ".yaml"):
                assert (site / "trackreco" / inside / file.relative_to(ROOT / folder)).exists()


@pytest.mark.validation
def test_it_runs_without_a_home_and_writes_nothing_into_its_install(installed, tmp_path):
    before = set((installed / "site").rglob("*"))
    nowhere = {
        "HOME": "/dev/null",
        "XDG_CACHE_HOME": "",
        "TRACKRECO_CACHE": "",
        "TMPDIR": str(tmp_path),
    }
    assert field_from(installed, installed / "site", **nowhere) == {-1.05}
    assert list(tmp_path.rglob("*.nbc"))
    assert field_from(installed, installed / "site", TRACKRECO_CACHE="/dev/null/cache") == {-1.05}
    assert set((installed / "site").rglob("*")) == before


@pytest.mark.validation
def test_eight_processes_share_an_empty_cache_and_an_edited_helper_takes_effect(
    installed, tmp_path
):
    site, cache = shutil.copytree(installed / "site", tmp_path / "site"), str(tmp_path / "cache")
    assert field_from(installed, site, copies=8, TRACKRECO_CACHE=cache) == {-1.05}
    helper = site / "trackreco/geometry/surfaces/planes.py"
    helper.write_text(
        helper.read_text().replace("(point - frame.centre)", "(2 * point - frame.centre)")
    )
    assert field_from(installed, site, TRACKRECO_CACHE=cache) == {-0.86}


def test_help_loads_neither_numba_nor_uproot(tmp_path):
    imports = run("trackreco fit --help", tmp_path, PYTHONPROFILEIMPORTTIME="1").stderr
    assert "click" in imports
    assert "numba" not in imports
    assert "uproot" not in imports


def chain(seed):
    return trackreco.fit(
        trackreco.find(trackreco.simulate("telescope", 5, preset="collision", seed=seed))
    )


@pytest.mark.filterwarnings("ignore:.*multi-threaded.*:DeprecationWarning")
def test_the_library_works_after_a_fork_and_in_threads():
    expected = [chain(seed) for seed in range(4)]
    for pool in ProcessPoolExecutor(2, get_context("fork")), ThreadPoolExecutor(2):
        with pool:
            assert all(map(same, pool.map(chain, range(4), timeout=300), expected))
