"""Shows that a change leaves every result as it was, bit for bit.

Run it once with the old code and `--save FOLDER`, and then with the new code and
`--against FOLDER`. It takes every stage through all of `sample_data/`, and then the other methods
and options. With `--against`, each case reads the input that the old code wrote, so a difference
is reported by the stage that causes it. Only the public functions are called, so any release
can run this file.
"""

import argparse
import hashlib
import json
import sys
from collections.abc import Iterator
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, NamedTuple

import awkward as ak
import numpy as np

import trackreco

SAMPLES = Path(__file__).parents[1] / "sample_data"
K0S = "K0S -> pi+ pi-"
CASCADE = "Xi- -> (Lambda -> p pi-) pi-"
FIT_SETTINGS = {"hades": {"method": "daf"}, "trek": {"particle": "mu"}}
DECAYS = {"hps": "X[100 MeV] -> e+ e-", "hades": "Lambda -> p pi-"}


class Case(NamedTuple):
    name: str  # the stage, a dot, and what it works on
    source: str  # an earlier case, a sample, or for `simulate` a detector
    settings: dict[str, Any]


def sample_cases() -> Iterator[Case]:
    """Yields every stage on every sample, and a simulation of its detector."""
    for sample in sorted(path.stem for path in SAMPLES.glob("*.root")):
        yield Case(f"simulate.{sample}", sample, {"n": 20, "seed": 2})
        yield Case(f"simulate.{sample}-ideal", sample, {"n": 20, "ideal": True})
        yield Case(f"find.{sample}", sample, {})
        yield Case(f"find.{sample}-truth", sample, {"method": "truth"})
        yield Case(f"fit.{sample}", f"find.{sample}", FIT_SETTINGS.get(sample, {}))
        yield Case(f"vertex.{sample}", f"fit.{sample}", {})
        last = f"vertex.{sample}"
        if sample != "trasgo":  # it has no field, and so measures no masses
            yield Case(f"decay.{sample}", last, {"decay": DECAYS.get(sample, K0S)})
            last = f"decay.{sample}"
        yield Case(f"evaluate.{sample}", last, {"residuals": True})


def option_cases() -> Iterator[Case]:
    """Yields the presets, methods and options that the defaults do not reach."""
    presets = ["alice pp 2", "cbm cascades 40", "cbm central 1", "cbm timeslice 1"]
    presets += ["hades central 1", "hps trident 5", "trasgo cosmics 50", "trek kaons 200"]
    for detector, preset, events in map(str.split, presets):
        yield Case(f"simulate.{preset}-{detector}", detector, {"preset": preset, "n": int(events)})
    for made in ("cascades-cbm", "central-cbm", "timeslice-cbm", "trident-hps"):
        yield Case(f"find.{made}", f"simulate.{made}", {})
        yield Case(f"fit.{made}", f"find.{made}", {})
        yield Case(f"vertex.{made}", f"fit.{made}", {})
    yield Case("find.telescope-ckf", "telescope", {"method": "ckf"})
    yield Case("find.hades-unknown-start", "simulate.central-hades", {"start_time": "unknown"})
    classic = ["conventional", "joseph", "swerling", "sequential", "square-root", "ud"]
    analytic = ["1", "2", "3", "light", "central"]
    fits: dict[str, list[dict[str, Any]]] = {
        "telescope": [
            {"engine": "general", "residuals": True},
            {"method": "daf"},
            {"method": "global"},
            {"particle": "pi,proton"},
            {"at": "target,3", "unbiased": True, "helix": "perigee,kaltest", "kinks": True},
            {"constrain": "beam"},
            {"second_order": True},
            {"direction": "backward", "smoothing": False},
            *({"update": form} for form in classic),
        ],
        "cbm": [
            {"engine": "general"},
            {"method": "timtrack"},
            *({"extrapolator": f"analytic-{order}"} for order in analytic),
            {"method": "timtrack", "start": "common"},
            {"method": "timtrack", "constrain": "vertex,start,mass"},
        ],
        "hades": [{}, {"measurements": "segments"}, {"sides": "truth"}, {"method": "timtrack"}],
        "hps": [{"constrain": "energy"}],
        "trasgo": [{"constrain": "speed"}],
        "trek": [{"particle": "mu", "at": "tof2", "residuals": True}],
    }
    for sample, choices in fits.items():
        for number, settings in enumerate(choices):
            yield Case(f"fit.{sample}-{number}", f"find.{sample}", settings)
    yield Case("fit.measured-masses", "fit.cbm-1", {"particle": "measured"})
    yield Case("vertex.alice-refit", "fit.alice", {"refit": True, "beam_spot": True})
    yield Case("vertex.cbm-pileup", "fit.cbm", {"max_vertices": 5})
    chain = {"decay": CASCADE, "constrain": "mass,production", "covariance": True}
    yield Case("decay.cascades", "vertex.cascades-cbm", chain)
    yield Case("decay.three-body", "vertex.cbm", {"decay": ["D+ -> K- pi+ pi+", "gamma -> e+ e-"]})
    yield Case("evaluate.cascades", "decay.cascades", {})
    yield Case("evaluate.timeslice", "vertex.timeslice-cbm", {})
    yield Case("evaluate.states", "fit.telescope-4", {})
    yield Case("simulate.misaligned", "telescope", {"n": 300, "misalign": {"shift": 0.05}})
    yield Case("align.telescope", "fit.telescope", {"fix": "0,3,7"})
    yield Case("align.trasgo", "fit.trasgo", {"move": "u,v,rw,t,speed", "fix": "0,3"})


