"""Files of older formats, and the format that a new file states."""

import json

import pytest

import trackreco
from trackreco.io.root.header import Header, merged_header, parse_header

from helpers import DIPOLE, ROOT, geometry, planes

IRON = "- {material: iron, thickness: 100, centre: [0, 0, 250], size: 600}"
THICK = geometry(f"{DIPOLE}planes:\n{planes(4, gap=100, z=400)}{IRON}")


def test_a_sample_that_was_simulated_with_thin_iron_keeps_it():
    header = trackreco.read(ROOT / "sample_data/trek.root").attrs["trackreco"]
    assert len(header.geometry.thick_planes) == 0
    assert header.geometry.planes["thickness"].max() == 250


@pytest.mark.parametrize(
    ("version", "stage", "thick"), [(1, "simulate", 0), (1, "import", 1), (2, "simulate", 1)]
)
def test_only_an_old_simulation_has_its_planes_kept_thin(version, stage, thick):
    stages = ({"name": stage, "version": "0.1.0", "settings": {}},)
    stored = json.loads(Header(THICK, stages).to_json())
    assert stored["format"] == 2
    text = json.dumps(stored | {"format": version})
    assert len(merged_header([("a", parse_header(text, "a"))], None).geometry.thick_planes) == thick


@pytest.mark.parametrize(
    ("name", "version"), [("cbm", 1), ("alice", 1), ("trek", 2), ("straws", 2)]
)
def test_a_file_states_the_oldest_format_that_holds_it(name, version):
    assert json.loads(Header(trackreco.load_geometry(name)).to_json())["format"] == version
