import codecs

import numpy as np
import pytest

from trackreco import InputError, load_geometry
from trackreco.geometry.materials import BUILT_IN_MATERIALS
from trackreco.geometry.surfaces.planes import contains, to_local
from trackreco.io.geometry.files import built_in_geometries, restore_geometry
from trackreco.pipeline.description import describe_geometry

from helpers import ROOT, geometry, planes, telescope

TELESCOPE = (ROOT / "geometries/telescope.yaml").read_text()


@pytest.mark.parametrize("name", built_in_geometries())
def test_built_in_geometries_are_valid_and_survive_storage(name):
    detector = load_geometry(name)
    assert "gun" in describe_geometry(detector)["presets"]
    assert restore_geometry(detector.stored(), "file").planes.tobytes() == detector.planes.tobytes()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "resolution: 20 um",
            "resolution: 0",
            r"line 8: sensors.pix.resolution: must be greater than 0",
        ),
        (
            "resolution",
            "resolutoin",
            r"line 8: sensors.pix.resolutoin: .*did you mean 'resolution'",
        ),
        ("kind: pixel", "kind: pad", r"line 8: sensors.pix.kind: .*choose from pixel, strip"),
        ("material: silicon", "material: silicone", r"line 8: .*did you mean 'silicon'"),
        (", thickness: 300 um", "", r"line 10: planes\[0\]: material and thickness go together"),
        ("300 um}", "300 kG}", r"line 8: .*unknown unit of length 'kG'"),
        (
            "id: 2, sensor: pix",
            "id: 2, sensor: pox",
            r"line 12: planes\[2\].sensor: unknown sensor 'pox'",
        ),
        ("id: 3", "id: 1", r"line 13: planes\[3\].id: the id 1 belongs to an earlier plane"),
        ("[0, 0, 500]", "[0, 500]", r"line 12: planes\[2\].centre: too few values"),
        ("[0, 0, 500]", "[0, .nan, 500]", r"line 12: planes\[2\].centre\[1\]: expected a finite"),
        ("v: [0, 1, 0]", "v: [1, 1, 0]", r"line 10: .*perpendicular, not at 45.00 deg"),
        ("v: [0, 1, 0]", "angle: 5", r"line 10: planes\[0\].angle: an angle needs a unit"),
        ("kind: uniform", "kind: uniforn", r"line 4: field.kind: .*did you mean 'uniform'"),
        (
            "medium: vacuum",
            "medium: vacuum\nmedium: air",
            r"line 6: the key 'medium' is given twice",
        ),
        ("[0, 0, 600]", "[0, 0, 600", r"line 13: not valid YAML"),
        (
            "id: 7,",
            "id: 7, repeat: {count: 10000000, shift: [0, 0, 1]},",
            r"line 17: .*limit of 200,000",
        ),
    ],
)
def test_a_fault_is_named_with_its_file_line_key_and_cause(tmp_path, old, new, message):
    (path := tmp_path / "mine.yaml").write_text(TELESCOPE.replace(old, new, 1))
    with pytest.raises(InputError, match=f"mine.yaml, {message}"):
        load_geometry(path)


@pytest.mark.parametrize("text", ["", "- 1", "planes: []", "a: &a [*a]", "[" * 5000, "\0\1"])
def test_what_is_no_geometry_is_refused(tmp_path, text):
    (path := tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=r"mine\.yaml"):
        load_geometry(path)


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + TELESCOPE.encode(),
        TELESCOPE.replace("\n", "\r\n").encode("utf-16"),
        TELESCOPE.replace(" um", " µm").encode("cp1252"),
        TELESCOPE.replace("kind: pixel", "Kind: Pixel").replace("planes:", "PLANES:").encode(),
        TELESCOPE.replace("20 um", "2e-2").replace("300]", "0.3 m]").encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, data):
    (path := tmp_path / "mine.yaml").write_bytes(data)
    assert load_geometry(path).planes.tobytes() == load_geometry("telescope").planes.tobytes()


def test_repeats_nest_and_count_their_ids():
    sectors = geometry("""planes:
- {id: 10, sensor: pix, centre: [100, 0, 0], u: [0, 1, 0], v: [0, 0, 1], size: 20,
   repeat: [{count: 2, shift: [50, 0, 0]}, {count: 4, rotate: 90 deg}]}""")
    assert sectors.planes["id"].tolist() == list(range(10, 18))
    np.testing.assert_allclose(sectors.planes["centre"][3], [0, 150, 0], atol=1e-12)
    np.testing.assert_allclose(sectors.planes["axes"][3, 2], [0, 1, 0], atol=1e-12)
    assert sectors.stack is None


def test_tiles_cover_their_ring_exactly_once():
    tiled = telescope(
        2, size=100, more="angle: 20 deg, ring: [10, 48], tiles: {width: 22, lengths: [7, 15]}"
    )
    assert len(tiled.stack.z) == 2
    for point in np.c_[np.random.default_rng(2).uniform(-55, 55, (150, 2)), np.full(150, 100)]:
        covering = sum(
            contains(p, *to_local(p, point)[:2])
            for p in tiled.planes[tiled.stack.station_planes[0]]
        )
        assert covering == (10 < np.hypot(*point[:2]) < 48)


@pytest.mark.parametrize(
    ("head", "layout", "propagation_direction"),
    [
        ("", {}, 1),
        ("", {"more": "u: [-1, 0, 0]"}, 1),
        ("", {"z": -100, "gap": -100}, -1),
        ("", {"z": 200, "gap": -100}, -1),
        ("target: {centre: [0, 0, 900]}\n", {}, -1),
        ("beam: [0, 0, -1]\n", {}, -1),
    ],
)
def test_the_direction_of_a_stack(head, layout, propagation_direction):
    assert telescope(5, head, **layout).stack.axes[2, 2] == propagation_direction


def test_mixtures_follow_their_parts():
    mixed = geometry(f"""
materials:
  gas: {{mix: {{argon: 70, co2: 30}}, by: volume}}
  si: {{z: 14, a: 28.0855, density: 2.329}}
medium: gas
planes:
{planes(1, more="material: si")}""")
    assert mixed.medium.density == pytest.approx(0.7 * 1.662e-3 + 0.3 * 1.842e-3)
    x_over_x0 = [
        BUILT_IN_MATERIALS[name].density / BUILT_IN_MATERIALS[name].x0 for name in ("argon", "co2")
    ]
    assert mixed.medium.density / mixed.medium.x0 == pytest.approx(
        0.7 * x_over_x0[0] + 0.3 * x_over_x0[1]
    )
    assert 1 / mixed.planes["material"]["inverse_x0"][0] == pytest.approx(93.7, rel=0.02)
    assert mixed.planes["material"]["excitation"][0] == pytest.approx(173e-9, rel=0.02)


def test_copies_may_grow():
    entry = "planes:\n- {id: 0, sensor: pix, centre: [0, 0, 0], size: [10, 20], repeat: {count: 3, shift: [0, 0, 5], grow: [%s, 0]}}"
    assert geometry(entry % 4).planes["half_size"].tolist() == [[5, 10], [7, 10], [9, 10]]
    with pytest.raises(InputError, match="leaves nothing of the last copy"):
        geometry(entry % -5)
