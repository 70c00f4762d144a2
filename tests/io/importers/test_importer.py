import gzip
import io

import awkward as ak
import numpy as np
import pytest
import uproot
from hypothesis import given
from hypothesis import strategies as st

import trackreco
from trackreco import InputError
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import global_positions, read_hits
from trackreco.io.importers.importer import import_file
from trackreco.io.importers.settings import ImportSettings

from helpers import geometry, planes, run, telescope

CSV = "event,plane,u,v\n5,1,1.5,-2\n3,0,0.25,1e-3\n5,0,-4,8\n"
EXPECTED = [
    {"event": 3, "hit_plane": [0], "hit_u": [0.25], "hit_v": [0.001]},
    {"event": 5, "hit_plane": [1, 0], "hit_u": [1.5, -4], "hit_v": [-2, 8]},
]
TELESCOPE = telescope(6)


def imported(data, detector=TELESCOPE, **settings):
    stream = io.BytesIO(data.encode() if isinstance(data, str) else data)
    return ak.concatenate(
        list(import_file(stream, "hits.csv", detector, ImportSettings(**settings)))
    ).to_list()


@pytest.mark.parametrize(
    "data",
    [
        CSV,
        CSV.encode("utf-8-sig"),
        CSV.replace("\n", "\r\n").encode("utf-16"),
        gzip.compress(CSV.encode(), mtime=0),
        CSV.replace(",", "\t").upper(),
        CSV.replace(",", "   "),
        CSV.replace(",", ";").replace(".", ","),
        CSV.replace(",", " , ").replace("\n", "\n\n"),
        "Run 12, second day\n# a note\n" + CSV + ",,,\n",
        "# " + CSV.replace("plane,u,v", '"hit_plane","hit_u","hit_v"'),
        "event,plane,u [µm],v (cm)\n5,1,1500,-0.2\n3,0,250,1e-4\n5,0,-4000,0.8\n",
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(data):
    assert imported(data) == EXPECTED


@given(
    st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.floats(-1e6, 1e6)), max_size=20),
    st.sampled_from(",;\t "),
)
def test_numbers_survive_exactly(rows, delimiter):
    lines = [
        delimiter.join(map(str, row))
        for row in [("event", "plane", "u", "v"), *((e, 0, u, 0) for e, u in rows)]
    ]
    found = [(event["event"], u) for event in imported("\n".join(lines)) for u in event["hit_u"]]
    assert found == sorted(rows, key=lambda row: row[0])


def test_columns_are_mapped_scaled_and_kept():
    text = "Evt,Layer,x,y,u,tot,note\n1,2,100,3,7,9,fine\n"
    column = {"event": "evt", "plane": "Layer", "u": "x", "v": "y"}
    assert imported(text, column=column, unit={"length": "cm", "u": "um"}) == [
        {
            "event": 1,
            "hit_plane": [2],
            "hit_u": [0.1],
            "hit_v": [30],
            "hit_input_u": [7],
            "hit_tot": [9],
        }
    ]


def test_an_error_has_the_unit_of_its_coordinate_and_a_heading_beats_a_general_unit():
    (event,) = imported(
        "event,plane,u [um],v/cm,sigma_u,drift\n0,0,5,5,2,1\n", unit={"length": "m"}
    )
    assert [event[f"hit_{name}"][0] for name in ("u", "v", "sigma_u", "drift")] == [
        0.005,
        50,
        0.002,
        1000,
    ]


def test_strips_need_no_v_and_ids_may_have_64_bits():
    detector = geometry(f"planes:\n{planes(2, 'strip', first=2**60 + 1)}")
    assert imported(f"event,plane,u\n0,{2**60 + 2},1\n", detector)[0]["hit_plane"] == [2**60 + 2]


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (CSV.replace("0.25", "0.2x"), r", line 3: u: '0.2x' is not a number"),
        (CSV.replace("0.25", ""), r", line 3: u = nan is not a finite"),
        (CSV.replace("3,0,", "3,6,"), r", line 3: .*plane '6'; choose from 0, 1, 2, 3, 4, 5"),
        (CSV.replace("0.25", "0,25"), r", line 3: 5 cells, where the header has 4"),
        (CSV.replace(",", ";").replace("0.25", "0,25"), r", line 3: .*ambiguous"),
        (CSV.replace(",u,", ",x,"), r", line 1: unknown column 'u'.*--column u=NAME"),
        (CSV.replace(",u,", ",u [inch],"), r": column 'u': unknown unit"),
        (CSV.replace("plane", "layer"), r", line 1: unknown column 'plane'.*layer"),
        ("0,1,2.5,1e-3\n", r": there is no header line"),
    ],
)
def test_a_fault_is_named_with_its_line(data, cause):
    with pytest.raises(InputError, match=f"hits.csv{cause}"):
        imported(data)


@pytest.mark.parametrize("jagged", [False, True])
def test_flat_and_jagged_trees(tmp_path, jagged):
    branches = {
        "id": np.array([5, 3, 5]),
        "det": np.array([1, 0, 0]),
        "x": np.array([0.15, 0.025, -0.4]),
        "y": np.array([-0.2, 1e-4, 0.8]),
    }
    if jagged:
        branches = {
            name: ak.unflatten(values[[1, 0, 2]], [1, 2]) for name, values in branches.items()
        } | {"id": np.array([3, 5])}
    with uproot.recreate(tmp_path / "in.root") as file:
        file.mktree(
            "clusters", {name: ak.Array(b).type.content for name, b in branches.items()}
        ).extend(branches)
    columns = "--column event=id --column plane=det --column u=x --column v=y"
    run(f"cat in.root | trackreco import -g telescope {columns} --unit cm -o out.root", tmp_path)
    assert trackreco.read(tmp_path / "out.root").to_list() == EXPECTED


@pytest.mark.parametrize("with_plane", [True, False])
def test_points_in_space_go_onto_their_sensors(tmp_path, with_plane):
    detector = trackreco.load_geometry("hps" if with_plane else "cbm")
    rows = Collection(trackreco.simulate(detector, 20, ideal=True), "hit")
    hits = read_hits(rows, detector)
    table = np.c_[rows.event, global_positions(hits, detector.planes) / 10, rows.integers("plane")][
        :, : 4 + with_plane
    ]

    def imported(unit):
        text = (
            "event x y z"
            + " plane" * with_plane
            + "".join(f"\n{' '.join(map(repr, row))}" for row in table.tolist())
        )
        settings = ImportSettings(in_space=True, unit={"length": unit})
        return Collection(
            next(import_file(io.BytesIO(text.encode()), "a.csv", detector, settings)), "hit"
        )

    found = imported("cm")
    np.testing.assert_array_equal(found.integers("plane"), rows.integers("plane"))
    np.testing.assert_allclose(found.numbers("u"), hits.u, atol=1e-9)
    with pytest.raises(InputError, match=r"a\.csv, line 2: it is .*check the unit"):
        imported("mm")
