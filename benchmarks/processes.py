"""Times whole commands: against reading and writing alone, on threads, on more events, and cold."""

import os
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from acts_telescope import GEOMETRY
from timing import race

ROUNDS = 3
COPY = f"python {shlex.quote(str(Path(__file__).resolve().with_name('plain_copy.py')))}"
DECAY = "-d 'K0S -> pi+ pi-'"
CHAIN = f"--stages find,fit,vertex,decay {DECAY}"
# A child's peak memory starts at its parent's size, so the parent must be small.
WATCH = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1], shell=True, check=True)
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""
Row = tuple[str, str, float]  # What is measured, its two sides, and their ratio.


def measure(line: str, **environment: str) -> tuple[float, float]:
    """Its seconds, less any that it prints, and the GB of its largest process."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    words, environment = [sys.executable, "-Sc", WATCH, line], {"PATH": path} | environment
    printed = subprocess.check_output(words, env=os.environ | environment)
    *spare, taken, kilobytes = map(float, printed.split())
    return taken - sum(spare), kilobytes * 1024 / 1e9


def compared(one: str, other: str, rounds: int = ROUNDS) -> tuple[str, float]:
    times = race({line: lambda line=line: measure(line)[0] for line in (one, other)}, rounds)
    return f"{times[one]:.3g} s and {times[other]:.3g} s", times[one] / times[other]


def fitting() -> Iterator[Row]:
    Path("telescope.yaml").write_text(GEOMETRY)
    for events, name in (1, "one"), (5000, "million"):
        simulate = (
            f"trackreco simulate -q -j2 -g telescope.yaml -n {events} --drop mc,mchit,hit_mc*"
        )
        measure(f"{simulate} | trackreco find -q -j2 -o {name}.root")
    measure("trackreco fit -q million.root -o fitted.root")
    fit = "trackreco fit -q {}.root -o out.root".format
    what = "`fit` on a million tracks without truth, and uproot reading and writing the same"
    yield what, *compared(fit("million"), f"{COPY} million.root fitted.root copy.root")
    measure("trackreco simulate -q -g cbm --preset central -n 1 | trackreco find -q -o one.root")
    what = "`fit` on one `central` event, and importing numba and uproot"
    yield what, *compared(fit("one"), "python -c 'import numba, uproot'", 5)


def scaling() -> Iterator[Row]:
    simulate = "trackreco simulate -q -g cbm --preset central -n {0} -o {0}.root".format
    run = f"trackreco run -q {{}}.root {CHAIN} -o out.root".format
    for name, line in ("simulate", simulate), ("run", run):
        measure(line(60))  # which compiles it
        (short, small), (long, large) = measure(line(60)), measure(line(600))
        what = f"`{name}` on 600 `central` events, and on 60"
        yield what, f"{long:.3g} s and {short:.3g} s", long / short
        yield "Their memory", f"{large:.2f} GB and {small:.2f} GB", large / small
    for files, rounds in (1, 2), (4, 1):
        line = f"trackreco run -q {'600.root ' * files} {CHAIN} -o out.root"
        what = f"`run` on {600 * files:,} of them with one thread, and with two"
        yield what, *compared(line, f"{line} -j2", rounds)


def cold() -> Iterator[Row]:
    simulate = "trackreco simulate -q -g cbm --preset minbias -n 20"
    measure(f"{simulate} -o few.root")
    pipe = f"{simulate} | trackreco find -q | trackreco fit -q | trackreco vertex -q"
    lines = {
        "That `run` on 20 `minbias` events": f"trackreco run -q few.root {CHAIN}",
        "The same in a pipe, with `simulate`": f"{pipe} | trackreco decay -q {DECAY}",
    }
    for k, (what, line) in enumerate(lines.items()):
        first, second = (measure(f"{line} -o out.root", TRACKRECO_CACHE=f"{k}")[0] for _ in "12")
        what += ", from an empty cache and from a full one"
        yield what, f"{first:.3g} s and {second:.3g} s", first / second


def table() -> list[str]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = [*fitting(), *scaling(), *cold()]
    lines = (f"| {what} | {sides} | {ratio:.3g} |" for what, sides, ratio in rows)
    return ["| Commands | Measured | Ratio |", "|---|---|---:|", *lines]