def digests_of(result: Any) -> dict[str, str]:
    """Returns a digest of each branch of some events, or of each group of figures."""
    if isinstance(result, dict):
        parts = {key: json.dumps(value, default=str).encode() for key, value in result.items()}
    else:
        parts = {name: _bytes_of(result[name]) for name in result.fields}
    return {name: hashlib.sha256(part).hexdigest() for name, part in parts.items()}


def _bytes_of(branch: ak.Array) -> bytes:
    values = ak.to_numpy(ak.ravel(branch))
    if values.dtype.kind == "f":  # NaNs have many bit patterns, which all mean the same
        values = np.where(np.isnan(values), np.nan, values).astype(values.dtype)
    counts = ak.to_numpy(ak.num(branch)).tobytes() if branch.ndim > 1 else b""
    return str(values.dtype).encode() + counts + values.tobytes()


def run(case: Case, folder: Path) -> Any:
    """Runs one case on the input that is stored in `folder`."""
    stage = case.name.partition(".")[0]
    if stage == "simulate":
        return trackreco.simulate(case.source, **case.settings)
    events = trackreco.read((folder if "." in case.source else SAMPLES) / f"{case.source}.root")
    result = getattr(trackreco, stage)(events, **case.settings)
    return result[1] if stage == "align" else result


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    mode = parser.add_mutually_exclusive_group(required=True)
    mode.add_argument("--save", type=Path, metavar="FOLDER")
    mode.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("patterns", nargs="*", default=["*"], help="such as 'fit.hades*'")
    options = parser.parse_args()
    folder = options.save or options.against
    folder.mkdir(exist_ok=True)
    cases = [*sample_cases(), *option_cases()]
    cases = [case for case in cases if any(fnmatch(case.name, p) for p in options.patterns)]
    different = 0
    for case in cases:
        result = run(case, folder)
        digests, stored = digests_of(result), folder / f"{case.name}.json"
        if options.save:
            stored.write_text(json.dumps(digests))
            if isinstance(result, ak.Array):
                trackreco.write(result, folder / f"{case.name}.root")
        elif (old := json.loads(stored.read_text())) != digests:
            different += 1
            changed = sorted(key for key in old | digests if old.get(key) != digests.get(key))
            print(f"{case.name} differs in {', '.join(changed)}", flush=True)
    print(f"{len(cases)} cases, of which {different} differ")
    return 1 if different else 0


if __name__ == "__main__":
    sys.exit(main())
