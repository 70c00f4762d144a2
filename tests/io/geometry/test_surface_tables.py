import base64
import json
import pickle
import zlib
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import trackreco
from trackreco import InputError, InputWarning
from trackreco.geometry.surfaces import tables
from trackreco.io.geometry.files import geometry_yaml, restore_geometry, write_geometry
from trackreco.io.root.header import Header, merged_header, parse_header

from helpers import DIPOLE, SENSORS, geometry, reference_data, run

HEAD = "id,x,y,z,ux,uy,uz,vx,vy,vz,size_u,size_v"
AXES = "1,0,0,0,1,0"
PLAIN = HEAD + "\n" + "".join(f"{k},0,0,{100 * k + 100},{AXES},600,500\n" for k in range(6))
MIXED = f"""name,{HEAD},width_low_v,width_high_v,length,sensor,material,thickness
007,5,0.1,0,100,{AXES},60,50,,,,,,
"Max, left",9007199254740993,0,0,200,0,1,0,1,0,0,,,40,60,50,strip,,0.2
foil,,0,0,300,{AXES},,,0,60,50,,iron,2
sum,3,0,0,400,{AXES},,,60,0,50,,,
"""


def load(folder, text, keys="sensor: pix", more=""):
    (folder / "t.csv").write_text(text)
    (folder / "a.yaml").write_text(f"{DIPOLE}planes:\n{more}- {{table: t.csv, {keys}}}\n{SENSORS}")
    return trackreco.load_geometry(folder / "a.yaml")


def mixed(folder):
    return load(folder, MIXED.replace("foil,,", "foil,8,"))


def assert_same_planes(one, other):
    for name in one.planes.dtype.names:
        if name == "material":
            assert one.planes[name].tolist() == other.planes[name].tolist()
        else:
            np.testing.assert_allclose(one.planes[name], other.planes[name], 0, 1e-12, err_msg=name)
    assert one.planes["id"].tolist() == other.planes["id"].tolist()
    assert {name: x.tolist() for name, x in one.planes_by_name.items()} == {
        name: x.tolist() for name, x in other.planes_by_name.items()
    }


def test_rows_give_the_planes_that_entries_do(tmp_path):
    random = np.random.default_rng(1)
    rows, entries = [HEAD.replace("size_u,size_v", "width_low_v,width_high_v,length,sensor")], ""
    for k, turn in enumerate(Rotation.random(12, 2).as_matrix().round(4)):
        centre, u, v = random.normal(0, 99, 3).tolist(), (3 * turn[0]).tolist(), turn[1].tolist()
        a, b = [(5, 5), (4, 7), (0, 3), (3, 0)][k % 4]
        sensor = ["pix", "strip", "wire"][k % 3]
        rows.append(",".join(map(str, [50 - k, *centre, *u, *v, 2 * a, 2 * b, 16, sensor])))
        corners = [list(x) for x in dict.fromkeys([(-a, -8), (a, -8), (b, 8), (-b, 8)])]
        outline = "size: [10, 16]" if a == b else f"corners: {corners}"
        entries += f"- {{id: {50 - k}, sensor: {sensor}, centre: {centre}, u: {u}, v: {v}, {outline}, name: all}}\n"
    assert_same_planes(
        load(tmp_path, "\n".join(rows), "name: all"), geometry("planes:\n" + entries)
    )


def test_a_row_overrides_the_entry_and_that_the_sensor(tmp_path):
    detector = load(tmp_path, MIXED.replace("foil,,", "foil,8,"), "sensor: pix, thickness: 1")
    assert detector.planes["id"].tolist() == [5, 2**53 + 1, 8, 3]
    assert detector.planes["thickness"].tolist() == [1, 0.2, 2, 1]
    assert detector.planes["coordinates"].tolist() == [2, 1, 2, 2]
    assert detector.planes["material"]["inverse_x0"].argmax() == 2
    names = {name: x.tolist() for name, x in detector.planes_by_name.items()}
    assert names.pop("pix") == [0, 2, 3]
    assert names == {"007": [0], "strip": [1], "Max, left": [1], "foil": [2], "sum": [3]}


