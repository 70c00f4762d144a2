"""Times commands of one event on large detectors, which shows what loading and set-up cost.

The detector is ACTS's generic one of 18,728 modules, from TRACKRECO_REFERENCE_DATA. The times are
processor times with a full cache. Only `info` and `simulate` read the geometry's own files, and the
later commands take it from the header of their input.
"""

import gzip
import os
import resource
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from functools import partial
from pathlib import Path

import numpy as np

import trackreco
from trackreco.core.yaml_source import to_yaml

from timing import processor, race

ROUNDS = 3
COMMANDS = {
    "info": "info {0}",
    "simulate": "simulate -q -g {0} -n 1 --seed 1 -o {0}.0.root",
    "find": "find -q {0}.0.root -o {0}.1.root",
    "fit": "fit -q {0}.1.root -o {0}.2.root",
    "vertex": "vertex -q {0}.2.root -o {0}.3.root",
}
HEADER = "id,sensor,x,y,z,ux,uy,uz,vx,vy,vz,width_low_v,width_high_v,length"
TILED = """
field: {kind: uniform, b: [0, 1, 0]}
target: {centre: [0, 0, 0], sigma: [0.1, 0.1, 0.05]}
sensors: {pix: {kind: pixel, resolution: 20 um, material: silicon, thickness: 300 um}}
planes:
  - {id: 0, sensor: pix, centre: [0, 0, 300], size: 600, tiles: {width: 15, lengths: [LENGTH]},
     repeat: {count: 7, shift: [0, 0, 100]}}
"""


def seconds_of(line: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [Path(sys.executable).with_name("trackreco"), *line.split()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def first_seconds(name: str) -> float:
    """The time of `info` on a geometry with one resolution that no cache has seen."""
    text = Path(name).read_text().replace("0.015", f"0.015{time.time_ns() % 10**9}", 1)
    Path("unseen").write_text(text)
    return seconds_of("info unseen")


def write_table(name: str, data: dict, parts: int) -> None:
    """Writes the geometry with its modules in a table, each cut into so many parts along v."""
    rows = [HEADER]
    for module in (entry for entry in data["planes"] if "sensor" in entry):
        if "size" in module:
            low, high, length = module["size"][0], *module["size"]
        else:
            _, (low, _), (high, length), _ = 2 * np.array(module["corners"])
        widths = np.linspace(low, high, parts + 1)
        for k in range(parts):
            centre = module["centre"] + np.array(module["v"]) * length * ((k + 0.5) / parts - 0.5)
            numbers = *centre, *module["u"], *module["v"], *widths[k : k + 2], length / parts
            cells = module["id"] * parts + k, module["sensor"], *(f"{x:.9g}" for x in numbers)
            rows.append(",".join(map(str, cells)))
    Path(f"{name}.csv").write_text("\n".join(rows))
    passive = [entry for entry in data["planes"] if "sensor" not in entry]
    Path(name).write_text(to_yaml(data | {"planes": [*passive, {"table": f"{name}.csv"}]}))


def write_detectors() -> dict[str, str]:
    """Writes the geometry files, and returns the title of each."""
    source = Path(os.environ["TRACKRECO_REFERENCE_DATA"], "acts-barrel", "acts-generic.yaml.gz")
    Path("long").write_bytes(gzip.decompress(source.read_bytes()))
    data = trackreco.load_geometry("long").document.data
    write_table("table", data, 1)
    write_table("tenfold", data, 10)
    Path("tiles").write_text(TILED.replace("LENGTH", "10"))
    Path("more-tiles").write_text(TILED.replace("LENGTH", "1"))
    return {
        "telescope": "`telescope`",
        "long": "18,728 modules, as 2.6 MB of YAML",
        "table": "The same as a table",
        "tenfold": "Each of them cut in ten",
        "tiles": "A stack of 16,800 tiles",
        "more-tiles": "A stack of 168,000 tiles",
    }


def main() -> None:
    if "TRACKRECO_REFERENCE_DATA" not in os.environ:
        print("This part needs TRACKRECO_REFERENCE_DATA.")
        return
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        titles, times = write_detectors(), {}
        for command, line in COMMANDS.items():
            runs = {name: partial(seconds_of, line.format(name)) for name in titles}
            race(runs, 1)  # It fills the cache.
            times[command] = race(runs, ROUNDS)
        first = {name: first_seconds(name) for name in ("long", "table")}
    print(f"| Seconds | {' | '.join(f'`{command}`' for command in times)} |")
    print("|---" + "|---:" * len(times) + "|")
    for name, title in titles.items():
        print(f"| {title} | {' | '.join(f'{each[name]:.1f}' for each in times.values())} |")
    for title, name in ("What the YAML adds", "long"), ("What the table adds", "table"):
        ratios = (f"{each[name] / each['telescope'] - 1:.1f}" for each in times.values())
        print(f"| {title}, over `telescope` | {' | '.join(ratios)} |")
    for title, large, small in ("modules", "tenfold", "table"), ("tiles", "more-tiles", "tiles"):
        ratios = (f"{each[large] / each[small]:.1f}" for each in times.values())
        print(f"| Ten times the {title}, as a ratio | {' | '.join(ratios)} |")
    unseen = f"{first['long']:.0f} s from the YAML, and {first['table']:.1f} s from the table"
    print(f"\nOn {processor()}. The first `info` on a new geometry takes {unseen}.")


if __name__ == "__main__":
    main()
