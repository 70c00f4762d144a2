"""Makes the hits that sensors give for the particles that cross them, and adds noise hits.

Each crossing is treated by itself here. What the hits do to each other is left to readout.py.
"""

import numpy as np

from trackreco.geometry.detector import Detector
from trackreco.numerics.arrays import int64
from trackreco.numerics.formula import append
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import routine
from trackreco.numerics.records import RecordArray
from trackreco.simulation.generator import random_point_on
from trackreco.simulation.preset_tables import SimulationConditions
from trackreco.simulation.random import (
    RandomStream,
    poisson,
    random_index,
    uniform,
)
from trackreco.simulation.sensor_response import (
    SimulatedCrossing,
    SimulatedHit,
    cells_fired,
    noise_hit,
    signal_hit,
)


@routine
def _noise_like(rng: RandomStream, detector: Detector, crossing: SimulatedCrossing) -> SimulatedHit:
    """Draws a noise hit anywhere on the plane of a crossing."""
    u, v = random_point_on(rng, detector.planes[crossing.plane])
    return noise_hit(rng, detector, crossing, u, v)


@routine
def _noise_on_any_line(
    rng: RandomStream, conditions: SimulationConditions, detector: Detector, time: float
) -> SimulatedHit:
    """Draws a noise hit on a random line, as if a particle had crossed its cell at this time."""
    line = conditions.first_line + random_index(rng, conditions.line_count)
    no_parameters = 0.0, 0.0, 0.0, 0.0, 0.0
    return _noise_like(
        rng, detector, SimulatedCrossing(int64(NONE), line, no_parameters, 1.0, time, np.nan)
    )


@routine
def digitise(
    rng: RandomStream,
    conditions: SimulationConditions,
    detector: Detector,
    crossings: RecordArray[SimulatedCrossing],
    hits: RecordArray[SimulatedHit],
    count: int,
) -> int:
    """Appends the hits of one event's crossings and its noise. Returns the new count of hits.

    `crossings` must hold that event's alone, since a hit's `mchit` is an index into them.
    """
    signal_count = 0  # It includes the signals that inefficiency loses.
    for index, crossing in enumerate(crossings):
        plane = detector.planes[crossing.plane]
        for cell in cells_fired(plane, crossing):
            signal_count += 1
            if uniform(rng) < conditions.efficiency:
                hit = signal_hit(rng, detector, crossing, index, cell, conditions.ideal != 0)
                count = append(hits, count, hit)
    for _ in range(poisson(rng, conditions.noise * signal_count)):
        crossing = crossings[random_index(rng, len(crossings))]
        # Busy sensors are the noisy ones, but a single wire is too small to count as busy.
        if 0 <= crossing.plane - conditions.first_line < conditions.line_count:
            count = append(hits, count, _noise_on_any_line(rng, conditions, detector, crossing.t))
        else:
            count = append(hits, count, _noise_like(rng, detector, crossing))
    if conditions.noisy_wires > 0:
        time = crossings[0].t if len(crossings) else 0.0
        for _ in range(poisson(rng, conditions.noisy_wires * conditions.line_count)):
            count = append(hits, count, _noise_on_any_line(rng, conditions, detector, time))
    return count
