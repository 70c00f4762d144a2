"""Measures how well `find` does on the harder variants of the built-in workloads.

    hard_workloads.py [--seed S] [--share FRACTION] [NAME ...]

Each is a built-in detector with one change, and `find` gets no settings.
"""

import argparse
import copy
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import trackreco
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry

SEED = 20261225  # used for nothing else, so that nothing is tuned to it

Description = dict[str, Any]


def _ghost_hits(cbm: Description) -> None:
    """Leaves longer strips without times, and no pixels. Then 85 % of the hits are ghost hits."""
    del cbm["sensors"]["sts"]["time_resolution"]
    cbm["planes"] = [entry for entry in cbm["planes"] if entry["sensor"] == "sts"]
    for entry in cbm["planes"]:
        entry["tiles"]["lengths"] = [42, 62, 124]


def _background(hps: Description) -> None:
    """Adds beam electrons, until 95 % of the hits are background."""
    *_, near, far = hps["presets"]["trident"]["sources"]
    near["mean"], far["mean"] = 22, 8


def _pileup(trasgo: Description) -> None:
    """Makes 2.3 particles in an event."""
    trasgo["presets"]["cosmics"]["pileup"] = 1.3


def _no_target(detector: Description) -> None:
    """Leaves the target unstated."""
    del detector["target"]


class Workload(NamedTuple):
    """A built-in workload with a change."""

    detector: str
    preset: str
    events: int
    change: Callable[[Description], None]
    sets: tuple[str, ...] = ()  # The sets of particles that are quoted beside all.
    is_simulated_so: bool = True  # If not, only `find` sees the change.

    def geometry(self) -> Geometry:
        """Returns the changed detector."""
        stored = copy.deepcopy(trackreco.load_geometry(self.detector).stored())
        self.change(stored["yaml"])
        return restore_geometry(stored, self.detector)


WORKLOADS = {
    "cbm-hard": Workload("cbm", "central", 200, _ghost_hits, ("reference",)),
    "hps-hard": Workload("hps", "trident", 1500, _background, ("signal",)),
    "trasgo-hard": Workload("trasgo", "cosmics", 50_000, _pileup),
    "hades-untargeted": Workload("hades", "central", 30, _no_target, is_simulated_so=False),
}


def measure(workload: Workload, events: int, seed: int) -> tuple[dict[str, Any], float]:
    """Returns the figures of finding, and its CPU time in seconds for each event."""
    stated = workload.geometry()
    true = stated if workload.is_simulated_so else trackreco.load_geometry(workload.detector)
    simulated = trackreco.simulate(true, events, preset=workload.preset, seed=seed)
    trackreco.find(simulated[:1], stated)  # It compiles and sets up.
    start = time.process_time()
    found = trackreco.find(simulated, stated)
    seconds = time.process_time() - start
    return trackreco.evaluate(found, true)["finding"], seconds / events


def main() -> None:
    """Prints a line for each workload."""
    parser = argparse.ArgumentParser(description="Tries find on the harder workloads.")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(WORKLOADS))
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--share", type=float, default=1, help="of the usual number of events")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(WORKLOADS):
        parser.error(f"there is no workload '{unknown.pop()}'")
    for name in arguments.names or WORKLOADS:
        workload = WORKLOADS[name]
        events = max(round(workload.events * arguments.share), 1)
        finding, seconds = measure(workload, events, arguments.seed)
        sets = {"in all": finding} | {key: finding["sets"][key] for key in workload.sets}
        shares = (f"{x['efficiency']:.2%} of {x['findable']:,} {key}" for key, x in sets.items())
        print(
            f"{name}: {', '.join(shares)}; ghosts {finding['ghost_rate']:.2%}, "
            f"clones {finding['clone_rate']:.3%}; {1000 * seconds:.3g} ms an event",
            flush=True,
        )


if __name__ == "__main__":
    main()
