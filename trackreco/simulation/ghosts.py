"""Adds ghost hits, where the front strip of one particle crosses the back strip of another."""

import numpy as np

from trackreco.core.indices import V
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import Plane, contains
from trackreco.numerics.arrays import IntArray, int64
from trackreco.numerics.formula import append
from trackreco.numerics.jagged import NONE
from trackreco.numerics.jit import kernel
from trackreco.numerics.records import RecordArray
from trackreco.simulation.sensor_response import SimulatedHit

COINCIDENCE_WINDOW = 7.0  # [time resolutions] Strips that fire further apart make no hit.


@kernel
def add_ghosts(
    planes: RecordArray[Plane],
    hits: RecordArray[SimulatedHit],
    offsets: IntArray,
    all_hits: RecordArray[SimulatedHit],
    all_offsets: IntArray,
) -> int:
    """Copies `hits` into `all_hits` with their ghosts among them, and returns the count of all.

    `offsets` gives each event's range of `hits`, which must be sorted by plane and u. The ranges in
    `all_hits` are written to `all_offsets`, whose first element must be 0 already. The count may
    exceed the room in `all_hits`. The rows beyond that are not written, and the caller tries again.

    The strips of the two sides measure u + s·v and u − s·v, where s is the tangent of the stereo
    angle. Each pair of hits has two ghosts, one for each sign ±. That is the point which shares
    u ± s·v with the first hit, and u ∓ s·v with the other. It must lie within the plane's bounds.
    """
    count, no_truth = 0, int64(NONE)
    for event in range(len(offsets) - 1):
        stop = offsets[event + 1]
        for i in range(offsets[event], stop):
            hit, plane = hits[i], planes[hits[i].plane]
            # `append` uses `store`, which takes a named tuple and not an array's record.
            real = SimulatedHit(
                hit.plane, hit.u, hit.v, hit.t, hit.mc, hit.mchit, hit.drift, hit.amp
            )
            count = append(all_hits, count, real)
            if plane.kind != SensorKind.DOUBLE_STRIP:
                continue
            slope = np.tan(plane.stereo)
            for other in hits[i + 1 : stop]:
                # Over the plane's whole length in v, a strip moves by 2·s·half_size[V] in u. Hits
                # further apart than twice that have no ghost, nor have any later in the order.
                if other.plane != hit.plane or other.u - hit.u > 4 * slope * plane.half_size[V]:
                    break
                if abs(hit.t - other.t) > COINCIDENCE_WINDOW * plane.sigma_t:
                    continue
                for sign in -1, 1:
                    u = (hit.u + other.u + sign * slope * (hit.v - other.v)) / 2
                    v = (hit.v + other.v + sign * (hit.u - other.u) / slope) / 2
                    if contains(plane, u, v):
                        t = (hit.t + other.t) / 2
                        # It has no particle, crossing, drift distance or amplitude.
                        ghost = SimulatedHit(hit.plane, u, v, t, no_truth, no_truth, np.nan, np.nan)
                        count = append(all_hits, count, ghost)
        all_offsets[event + 1] = count
    return count
