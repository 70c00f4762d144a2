"""Measures the default `find` on outside data, and on `straws` and `barrel`. The tests use it too.

    general_finder.py [PART ...]

The parts that need outside data take it from TRACKRECO_REFERENCE_DATA.
"""

import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import awkward as ak
import numpy as np
from chambers import DRIFT_CHAMBER

import trackreco
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.events import MOMENTUM
from trackreco.geometry.detector import Geometry

SEED = 20261225  # It is used for nothing else, so that nothing is tuned to it.
RAW_TIME_OFFSET = 227.2  # [ns] By this BESIII's raw times are early, as its README says.


class Particles(NamedTuple):
    """The particles of a Geant4 sample that have hits on four planes, and how they were found."""

    is_primary: np.ndarray
    pdg: np.ndarray
    momentum: np.ndarray
    planes: np.ndarray  # On how many each has a hit while it goes forward.
    held: np.ndarray  # The most of its hits that one matching track has.
    clones: float  # As a share of all tracks.
    ghosts: float
    seconds: float

    @property
    def found(self) -> np.ndarray:
        return self.held >= self.planes / 2

    @property
    def whole(self) -> np.ndarray:
        return self.held >= self.planes


def timed_find(events: ak.Array, geometry: object = None) -> tuple[ak.Array, float]:
    trackreco.find(events[:1], geometry)
    start = time.process_time()
    return trackreco.find(events, geometry), time.process_time() - start


def geant4_particles(folder: Path, name: str, count: int | None = None) -> Particles:
    """Finds the tracks of a sample, and counts them as the sample's own script does."""
    geometry = trackreco.load_geometry(folder / f"{name}.yaml")
    events = trackreco.read(folder / f"{name.split('-')[0]}.root")[:count]
    found, seconds = timed_find(events, geometry)
    truth = TrackMatching(found, geometry)
    is_forward = truth.crossings.numbers("dir")[truth.crossing_of_hit] > 0
    pairs = np.unique(
        np.c_[truth.particle_of_hit, truth.hits.integers("plane")][is_forward], axis=0
    )
    planes = np.bincount(pairs[:, 0], minlength=truth.particle_count)
    track = np.repeat(np.arange(len(truth.particle)), np.diff(truth.tracks.offsets))
    own = np.bincount(track, truth.particle_of_hit[truth.tracks.hit_rows] == truth.particle[track])
    matched, held = truth.particle[truth.particle >= 0], np.zeros(truth.particle_count)
    np.maximum.at(held, matched, own[truth.particle >= 0])
    columns = (
        truth.particles.integers("parent") < 0,
        truth.particles.integers("pdg"),
        np.linalg.norm(truth.particles.matrix(MOMENTUM), axis=1),
        planes,
        held,
    )
    clones = (len(matched) - len(np.unique(matched))) / len(truth.particle)
    ghosts = np.mean(truth.particle < 0)
    return Particles(*(column[planes >= 4] for column in columns), clones, ghosts, seconds)


def geant4(data: Path) -> None:
    absorbers = [
        f"{a}-{b}" for a in ("water150", "water250", "iron") for b in ("planes", "volumes")
    ]
    for name in "testbeam2", "hadrons", "busy", *absorbers:
        particles = geant4_particles(data / "geant4", name)
        chosen, p, more = particles.is_primary, particles.momentum, ""
        if name == "hadrons":
            slow = chosen & (particles.pdg == 2212) & (p < 0.25)
            more = f"; {particles.found[slow].mean():.1%} of the protons below 0.25 GeV/c"
        if name.startswith("iron"):
            more = f"; {particles.found[chosen & (p < 4)].mean():.1%} of the muons below 4 GeV/c"
        print(
            f"{name}: {particles.found[chosen].mean():.2%} of the primaries found, "
            f"{particles.whole[chosen].mean():.2%} whole, clones {particles.clones:.2%}, "
            f"ghosts {particles.ghosts:.2%}, {particles.seconds:.1f} s{more}"
        )


