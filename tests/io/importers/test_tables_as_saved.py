"""Tables of hits as people save them, and the identity of their events."""

import bz2
import io
import lzma
import zipfile

import awkward as ak
import numpy as np
import pytest
import uproot

import trackreco
from trackreco import InputError, InputWarning
from trackreco.core import compression
from trackreco.io.importers.importer import import_file
from trackreco.io.importers.settings import ImportSettings

from helpers import run, telescope

pytestmark = pytest.mark.filterwarnings("error::trackreco.InputWarning")

HEAD, ROWS = "event,plane,u,v\n", "3,0,0.25,0.001\n5,1,1.5,-2\n"
IN_UM = "3,0,250,1\n5,1,1500,-2000\n"
EXPECTED = [
    {"event": 3, "hit_plane": [0], "hit_u": [0.25], "hit_v": [0.001]},
    {"event": 5, "hit_plane": [1], "hit_u": [1.5], "hit_v": [-2]},
]
TELESCOPE = telescope(6)


def imported(data, **settings):
    stream = io.BytesIO(data.encode() if isinstance(data, str) else data)
    chunks = import_file(stream, "hits.csv", TELESCOPE, ImportSettings(**settings))
    return ak.concatenate(list(chunks)).to_list()


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in members.items():
            archive.writestr(zipfile.ZipInfo(name), text)
    return stream.getvalue()


def spaced(text):
    return text.replace(",", " ")


@pytest.mark.parametrize(
    "data",
    [
        "event plane u [um] v [um]\n" + spaced(IN_UM),
        HEAD + ",,um,µm\n" + IN_UM,
        HEAD + "#,-,[um],[micron]\n" + IN_UM,
        spaced(HEAD + "um,um\n" + IN_UM),
        "event,plane,u_um,v/um\n" + IN_UM,
        "# u and v in um\n" + HEAD + IN_UM,
        "Lengths are in microns,,,\n" + HEAD + IN_UM,
        HEAD + "3,0,250 um,1um\n5,1,1.5,-0.2 cm\n",
        "event/I:plane/s:u/D:v/F\n" + spaced(ROWS),
        HEAD + '3,0,"0,25","0,001"\n5,1,"1,5",-2\n',
        HEAD + ROWS.replace("\n", "  # noisy, moved by hand\n"),
        HEAD + "3,0,2.5D-01,1d-3\n5.0,1e0,1.5D+00,−2\n",
        "One row for each event, plane, u and v\n# event,v,u,plane\n" + HEAD + ROWS,
        HEAD + "# event,v,u,plane\n" + ROWS,
        "# all lengths in um\n" + HEAD + IN_UM,
        "# u, v in mm\n# PS data\n# CM coordinates\n# charge in arbitrary units\n" + HEAD + ROWS,
        "# /home/m/data/run12.raw\n# Hits in pixel planes\n# readout unit: TLU\n" + HEAD + ROWS,
        "event plane u v\n3 0 250 um 1 um\n5 1 1.5 mm -2 mm\n",
        f"Run 1\n{HEAD}{ROWS.splitlines()[0]}\nRun 2\n{HEAD}{ROWS.splitlines()[1]}\n",
        "Run 12 second day\n#" + spaced(HEAD + ROWS),
        f"Title\n{HEAD}{ROWS.splitlines()[0]}\n\ufeffTitle\n{HEAD}{ROWS.splitlines()[1]}\n",
        "| event | plane | u | v |\n|---|---|---|---|\n| 3 | 0 | 0.25 | 0.001 |\n|5|1|1.5|-2|\n",
        bz2.compress((HEAD + ROWS).encode()),
        lzma.compress((HEAD + ROWS).encode("utf-16")),
        zipped(**{"run/hits.csv": HEAD + ROWS, "__MACOSX/run/._hits.csv": "\0"}),
    ],
)
def test_a_table_is_understood(data):
    assert imported(data) == EXPECTED


