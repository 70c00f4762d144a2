"""The vector engine's kernel alone: it seeds, filters and solves tracks that are packed already."""

import numpy as np

from trackreco.fitting.vector.engine import fit_packed
from trackreco.fitting.vector.slots import OUTCOME, empty_slots, pack
from trackreco.fitting.vector.walk import STEP
from trackreco.formula import scratch
from trackreco.jit import kernel, records
from trackreco.lanes import WIDTH

REPEATS = 100  # for each packing, which is timed too


@kernel
def _fit_repeatedly(layout, tracks, hypothesis, chosen, slots, steps, outcomes):
    outcome = scratch(OUTCOME)
    for k in range(len(outcomes)):
        pack(layout, tracks, chosen[k * WIDTH : (k + 1) * WIDTH], slots)
        for _ in range(REPEATS):
            fit_packed(layout, hypothesis, 0.0, slots, steps, outcome)
        outcomes[k] = outcome


def fit_repeatedly(layout, tracks, hypothesis) -> np.ndarray:
    """The χ² of each track."""
    chosen = np.arange(len(tracks.offsets) - 1)
    outcomes = records(OUTCOME, -(-len(chosen) // WIDTH))
    room = empty_slots(layout), records(STEP, len(layout.stations))
    _fit_repeatedly(layout, tracks, hypothesis, chosen, *room, outcomes)
    return outcomes["numbers"][:, -1].ravel()[: len(chosen)]
