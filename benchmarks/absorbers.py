"""Fits the Geant4 samples that have thick absorbers, with those as planes and as volumes."""

import os
from pathlib import Path

import numpy as np

import trackreco
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.events import Collection

from figures import core, track_pulls

PARTICLES = {"iron": "mu", "water150": "proton"}
MOMENTUM_BINS = 2, 4, 10, 50, 200, 1000  # [GeV]


def absorber_figures(folder: Path, sample: str, form: str) -> tuple[np.ndarray, np.ndarray]:
    """The core pulls of primaries, and the share of their fits that fail in each momentum bin."""
    geometry = trackreco.load_geometry(folder / f"{sample}-{form}.yaml")
    events = trackreco.find(trackreco.read(folder / f"{sample}.root"), geometry, method="truth")
    fitted = trackreco.fit(events, particle=PARTICLES[sample])
    truth = TrackMatching(fitted, geometry)
    is_primary = (truth.particles.integers("parent") < 0)[truth.particle] & (truth.particle >= 0)
    momenta = np.linalg.norm(truth.particles.matrix(("px", "py", "pz")), axis=1)[truth.particle]
    fails = Collection(fitted, "track").integers("status") != 0
    failed, total = (np.histogram(momenta[is_primary & x], MOMENTUM_BINS)[0] for x in (fails, True))
    pulls = track_pulls(fitted)[: geometry.measurable_parameters, is_primary]
    return np.array([core(row) for row in pulls]), failed / total.clip(1)


if __name__ == "__main__":
    for name in PARTICLES:
        for kind in "planes", "volumes":
            data = Path(os.environ["TRACKRECO_REFERENCE_DATA"]) / "geant4"
            cores, failures = absorber_figures(data, name, kind)
            print(f"{name} as {kind}: core pulls {cores.round(3)}", end="")
            print(f", failures in % {np.round(100 * failures, 2)}" if name == "iron" else "")
