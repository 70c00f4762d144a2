"""Times trackreco beside ACTS, on the same hits and one thread, once both give right answers."""

import sys
from collections.abc import Callable
from functools import partial

import awkward as ak
import numpy as np

import trackreco
from trackreco.core.particles import particle_by_name
from trackreco.event_model.events import POSITION, Collection
from trackreco.event_model.fit_tables import STATE_COLUMNS, TracksToFit, empty_results
from trackreco.event_model.hits import read_hits
from trackreco.event_model.track_table import read_fitted_tracks, read_track_hits
from trackreco.fitting.fitters.vector.station_table import make_station_table
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.stage import fit_tracks
from trackreco.vertexing.settings import VertexSettings
from trackreco.vertexing.stage import find_vertices

from acts_telescope import Run, geometry, run_acts
from timing import race, seconds
from vector_kernel import REPEATS, fit_repeatedly

EVENTS, TRACKS, SEED, ROUNDS = 100, 200, 20261777, 7
DETECTOR = geometry()
FINDING = (
    *("SpacePointMaker", "GridTripletSeedingAlgorithm", "TrackParamsEstimationAlgorithm"),
    *("TrackFindingAlgorithm", "GreedyAmbiguityResolutionAlgorithm"),
)
SIMULATION = "FatrasSimulation", "DigitizationAlgorithm"
Rows = dict[str, Callable[[], float]]  # Each measures the seconds of one row of the table.


def require(holds: bool, figures: str) -> None:
    print(figures, file=sys.stderr)
    if not holds:
        raise SystemExit("the answers are wrong, so their times mean nothing")


def timed(work: Callable[[], object], share: float = 1.0) -> Callable[[], float]:
    work()  # which compiles it
    return lambda: seconds(work) * share


def fitting(reference: Run) -> Rows:
    events = trackreco.find(reference.hits(), DETECTOR, method="truth")
    tracks = TracksToFit(
        read_hits(Collection(events, "hit"), DETECTOR), *read_track_hits(events)[1:3]
    )
    # Either may leave out a few tracks, so only events that are complete in both are compared.
    counts = np.diff(Collection(events, "track").offsets)
    in_both = (counts == TRACKS) & (np.array(list(map(len, reference.chi2))) == TRACKS)
    complete = np.repeat(in_both, counts)
    theirs = np.concatenate([reference.chi2[k] for k in np.flatnonzero(in_both)])

    def engine(settings: FitSettings) -> np.ndarray:
        """From columns of hits to columns of tracks, with packing, seeding and unpacking."""
        fits = empty_results(tracks, settings.residuals)
        fit_tracks(
            DETECTOR, tracks, settings, particle_by_name("pi"), np.arange(len(complete)), fits
        )
        return fits.numbers[STATE_COLUMNS.index("chi2")]

    hypothesis = FitSettings().hypothesis(particle_by_name("pi"), DETECTOR)
    kernel = partial(fit_repeatedly, make_station_table(DETECTOR), tracks, hypothesis)
    vector = partial(engine, FitSettings(engine="vector"))
    general = partial(engine, FitSettings(engine="general", residuals=True))
    for fit in kernel, vector, general:
        gap = np.median(np.abs(fit()[complete] - theirs))
        require(gap < 0.1, f"χ² differs from that of ACTS by a median of {gap:.3f}")
    smoothing = partial(trackreco.fit, events, engine="general", residuals=True)
    return {
        "`trackreco.fit`, which takes the vector engine": timed(partial(trackreco.fit, events)),
        "Within it: the engine, with packing": timed(vector),
        "Within it: the kernel alone": timed(kernel, 1 / REPEATS),
        "`trackreco.fit`, general engine with residuals": timed(smoothing),
        "Within it: the engine": timed(general),
    }


def finding(reference: Run) -> Rows:
    hits, rows = reference.hits(), {}
    least = trackreco.evaluate(reference.found(), DETECTOR)["finding"]["efficiency"]
    for name, method in ("cellular automaton", "ca"), ("combinatorial Kalman finder", "ckf"):
        find = partial(trackreco.find, hits, DETECTOR, method=method)
        found = trackreco.evaluate(find())["finding"]
        figures = f"{method} finds {found['efficiency']:.2%}, with {found['ghost_rate']:.2%} ghosts"
        require(
            found["efficiency"] >= least > 0.99 and found["ghost_rate"] < 0.002,
            f"{figures}; ACTS {least:.2%}",
        )
        rows[f"`trackreco.find`, {name}"] = timed(find)
    return rows


def vertexing(reference: Run) -> Rows:
    events = trackreco.fit(trackreco.find(reference.hits(), DETECTOR, method="truth"))
    whole, rows = partial(trackreco.vertex, events, max_vertices=1), Collection(events, "track")
    ours = Collection(whole(), "vertex")
    errors = np.sqrt(ours.matrix(f"cov_{name}_{name}" for name in POSITION))
    apart = np.median(np.abs(ours.matrix(POSITION) - reference.vertices) / errors, axis=0).max()
    require(apart < 0.5, f"the vertices are a median of {apart:.2f} σ apart")
    given = (
        DETECTOR,
        VertexSettings(max_vertices=1),
        read_fitted_tracks(rows, DETECTOR),
        rows.offsets,
    )
    return {
        "`trackreco.vertex`": timed(whole),
        "Within it: the search and the fit": timed(partial(find_vertices, *given)),
    }


def simulation(reference: Run) -> Rows:
    simulate = partial(trackreco.simulate, DETECTOR, EVENTS, seed=SEED)
    hits, chi2 = [], []
    for events in simulate(), reference.hits():
        fitted = trackreco.fit(trackreco.find(events, DETECTOR, method="truth"))
        hits.append(ak.count(events.hit_u) / (EVENTS * TRACKS))
        chi2.append(np.nanmedian(ak.flatten(fitted.track_chi2).to_numpy()))
    is_alike = np.ptp(hits) < 0.1 and np.ptp(chi2) < 0.5
    require(
        is_alike, f"simulations have {np.round(hits, 2)} hits a track, of χ² {np.round(chi2, 2)}"
    )
    return {"`trackreco.simulate`": timed(simulate)}


def table() -> list[str]:
    fitted = run_acts(EVENTS, TRACKS, SEED, vertex=True)
    found = run_acts(EVENTS, TRACKS, SEED, find=True)
    races = {
        "Kalman fitter": (fitting(fitted), {}, ["TrackFittingAlgorithm"]),
        "Seeding, finding and ambiguity resolution": (finding(found), {"find": True}, FINDING),
        "Billoir fit": (vertexing(fitted), {"vertex": True}, ["VertexFit"]),
        "Fatras and digitisation": (simulation(fitted), {}, SIMULATION),
    }
    lines = ["| Work | µs a track | Against ACTS's | µs a track | Times as fast |"]
    lines.append("|---|---:|---|---:|---:|")
    for against, (rows, options, steps) in races.items():

        def acts(options: dict = options, steps: list = steps) -> float:
            taken = run_acts(EVENTS, TRACKS, SEED, collect=False, **options).seconds
            return sum(taken[step] for step in steps)

        times = race({against: acts} | rows, ROUNDS)
        for name in rows:
            ours, theirs = (1e6 * times[one] / (EVENTS * TRACKS) for one in (name, against))
            cells = name, f"{ours:.3g}", against, f"{theirs:.3g}", f"{theirs / ours:.3g}"
            lines.append(f"| {' | '.join(cells)} |")
    return lines
