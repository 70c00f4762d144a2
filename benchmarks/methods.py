"""Tables 8.9 to 8.11 of Krebs's thesis: the ways of fitting the found tracks of `hades`."""

import awkward as ak
import numpy as np
from scipy.special import chdtrc
from scipy.stats import skew

import trackreco
from trackreco.core.particles import particle_by_name
from trackreco.evaluation.matching import TrackMatching
from trackreco.evaluation.tracks import MIN_CHI2_PROBABILITY
from trackreco.event_model.events import Collection, with_branches
from trackreco.event_model.fit_tables import TracksToFit
from trackreco.event_model.hits import plane_indices, read_hits
from trackreco.event_model.track_table import read_track_hits
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.trajectory.driver import STATES_PER_BATCH, FitMethod, GeneralEngine
from trackreco.numerics.jagged import offsets_from_parents, split_lists

EVENTS, SEED = 150, 20261221
WINDOW = 0.2  # the thesis leaves out larger errors
PARTICLES = {"Positrons (8.9)": -11, "Electrons (8.10)": 11, "Protons (8.11)": 2212}
# Its rms in per cent, and its efficiency, for each of them.
THESIS = {
    "First estimate, from whole cells": ("5.32", "5.03", "5.22"),
    "Global fit, segment points": ("4.18, 98.9", "4.25, 99.0", "4.42, 99.0"),
    "Kalman filter, segment points": ("4.37, 99.0", "4.42, 98.1", "4.47, 99.0"),
    "Kalman filter, one wire a layer": ("5.39, 98.9", "5.28, 98.1", "4.70, 99.1"),
    "Annealing, one wire a layer": ("5.28, 98.5", "4.99, 98.1", "4.33, 98.7"),
    "Annealing, all wires": ("6.22, 87.7", "6.03, 85.8", "6.18, 85.0"),
}
HADES = trackreco.load_geometry("hades")


def earliest_of_each_layer(events: ak.Array) -> ak.Array:
    hits, links, tracks = (Collection(events, name) for name in ("hit", "trackhit", "track"))
    hit, track = links.links("hit", hits), links.links("track", tracks)
    crossing = np.cumsum(np.diff(track * 1000 + hits.integers("plane")[hit], prepend=-1) != 0)
    order = np.lexsort((hits.numbers("t")[hit], crossing))
    rows = order[np.unique(crossing[order], return_index=True)[1]]
    columns = {name: links.integers(name)[rows] for name in ("track", "hit")}
    return with_branches(
        events, None, trackhit=(offsets_from_parents(links.event[rows], len(events)), columns)
    )


def first_estimates(events: ak.Array) -> np.ndarray:
    """The q/p of each track's seed."""
    membership = read_track_hits(events)
    tracks = TracksToFit(read_hits(Collection(events, "hit"), HADES), *membership[1:3])
    engine = GeneralEngine(
        HADES, tracks, FitSettings().hypothesis(particle_by_name("pi"), HADES), FitMethod()
    )
    batches = (
        engine.seed_batch(np.arange(*span))
        for span in split_lists(tracks.offsets, STATES_PER_BATCH)
    )
    return np.concatenate(
        [b.states["reference"]["parameters"][b.fits["first"], 4] for b in batches]
    )


def fitted(events: ak.Array, **settings: str) -> tuple[np.ndarray, np.ndarray]:
    """Each track's q/p, and whether the fit keeps it."""
    tracks = Collection(trackreco.fit(events, HADES, particle="truth", **settings), "track")
    probability = chdtrc(tracks.integers("ndf").clip(1), tracks.numbers("chi2"))
    return tracks.numbers("qop"), probability > MIN_CHI2_PROBABILITY


def main() -> None:
    events = trackreco.find(trackreco.simulate(HADES, EVENTS, preset="central", seed=SEED))
    single, truth = earliest_of_each_layer(events), TrackMatching(events, HADES)
    first_hits = truth.tracks.hit_rows[truth.tracks.offsets[:-1]]
    at = truth.crossings_at(plane_indices(truth.hits, HADES)[first_hits])
    true_qop = np.where(at >= 0, truth.crossings.numbers("qop")[at], np.nan)
    pdg = np.where(at >= 0, truth.particles.integers("pdg")[truth.particle], 0)
    results = [
        (first_estimates(events), None),
        fitted(events, method="global", measurements="segments"),
        fitted(events, measurements="segments"),
        fitted(single),
        fitted(single, method="daf"),
        fitted(events, method="daf"),
    ]
    for column, (title, code) in enumerate(PARTICLES.items()):
        print(f"\n| {title}: {np.sum(pdg == code):,} | Mean | Rms | Skewness | Kept | Thesis |")
        print("|---|---:|---:|---:|---:|---:|")
        for (name, thesis), (qop, kept) in zip(THESIS.items(), results):
            errors = 1 - np.abs(true_qop / qop)
            chosen = (pdg == code) & (np.abs(errors) < WINDOW) & (True if kept is None else kept)
            share = "" if kept is None else f"{100 * kept[pdg == code].mean():.1f}"
            mean, rms = 100 * errors[chosen].mean(), 100 * errors[chosen].std()
            figures = f"{mean:+.2f}", f"{rms:.2f}", f"{skew(errors[chosen]):+.2f}", share
            print("|", " | ".join((name, *figures, thesis[column])), "|")


if __name__ == "__main__":
    main()
