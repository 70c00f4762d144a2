"""Measures the figures of `hps`, `alice` and the general finder in docs/performance.md."""

import copy
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import awkward as ak
import numpy as np

import trackreco
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import plane_indices
from trackreco.io.geometry.files import restore_geometry
from trackreco.numerics.jagged import parents_from_offsets

from figures import core, core_pulls, scaled
from timing import race, seconds

SEED = 20261223  # used for nothing else, so that nothing is tuned to it
HPS, ALICE = map(trackreco.load_geometry, ("hps", "alice"))


def report(label: str, found: ak.Array, subset: str | None = None) -> int:
    """Returns the number of findable particles."""
    finding = trackreco.evaluate(found)["finding"]
    chosen = finding["sets"][subset] if subset else finding
    print(
        f"{label}: {finding['findable'] / len(found):,.1f} findable an event; "
        f"{chosen['efficiency']:.3%} of {chosen['findable']:,} {subset or 'in all'}; "
        f"ghosts {finding['ghost_rate']:.2%}, clones {finding['clone_rate']:.2%}"
    )
    return finding["findable"]


def honest_errors() -> None:
    for geometry, count in (HPS, 60_000), (ALICE, 60_000):
        events = trackreco.simulate(geometry, count, ideal=True, seed=SEED)
        found = check_pulls(trackreco.fit(trackreco.find(events, method="truth"), at=[]), geometry)
        thirds = found.widths_in_thirds
        print(f"{geometry.name}, ideal: {found.tracks} tracks, {found.success:.3%} good")
        print(f"  χ²/ndf {found.chi2_over_ndf:.3f}, means {found.means}, widths {found.widths}")
        print(f"  in thirds {thirds.min():.3f} to {thirds.max():.3f}; faults: {found.faults()}")