def test_passive_rows_need_no_id_and_a_table_needs_none_if_its_entry_has_one(tmp_path):
    passive = load(tmp_path, f"{HEAD}\n,0,0,1,{AXES},5,5\n,0,0,2,{AXES},5,5", "name: a")
    assert passive.planes["id"].tolist() == [-1, -1]
    without = "".join(line.partition(",")[2] + "\n" for line in PLAIN.splitlines())
    assert load(tmp_path, without, "sensor: pix, id: 4").planes["id"].tolist() == [*range(4, 10)]
    with pytest.raises(InputError, match=r"line 3: planes\[0\].id: the table has no column 'id'"):
        load(tmp_path, without)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        (f"# lengths in cm\n{HEAD}\n0,0,0,10,{AXES},60,50", ""),
        (f"{HEAD}\n0,0,0,10,{AXES},60,50", "length_unit: cm"),
        (f"{HEAD}\n0,0,0,0.1 m,{AXES},600,50 cm", ""),
        (f"{HEAD}\n,m,m,m,,,,,,,cm,mm\n0,0,0,0.1,{AXES},60,500", ""),
        (
            "Plane;Cx;Cy;Cz;U_x;U_y;U_z;V_x;V_y;V_z;Size U;Size V\n0;0;0;100,0;1;0;0;0;1;0;600;500",
            "",
        ),
    ],
)
def test_units_and_spellings(tmp_path, text, keys):
    expected = load(tmp_path, PLAIN).planes[:1].tobytes()
    assert load(tmp_path, text, f"sensor: pix, {keys}").planes.tobytes() == expected


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size_v", "size_w", "line 1: the table needs .* unknown column 'size_v'"),
        ("size_v", "x", "line 1: the column 'x' is there twice"),
        ("2,0,0,300", "2,0,,300", "line 4: y: it has no value"),
        ("2,0,0,300", "2,0,a,300", "line 4: y: 'a' is not a number"),
        ("2,0,0,300", "2,0,inf,300", "line 4: y: a number must be below"),
        ("2,0,0,300", "1,0,0,300", "line 4: id: 1 is in an earlier row too"),
        ("2,0,0,300", "-2,0,0,300", "line 4: id: must not be negative"),
        ("2,0,0,300", ",0,0,300", "line 4: id: a plane with a sensor needs an id"),
        ("2,0,0,300", "77,0,0,300", "line 4: id: the id 77 belongs to an earlier plane"),
        ("300,1,0,0", "300,0,0,0", "line 4: the axis u cannot have zero length"),
        ("300,1,0,0", "300,1,1,0", "line 4: u and v must be perpendicular, not at 45.00 deg"),
        ("500\n3", "0\n3", "line 4: size_v: must be greater than 0"),
        ("500\n3", "\n3", "line 4: give either size_u size_v, or width_low_v"),
        (",500\n3", "\n3", "line 4: "),
        (",z,", ",z [cm],", "'z' is in cm, and 'x' has no unit"),
        (",z,", ",z [inch],", "column 'z': unknown unit"),
        ("id,", "# converted from cm\nid,", "line 1: .* suggests another unit"),
        (PLAIN, HEAD, "the table has no rows"),
    ],
)
def test_errors_name_the_table_and_its_line(tmp_path, old, new, message):
    earlier = "- {id: 77, sensor: pix, centre: [0, 0, 1], size: 1}\n"
    with pytest.raises(InputError, match=rf"t\.csv[,:] {message}"):
        load(tmp_path, PLAIN.replace(old, new), more=earlier)


def test_wrong_names_and_sizes_are_reported_where_they_are_written(tmp_path, monkeypatch):
    text = MIXED.replace("foil,,", "foil,8,")
    with pytest.raises(InputError, match=r"t.csv, line 3: sensor: unknown sensor 'strap'"):
        load(tmp_path, text.replace("strip", "strap"))
    with pytest.raises(InputError, match=r"t.csv, line 4: material: unknown material 'irn'"):
        load(tmp_path, text.replace("iron", "irn"))
    with pytest.raises(InputError, match=r"a.yaml, line 3: planes\[0\].sensor: unknown"):
        load(tmp_path, text, "sensor: pax")
    with pytest.raises(InputError, match=r"t.csv, line 2: give a sensor"):
        load(tmp_path, PLAIN, "")
    with pytest.warns(InputWarning, match=r"left out the column\(s\) sensr"):
        load(tmp_path, text.replace("sensor", "sensr"))
    monkeypatch.setattr(tables, "MAX_PLANES", 5)
    with pytest.raises(InputError, match="more than the limit"):
        load(tmp_path, PLAIN)


def test_a_table_survives_without_its_file(tmp_path):
    detector = mixed(tmp_path)
    moved = detector.planes.copy()
    moved["centre"][0, 0] += 0.5
    aligned = detector.with_planes_at(moved)
    text = Header(aligned).to_json()
    assert json.loads(text)["format"] == 2
    assert "t.csv" not in text
    (tmp_path / "t.csv").unlink()
    restored = merged_header([("a", parse_header(text, "a"))], None).geometry
    write_geometry(restored, str(tmp_path / "b.yaml"))
    (tmp_path / "c.yaml").write_text(geometry_yaml(restored))
    again = [trackreco.load_geometry(tmp_path / name) for name in ("b.yaml", "c.yaml")]
    for other in restored, pickle.loads(pickle.dumps(aligned)), *again:
        assert other.planes.tobytes() == aligned.planes.tobytes()
        assert other.stored() == aligned.stored()


