"""Ghost hits: where the front strip of one particle crosses the back strip of another."""

import numpy as np

from trackreco.detector.planes import contains
from trackreco.detector.sensors import Kind
from trackreco.formula import append
from trackreco.jit import Array, int64, kernel
from trackreco.simulation.response import Hit

COINCIDENCE = 7.0  # time resolutions; strips that fire further apart make no hit


@kernel
def add_ghosts(planes: Array, hits: Array, offsets: Array, out: Array, out_offsets: Array) -> int:
    """Copies hits that are sorted by plane and u into `out`, with their ghosts among them."""
    count, none = 0, int64(-1)
    for event in range(len(offsets) - 1):
        stop = offsets[event + 1]
        for i in range(offsets[event], stop):
            one, plane = hits[i], planes[hits[i].plane]
            copy = Hit(one.plane, one.u, one.v, one.t, one.mc, one.mchit, one.drift, one.amp)
            count = append(out, count, copy)
            if plane.kind != Kind.DOUBLE_STRIP:
                continue
            slope = np.tan(plane.stereo)
            for other in hits[i + 1 : stop]:
                if other.plane != one.plane or other.u - one.u > 4 * slope * plane.half[1]:
                    break
                if abs(one.t - other.t) > COINCIDENCE * plane.sigma_t:
                    continue
                for side in -1, 1:
                    u = (one.u + other.u + side * slope * (one.v - other.v)) / 2
                    v = (one.v + other.v + side * (one.u - other.u) / slope) / 2
                    if contains(plane, u, v):
                        t = (one.t + other.t) / 2
                        ghost = Hit(one.plane, u, v, t, none, none, np.nan, np.nan)
                        count = append(out, count, ghost)
        out_offsets[event + 1] = count
    return count
