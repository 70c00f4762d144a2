"""Times trackreco beside ACTS, on the same hits and one thread, once both give right answers."""

import sys
from collections.abc import Callable
from functools import partial

import awkward as ak
import numpy as np

import trackreco
from trackreco.detector.hits import read_hits
from trackreco.events import POSITION, Collection
from trackreco.fitting.settings import FitSettings
from trackreco.fitting.stage import fit_tracks
from trackreco.fitting.tables import NUMBERS, Tracks, unfitted
from trackreco.fitting.tracks import read_fitted, read_membership
from trackreco.fitting.vector.layout import stack_layout
from trackreco.particles import by_name
from trackreco.vertexing.stage import VertexSettings, find_vertices

from acts_telescope import Run, geometry, run_acts
from timing import race, seconds
from vector_kernel import REPEATS, fit_repeatedly

EVENTS, TRACKS, SEED, ROUNDS = 100, 200, 20261777, 7
CENTRAL_EVENTS = 20
DETECTOR = geometry()
FINDING = (
    *("SpacePointMaker", "GridTripletSeedingAlgorithm", "TrackParamsEstimationAlgorithm"),
    *("TrackFindingAlgorithm", "GreedyAmbiguityResolutionAlgorithm"),
)
SIMULATION = "FatrasSimulation", "DigitizationAlgorithm"
Rows = dict[str, tuple[Callable[[], float], int | None]]  # the time of each, and the ratio it needs


def require(holds: bool, figures: str) -> None:
    print(figures, file=sys.stderr)
    if not holds:
        raise SystemExit("the answers are wrong, so their times mean nothing")


def timed(work: Callable[[], object], share: float = 1.0) -> Callable[[], float]:
    work()  # which compiles it
    return lambda: seconds(work) * share


def fitting(reference: Run) -> Rows:
    events = trackreco.find(reference.hits(), DETECTOR, method="truth")
    tracks = Tracks(read_hits(Collection(events, "hit"), DETECTOR), *read_membership(events)[1:3])
    # Either may leave out a few tracks, so only events that are complete in both are compared.
    counts = np.diff(Collection(events, "track").offsets)
    in_both = (counts == TRACKS) & (np.array(list(map(len, reference.chi2))) == TRACKS)
    complete = np.repeat(in_both, counts)
    theirs = np.concatenate([reference.chi2[k] for k in np.flatnonzero(in_both)])

    def engine(settings: FitSettings) -> np.ndarray:
        """From columns of hits to columns of tracks, with packing, seeding and unpacking."""
        fits = unfitted(tracks, settings.residuals)
        fit_tracks(DETECTOR, tracks, settings, by_name("pi"), np.arange(len(complete)), fits)
        return fits.numbers[NUMBERS.index("chi2")]

    hypothesis = FitSettings().hypothesis(by_name("pi"), DETECTOR)
    kernel = partial(fit_repeatedly, stack_layout(DETECTOR), tracks, hypothesis)
    vector = partial(engine, FitSettings(engine="vector"))
    general = partial(engine, FitSettings(engine="general", residuals=True))
    for fit in kernel, vector, general:
        gap = np.median(np.abs(fit()[complete] - theirs))
        require(gap < 0.1, f"χ² differs from that of ACTS by a median of {gap:.3f}")
    return {
        "Vector fit, kernel alone": (timed(kernel, 1 / REPEATS), 300),
        "Vector fit, with packing": (timed(vector), 150),
        "The same as `trackreco.fit`": (timed(partial(trackreco.fit, events)), None),
        "General fit with smoothing": (timed(general), 10),
    }


def finding(reference: Run) -> Rows:
    hits, rows = reference.hits(), {}
    least = trackreco.evaluate(reference.found(), DETECTOR)["finding"]["efficiency"]
    for name, method, ratio in (
        ("Cellular automaton", "ca", 30),
        ("Combinatorial finder", "ckf", 10),
    ):
        find = partial(trackreco.find, hits, DETECTOR, method=method)
        found = trackreco.evaluate(find())["finding"]
        figures = f"{method} finds {found['efficiency']:.2%}, with {found['ghost_rate']:.2%} ghosts"
        require(
            found["efficiency"] >= least > 0.99 and found["ghost_rate"] < 0.002,
            f"{figures}; ACTS {least:.2%}",
        )
        rows[name] = timed(find), ratio
    find = partial(
        trackreco.find, trackreco.simulate("cbm", CENTRAL_EVENTS, preset="central", seed=SEED)
    )
    found = trackreco.evaluate(find())["finding"]
    require(found["efficiency"] > 0.99, f"in cbm, ca finds {found['efficiency']:.2%}")
    rows["`find` on `cbm` `central`"] = timed(find, EVENTS * TRACKS / found["findable"]), 4
    return rows


def vertexing(reference: Run) -> Rows:
    events = trackreco.fit(trackreco.find(reference.hits(), DETECTOR, method="truth"))
    whole, rows = partial(trackreco.vertex, events, max_vertices=1), Collection(events, "track")
    ours = Collection(whole(), "vertex")
    errors = np.sqrt(ours.matrix(f"cov_{name}_{name}" for name in POSITION))
    apart = np.median(np.abs(ours.matrix(POSITION) - reference.vertices) / errors, axis=0).max()
    require(apart < 0.5, f"the vertices are a median of {apart:.2f} σ apart")
    given = DETECTOR, VertexSettings(max_vertices=1), read_fitted(rows, DETECTOR), rows.offsets
    return {
        "Primary vertex": (timed(partial(find_vertices, *given)), 50),
        "The same as `trackreco.vertex`": (timed(whole), None),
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
    return {"Simulation": (timed(simulate), 5)}


def table() -> list[str]:
    fitted = run_acts(EVENTS, TRACKS, SEED, vertex=True)
    found = run_acts(EVENTS, TRACKS, SEED, find=True)
    races = {
        "Kalman fitter": (fitting(fitted), {}, ["TrackFittingAlgorithm"]),
        "Seeding, finding and ambiguity resolution": (finding(found), {"find": True}, FINDING),
        "Billoir fit": (vertexing(fitted), {"vertex": True}, ["VertexFit"]),
        "Fatras and digitisation": (simulation(fitted), {}, SIMULATION),
    }
    lines = ["| Work | µs a track | Against ACTS's | µs a track | Times as fast | Aim |"]
    lines.append("|---|---:|---|---:|---:|---:|")
    for against, (rows, options, steps) in races.items():

        def acts(options: dict = options, steps: list = steps) -> float:
            taken = run_acts(EVENTS, TRACKS, SEED, collect=False, **options).seconds
            return sum(taken[step] for step in steps)

        times = race({against: acts} | {name: row[0] for name, row in rows.items()}, ROUNDS)
        for name, (_, aim) in rows.items():
            ours, theirs = (1e6 * times[one] / (EVENTS * TRACKS) for one in (name, against))
            cells = name, f"{ours:.3g}", against, f"{theirs:.3g}", f"{theirs / ours:.3g}", aim or ""
            lines.append(f"| {' | '.join(map(str, cells))} |")
    return lines
