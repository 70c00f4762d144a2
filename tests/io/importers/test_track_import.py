import numpy as np
import pytest
import uproot

import trackreco
from trackreco import InputError
from trackreco.event_model.events import MOMENTUM, POSITION, Collection, covariance_columns
from trackreco.propagation.curvilinear import curvilinear_frames

from helpers import column, geometry, planes, run
from outside import imported

FIELD = (
    "field: {kind: uniform, b: [0, 1, 0]}\ntarget: {centre: [1, 2, 3], sigma: [0.2, 0.2, 0.2]}\n"
)
PERIGEE, CARTESIAN = ("d0", "z0", "phi", "theta", "qop"), (*POSITION, *MOMENTUM)
STATED = {"position": "30 um", "angle": "1 mrad", "momentum": "1 %"}


@pytest.fixture(scope="module")
def fitted():
    events = trackreco.simulate(
        geometry(f"{FIELD}planes:\n{planes(7, z=400)}"), 30, preset="collision", ideal=True
    )
    return trackreco.fit(trackreco.find(events, method="truth"), helix="perigee")


@pytest.fixture
def read(tmp_path):
    (tmp_path / "field.yaml").write_text(FIELD)

    def read(columns, **settings):
        table = np.column_stack(list(columns.values()))
        np.savetxt(
            tmp_path / "tracks.csv", table, delimiter=",", header=",".join(columns), comments=""
        )
        return imported(tmp_path / "tracks.csv", tmp_path / "field.yaml", **settings)

    return read


def perigee_columns(events):
    names = *PERIGEE, *covariance_columns(PERIGEE)
    return {"event": Collection(events, "track").event} | {
        n: column(events, f"track_perigee_{n}") for n in names
    }


def assert_same_physics(ours, theirs):
    ours, theirs = (
        trackreco.decay(trackreco.vertex(e), decay="K0S -> pi+ pi-") for e in (ours, theirs)
    )
    for name in "xyz":
        gap = (column(ours, f"vertex_{name}") - column(theirs, f"vertex_{name}")) / np.sqrt(
            column(ours, f"vertex_cov_{name}_{name}")
        )
        assert np.abs(gap).max() < 0.05
    early = column(ours, "decay_z") < 400  # the imported tracks know of no material
    assert early.sum() > 15
    for name, tolerance in ("decay_mass", 4e-5), ("decay_length_err", 0.01):
        np.testing.assert_allclose(
            column(theirs, name)[early], column(ours, name)[early], tolerance
        )


def test_perigee_tracks_give_the_vertices_and_decays_of_the_original(fitted, read):
    assert_same_physics(fitted, read(perigee_columns(fitted), tracks="perigee"))


def test_other_spellings_units_and_references(fitted, read):
    columns, theirs = perigee_columns(fitted), {}
    for name, values in columns.items():
        parts = name.split("_")
        factor = np.prod([{"d0": 0.1, "z0": 0.1, "qop": 1e-3}.get(part, 1) for part in parts])
        spelt = "".join(part.title() for part in parts[:1] + parts[:0:-1]).replace("Qop", "QovP")
        theirs[spelt] = values * factor
    unit = {"length": "cm", "qop": "1/MeV"}
    ours, moved = (
        read(columns, tracks="perigee"),
        read(theirs, tracks="perigee", unit=unit, reference="1,2,13"),
    )
    np.testing.assert_allclose(column(moved, "track_z"), column(ours, "track_z") + 10)
    np.testing.assert_allclose(column(moved, "track_cov_qop_du"), column(ours, "track_cov_qop_du"))


def test_cartesian_tracks_with_a_covariance_of_rank_five(fitted, read):
    tracks = Collection(fitted, "track")
    du, dv, qop = tracks.matrix(("du", "dv", "qop")).T
    direction, p = curvilinear_frames(tracks.matrix(MOMENTUM))[:, 2], 1 / np.abs(qop)
    jacobian = np.zeros((len(tracks), 6, 5))
    jacobian[:, :2, :2] = np.eye(2)
    jacobian[:, 3:, 2:4] = (np.eye(3) - direction[:, :, None] * direction[:, None])[:, :, :2] * (
        p / np.sqrt(1 + du**2 + dv**2)
    )[:, None, None]
    jacobian[:, 3:, 4] = -tracks.matrix(MOMENTUM) / qop[:, None]
    covariance = (
        jacobian @ tracks.covariances(("u", "v", "du", "dv", "qop")) @ jacobian.swapaxes(1, 2)
    )
    columns = {"event": tracks.event, "charge": tracks.numbers("q")} | dict(
        zip(CARTESIAN, tracks.matrix(CARTESIAN).T)
    )
    columns |= zip(covariance_columns(CARTESIAN), covariance[:, *np.tril_indices(6)].T)
    assert_same_physics(fitted, read(columns, tracks="cartesian"))


ONE = {"x": [0], "y": [0], "z": [0], "px": [1.2], "py": [0], "pz": [1.6], "q": [-1]}


def test_stated_errors_and_other_columns(read):
    errors = STATED | {"scattering": "4 mrad", "distance": 30, "barrel": True}
    track = read(ONE | {"t": [5], "nlayers": [9]}, tracks="cartesian", errors=errors, particle="K")[
        0
    ]
    angle = 1e-3**2 + (4e-3 / 2) ** 2 / 0.6
    assert track.track_cov_u_u[0] == pytest.approx(0.03**2 + angle * 50**2)
    assert track.track_cov_dv_v[0] == pytest.approx(-angle * 50)
    assert track.track_cov_qop_qop[0] == pytest.approx(0.005**2)
    assert [track[f"track_{n}"][0] for n in ("plane", "qop", "pdg", "input_t", "nlayers")] == [
        -1,
        -0.5,
        -321,
        5,
        9,
    ]


SIGMAS = {f"sigma_{name}": [0.01] for name in CARTESIAN}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sigma_px": None}, "line 2: there is no column cov_px_px.*--error"),
        ({"cov_y_x": [0]}, "there is no column cov_z_x"),
        ({"q": [2]}, "line 2: q = 2.* is not the charge"),
        ({"pdg": [22]}, "neutral"),
        ({"pdg": [99999]}, "line 2: no particle has"),
        ({"px": [0], "pz": [0]}, "and so are py and pz"),
        ({"z": [np.nan]}, "z = nan is not a finite"),
        ({"sigma_x": [0], "sigma_y": [0]}, "not positive definite"),
        ({"evt": [3]}, "--column event="),
        ({"chi2": [3]}, "chi2 and ndf go together"),
    ],
)
def test_bad_tracks_are_refused(read, changes, cause):
    columns = {name: values for name, values in (ONE | SIGMAS | changes).items() if values}
    with pytest.raises(InputError, match=cause):
        read(columns, tracks="cartesian")


def test_from_a_jagged_tree_through_the_commands(fitted, tmp_path):
    (tmp_path / "field.yaml").write_text(FIELD)
    with uproot.recreate(tmp_path / "theirs.root") as file:
        file["tracks"] = {name: fitted[f"track_{name}"] for name in (*CARTESIAN, "q")}
    errors = "--error position=30um --error angle=1mrad --error momentum=1%"
    line = (
        f"trackreco import theirs.root -g field.yaml --tracks cartesian {errors} | trackreco vertex"
    )
    done = run(f"{line} | trackreco decay -d 'K0S -> pi+ pi-' | trackreco evaluate", tmp_path)
    assert "peak at 49" in done.stdout
    assert (
        "only for imported tracks"
        in run("trackreco simulate -g field.yaml -o x.root", tmp_path, 2).stderr
    )
