"""Whole Kalman fits of the automaton's tracks, for the choices that triplets are too coarse for."""

from typing import NamedTuple

import numpy as np

from trackreco.event_model.fit_tables import (
    STATE_COLUMNS,
    ParticleHypothesis,
    TracksToFit,
    empty_results,
)
from trackreco.event_model.hits import Hits
from trackreco.fitting.fitters.vector.engine import fit_vector
from trackreco.fitting.fitters.vector.station_table import StationTable
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import NONE, offsets_from_counts


class CaRefitter(NamedTuple):
    """Fits tracks with the vector engine. Each is a row with a hit or NONE for each station."""

    station_table: StationTable  # The vector engine's description of the stack.
    hits: Hits  # The hits, in the order of their space points.
    hypothesis: ParticleHypothesis  # The particle that is assumed.

    def chi2(self, track_hits: IntArray) -> FloatArray:
        """Returns the χ² of each track.

        The value for a track that the vector engine declines is still good enough to compare.
        """
        has_hit = track_hits != NONE
        tracks = TracksToFit(
            self.hits, offsets_from_counts(has_hit.sum(axis=1)), track_hits[has_hit]
        )
        results = empty_results(tracks)
        fit_vector(self.station_table, tracks, self.hypothesis, np.arange(len(track_hits)), results)
        return np.array(results.numbers[STATE_COLUMNS.index("chi2")])

    def chi2_change(
        self, track_hits: IntArray, replaced: IntArray, variants: IntArray
    ) -> FloatArray:
        """Returns the χ² of each variant, less that of the tracks which it would replace.

        `replaced` holds indices into `track_hits`: one for each variant, or several such rows. Each
        of those tracks is fitted only once.
        """
        distinct, place = np.unique(replaced, return_inverse=True)
        chi2 = self.chi2(np.concatenate([track_hits[distinct], variants]))
        replaced_chi2 = np.atleast_2d(chi2[place.reshape(replaced.shape)]).sum(axis=0)
        return np.array(chi2[len(distinct) :] - replaced_chi2)