def tridents() -> None:
    for preset in "trident", "aprime":
        events = trackreco.simulate(HPS, 2500, preset=preset, seed=SEED)
        truth = TrackMatching(found := trackreco.find(events), HPS)
        report(f"hps, {preset}", found, "signal")
        on_strips = truth.hits.integers("plane") < 900
        background = ~np.append(truth.in_time(), False)[truth.particle_of_hit[on_strips]]
        ids, real = truth.hits.integers("plane")[on_strips], truth.particle_of_hit[on_strips] >= 0
        layers, sides = np.unique(
            (10 * truth.particle_of_hit[on_strips] + ids // 100)[real], return_counts=True
        )
        lacking = np.isin(np.arange(truth.particle_count), layers[sides == 1] // 10)
        lacking &= truth.in_time() & (truth.stations() >= 10)
        print(f"  {background.mean():.1%} of the hits are background")
        print(f"  {truth.found()[lacking].mean():.2%} of {lacking.sum()} that lack one side")
    muons = trackreco.find(trackreco.simulate(HPS, 20_000, particle="mu", seed=SEED))
    print(f"hps, muons: core pull widths {core_pulls(trackreco.fit(muons, particle='mu'))}")


def energy_constraint() -> None:
    stored = copy.deepcopy(HPS.stored())
    stored["yaml"]["sensors"]["ecal"]["corrected"] = False
    for label, geometry, ideal, name in (
        ("ideal, at the first hit", HPS, True, "track"),
        ("ideal, uncorrected, at the calorimeter", restore_geometry(stored, "hps"), True, "state"),
        ("realistic, at the first hit", HPS, False, "track"),
    ):
        events = trackreco.simulate(geometry, 30_000, ideal=ideal, seed=SEED)
        events = trackreco.find(events, method="truth", min_hits=10)
        plain, bound = (trackreco.fit(events, at="ecal", constrain=c) for c in ([], "energy"))
        before, after, truth = (
            Collection(plain, name),
            Collection(bound, name),
            TrackMatching(bound, geometry),
        )
        tracks = Collection(bound, "track")
        used = (tracks.numbers("energy_weight") == 1) & (after.integers("status") == 0)
        at = truth.crossings_at(plane_indices(after, geometry, skip=~used))[used]
        true = truth.crossings.numbers("qop")[at]
        energy = truth.hits.numbers("amp")[tracks.links("cluster", truth.hits, True)[used]]
        own = 1 / before.numbers("cov_qop_qop")[used]
        weight = energy**2 / (0.029**2 / energy + 0.025**2)
        mean = (own * before.numbers("qop")[used] + weight * np.sign(true) / energy) / (
            own + weight
        )
        free, fitted, averaged = (
            values / true - 1
            for values in (before.numbers("qop")[used], after.numbers("qop")[used], mean)
        )
        predicted = np.sqrt(np.mean(1 / (own + weight) / true**2))
        print(f"hps, energy constraint, {label}: {used.sum()} tracks")
        print(f"  rms {free.std():.2%} to {fitted.std():.2%}; predicted {predicted:.2%}")
        print(f"  core {core(free):.2%} to {core(fitted):.2%}; weighted mean {core(averaged):.2%}")


def collisions() -> None:
    for preset, count in ("pp", 1000), ("pbpb", 2):
        found = trackreco.find(trackreco.simulate(ALICE, count, preset=preset, seed=SEED))
        report(f"alice, {preset}", found, "primary")
        truth = TrackMatching(found, ALICE)
        members, particle = (
            truth.tracks.hit_rows,
            truth.particle[parents_from_offsets(truth.tracks.offsets)],
        )
        wanted = (truth.particles.integers("parent") < 0) & (truth.stations(("tpc",)) >= 70)
        wanted, inner = np.append(wanted, False), truth.hits.integers("plane") < 1000
        own = (truth.particle_of_hit[members] == particle)[inner[members] & wanted[particle]]
        made = inner & truth.first_leg_hits & wanted[truth.particle_of_hit]
        print(f"  their silicon hits: {own.sum() / made.sum():.1%} found, {own.mean():.1%} right")
        fitted = trackreco.fit(found[: count * 3 // 10 + 1], particle="truth")
        print(f"  core pull widths with found hits {core_pulls(fitted)}")


def gigabytes(*arguments: object) -> float:
    """The peak memory of a command."""
    command = [Path(sys.executable).with_name("trackreco"), *map(str, arguments), "-q"]
    # A child starts with its parent's peak, so a small process runs it.
    script = "import resource as r, subprocess, sys; subprocess.run(sys.argv[1:], check=True); "
    script += "print(r.getrusage(r.RUSAGE_CHILDREN).ru_maxrss)"
    return int(subprocess.check_output([sys.executable, "-c", script, *command])) * 1024 / 1e9


def against_multiplicity() -> None:
    samples = {
        scale: trackreco.simulate(scaled("alice", "pbpb", scale), count, preset="pbpb", seed=SEED)
        for scale, count in ((0.257, 4), (2.57, 1))
    }
    tracks = {
        scale: report(f"alice, {scale} × pbpb", trackreco.find(events), "primary")
        for scale, events in samples.items()
    }
    times = race({s: partial(seconds, partial(trackreco.find, e)) for s, e in samples.items()}, 3)
    few, many = (1e6 * times[scale] / tracks[scale] for scale in samples)
    print(f"  {few:.0f} and {many:.0f} µs a findable track: a ratio of {many / few:.2f}")
    with tempfile.TemporaryDirectory() as folder:
        trackreco.write(samples[2.57], path := Path(folder, "event.root"))
        print(f"  find takes {gigabytes('find', path, '-o', path):.2f} GB for the large event")


def without_settings() -> None:
    for name in "barrel", "tilted":
        geometry = trackreco.load_geometry(Path(__file__).with_name(f"{name}.yaml"))
        events = trackreco.simulate(geometry, 1000, preset="collision", seed=SEED)
        for method in "ckf", "auto":
            report(f"{name}, {method}", trackreco.find(events, method=method))


if __name__ == "__main__":
    np.set_printoptions(precision=3, suppress=True)
    measures = (
        *(honest_errors, tridents, energy_constraint),
        *(collisions, without_settings, against_multiplicity),
    )
    for measure in measures:
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            measure()
