"""Keeps from the vector engine those tracks for which its model of the detector does not hold."""

import numpy as np

from trackreco.core.indices import Z
from trackreco.event_model.fit_tables import TracksToFit
from trackreco.fitting.fitters.vector.station_table import StationTable
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import IntArray
from trackreco.numerics.jagged import parents_from_offsets

# The largest relative error of the field polynomials. It is a bias that all tracks share, and so
# matters even where it is small beside the resolution of each.
MAX_FIELD_ERROR = 0.003


def handover_reason(geometry: Geometry, table: StationTable) -> str | None:
    """Returns which tracks `suited_tracks` leaves to the general engine and why, or else None."""
    if table.field_error > MAX_FIELD_ERROR:
        return f"for all tracks: field polynomials would be off by {100 * table.field_error:.2g} %"
    if len(geometry.thick_planes):
        return "for tracks that cross a thick plane between their hits, and else vector engine"
    return None


def suited_tracks(
    geometry: Geometry, table: StationTable, tracks: TracksToFit, chosen: IntArray
) -> IntArray:
    """Returns those of the `chosen` tracks that the vector engine may try.

    To that engine every plane is thin, so no part of a thick one may lie between a track's hits.
    """
    if table.field_error > MAX_FIELD_ERROR:
        return chosen[:0]
    if len(geometry.thick_planes) == 0:
        return chosen
    z = table.planes["centre"][tracks.hits.plane[tracks.hit_rows], Z]
    first, last = np.full((2, len(tracks.offsets) - 1), [[np.inf], [-np.inf]])
    np.minimum.at(first, owners := parents_from_offsets(tracks.offsets), z)
    np.maximum.at(last, owners, z)
    thick = table.planes[geometry.thick_planes]
    half_sizes = np.c_[thick["half_size"], thick["thickness"] / 2]
    reach = (half_sizes * np.abs(thick["axes"][:, :, Z])).sum(axis=1)
    starts, ends = np.sort(thick["centre"][:, Z] - reach), np.sort(thick["centre"][:, Z] + reach)
    # Of the planes that start before a track's last hit, all must end before its first.
    is_clear = np.array(np.searchsorted(starts, last) <= np.searchsorted(ends, first, "right"))
    return np.array(chosen[is_clear[chosen]])
