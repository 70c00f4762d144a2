"""Whole Kalman fits of candidates, for the choices that triplets are too coarse to make."""

from typing import NamedTuple

import numpy as np

from trackreco.detector.hits import Hits
from trackreco.events import NONE, offsets_of
from trackreco.fitting.tables import NUMBERS, Hypothesis, Tracks, unfitted
from trackreco.fitting.vector.engine import fit_vector
from trackreco.fitting.vector.layout import Layout
from trackreco.jit import Array


class Fitter(NamedTuple):
    layout: Layout
    hits: Hits
    hypothesis: Hypothesis

    def chi2(self, members: Array) -> Array:
        """For rows of a hit or NONE on each station.

        The value for a track that the vector engine declines is still good enough to compare.
        """
        present = members != NONE
        tracks = Tracks(self.hits, offsets_of(present.sum(axis=1)), members[present])
        fits = unfitted(tracks)
        fit_vector(self.layout, tracks, self.hypothesis, np.arange(len(members)), fits)
        return np.array(fits.numbers[NUMBERS.index("chi2")])

    def change(self, members: Array, tracks: Array, variants: Array) -> Array:
        """The χ² of each variant, less that of its tracks: one row of them, or several."""
        distinct, place = np.unique(tracks, return_inverse=True)
        chi2 = self.chi2(np.concatenate([members[distinct], variants]))
        return np.array(
            chi2[len(distinct) :] - np.atleast_2d(chi2[place.reshape(tracks.shape)]).sum(axis=0)
        )
