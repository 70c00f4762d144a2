"""The general engine's steps for a plain fit, a track at a time, so that it stays in the cache."""

import numpy as np

from trackreco.detector.geometry import Detector
from trackreco.errors import Status
from trackreco.fitting.diffuse import fit_nodes
from trackreco.fitting.nodes import RUNNING, Batch
from trackreco.fitting.preparation import Start, prepare_run
from trackreco.fitting.reference import advance_run, linearise_run
from trackreco.fitting.results import write_run
from trackreco.fitting.tables import Fits, Tracks
from trackreco.jit import Array, kernel
from trackreco.particles import Species


@kernel
def fit_plainly(
    detector: Detector, species: Species, tracks: Tracks, start: Start, lengths: Array,
    chosen: Array, scan: Array, room: Batch, fits: Fits,
) -> None:  # fmt: skip
    """A track that gets lost tries one pass with each factor of the `scan`, and then the best."""
    run, nowhere = room.runs[0], (0.0, 0.0, 0.0)
    for track in chosen:
        nodes, best, least = room.nodes[: lengths[track]], 1.0, np.inf
        for attempt in range(len(scan) + 2 if len(scan) else 1):
            is_probe = 0 < attempt <= len(scan)
            factor = scan[attempt - 1] if is_probe else best
            room.runs[0] = room.runs[1]  # which is blank
            run.track, run.status, run.way = track, RUNNING, 1.0
            prepare_run(detector, tracks, start, factor, room.free, run, nodes)
            while run.status == RUNNING and not run.coarse:
                linearise_run(detector, species, nowhere, run, nodes)
                if run.fault == 0:
                    fit_nodes(nodes, room.free, run.solution)
                if is_probe:
                    break
                advance_run(species, 0, run, nodes)
            distance = run.solution.chi2 + run.solution.significance
            if is_probe and run.fault == 0 and distance < least:
                best, least = factor, distance
            if run.coarse or (not is_probe and run.status <= Status.TOO_FEW_HITS.value):
                break
        if run.status != RUNNING:
            write_run(run, nodes, room.free, True, np.inf, fits)
