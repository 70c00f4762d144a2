"""The test of honest errors, for ideal tracks that were fitted with the right hypothesis."""

from dataclasses import dataclass

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.hits import plane_indices
from trackreco.errors import Status
from trackreco.evaluation.matching import Matching
from trackreco.events import PARAMETERS, Collection, Events
from trackreco.jit import Array


@dataclass(frozen=True)
class Honesty:
    tracks: int
    success: float
    chi2_over_ndf: float
    means: Array  # of each pull
    widths: Array
    widths_in_thirds: Array  # of the ranges of momentum and of angle

    def faults(self) -> list[str]:
        holds = {
            "tracks": self.tracks >= 20_000,
            "success": self.success >= 0.999,
            "chi2_over_ndf": abs(self.chi2_over_ndf - 1) <= 0.02,
            "means": np.abs(self.means).max() <= 0.03,
            "widths": np.abs(self.widths - 1).max() <= 0.03,
            "widths_in_thirds": np.abs(self.widths_in_thirds - 1).max() <= 0.05,
        }
        return [f"{name}: {getattr(self, name)}" for name, good in holds.items() if not good]


def honesty(events: Events, geometry: Geometry) -> Honesty:
    truth, tracks = Matching(events, geometry), Collection(events, "track")
    good = tracks.integers("status") == Status.GOOD
    at, names = (
        truth.crossings_at(plane_indices(tracks, geometry))[good],
        PARAMETERS[: geometry.parameters],
    )
    errors = np.sqrt(tracks.matrix(f"cov_{name}_{name}" for name in names)[good])
    pulls = (tracks.matrix(names)[good] - truth.crossings.matrix(names)[at]) / errors
    if "beta" in tracks:
        misses = tracks.matrix(("t", "beta"))[good] - np.transpose(truth.timing_at(at))
        pulls = np.hstack([pulls, misses / tracks.matrix(("t_err", "beta_err"))[good]])
    px, py, pz = truth.particles.matrix(("px", "py", "pz"))[truth.particle[good]].T
    momentum = np.sqrt(px**2 + py**2 + pz**2)
    angle = np.arccos(np.c_[px, py, pz] @ geometry.beam_axis / momentum)
    widths = []
    for values in momentum, np.log(momentum), angle:
        third = np.digitize(values, np.linspace(values.min(), values.max(), 4)[1:-1])
        widths += [pulls[third == k].std(axis=0) for k in range(3) if np.sum(third == k) >= 2000]
    chi2_over_ndf = tracks.numbers("chi2")[good].sum() / tracks.numbers("ndf")[good].sum()
    return Honesty(
        len(good),
        good.mean(),
        chi2_over_ndf,
        pulls.mean(axis=0),
        pulls.std(axis=0),
        np.array(widths),
    )
