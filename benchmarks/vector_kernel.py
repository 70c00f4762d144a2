"""The vector engine's kernel alone: it seeds, filters and solves tracks that are packed already."""

import numpy as np

from trackreco.fitting.fitters.vector.engine import fit_packed
from trackreco.fitting.fitters.vector.packing import (
    VectorFitLanes,
    allocate_packed_tracks,
    pack_tracks,
)
from trackreco.fitting.fitters.vector.reference_track import StationStepLanes
from trackreco.numerics.formula import scratch
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import records
from trackreco.numerics.simd import FLOAT32_LANES

REPEATS = 100  # for each packing, which is timed too


@kernel
def _fit_repeatedly(station_table, tracks, hypothesis, chosen, packed, steps, results):
    result = scratch(VectorFitLanes)
    for k in range(len(results)):
        pack_tracks(
            station_table, tracks, chosen[k * FLOAT32_LANES : (k + 1) * FLOAT32_LANES], packed
        )
        for _ in range(REPEATS):
            fit_packed(station_table, hypothesis, 0.0, packed, steps, result)
        results[k] = result


def fit_repeatedly(station_table, tracks, hypothesis) -> np.ndarray:
    """The χ² of each track."""
    chosen = np.arange(len(tracks.offsets) - 1)
    results = records(VectorFitLanes, -(-len(chosen) // FLOAT32_LANES))
    workspace = (
        allocate_packed_tracks(station_table),
        records(StationStepLanes, len(station_table.stations)),
    )
    _fit_repeatedly(station_table, tracks, hypothesis, chosen, *workspace, results)
    return results["numbers"][:, -1].ravel()[: len(chosen)]
