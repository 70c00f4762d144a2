"""Times the vertex fit beside the Billoir fit of ACTS, on the same hits and one thread."""

import numpy as np

import trackreco
from trackreco.events import POSITION, Collection
from trackreco.fitting.tracks import read_fitted
from trackreco.vertexing.stage import VertexSettings, find_vertices

from acts_telescope import geometry, run_acts
from timing import print_ratios, race, seconds

EVENTS, TRACKS, SEED, ROUNDS = 100, 200, 7, 7


def main() -> None:
    detector, reference = geometry(), run_acts(EVENTS, TRACKS, SEED, vertex=True)
    events = trackreco.fit(trackreco.find(reference.hits(), detector, method="truth"))
    rows, settings = Collection(events, "track"), VertexSettings(max_vertices=1)
    tracks, ours = (
        read_fitted(rows, detector),
        Collection(trackreco.vertex(events, max_vertices=1), "vertex"),
    )
    errors = np.sqrt(ours.matrix(f"cov_{name}_{name}" for name in POSITION))
    apart = np.median(np.abs(ours.matrix(POSITION) - reference.vertices) / errors, axis=0)
    print(f"The vertices are a median of {apart.round(2)} σ apart")
    if not (apart < 0.5).all():
        raise SystemExit("the fits disagree, so their times mean nothing")
    contenders = {
        "ACTS Billoir fit": lambda: run_acts(EVENTS, TRACKS, SEED, vertex=True).seconds[
            "VertexFit"
        ],
        "Search and fit, from the first hits": lambda: seconds(
            lambda: find_vertices(detector, settings, tracks, rows.offsets)
        ),
        "`trackreco.vertex` on awkward arrays": lambda: seconds(
            lambda: trackreco.vertex(events, max_vertices=1)
        ),
    }
    print_ratios(race(contenders, ROUNDS), len(rows))


if __name__ == "__main__":
    main()
