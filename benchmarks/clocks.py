"""Measures the fit with time, and finding without a trigger."""

import sys
import time
from itertools import pairwise

import awkward as ak
import numpy as np

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.pull_checks import check_pulls
from trackreco.event_model.events import Collection, new_events
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry
from trackreco.simulation.presets import MAX_COLLISIONS, SimulateSettings, chosen_preset
from trackreco.simulation.time_structure import draw_collisions

from figures import core, timing_pulls, track_pulls, true_codes

SEED = 20261301  # used for nothing else, so that nothing is tuned to it
ANY_START = {"start_time": (0, 1000)}


def one_at_a_time(geometry: Geometry, slices: int, seed: int = 0, **stream: object) -> ak.Array:
    """The collisions of these time slices, each as an event of its own."""
    preset = chosen_preset(geometry, SimulateSettings.model_validate(stream))
    counts = np.bincount(draw_collisions(np.arange(slices), preset, seed)["entry"])
    single = "minbias" if stream["preset"] == "timeslice" else stream["preset"]
    parts = [
        trackreco.simulate(geometry, int(n), first=k * MAX_COLLISIONS, preset=single, seed=seed)
        for k, n in enumerate(counts)
    ]
    return ak.Array(ak.concatenate(parts), attrs=parts[0].attrs)


def cosmics() -> None:
    geometry = trackreco.load_geometry("trasgo")
    for particle, momentum in ("mu", 1), ("proton", 1), ("proton", 0.4):
        gun = {"particle": particle, "momentum": momentum}
        events = trackreco.simulate(geometry, 60_000, seed=SEED, ideal=True, **gun)
        fitted = trackreco.fit(trackreco.find(events, method="truth"), **gun)
        result = check_pulls(fitted, geometry)
        print(f"ideal {particle} of {momentum} GeV/c: {result}\n  faults: {result.faults()}")
    for pileup in 0.15, 1.3:
        stored = geometry.stored()["yaml"]
        stored["presets"]["cosmics"]["pileup"] = pileup
        events = trackreco.simulate(
            restore_geometry({"yaml": stored}, ""), 50_000, preset="cosmics", seed=SEED
        )
        fitted = trackreco.fit(trackreco.find(events))
        finding = trackreco.evaluate(fitted)["finding"]
        print(
            f"cosmics, {pileup} further particles:",
            {k: finding[k] for k in ("findable", "efficiency", "ghost_rate", "clone_rate")},
        )
        pulls = np.vstack([track_pulls(fitted, PARAMETER_NAMES[:4]), timing_pulls(fitted)])
        for code in 13, 2212, 11:
            print(
                f"  core pulls of {code}:",
                np.round([core(x) for x in pulls[:, true_codes(fitted) == code]], 3),
            )
    for momentum in 0.3, 0.35, 0.5, 1.0:
        events = trackreco.find(
            trackreco.simulate(geometry, 20_000, seed=SEED, particle="p", momentum=momentum)
        )
        widths = [
            trackreco.evaluate(trackreco.fit(events, particle="p", charges=charges))["fit"][
                "resolution"
            ]["beta"]["core"]
            for charges in (False, True)
        ]
        print(f"core of β at {momentum} GeV/c, without and with the charge:", np.round(widths, 5))


def drift_times() -> None:
    events = trackreco.simulate("hades", 100, preset="central", seed=SEED, **ANY_START)
    found = trackreco.find(events)
    print(
        "hades:", {k: trackreco.evaluate(found)["finding"][k] for k in ("efficiency", "ghost_rate")}
    )
    for name, tracks, settings in (
        ("true hits", trackreco.find(events, method="truth"), {}),
        ("found hits", found, {}),
        ("found hits and a common start", found, {"constrain": "start", "start": "common"}),
    ):
        fitted = trackreco.fit(tracks, method="timtrack", **settings)
        rows, codes, pulls = Collection(fitted, "track"), true_codes(fitted), timing_pulls(fitted)
        print(f"{name}: core pulls of t and β", np.round([core(x) for x in pulls], 3))
        print("  their medians", np.nanmedian(pulls, axis=1).round(2))
        p, beta = 1 / np.abs(rows.numbers("qop")), rows.numbers("beta")
        for low in 0.3, 0.6, 0.9:
            bands = [beta[(codes == code) & (p > low) & (p < low + 0.1)] for code in (211, 2212)]
            print(
                f"  from {low} GeV/c, β of π and p:",
                ", ".join(f"{np.nanmedian(b):.3f} ± {core(b):.3f}" for b in bands),
            )


def slices() -> None:
    geometry, stream = trackreco.load_geometry("cbm"), {"preset": "timeslice"}
    for name, events in (
        ("in slices", trackreco.simulate(geometry, 50, seed=SEED, **stream)),
        ("one at a time", one_at_a_time(geometry, 50, SEED, **stream)),
    ):
        vertices = trackreco.vertex(trackreco.fit(trackreco.find(events)))
        figures = trackreco.evaluate(trackreco.decay(vertices, decay="K0S -> pi+ pi-"))
        finding = {
            k: figures["finding"][k] for k in ("findable", "efficiency", "ghost_rate", "clone_rate")
        }
        print(f"{name}: {finding}, vertices {figures['vertex']['efficiency']:.3f}")
        print(f"  K0S {figures['decays']['K0S']['efficiency']:.3f}")


def in_tenths(events: ak.Array) -> ak.Array:
    """The same hits in ten times as many slices, each of which ends in a quiet moment."""
    rows, ends = Collection(events, "hit"), []
    order = np.lexsort((rows.numbers("t"), rows.event))
    for first, stop in pairwise(rows.offsets):
        t = rows.numbers("t")[order[first:stop]]
        for mark in np.linspace(t[0], np.quantile(t, 0.9999), 11)[1:-1]:
            low, high = np.searchsorted(t, [mark - 400, mark + 400])
            ends.append(first + low + np.diff(t[low - 1 : high + 1]).argmax())
        ends.append(stop)
    columns = {name: rows.numbers(name)[order] for name in ("plane", "u", "v", "t")}
    return new_events(np.arange(len(ends)), hit=(np.array([0, *ends]), columns))


def slice_lengths() -> None:
    """A rare collision takes as long as a hundred others, so both lengths get the same ones."""
    trackreco.find(trackreco.simulate("cbm", 1, preset="timeslice"))
    long = trackreco.simulate("cbm", 5, preset="timeslice", seed=SEED, duration="20 us")
    for duration, events in ("2 µs", in_tenths(long)), ("20 µs", long):
        start = time.process_time()
        trackreco.find(events, "cbm")
        each = (time.process_time() - start) / ak.count(events.hit_u)
        print(f"slices of {duration}: {1e6 * each:.2f} µs a hit")


if __name__ == "__main__":
    for study in cosmics, drift_times, slices, slice_lengths:
        if study.__name__ in sys.argv or not sys.argv[1:]:
            study()
