"""Measures the tables of speed, or those that are named, and writes them into the docs."""

import os
import re
import sys
from functools import partial
from pathlib import Path

import numpy as np

import trackreco

import against_acts
import processes
from figures import scaled
from timing import processor, seconds, ticks

PAGE = Path(__file__).parent.parent / "docs" / "performance.md"


def multiplicity() -> list[str]:
    lines = [
        "| Times `central` | Findable tracks | Hits | µs a track | Found | Ghosts | Too dense |"
    ]
    lines.append("|---:" * 7 + "|")
    for scale, count in (0.05, 400), (0.2, 100), (0.5, 40), (1, 20), (2, 10), (3, 3), (6, 1):
        detector = scaled("cbm", "central", scale)
        events = trackreco.simulate(detector, count, preset="central", seed=against_acts.SEED)
        figures = trackreco.evaluate(found := trackreco.find(events))
        taken, finding = seconds(partial(trackreco.find, events)), figures["finding"]
        cells = [
            f"{scale:g}",
            *(f"{number / count:,.0f}" for number in (finding["findable"], figures["hits"])),
            f"{1e6 * taken / finding['findable']:,.0f}",
            *(f"{100 * (finding[key] or 0):.1f} %" for key in ("efficiency", "ghost_rate")),
            f"{np.count_nonzero(found.find_status)} of {count}",
        ]
        lines.append(f"| {' | '.join(cells)} |")
    return lines


TABLES = {"acts": against_acts.table, "multiplicity": multiplicity, "processes": processes.table}

if __name__ == "__main__":
    for name in sys.argv[1:] or TABLES:
        before, lines = ticks(), TABLES[name]()
        withheld, worked = np.subtract(ticks(), before)
        share = (
            f"whose host withheld {100 * withheld / max(withheld + worked, 1):.0f} % of the time"
        )
        text = "\n".join([*lines, "", f"On {processor()}, of {os.cpu_count()} cores, {share}."])
        print(text, end="\n\n", flush=True)
        marks = f"<!-- {name} -->\n", f"\n<!-- /{name} -->"
        page = re.sub("(?s)" + ".*".join(marks), text.join(marks), PAGE.read_text("utf-8"))
        PAGE.write_text(page, "utf-8")
