"""What several measurements of quality share."""

import copy

import awkward as ak
import numpy as np

import trackreco
from trackreco.core.indices import PARAMETER_NAMES
from trackreco.evaluation.accumulators import CORE_QUANTILES
from trackreco.evaluation.matching import TrackMatching
from trackreco.event_model.events import Collection
from trackreco.event_model.hits import plane_indices
from trackreco.geometry.detector import Geometry
from trackreco.io.geometry.files import restore_geometry


def core(values: np.ndarray) -> float:
    return float(np.diff(np.nanquantile(values, CORE_QUANTILES))[0] / 2)


def _matched(events: ak.Array) -> tuple[Collection, TrackMatching, np.ndarray]:
    """The tracks, their truth, and the row of `mchit` at each one's first hit or −1."""
    geometry, tracks = events.attrs["trackreco"].geometry, Collection(events, "track")
    truth = TrackMatching(events, geometry)
    return tracks, truth, truth.crossings_at(plane_indices(tracks, geometry))


def momentum_errors(events: ak.Array) -> tuple[np.ndarray, TrackMatching]:
    """δp/p at the first hit, for each particle that has a good track."""
    tracks, truth, at = _matched(events)
    ratio, errors = (
        truth.crossings.numbers("qop")[at] / tracks.numbers("qop"),
        np.full(truth.particle_count, np.nan),
    )
    errors[truth.particle[at >= 0]] = np.abs(ratio[at >= 0]) - 1
    return errors, truth


def true_codes(events: ak.Array) -> np.ndarray:
    """For each track, without the sign. It is 0 for a ghost."""
    truth = _matched(events)[1]
    return np.abs(np.append(truth.particles.integers("pdg"), 0))[truth.particle]


def track_pulls(events: ak.Array, names: tuple[str, ...] = PARAMETER_NAMES) -> np.ndarray:
    """A row for each parameter, which is NaN for a track without truth."""
    tracks, truth, at = _matched(events)
    errors = np.sqrt(tracks.matrix(f"cov_{name}_{name}" for name in names))
    pulls = (tracks.matrix(names) - truth.crossings.matrix(names)[at]) / errors
    return np.where(at >= 0, pulls.T, np.nan)


def timing_pulls(events: ak.Array) -> np.ndarray:
    """The same for t and β."""
    tracks, truth, at = _matched(events)
    misses = tracks.matrix(("t", "beta")).T - truth.timing_at(at)
    return np.where(at >= 0, misses / tracks.matrix(("t_err", "beta_err")).T, np.nan)


def core_pulls(events: ak.Array) -> np.ndarray:
    """Of hadrons and muons."""
    return np.array([core(row) for row in track_pulls(events)[:, true_codes(events) != 11]])


def scaled(name: str, preset: str, scale: float) -> Geometry:
    """A built-in detector, with so many times the particles in one preset."""
    stored = copy.deepcopy(trackreco.load_geometry(name).stored())
    for source in stored["yaml"]["presets"][preset]["sources"]:
        source["mean"] *= scale
    return restore_geometry(stored, name)
