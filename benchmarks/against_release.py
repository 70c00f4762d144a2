"""Compares the speed and the compile time of this code with those of another installation.

    python benchmarks/against_release.py OTHER_PYTHON

Each installation starts from an empty cache, and the two then take turns at each public call, so
that a busy machine slows them alike. The first call of each kind includes its compilation.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

ROUNDS = 5
SAMPLES = Path(__file__).parents[1] / "sample_data"


def calls() -> dict[str, Callable[[], Callable[[], object]]]:
    """Returns, for each row of the table, a function that prepares the call to be timed."""
    import trackreco
    from trackreco import decay, find, fit, simulate, vertex

    def hits(name: str) -> object:
        if name == "telescope":  # its sample is too small to time
            return simulate(name, 200, preset="collision")
        return trackreco.read(SAMPLES / f"{name}.root")

    rows = {"simulate cbm": lambda: partial(simulate, "cbm", 20, preset="minbias")}
    for name in "telescope", "cbm", "hps", "alice", "hades", "trek":
        rows[f"find {name}"] = lambda name=name: partial(find, hits(name))
    fits = {
        "telescope": {},
        "telescope general": {"engine": "general", "residuals": True},
        "cbm": {},
        "alice": {},
        "hades daf": {"method": "daf"},
        "trasgo timtrack": {"method": "timtrack"},
    }
    for row, settings in fits.items():
        name = row.split()[0]
        rows[f"fit {row}"] = lambda n=name, s=settings: partial(fit, find(hits(n)), **s)
    rows["vertex cbm"] = lambda: partial(vertex, fit(find(hits("cbm"))))
    rows["decay cbm"] = lambda: partial(
        decay, vertex(fit(find(hits("cbm")))), decay="K0S -> pi+ pi-"
    )
    return rows


def serve() -> None:
    """Prints the seconds of each call that standard input names."""
    from timing import seconds

    rows, prepared = calls(), {}
    for name in map(str.strip, sys.stdin):
        if name in prepared:
            print(seconds(prepared[name]), flush=True)
        else:
            start = time.process_time()
            (prepared.setdefault(name, rows[name]()))()
            print(time.process_time() - start, flush=True)


def ask(server: subprocess.Popen, name: str) -> None:
    print(name, file=server.stdin, flush=True)


def timed(server: subprocess.Popen, name: str) -> float:
    ask(server, name)
    return float(server.stdout.readline())


def main(other: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        servers = [
            subprocess.Popen(
                [python, __file__, "--serve"],
                env=os.environ | {"TRACKRECO_CACHE": f"{folder}/{k}"},
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
            )
            for k, python in enumerate((sys.executable, other))
        ]
        print("| Call | First call, s | The other's | Later calls, ms | The other's | Ratio |")
        print("|---|---:|---:|---:|---:|---:|")
        firsts = []
        for name in calls():
            for server in servers:  # They compile side by side.
                ask(server, name)
            firsts.append([float(server.stdout.readline()) for server in servers])
            times = [[timed(server, name) for server in servers] for _ in range(ROUNDS)]
            ours, theirs = (1e3 * statistics.median(column) for column in zip(*times))
            cells = (f"{number:.3g}" for number in (*firsts[-1], ours, theirs, ours / theirs))
            print(f"| {name} | {' | '.join(cells)} |", flush=True)
        ours, theirs = map(sum, zip(*firsts))
        print(f"All first calls take {ours:.0f} s and {theirs:.0f} s: {ours / theirs:.2f} times.")
        for server in servers:
            server.communicate()


if __name__ == "__main__":
    serve() if sys.argv[1] == "--serve" else main(sys.argv[1])
