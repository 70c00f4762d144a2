"""Fits the tracks of outside data that need wires, cylinders and tables. The tests use it too."""

import gzip
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import awkward as ak
import numpy as np
from loading import write_table

import trackreco
from trackreco.event_model.events import MOMENTUM, POSITION, Collection

from outside import imported

# The field and the gas are those that the data's README gives.
DRIFT_CHAMBER = """
field: {kind: uniform, b: [0, 0, -0.98]}
medium: gas
materials: {gas: {z: 6, a: 12, density: 1 mg/cm3, radiation_length: 300 m}}
target: {centre: [2, -1.9, 0], sigma: [0.5, 0.1, 10]}
sensors: {cell: {kind: wire, radius: 12, resolution: 130 um}}
wires: [{table: TABLE, sensor: cell}]
"""


class ChamberFigures(NamedTuple):
    tracks: int
    fitted: int
    chi2_over_ndf: float  # The median.
    curvature_ratio: float  # The median of ours over the experiment's.
    right_sides: float  # Of the hits beyond 3 σ from their wire.


def _table(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


def chamber_figures(folder: Path, work: Path) -> ChamberFigures:
    """Fits the tracks of BESIII from their hits in the file's order, which is not the track's."""
    (work / "chamber.yaml").write_text(DRIFT_CHAMBER.replace("TABLE", str(folder / "wires.csv.gz")))
    hits, theirs = _table(folder / "hits.csv"), _table(folder / "tracks.csv")
    counts = np.unique(hits["event"], return_counts=True)[1]
    columns = {
        "hit_plane": hits["wire"].astype(int),
        "hit_drift": hits["drift"],
        "hit_sigma_u": hits["sigma"],
        "trackhit_track": hits["track"].astype(int),
        "trackhit_hit": np.concatenate([np.arange(count) for count in counts]),
    }
    events = ak.Array({name: ak.unflatten(x, counts) for name, x in columns.items()})
    events["event"] = np.unique(hits["event"]).astype(int)
    fitted = trackreco.fit(events, geometry=str(work / "chamber.yaml"))
    tracks, links = Collection(fitted, "track"), Collection(fitted, "trackhit")
    curvature = tracks.numbers("q") / np.hypot(tracks.numbers("px"), tracks.numbers("py"))
    own = hits[links.links("hit", Collection(fitted, "hit"))]
    # The wires run along +z, so u points to a track's left. Their `side` is +1 for a wire there.
    weight = np.where(own["side"] > 0, *links.matrix(("weight_left", "weight_right")).T)
    return ChamberFigures(
        len(tracks),
        int((tracks.integers("status") == 0).sum()),
        np.median(tracks.numbers("chi2") / tracks.numbers("ndf")),
        np.median(curvature / theirs["kappa"]),
        (weight[own["drift"] > 3 * own["sigma"]] > 0.5).mean(),
    )


def barrel_with_cylinders(folder: Path, work: Path) -> Path:
    """Writes the barrel of ACTS with its modules in a table, and cylinders for its prisms."""
    (work / "long.yaml").write_bytes(
        gzip.decompress((folder / "acts-generic.yaml.gz").read_bytes())
    )
    data = dict(trackreco.load_geometry(work / "long.yaml").document.data)
    data["cylinders"] = [
        {key: prism[key] for key in ("material", "thickness")}
        | {"radius": prism["centre"][0], "length": prism["size"][1]}
        for prism in data["planes"]
        if "repeat" in prism
    ]
    data["planes"] = [entry for entry in data["planes"] if "repeat" not in entry]
    write_table(str(work / "barrel.yaml"), data, 1)
    return work / "barrel.yaml"


def barrel_comparison(folder: Path, work: Path) -> tuple[int, int, np.ndarray]:
    """Returns the counts of true tracks and good fits, and how far those are from ACTS's.

    That is the core width of the difference over ACTS's error, for d0, z0, φ, θ and q/p.
    """
    events = imported(folder / "acts-200-hits.csv.gz", str(barrel_with_cylinders(folder, work)))
    fitted = trackreco.fit(trackreco.find(events, method="truth"), at="target")
    tracks, states = Collection(fitted, "track"), Collection(fitted, "state")
    links, hits = Collection(fitted, "trackhit"), Collection(fitted, "hit")
    particle = np.zeros(len(tracks), int)
    particle[links.links("track", tracks)] = hits.integers("mc")[links.links("hit", hits)]
    theirs = _table(folder / "acts-200-acts-fit.csv.gz")
    row_of = {(int(x["event"]), int(x["mc"])): k for k, x in enumerate(theirs)}
    rows = np.array([row_of.get(key, -1) for key in zip(tracks.event, particle)])
    (x, y, z), (px, py, pz) = states.matrix(POSITION).T, states.matrix(MOMENTUM).T
    pt = np.hypot(px, py)
    path = -(x * px + y * py) / pt  # The states are within micrometres of the perigee.
    ours = {
        "d0": (y * px - x * py) / pt,
        "z0": z + path * pz / pt,
        "phi": np.arctan2(py, px),
        "theta": np.arctan2(pt, pz),
        "qop": states.numbers("qop"),
    }
    apart = [(ours[name] - theirs[name][rows]) / theirs[f"sigma_{name}"][rows] for name in ours]
    low, high = np.quantile(np.array(apart)[:, rows >= 0], [0.1587, 0.8413], axis=1)
    return len(tracks), int((states.integers("status") == 0).sum()), (high - low) / 2


def main() -> None:
    if "TRACKRECO_REFERENCE_DATA" not in os.environ:
        print("This part needs TRACKRECO_REFERENCE_DATA.")
        return
    data = Path(os.environ["TRACKRECO_REFERENCE_DATA"]).absolute()
    with tempfile.TemporaryDirectory() as work:
        chamber = chamber_figures(data / "bes3", Path(work))
        tracks, fitted, widths = barrel_comparison(data / "acts-barrel", Path(work))
    print(f"BESIII: {chamber.fitted} of {chamber.tracks} tracks fit.")
    print(f"The median χ²/ndf is {chamber.chi2_over_ndf:.2f}.")
    print(f"The median curvature is {chamber.curvature_ratio:.3f} times the experiment's.")
    print(f"Of the hits beyond 3 σ from their wire, {chamber.right_sides:.1%} get its side.")
    print(f"The barrel of ACTS: {fitted} of {tracks} tracks fit.")
    print(f"d0, z0, φ, θ and q/p differ from those of ACTS by {widths.round(3)} σ in the core.")


if __name__ == "__main__":
    main()
