"""Fits true tracks whose hits are shuffled, and counts those that come out in their true order."""

import gzip
import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import awkward as ak
import numpy as np

import trackreco
from trackreco.event_model.events import Collection
from trackreco.event_model.track_table import read_track_hits

from outside import imported

SAMPLES = {  # The preset and the number of events for each built-in detector.
    **{"telescope": ("gun", 2000), "cbm": ("minbias", 20), "hps": ("gun", 2000)},
    **{"hades": ("central", 2), "trek": ("gun", 3000), "trasgo": (None, 2000), "alice": ("pp", 3)},
}


def shuffled(events: ak.Array, seed: int = 0) -> ak.Array:
    """With the hits of each track in a random order."""
    noise = np.random.default_rng(seed).random(ak.count(events.trackhit_hit))
    keys = events.trackhit_track + ak.unflatten(noise, ak.num(events.trackhit_hit))
    return ak.with_field(events, events.trackhit_hit[ak.argsort(keys)], "trackhit_hit")


def with_labels_only(events: ak.Array) -> ak.Array:
    """With no truth but `hit_mc`, and that only for the hits of its tracks."""
    hits = Collection(events, "hit")
    labels, rows = np.full(len(hits), -1), read_track_hits(events).hit_rows
    labels[rows] = hits.integers("mc")[rows]
    kept = {name: events[name] for name in events.fields if name.startswith(("event", "hit_"))}
    kept.pop("hit_mchit", None)
    kept["hit_mc"] = ak.unflatten(labels, np.diff(hits.offsets))
    return ak.Array(kept, attrs=events.attrs)


def plane_lists(events: ak.Array) -> list[list[int]]:
    """The planes of each track's hits, in their order."""
    tracks = read_track_hits(events)
    planes = Collection(events, "hit").integers("plane")[tracks.hit_rows]
    return [part.tolist() for part in np.split(planes, tracks.offsets[1:-1])]


def samples() -> Iterator[tuple[str, ak.Array]]:
    for name, (preset, count) in SAMPLES.items():
        yield name, trackreco.simulate(name, count, seed=1, **{"preset": preset} if preset else {})
    if data := os.environ.get("TRACKRECO_REFERENCE_DATA"):
        folder = Path(data).absolute() / "acts-barrel"
        with tempfile.TemporaryDirectory() as scratch:
            path = Path(scratch) / "acts.yaml"
            path.write_bytes(gzip.decompress((folder / "acts-generic.yaml.gz").read_bytes()))
            yield "acts-200", imported(folder / "acts-200-hits.csv.gz", str(path))


def timed_fit(events: ak.Array) -> tuple[ak.Array, float]:
    """The fit, and its CPU time. A fit of a few events first compiles what it needs."""
    trackreco.fit(events[: len(events) // 10 + 1])
    start = time.process_time()
    return trackreco.fit(events), time.process_time() - start


def report(name: str, true: ak.Array) -> None:
    mixed = shuffled(true)
    trackreco.fit(true[:1], method="daf")  # It compiles what doubtful tracks need.
    (plain, plain_time), (refitted, mixed_time) = timed_fit(true), timed_fit(mixed)
    labelled = trackreco.find(with_labels_only(true), method="truth")
    is_good = Collection(plain, "track").integers("status") == trackreco.Status.GOOD
    # A list that chance has reversed is a valid one, and keeps its direction.
    is_right = [
        after == right or after == before == right[::-1]
        for right, before, after in zip(*map(plane_lists, (plain, mixed, refitted)))
    ]
    is_fitted = Collection(refitted, "track").integers("status") == trackreco.Status.GOOD
    changed = sum(a != b for a, b in zip(plane_lists(true), plane_lists(plain)))
    misfound = len(set(map(tuple, plane_lists(true))) - set(map(tuple, plane_lists(labelled))))
    plain_time, mixed_time = (1e6 * seconds / len(is_good) for seconds in (plain_time, mixed_time))
    print(
        f"{name}: {is_good.sum()} of {len(is_good)} tracks fit, and {changed} change their order. "
        f"Shuffled, {np.sum(is_good & is_fitted & is_right)} of them fit in that order, at "
        f"{mixed_time:.0f} µs a track for {plain_time:.1f}. "
        f"From hit_mc alone, {misfound} are found in another order.",
        flush=True,
    )


if __name__ == "__main__":
    for sample, simulated in samples():
        report(sample, trackreco.find(simulated, method="truth"))
