"""Measures how well injected misalignments come back, and aligns a real telescope."""

import os
from pathlib import Path

import awkward as ak
import numpy as np

import trackreco
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import global_positions, read_hits
from trackreco.event_model.track_table import read_track_hits
from trackreco.geometry.alignment_constants import (
    CORRECTION_PARAMETERS,
    RIGID_BODY_PARAMETERS,
    corrections_between,
)
from trackreco.geometry.detector import Geometry
from trackreco.simulation.misalignment import Misalignment, misalign_geometry

from figures import core
from outside import imported

SEED = 20261401  # used for nothing else, so that nothing is tuned to it
HPS_FIXED = [f"{layer}{sensor:02}" for layer in (1, 4, 7) for sensor in (0, 2, 10, 12)]
COSMICS = {"shift": 1, "rotation": "2 mrad", "t": "0.5 ns", "speed": 5, "fix": "0,3"}
STUDIES = [  # a detector, its preset, its faults, what moves, events, and runs
    (
        "telescope",
        "gun",
        {"shift": [1] * 3, "rotation": ["5 mrad"] * 3, "fix": "0,3,7"},
        RIGID_BODY_PARAMETERS,
        4000,
        12,
    ),
    (
        "hps",
        "gun",
        {"shift": [1, 0, 0], "rotation": "2 mrad", "fix": HPS_FIXED},
        ("u", "rw"),
        4000,
        8,
    ),
    ("trasgo", "cosmics", COSMICS, ("u", "v", "rw", "t", "speed"), 4000, 50),
    (
        "trasgo",
        "cosmics",
        COSMICS | {"shift": [1, 0, 0], "length": 20},
        ("u", "rw", "t", "speed", "length"),
        4000,
        50,
    ),
]


def pulls(
    geometry: Geometry, how: dict, move: tuple[str, ...], tracks: int, **more: object
) -> dict[str, list]:
    """For each of the moves, those of all the planes."""
    events = trackreco.simulate(geometry, tracks, seed=how["seed"], misalign=how, **more)
    events = trackreco.fit(
        trackreco.find(events, method="auto" if more.get("preset") == "cosmics" else "truth")
    )
    found = trackreco.align(events, move=move, fix=how["fix"])[1]["corrections"]
    true = corrections_between(
        geometry.planes, misalign_geometry(geometry, Misalignment(**how)).planes
    )
    true = {
        str(plane): dict(zip(CORRECTION_PARAMETERS, row))
        for plane, row in zip(geometry.planes["id"], true)
    }
    return {
        k: [(one[k]["value"] - true[p][k]) / one[k]["error"] for p, one in found.items()]
        for k in move
    }


def midpoint_widths(events: ak.Array) -> np.ndarray:
    """Of each inner plane's hit from the midpoint of its neighbours, along x and y."""
    geometry, tracks = events.attrs["trackreco"].geometry, read_track_hits(events)
    points = global_positions(read_hits(Collection(events, "hit"), geometry), geometry.planes)
    whole = tracks.offsets[:-1][np.diff(tracks.offsets) == len(geometry.planes)]
    points = points[tracks.hit_rows[whole[:, None] + np.arange(len(geometry.planes))], :2]
    return np.apply_along_axis(core, 0, points[:, 1:-1] - (points[:, 2:] + points[:, :-2]) / 2)


def desy(folder: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The widths before and after, and each mean residual over its standard error."""
    events = imported(folder / "hits.csv", "desy.yaml", column={"u": "x", "v": "y"})
    before = trackreco.fit(trackreco.find(events))
    after = trackreco.fit(before, trackreco.align(before)[0], alignment_error=0, residuals=True)
    spreads = [
        s
        for one in trackreco.evaluate(after)["residuals"].values()
        for s in one["resolution"].values()
    ]
    means = np.array([s["mean"] / s["std"] * np.sqrt(s["count"]) for s in spreads])
    return midpoint_widths(before), midpoint_widths(after), means


if __name__ == "__main__":
    for name, preset, how, move, events, runs in STUDIES:
        geometry = trackreco.load_geometry(name)
        results = [
            pulls(geometry, how | {"seed": SEED + k}, move, events, preset=preset)
            for k in range(runs)
        ]
        for key in move:
            values = np.concatenate([result[key] for result in results])
            print(f"{name}, {key}: {len(values)} pulls of rms {np.sqrt(np.mean(values**2)):.2f}")
    if data := os.environ.get("TRACKRECO_REFERENCE_DATA"):
        before, after, means = desy(Path(data, "desy-telescope"))
        print(
            f"DESY: {(1e3 * before).round(2).tolist()} µm became {(1e3 * after).round(2).tolist()}"
        )
        print(f"  mean residuals are within {np.abs(means).max():.1f} standard errors of zero")