def drift_chamber(folder: Path, work: Path) -> Geometry:
    """Returns the chamber of BESIII for raw times, with the drift relation of its outer layers."""
    table = np.genfromtxt(
        folder / "xt.csv", delimiter=",", names=True, dtype=None, encoding="utf-8"
    )
    outer = table[table["layers"] == "outer"]
    drift = f"{{distances: {[0, *outer['drift'].tolist()]}, times: {[0, *outer['time'].tolist()]}}}"
    text = DRIFT_CHAMBER.replace("TABLE", str(folder / "wires.csv.gz"))
    (work / "chamber.yaml").write_text(text.replace("130 um}", f"250 um, drift: {drift}}}"))
    return trackreco.load_geometry(work / "chamber.yaml")


def fired_wires(path: Path) -> ak.Array:
    """Returns all the wires that have a time. No start of an event is taken off."""
    table = np.genfromtxt(path, delimiter=",", names=True)
    table = table[np.isfinite(table["t"])]
    numbers, counts = np.unique(table["event"], return_counts=True)
    columns = {"hit_plane": table["wire"].astype(int), "hit_t": table["t"] + RAW_TIME_OFFSET}
    events = ak.Array({name: ak.unflatten(x, counts) for name, x in columns.items()})
    events["event"] = numbers.astype(int)
    return events


def chamber_tracks_found(folder: Path, work: Path) -> tuple[int, int, int]:
    """Returns how many of the experiment's tracks are found, their number, and that of ours.

    One is found if a track has 70 % of its wires, and those are 70 % of that track's.
    """
    found = trackreco.find(fired_wires(folder / "digis.csv.gz"), drift_chamber(folder, work))
    theirs = np.genfromtxt(folder / "hits.csv", delimiter=",", names=True)
    matches = []
    for event in found:
        wires, track = (
            event.hit_plane[event.trackhit_hit].to_numpy(),
            event.trackhit_track.to_numpy(),
        )
        own = theirs[theirs["event"] == event.event]
        for number in np.unique(own["track"]):
            wanted = own["wire"][own["track"] == number]
            shared = np.bincount(track, np.isin(wires, wanted))
            matches.append((shared >= 0.7 * np.maximum(len(wanted), np.bincount(track))).any())
    return sum(matches), len(matches), int(ak.count(found.track_nhits))


def bes3(data: Path) -> None:
    with tempfile.TemporaryDirectory() as work:
        matched, theirs, ours = chamber_tracks_found(data / "bes3", Path(work))
    print(f"BESIII: {matched} of its {theirs} tracks are among the {ours} that are found")


def built_in(_: Path | None) -> None:
    for name, preset, count in (
        ("straws", "collision", 100),
        ("straws", "cosmics", 500),
        ("barrel", "collision", 20),
        ("barrel", "cosmics", 1000),
    ):
        found, seconds = timed_find(trackreco.simulate(name, count, preset=preset, seed=SEED))
        figures, truth = trackreco.evaluate(found)["finding"], None
        line = (
            f"{name} {preset}: {figures['efficiency']:.1%} of {figures['findable']:,} found, "
            f"ghosts {figures['ghost_rate']:.1%}, clones {figures['clone_rate']:.1%}, "
            f"{1e3 * seconds / figures['findable']:.2g} ms each"
        )
        if preset == "cosmics":
            truth = TrackMatching(found, trackreco.load_geometry(name))
            crossing = truth.particles.integers("parent") < 0
            crossing &= truth.stations() >= (16 if name == "straws" else 7)
            tracks = np.bincount(truth.particle[truth.particle >= 0], minlength=len(crossing))
            line += f"; {np.mean((truth.found() & (tracks == 1))[crossing]):.1%} as one track"
        print(line)


def main() -> None:
    data = os.environ.get("TRACKRECO_REFERENCE_DATA")
    for part in built_in, geant4, bes3:
        if part.__name__ in (sys.argv[1:] or [part.__name__]) and (data or part is built_in):
            part(Path(data or ".").absolute())


if __name__ == "__main__":
    main()