@pytest.mark.parametrize("footer", ["Total: 2 hits", "(2 rows)", "END\n\x1a", "Mean,0.5,0.875,-1"])
def test_a_footer_is_left_out_and_reported(footer):
    with pytest.warns(InputWarning, match="hits.csv, line 4: .* is taken to start a footer"):
        assert imported(f"{HEAD}{ROWS}{footer}\n") == EXPECTED


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (HEAD + ROWS + "7,1\n", "line 4: 2 cells, where the header has 4"),
        (HEAD + "7,1\n" + ROWS, "line 2: 2 cells, where the header has 4"),
        (spaced(HEAD + "3,0,1,1,hot,pixel,near,the,edge\n" + ROWS), "line 2: 9 cells, where"),
        (spaced(HEAD + ROWS + "7,1,2,3,check,this,one,again\n"), "line 4: 8 cells, where"),
        (HEAD + ROWS + "#NV,1,2,3\n", "line 4: event: '#NV' is not a number"),
        (spaced(HEAD + "[in],[in]\n" + ROWS), "line 2: 'in' is no known unit for 'u'"),
        ("# u, v in strips\n" + HEAD + ROWS, "line 1: .* another unit of length"),
        ("# Längen in Mikrometer\n" + HEAD + ROWS, "line 1: .* another unit of length"),
        ("event plane u v [um]\n" + spaced(IN_UM), "'v' is in um, but 'u' has no unit"),
        ("# u in um\nevent,plane,u[mm],v\n" + ROWS, "line 1: .* contradicts the other units"),
        (HEAD + ",,um,um\n" + IN_UM + HEAD + ROWS, "line 2: a file that was joined .* lacks"),
        (HEAD + ROWS + "x7,1,2,3\n", "line 4: event: 'x7' is not a number"),
        (HEAD + ROWS + "#REF!,1,2,3\n", "line 4: event: '#REF!' is not a number"),
        (HEAD + ROWS + "second day\n" + ROWS, "line 4: 'second day' is no row, and rows follow"),
        (HEAD + ROWS + "event,plane,v,u\n" + ROWS, "line 4: this is a header, and differs"),
        (ROWS + HEAD + ROWS, "line 1: this row stands above the header"),
        (HEAD + ",,px,px\n" + ROWS, "line 2: 'px' is no known unit for 'u'"),
        ("Beam test, all in um\n" + HEAD + IN_UM, "line 1: .* another unit of length.*--unit"),
        ("# u and v in pixels\n" + HEAD + IN_UM, "line 1: .* another unit of length"),
        (HEAD + IN_UM + "# Lengths in um\n", "line 4: .* another unit of length"),
        (HEAD + '3,0,"1,250",1\n', "line 2: u: '1,250' is ambiguous: its comma may part thousands"),
        (HEAD + "3,0,1_000,1\n", "line 2: u: '1_000' is not a number"),
        (HEAD + "3,0,1 ns,1\n", "line 2: u: '1 ns' is not a number: unknown unit of length"),
        (HEAD + ROWS + "3,0,NA,1\n", "line 4: u = nan is not a finite number"),
        (HEAD + "1.23457e+08,0,1,1\n", "line 2: event: .* has lost its last digits"),
        (HEAD + "1.7e18,0,1,1\n", "line 2: event: .* has lost its last digits"),
        (HEAD + f"{1.7e18 + 256:.18e},0,1,1\n", "line 2: event: .* has been a floating-point"),
        (HEAD + f"{2**63},0,1,1\n", "line 2: event: .* is not a 64-bit whole number"),
        ("run," + HEAD + "a,3,0,1,1\nb,3,0,1,1\n", "line 2: run: 'a' is not a number"),
        ("var_u," + HEAD + "-1,3,0,1,1\n", "line 2: var_u = -1.0 must be greater than 0"),
        ("var_u [um]," + HEAD + "1,3,0,1,1\n", "column 'var_u': its unit must be one such as mm"),
        (zipped(a=HEAD, b=HEAD), "must hold one file, and this has 2"),
        (zipped(**{"[Content_Types].xml": ""}), "it is a spreadsheet"),
        (lzma.compress((HEAD + ROWS).encode())[:-9], "the compressed file is damaged"),
    ],
)
def test_what_is_not_understood_is_refused(data, cause):
    with pytest.raises(InputError, match=f"hits.csv.*{cause}"):
        imported(data)


@pytest.mark.parametrize("title", ["# pitch 80 um", "Spacing 10 cm", "# plane spacing 1 cm"])
@pytest.mark.parametrize("width", [3, 4])
def test_a_title_as_wide_as_the_table_is_no_row_of_units(title, width):
    rows = "".join(",".join(line.split(",")[:width]) + "\n" for line in (HEAD + ROWS).split())
    stream, detector = io.BytesIO(f"{title}\n{rows}".encode()), telescope(2, sensor="strip")
    (events,) = import_file(stream, "a", detector, ImportSettings(unit={"length": "mm"}))
    assert events.hit_u.to_list() == [[0.25], [1.5]]


@pytest.mark.parametrize("label", ["min bias", "Total", "!", "%", "//eos/a", '"#12"'])
def test_a_row_is_kept_whatever_its_first_cell_says(label):
    with pytest.warns(InputWarning, match="left out the column"):
        assert (
            imported("label," + HEAD + "".join(f"{label},{row}\n" for row in ROWS.split()))
            == EXPECTED
        )


def test_a_small_file_cannot_unpack_to_any_size(monkeypatch):
    monkeypatch.setattr(compression, "ALWAYS_ALLOWED_BYTES", 0)
    with pytest.raises(InputError, match="unpacks to over a thousand times its size"):
        imported(bz2.compress((HEAD + ROWS + (" " * 999 + "\n") * 10_000).encode()))


