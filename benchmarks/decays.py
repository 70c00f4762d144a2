"""Measures the figures of vertices and decays. Arguments choose among its parts."""

import copy
import os
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import awkward as ak
import numpy as np

import trackreco
from trackreco.evaluation.accumulators import Tally
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.stage import figures
from trackreco.event_model.events import MOMENTUM, Collection, with_branches, without_branches
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry
from trackreco.pipeline import stages
from trackreco.pipeline.threads import map_in_order

from collisions import kaon_peak, pileup_figures
from figures import momentum_errors

SEED = int(os.environ.get("SEED", "20261224"))  # used for nothing else, so nothing is tuned to it
DECAYS = int(os.environ.get("DECAYS", "10000"))
K0S, LAMBDA, D0 = "K0S -> pi+ pi-", "Lambda -> p pi-", "D0 -> K- pi+"
XI, OMEGA = f"Xi- -> ({LAMBDA}) pi-", f"Omega- -> ({LAMBDA}) K-"
NO_CUTS = {"min_displacement": 0, "min_significance": -1e9, "max_pointing": 1e9}
CONSTRAINTS = {"G": (), "G+M": "mass", "G+T": "production", "G+M+T": "mass,production"}
QUANTITIES = "x0", "y0", "z0", "x", "y", "z", "p", "mass", "length", "ctau"

# From Gorbunov's tables 3.1 to 3.4, in µm, % and MeV
PRIMARY = {"x": (0.67, 1.08), "y": (0.64, 1.11), "z": (3.62, 1.10)}
SECONDARY = {"x": (8.1, 7.8, 2.1, 2.0), "y": (8.1, 8.0, 2.0, 2.0), "z": (49.5, 47.5, 45.8, 44.6)}
MOMENTA = {211: (0.68, 0.68, 0.44, 0.65, 0.42), 321: (0.69, 0.68, 0.54, 0.66, 0.52)}
ACCURACIES = 0.81, 0.73, 5.50, 2.64, 2.64, 63.88, 0.79, 11.34, 64.10, 9.81
PULLS = 1.14, 1.10, 1.11, 1.13, 1.13, 1.10, 1.20, 1.19, 1.11, 1.11

Work = Callable[[int], dict[str, Tally]]


def with_preset(name: str, preset: str, change: Callable[[list[dict]], list[dict]]) -> Geometry:
    stored = copy.deepcopy(trackreco.load_geometry(name).stored())
    chosen = stored["yaml"]["presets"][preset]
    chosen["sources"] = change(chosen["sources"])
    return restore_geometry(stored, name)


def tally_of(events: ak.Array) -> Tally:
    header = events.attrs["trackreco"]
    return stages.bind_stage(
        "evaluate", header, stages.layered_settings("evaluate", header, None, ())
    )(events)


def summed(work: Work, step: int, is_enough: Callable[[Tally], bool]) -> dict[str, Tally]:
    """Chunks of events, from their first numbers, until the first tally has enough."""
    totals: dict[str, Tally] = {}
    for tallies in map_in_order(work, iter(range(0, 10**9, step)), 2):
        for name, tally in tallies.items():
            totals.setdefault(name, Tally()).add(tally)
        if is_enough(next(iter(totals.values()))):
            break
    return totals


def has_matched(label: str, count: int) -> Callable[[Tally], bool]:
    return lambda tally: tally.counts["matched", label] >= count


def row(*cells: object) -> None:
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |")


def pulls() -> None:
    """Each decay comes with ten pions, and must pass the default cuts."""
    row("Ideal cbm: pull widths", "decays", *QUANTITIES, "largest mean")
    for text in K0S, LAMBDA, D0, XI:
        name, spectrum = text.split()[0], {"temperature": 0.22, "rapidity": 2.0, "width": 0.6}
        mother = {"particles": name, "count": 1, "decay": text, "thermal": spectrum}
        geometry = with_preset("cbm", "gun", lambda gun, one=mother: [{**gun, "count": 10}, one])

        def work(first: int, geometry: Geometry = geometry, text: str = text) -> dict[str, Tally]:
            events = trackreco.simulate(geometry, 2000, first=first, ideal=True, seed=SEED)
            events = trackreco.fit(trackreco.find(events, method="truth"), particle="truth")
            return {"": tally_of(trackreco.decay(trackreco.vertex(events), decay=text))}

        one = figures(summed(work, 2000, has_matched(name, DECAYS))[""])["decays"][name]
        widths = (f"{one['pull'][key]['std']:.3f}" for key in QUANTITIES)
        row(name, one["matched"], *widths, max(abs(p["mean"]) for p in one["pull"].values()))


