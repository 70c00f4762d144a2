"""Measures the figures of docs/performance.md. `make bench PARTS="acts decays"` runs this.

Without arguments it runs the parts on speed, and `all` runs every part.
"""

import subprocess
import sys
from pathlib import Path

# Each part's script, and its arguments.
SPEED = {name: ["speed.py", name] for name in ("acts", "multiplicity", "processes")}
PARTS = SPEED | {
    "quality": ["quality.py"],
    "toroids": ["toroids.py"],
    "finders": ["finders.py"],
    "general": ["general_finder.py"],
    "detectors": ["random_detectors.py"],
    "hard": ["hard_workloads.py"],
    "decays": ["decays.py"],
    "alignment": ["aligning.py"],
    "times": ["clocks.py"],
    "methods": ["methods.py"],
    "absorbers": ["absorbers.py"],
    "extrapolators": ["extrapolators.py"],
    "order": ["ordering.py"],
    "chambers": ["chambers.py"],
    "loading": ["loading.py"],
    "fuzz": ["fuzz.py"],
}


def main(names: list[str]) -> None:
    chosen = list(PARTS) if names == ["all"] else names or list(SPEED)
    if unknown := [name for name in chosen if name not in PARTS]:
        sys.exit(f"there is no part '{unknown[0]}'; choose from {', '.join(PARTS)}, or all")
    for name in chosen:
        script, *arguments = PARTS[name]
        print(f"## {name}", flush=True)
        subprocess.run([sys.executable, Path(__file__).with_name(script), *arguments], check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
