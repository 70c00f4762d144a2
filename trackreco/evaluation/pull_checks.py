"""Checks that a fit's errors are right: its pulls must have a mean of 0 and a width of 1.

It is meant for ideal simulated tracks that were fitted as the right particle.
"""

from dataclasses import dataclass

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.hits import plane_indices
from trackreco.event_model.one_projection import as_fitted, measured_parameters
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import FloatArray

MIN_TRACKS = 20_000  # The fewest tracks of a sample that passes.
MIN_SUCCESS = 0.999  # The least fraction of them whose fit is good.
CHI2_TOLERANCE = 0.02  # How far χ²/ndf may be from 1.
PULL_TOLERANCE = 0.03  # How far the mean of a pull may be from 0, and its width from 1.
THIRD_TOLERANCE = 0.05  # The same for its width in a third of a range.
MIN_TRACKS_IN_THIRD = 2000  # A third of a range that has fewer tracks is not checked.


@dataclass(frozen=True)
class PullCheck:
    """The pulls of the track parameters at the first hit, and of t and β if those were fitted."""

    tracks: int  # The number of tracks.
    success: float  # The fraction of them whose fit is good.
    chi2_over_ndf: float  # The sum of their χ² over the sum of their degrees of freedom.
    means: FloatArray  # The mean of each pull.
    widths: FloatArray  # The standard deviation of each pull.
    # The widths in each third of the ranges of the momentum, of its logarithm and of the angle.
    widths_in_thirds: FloatArray

    def faults(self) -> list[str]:
        """Returns the name and the value of each field that is outside its tolerance."""
        holds = {
            "tracks": self.tracks >= MIN_TRACKS,
            "success": self.success >= MIN_SUCCESS,
            "chi2_over_ndf": abs(self.chi2_over_ndf - 1) <= CHI2_TOLERANCE,
            "means": np.abs(self.means).max() <= PULL_TOLERANCE,
            "widths": np.abs(self.widths - 1).max() <= PULL_TOLERANCE,
            "widths_in_thirds": np.abs(self.widths_in_thirds - 1).max() <= THIRD_TOLERANCE,
        }
        return [f"{name}: {getattr(self, name)}" for name, is_good in holds.items() if not is_good]


def check_pulls(events: Events, geometry: Geometry) -> PullCheck:
    """Returns the pulls of the good tracks of some simulated and fitted events."""
    matching, tracks = TrackMatching(events, geometry), Collection(events, "track")
    is_good = tracks.integers("status") == Status.GOOD
    crossings = matching.crossings_at(plane_indices(tracks, geometry))[is_good]
    names = measured_parameters(geometry)
    true = as_fitted(matching.crossings.matrix(PARAMETER_NAMES)[crossings], geometry)
    true = true[:, [PARAMETER_NAMES.index(name) for name in names]]
    errors = np.sqrt(tracks.matrix(f"cov_{name}_{name}" for name in names)[is_good])
    pulls = (tracks.matrix(names)[is_good] - true) / errors
    if "beta" in tracks:
        true_timing = np.transpose(matching.timing_at(crossings))
        residuals = tracks.matrix(("t", "beta"))[is_good] - true_timing
        pulls = np.hstack([pulls, residuals / tracks.matrix(("t_err", "beta_err"))[is_good]])

    px, py, pz = matching.particles.matrix(("px", "py", "pz"))[matching.particle[is_good]].T
    momentum = np.sqrt(px**2 + py**2 + pz**2)
    angle = np.arccos(np.c_[px, py, pz] @ geometry.beam_axis / momentum)
    widths_in_thirds = []
    for values in momentum, np.log(momentum), angle:
        third = np.digitize(values, np.linspace(values.min(), values.max(), 4)[1:-1])
        for k in range(3):
            if np.sum(third == k) >= MIN_TRACKS_IN_THIRD:
                widths_in_thirds.append(pulls[third == k].std(axis=0))
    return PullCheck(
        tracks=len(is_good),
        success=is_good.mean(),
        chi2_over_ndf=tracks.numbers("chi2")[is_good].sum() / tracks.numbers("ndf")[is_good].sum(),
        means=pulls.mean(axis=0),
        widths=pulls.std(axis=0),
        widths_in_thirds=np.array(widths_in_thirds),
    )
