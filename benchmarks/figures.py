"""What several measurements of quality share."""

import copy

import awkward as ak
import numpy as np

import trackreco
from trackreco.detector.geometry import Geometry, restore_geometry
from trackreco.detector.hits import plane_indices
from trackreco.evaluation.matching import Matching
from trackreco.evaluation.tally import CORE
from trackreco.events import PARAMETERS, Collection


def core(values: np.ndarray) -> float:
    return float(np.diff(np.nanquantile(values, CORE))[0] / 2)


def momentum_errors(events: ak.Array) -> tuple[np.ndarray, Matching]:
    """δp/p at the first hit, for each particle that has a good track."""
    geometry, tracks = events.attrs["trackreco"].geometry, Collection(events, "track")
    truth = Matching(events, geometry)
    at, errors = truth.crossings_at(plane_indices(tracks, geometry)), np.full(truth.count, np.nan)
    ratio = truth.crossings.numbers("qop")[at] / tracks.numbers("qop")
    errors[truth.particle[at >= 0]] = np.abs(ratio[at >= 0]) - 1
    return errors, truth


def core_pulls(events: ak.Array) -> np.ndarray:
    """Of hadrons and muons."""
    geometry, tracks = events.attrs["trackreco"].geometry, Collection(events, "track")
    truth = Matching(events, geometry)
    at = truth.crossings_at(plane_indices(tracks, geometry))
    heavy = (at >= 0) & (np.abs(truth.particles.integers("pdg")[truth.particle]) != 11)
    errors = np.sqrt(tracks.matrix(f"cov_{name}_{name}" for name in PARAMETERS))
    pulls = (tracks.matrix(PARAMETERS) - truth.crossings.matrix(PARAMETERS)[at]) / errors
    return np.array([core(column) for column in pulls[heavy].T])


def scaled(name: str, preset: str, scale: float) -> Geometry:
    """A built-in detector, with so many times the particles in one preset."""
    stored = copy.deepcopy(trackreco.load_geometry(name).stored())
    for source in stored["yaml"]["presets"][preset]["sources"]:
        source["mean"] *= scale
    return restore_geometry(stored, name)