def test_the_users_unit_settles_a_doubt_but_not_a_contradiction():
    assert imported("Beam test, all in um\n" + HEAD + IN_UM, unit={"length": "um"}) == EXPECTED
    with pytest.raises(InputError, match="'u_cm' seems to be in cm, and --unit says mm"):
        imported("event,plane,u_cm,v_cm\n" + ROWS, unit={"length": "mm"})
    with pytest.raises(InputError, match="it says um, and --unit says cm"):
        imported("# lengths in um\n" + HEAD + IN_UM, unit={"length": "cm"})


@pytest.mark.parametrize(
    ("data", "settings", "remark"),
    [
        (
            "300 um sensors\n" + HEAD + ROWS,
            {},
            "another unit of length than mm; it is read in the latter",
        ),
        ("event,plane,u [cm],v\n" + ROWS, {}, "'u' is in cm, but 'v' has no unit"),
        ("note," + HEAD + "fine,3,0,1,1\n", {}, r"left out the column\(s\) note"),
        ("event,plane,x,v,x_err\n3,0,1,1,1\n", {"column": {"u": "x"}}, "--column sigma_u=x_err"),
    ],
)
def test_what_is_not_used_is_reported(data, settings, remark):
    with pytest.warns(InputWarning, match=remark):
        imported(data, **settings)


def test_optional_columns_may_lack_values_and_errors_may_be_variances():
    text = "event,plane,u [um],v [mm],var_u,cov_v_v [cm^2],t_ps,mc,amp [keV]\n"
    text += f"0,0,1,1,400,0.0004,500,{2**60 + 1},80\n0,1,1,1,NA,,n/a,NULL,#N/A\n"
    (event,) = imported(text)
    assert (event["hit_sigma_u"], event["hit_sigma_v"]) == ([0.02, 0.01], [0.2, 0.01])
    assert event["hit_mc"] == [2**60 + 1, -1]
    np.testing.assert_array_equal(
        [event["hit_t"], event["hit_amp"]], [[0.5, np.nan], [8e-5, np.nan]]
    )


def test_large_event_numbers_keep_every_digit():
    numbers = [1700000000000000001, 1700000000000000002, 100000]
    rows = "1700000000000000001.0,0,1,1\n1.700000000000000002e18,0,1,1\n1e+05,0,1,1\n"
    assert [event["event"] for event in imported(HEAD + rows)] == sorted(numbers)


@pytest.mark.parametrize("jagged", [False, True])
@pytest.mark.parametrize(
    ("numbers", "cause"),
    [
        (np.float32([1, 2**24]), "may have lost digits as a float32"),
        (np.uint64([1, 2**63]), "64-bit"),
    ],
)
def test_a_tree_whose_event_numbers_do_not_fit_is_refused(tmp_path, jagged, numbers, cause):
    hits = {name: ak.Array([[0], [0]] if jagged else [0, 0]) for name in ("plane", "u", "v")}
    with uproot.recreate(tmp_path / "a.root") as file:
        file["hits"] = {"event": numbers, **hits}
    with pytest.raises(InputError, match=f"entry 1: event = .*{cause}"):
        imported((tmp_path / "a.root").read_bytes())


RUNS = [(run, event, plane) for run in (8, 7) for event in (0, 1) for plane in range(4)]


def test_a_run_column_keeps_runs_apart_through_the_commands(tmp_path):
    rows = "".join(f"{r},{e},{p},{r}.{e},0\n" for r, e, p in RUNS)
    (tmp_path / "a.csv").write_text("Run Number," + HEAD + rows)
    run("trackreco import a.csv -g telescope | trackreco merge -o a.root", tmp_path)
    events = trackreco.read(tmp_path / "a.root")
    assert (events.run.to_list(), events.event.to_list()) == ([7, 7, 8, 8], [0, 1, 0, 1])
    assert events.hit_u.to_list() == [[u] * 4 for u in (7.0, 7.1, 8.0, 8.1)]
    said = run("trackreco display a.root --run 9 --event 1 -o a.png", tmp_path, 2).stderr
    assert "no event of the number 1 in run 9" in said


def test_joined_runs_are_reported_and_other_orders_are_not():
    with pytest.warns(InputWarning, match="line 10: event 0 comes again.*2 such event"):
        imported(HEAD + "".join(f"{e},{p},{r},0\n" for r, e, p in RUNS))
    by_plane = [f"{e},{p},{k},0\n" for p in range(4) for e in range(20) for k in range(2)]
    for rows in by_plane, np.random.default_rng(1).permutation(by_plane):
        assert len(imported(HEAD + "".join(rows))) == 20


def test_a_later_input_is_not_rounded_to_the_type_of_the_first(tmp_path):
    for name, tot in ("a", "4"), ("b", "4.5"):
        (tmp_path / f"{name}.csv").write_text(f"tot,{HEAD}{tot},0,0,1,1\n")
    said = run("trackreco import a.csv b.csv -g telescope -o a.root", tmp_path, 2).stderr
    assert "'hit_tot' is int64 in the first input, and float64 in a later one" in said
