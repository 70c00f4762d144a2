"""Times whole commands: against reading and writing alone, on threads, on more events, and cold."""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import chdir
from pathlib import Path

from acts_telescope import GEOMETRY
from timing import race

ROUNDS = 3
COPY = f"python {shlex.quote(str(Path(__file__).resolve().with_name('plain_copy.py')))}"
CHAIN = "--stages find,fit,vertex,decay -d 'K0S -> pi+ pi-'"
Row = tuple[str, str, float, str]  # what is measured, its two sides, their ratio, and its aim


def measure(line: str, **environment: str) -> tuple[float, float]:
    """Its seconds, less any that it prints, and the GB of its largest process."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    start, environment = time.perf_counter(), os.environ | {"PATH": path} | environment
    with subprocess.Popen(line, shell=True, env=environment, stdout=subprocess.PIPE) as process:
        spare, (_, status, usage) = process.stdout.read(), os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"this failed: {line}")
    return time.perf_counter() - start - float(spare or 0), usage.ru_maxrss * 1024 / 1e9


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
    yield what, *compared(fit("million"), f"{COPY} million.root fitted.root copy.root"), "≤ 1.5"
    measure("trackreco simulate -q -g cbm --preset central -n 1 | trackreco find -q -o one.root")
    what = "`fit` on one `central` event, and importing numba and uproot"
    yield what, *compared(fit("one"), "python -c 'import numba, uproot'", 5), "≤ 4"


def scaling() -> Iterator[Row]:
    simulate = "trackreco simulate -q -g cbm --preset central -n {0} -o {0}.root".format
    run = f"trackreco run -q {{}}.root {CHAIN} -o out.root".format
    for name, line in ("simulate", simulate), ("run", run):
        measure(line(60))  # which compiles it
        (short, small), (long, large) = measure(line(60)), measure(line(600))
        what = f"`{name}` on 600 `central` events, and on 60"
        yield what, f"{long:.3g} s and {short:.3g} s", long / short, "≤ 11"
        yield "Their memory", f"{large:.2f} GB and {small:.2f} GB", large / small, "≤ 1.2"
    yield "That `run` on one thread, and on two", *compared(run(600), f"{run(600)} -j2", 1), "≥ 1.7"


def cold() -> Iterator[Row]:
    line = (
        "trackreco simulate -q -g cbm --preset minbias -n 20 | trackreco find -q | trackreco fit -q"
        " | trackreco vertex -q | trackreco decay -q -d 'K0S -> pi+ pi-' -o out.root"
    )
    first, second = (measure(line, TRACKRECO_CACHE="empty")[0] for _ in range(2))
    what = "The `cbm` chain in a pipe, from an empty cache and from a full one"
    yield what, f"{first:.3g} s and {second:.3g} s", first / second, "about 60 s"


def table() -> list[str]:
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        rows = [*fitting(), *scaling(), *cold()]
    lines = (f"| {what} | {sides} | {ratio:.3g} | {aim} |" for what, sides, ratio, aim in rows)
    return ["| Commands | Measured | Ratio | Aim |", "|---|---|---:|---|", *lines]