def test_the_signs_of_comments_may_be_in_names(tmp_path):
    cells = "chip#3 # a note", '"a #4, 5 % b"', "c!", "//d", "e // a note", '"#f"'
    text = "".join(f"{a},{b}\n" for a, b in zip(PLAIN.splitlines(), ["name", *cells]))
    (tmp_path / "b.yaml").write_text(geometry_yaml(detector := load(tmp_path, text)))
    for each in detector, trackreco.load_geometry(tmp_path / "b.yaml"):
        assert [*each.planes_by_name] == ["pix", "chip#3", "a #4, 5 % b", "c!", "//d", "e", "#f"]
    with pytest.raises(InputError, match="line 4: name: a name cannot have a quote"):
        load(tmp_path, text.replace("c!", 'c"'))


def test_a_table_within_the_yaml_counts_the_lines_of_that(tmp_path):
    text = geometry_yaml(load(tmp_path, PLAIN)).replace("300.0", "far")
    (tmp_path / "b.yaml").write_text(text)
    line = text[: text.index("far")].count("\n") + 1
    with pytest.raises(InputError, match=f"b.yaml, line {line}: z: 'far' is not a number"):
        trackreco.load_geometry(tmp_path / "b.yaml")


def test_files_with_different_tables_are_not_mixed(tmp_path):
    texts = PLAIN, "# A note\n" + PLAIN, PLAIN.replace("300", "301")
    parts = [("a", parse_header(Header(load(tmp_path, x)).to_json(), "a")) for x in texts]
    merged_header(parts[:2], None)
    with pytest.raises(InputError, match="different geometries"):
        merged_header(parts, None)


def test_a_header_is_not_trusted(tmp_path):
    detector = mixed(tmp_path)
    good, table = detector.stored(), detector.tables["planes[0]"]
    bomb = base64.b64encode(zlib.compress(bytes(10**7))).decode()
    for change in {"rows": 3}, {"sha256": ""}, {"data": bomb}, {"data": "?"}, {"columns": ["id"]}:
        with pytest.raises(InputError, match="the header is damaged"):
            restore_geometry(good | {"tables": {"planes[0]": table.stored | change}}, "a.root")
    wrong = replace(table, numbers=table.numbers | {"x": np.array([0, np.nan, 0, 0])})
    with pytest.raises(InputError, match=r"planes\[0\] in a.root, row 2: x: it has no value"):
        restore_geometry(good | {"tables": {"planes[0]": wrong.stored}}, "a.root")
    good["yaml"]["planes"][0]["table"] = str(tmp_path / "t.csv")
    with pytest.raises(InputError, match="it lacks the table"):
        restore_geometry(good | {"tables": {}}, "a.root")


@pytest.mark.filterwarnings("ignore:.*left out the column")
@pytest.mark.parametrize(
    ("name", "keys", "count"),
    [
        ("foreign-geometries/mimosa26.planes.csv", "", 7),
        ("foreign-geometries/ntst.planes.csv", "", 340),
        ("hps-sensors/sensors-2019.csv", "id: 0", 40),
    ],
)
def test_tables_of_real_detectors(tmp_path, name, keys, count):
    path = reference_data(name)
    planes = load(tmp_path, path.read_text(), f"sensor: pix, {keys}").planes
    rows = np.genfromtxt(path, delimiter=",", names=True)
    assert len(planes) == count
    assert np.allclose(planes["axes"][:, 1, 0], rows["vx"], atol=1e-5)
    if "wz" in rows.dtype.names:
        assert np.allclose(planes["axes"][:, 2, 2], rows["wz"], atol=1e-5)
        assert (planes["thickness"] == rows["thick_mm"]).all()


@pytest.mark.validation
def test_commands_carry_the_table(tmp_path):
    load(tmp_path, PLAIN)
    refused = run("trackreco simulate -g a.yaml -n 1 -o t.csv", tmp_path, status=2)
    assert "it is an input too" in refused.stderr
    run("trackreco simulate -g a.yaml -n 100 -o sim.root && rm t.csv", tmp_path)
    run("trackreco run sim.root --stages find,fit -o fit.root", tmp_path)
    run("trackreco align fit.root -o b.yaml && trackreco align fit.root > c.yaml", tmp_path)
    run("trackreco info fit.root --yaml > d.yaml", tmp_path)
    b, c, d = (trackreco.load_geometry(tmp_path / f"{name}.yaml") for name in "bcd")
    assert b.stored() == c.stored()
    assert d.planes.tobytes() == load(tmp_path, PLAIN).planes.tobytes()