def _true_daughters(events: ak.Array) -> ak.Array:
    """As in the thesis, the true daughters are fitted, and no other tracks are tried."""
    truth, tracks = (
        TrackMatching(events, events.attrs["trackreco"].geometry),
        Collection(events, "track"),
    )
    parent = truth.particles.links("parent", truth.particles, optional=True)[truth.particle]
    is_daughter = (parent >= 0) & (np.abs(truth.particles.integers("pdg")[parent]) == 421)
    chi2 = np.where(is_daughter, 0.0, np.inf)
    return with_branches(events, track=(tracks.offsets, {"chi2": chi2}))


def _daughter_errors(
    events: ak.Array, alone: np.ndarray
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """δp/p of the pions and the kaons, from the decay's fit and from the track's `alone`."""
    truth, daughters = (
        TrackMatching(events, events.attrs["trackreco"].geometry),
        Collection(events, "daughter"),
    )
    particle = truth.particle[daughters.links("track", Collection(events, "track"))]
    errors = (
        daughters.numbers("p") / np.linalg.norm(truth.particles.matrix(MOMENTUM)[particle], axis=1)
        - 1
    )
    for pdg in MOMENTA:
        chosen = (np.abs(daughters.integers("pdg")) == pdg) & (
            truth.particles.integers("pdg")[particle] == daughters.integers("pdg")
        )
        yield pdg, errors[chosen], alone[particle[chosen]]


def _charm(first: int) -> dict[str, Tally]:
    events = trackreco.find(
        trackreco.simulate("cbm", 100, first=first, preset="d0", seed=SEED), method="truth"
    )
    alone = momentum_errors(trackreco.fit(events, particle="truth"))[0]
    events, tallies = _true_daughters(trackreco.vertex(trackreco.fit(events))), {}
    for name, constraints in CONSTRAINTS.items():
        found = trackreco.decay(events, decay=D0, constrain=constraints, **NO_CUTS)
        tallies[name] = tally = tally_of(without_branches(found, ["track_chi2"]))
        for pdg, errors, before in _daughter_errors(found, alone):
            tally.fill("daughter", pdg, values=errors)
            tally.fill("alone", pdg, values=before)
    return tallies


def tables() -> None:
    """Core widths, each beside the thesis's figure in brackets."""
    tallies = summed(_charm, 100, has_matched("D0", DECAYS))
    results = {name: figures(tally) for name, tally in tallies.items()}
    charm, vertex = (
        {name: one["decays"]["D0"] for name, one in results.items()},
        results["G"]["vertex"],
    )

    def beside(ours: float, theirs: float) -> str:
        return f"{ours:.3g} ({theirs})"

    print(f"\n{results['G']['events']:,} events of the preset d0, {charm['G']['matched']:,} decays")
    row("Table 3.1", *PRIMARY)
    row("µm", *(beside(1e3 * vertex["resolution"][k]["core"], x) for k, (x, _) in PRIMARY.items()))
    row("pull", *(beside(vertex["pull"][k]["core"], x) for k, (_, x) in PRIMARY.items()))
    row("Table 3.2, µm", *CONSTRAINTS)
    for key, theirs in SECONDARY.items():
        row(
            key,
            *map(beside, (1e3 * one["resolution"][key]["core"] for one in charm.values()), theirs),
        )
    row("Table 3.3, %", "S", *CONSTRAINTS)
    for pdg, theirs in MOMENTA.items():
        spreads = [
            tallies["G"].distributions["alone", pdg],
            *(t.distributions["daughter", pdg] for t in tallies.values()),
        ]
        row(pdg, *map(beside, (100 * spread.summary()["core"] for spread in spreads), theirs))
    last = charm["G+T"]
    sizes = [
        100 * last["resolution"]["dp_over_p"]["core"]
        if k == "p"
        else 1e3 * last["resolution"][k]["core"]
        for k in QUANTITIES
    ]
    row("Table 3.4", *QUANTITIES)
    row("µm, %, MeV", *map(beside, sizes, ACCURACIES))
    row("pull", *map(beside, (last["pull"][k]["core"] for k in QUANTITIES), PULLS))
    fitted, true = (1e3 * last["ctau"][key]["mean"] for key in ("fitted", "true"))
    print(f"Mean cτ {fitted:.2f} µm, and {true:.2f} for the same true decays")


def bias() -> None:
    """pp without its neutral particles, with a D0 in each event."""

    def charged_and_charm(pp: list[dict]) -> list[dict]:
        return [
            *(s for s in pp[:5] if s["particles"] != "pi0"),
            pp[-1] | {"mean": None, "count": 1},
        ]

    geometry = with_preset("alice", "pp", charged_and_charm)

    def work(first: int) -> dict[str, Tally]:
        events = trackreco.simulate(geometry, 100, first=first, preset="pp", seed=SEED)
        events = trackreco.fit(trackreco.find(events, method="truth"), particle="truth")
        events = _true_daughters(trackreco.vertex(events))
        unlinked = without_branches(
            events, [name for name in events.fields if name.startswith("vertextrack_")]
        )
        return {
            name: tally_of(
                without_branches(
                    trackreco.decay(some, decay=D0, identified=True, **NO_CUTS), ["track_chi2"]
                )
            )
            for name, some in (("taken out", events), ("left in", unlinked))
        }

    print()
    for name, tally in summed(work, 100, has_matched("D0", DECAYS // 2)).items():
        one = figures(tally)["decays"]["D0"]
        length, pull = one["resolution"]["length"], one["pull"]["length"]
        root = length["count"] ** 0.5
        print(
            f"alice, {length['count']} D0, daughters {name}: the length is off by a median of "
            f"{1e3 * length['median']:.1f} ± {1250 * length['core'] / root:.1f} µm, "
            f"and its mean pull is {pull['mean']:.3f} ± {pull['std'] / root:.3f}"
        )


def peaks() -> None:
    """From found tracks, with default settings."""
    print()
    row("Sample", "Decay", "Efficiency", "Peak, MeV", "Known", "Width", "Signal", "Background")
    for name, preset, count, texts in (
        ("cbm", "cascades", 2000, [K0S, LAMBDA, XI, OMEGA]),
        ("cbm", "central", 100, [K0S, LAMBDA]),
        ("alice", "pp", 1000, [K0S, LAMBDA, "gamma -> e+ e-"]),
        ("hps", "aprime", 2000, ["A'[100 MeV] -> e+ e-"]),
    ):

        def work(
            first: int, name: str = name, preset: str = preset, texts: list[str] = texts
        ) -> dict[str, Tally]:
            events = trackreco.find(
                trackreco.simulate(name, 50, first=first, preset=preset, seed=SEED)
            )
            return {
                "": tally_of(trackreco.decay(trackreco.vertex(trackreco.fit(events)), decay=texts))
            }

        wanted = count * DECAYS // 10_000
        result = figures(summed(work, 50, lambda tally, n=wanted: tally.counts["events"] >= n)[""])
        for label, one in result["decays"].items():
            cells = [f"{one['matched']} of {one['candidates']} are true"]
            if peak := one["peak"]:
                place = f"{1e3 * peak['mass']:.2f} ± {1e3 * peak['mass_err']:.2f}"
                sizes = round(peak["signal"]), round(peak["background"])
                cells = [place, f"{1e3 * one['known_mass']:.2f}", 1e3 * peak["width"], *sizes]
            row(
                f"{name} {preset}, {result['events']}",
                label,
                f"{one['efficiency'] or 0:.0%}",
                *cells,
            )
        print("  vertices:", {k: x for k, x in result["vertex"].items() if not isinstance(x, dict)})


def outside() -> None:
    if folder := os.environ.get("TRACKRECO_REFERENCE_DATA"):
        pileup, cms = Path(folder, "acts-pileup"), Path(folder, "cms-tracks")
        print(f"\n{pileup_figures(pileup)}")
        print("with the beam spot:", pileup_figures(pileup, beam_spot=True))
        print(kaon_peak(cms))
        print("with the default min_displacement:", kaon_peak(cms, min_displacement=16))


if __name__ == "__main__":
    parts = {part.__name__: part for part in (pulls, tables, bias, peaks, outside)}
    for chosen in sys.argv[1:] or parts:
        parts[chosen]()
