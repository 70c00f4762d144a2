"""Builds a decay tree from its tracks upward, one decay at a time, and cuts as early as it can.

For each decay it lists the possible daughters, combines them, fits the combinations, and cuts on
their vertex and mass. The survivors of a decay inside a chain are the daughters of the next one.
The head of the tree is also cut on its pointing and its decay length.
"""

from collections.abc import Iterator

import numpy as np

from trackreco.core.errors import Status
from trackreco.core.particles import PROMPT_CTAU, Particle
from trackreco.decays.candidates import DecayCandidates
from trackreco.decays.combinatorics.combinations import find_daughter_combinations
from trackreco.decays.combinatorics.daughter_lists import (
    DaughterList,
    concatenate_columns,
    list_of_tracks,
    make_daughter_table,
    unfitted_candidates,
)
from trackreco.decays.combinatorics.daughters import DaughterSelector
from trackreco.decays.settings import DecaySettings
from trackreco.decays.tree_fit.decay_tree_fit import DecayTreeFitter
from trackreco.decays.tree_fit.mother_hit_removal import remove_mother_hits
from trackreco.decays.tree_fit.production_vertices import ProductionVertices
from trackreco.event_model.events import Collection, Events
from trackreco.event_model.track_table import read_fitted_tracks
from trackreco.fitting.settings import FitSettings
from trackreco.geometry.detector import Geometry
from trackreco.numerics.arrays import BoolArray
from trackreco.numerics.jagged import offsets_from_parents, split_lists
from trackreco.vertexing.fitters.secondary_fit import DecayTreeNode

CANDIDATES_PER_BATCH = 1000  # About so many are fitted at once, unless one event has more.
SHORT_LIVED_CTAU = 1.0  # [mm] Below this cτ, a decay is sought only near the primary vertex.
# The least decay length significance in a chain. A daughter may seem to decay before its mother.
MIN_SUBDECAY_SIGNIFICANCE = -3.0


class DecaySearch:
    """The search for decays in one chunk of events.

    In its methods, `ancestor_ctau` is the longest cτ of any ancestor of a particle, in mm.
    """

    def __init__(
        self,
        events: Events,
        geometry: Geometry,
        settings: DecaySettings,
        fit_settings: FitSettings | None,
    ) -> None:
        """Reads the tracks and vertices. `fit_settings` are those of the tracks' fit, if known."""
        self.geometry, self.settings = geometry, settings
        track_table = Collection(events, "track")
        tracks = read_fitted_tracks(track_table, geometry)
        self.vertices = ProductionVertices(track_table, tracks, geometry)
        self.selector = DaughterSelector(track_table, self.vertices, settings, fit_settings)
        alignment_error = fit_settings.alignment_error if fit_settings else 0.0
        self.fitter = DecayTreeFitter(events, self.vertices, settings, alignment_error)
        self.event_count = len(self.vertices.collisions.entry)
        self.is_truncated = np.zeros(self.event_count, bool)  # Whether it had too many candidates.
        self._subdecays: dict[tuple[Particle, float], DaughterList] = {}

    def candidates(self, mother: Particle) -> Iterator[DecayCandidates]:
        """Yields a mother's candidates in batches. Their state vectors end with its production."""
        node = DecayTreeNode(mother)
        for batch in self._fitted_decays(node, ancestor_ctau=0.0, is_head=True):
            candidates = self._finish_head(batch, node)
            pointing_chi2 = np.nan_to_num(candidates.head["pointing_chi2"])
            if "production" in self.settings.constrain:  # The fit's own χ² then contains it.
                pointing_chi2 = np.zeros_like(pointing_chi2)
            yield candidates.resolve_ambiguities(pointing_chi2)

    def _finish_head(self, candidates: DecayCandidates, node: DecayTreeNode) -> DecayCandidates:
        """Adds the production vertex, cuts on the flight from it, and applies the constraints."""
        candidates, settings = self.fitter.add_production_vertex(candidates, node), self.settings
        significance = candidates.head["significance"]
        # Without a production vertex these figures are NaN, and the candidate is not cut.
        is_cut = candidates.head["pointing_chi2"] > settings.max_pointing
        is_cut |= significance < settings.min_significance_for(node.particle)
        if "production" in settings.constrain and node.particle.is_prompt:
            is_cut |= significance**2 > settings.max_pointing  # It must not seem to fly.
        candidates = candidates.select(~is_cut)
        is_chain = candidates.summaries.shape[1] > 1
        if "production" in settings.constrain or is_chain:
            # The vertices have moved since their tracks were transported to them.
            reference = candidates.estimates.state
            candidates = self.fitter.fit_decay_vertex(candidates, node, reference)
            candidates = self.fitter.add_production_vertex(candidates, node, reference)
        return candidates.with_mass_constraint(node) if "mass" in settings.constrain else candidates

    def _fitted_decays(
        self, node: DecayTreeNode, ancestor_ctau: float, is_head: bool = False
    ) -> Iterator[DecayCandidates]:
        """Yields in batches the candidates for one decay that pass the cuts on its own vertex."""
        mother, settings, fitter = node.particle, self.settings, self.fitter
        longest_ctau = max(ancestor_ctau, mother.ctau)
        min_displacement = settings.min_displacement_for(mother, ancestor_ctau)
        lists = [
            self._list_of_subdecays(daughter, longest_ctau)
            if daughter.daughters
            else list_of_tracks(self.selector, daughter, min_displacement)
            for daughter in mother.daughters
        ]
        table, list_row_of = make_daughter_table(lists, mother, self.event_count)
        table_rows, vertices = find_daughter_combinations(
            self.geometry.detector,
            table,
            mother,
            settings,
            longest_ctau < SHORT_LIVED_CTAU,
            self.vertices.for_preselection(must_point=is_head),
            self.is_truncated,
        )
        list_rows = list_row_of[table_rows]
        offsets = offsets_from_parents(lists[0].event[list_rows[:, 0]], self.event_count)
        for first, stop in split_lists(offsets, CANDIDATES_PER_BATCH):
            batch = slice(offsets[first], offsets[stop])
            candidates = unfitted_candidates(lists, list_rows[batch], vertices[batch])
            candidates = fitter.fit_decay_vertex(candidates, node)
            if mother.is_conversion:  # The search knows its vertex only roughly.
                candidates = fitter.fit_decay_vertex(candidates, node, candidates.estimates.state)
            if mother.charge and mother.ctau >= SHORT_LIVED_CTAU and self.selector.refit_settings:
                candidates = remove_mother_hits(candidates, node, self.selector, fitter)
            yield candidates.select(self._passes_vertex_cuts(candidates, node))

    def _passes_vertex_cuts(self, candidates: DecayCandidates, node: DecayTreeNode) -> BoolArray:
        """Returns whether each has a good vertex and mass, and its daughters decay after it."""
        mother, head = node.particle, candidates.head
        is_good: BoolArray = head["status"] == Status.GOOD
        is_good &= head["vertex_chi2"] < self.settings.max_chi2_for(mother)
        is_good &= np.abs(head["mass"] - mother.mass) < self.settings.mass_window_for(mother)
        # This includes the head, which passes because its own significance is still 0.
        has_flight = [not one.particle.is_prompt for one in node.decays()]
        significance = candidates.summaries["significance"][:, has_flight]
        is_good &= (significance > MIN_SUBDECAY_SIGNIFICANCE).all(axis=1)
        return is_good

    def _list_of_subdecays(self, particle: Particle, ancestor_ctau: float) -> DaughterList:
        """Returns the candidates for a daughter that itself decays.

        Chains share the list, as those of Ξ and Ω share their Λ. For that, `ancestor_ctau` is
        rounded down to the thresholds on which the search depends.
        """
        thresholds = 0.0, PROMPT_CTAU, SHORT_LIVED_CTAU
        ancestor_ctau = max(threshold for threshold in thresholds if threshold <= ancestor_ctau)
        key = particle, ancestor_ctau
        if key not in self._subdecays:
            node = DecayTreeNode(particle)
            batches = self._fitted_decays(node, ancestor_ctau)
            columns = concatenate_columns([self._as_daughters(batch, node) for batch in batches])
            self._subdecays[key] = DaughterList._make(columns)
        return self._subdecays[key]

    def _as_daughters(self, candidates: DecayCandidates, node: DecayTreeNode) -> DaughterList:
        """Returns the candidates that have the right mass and lie away from the primary vertex.

        Inside a chain, a particle need not point to that vertex.
        """
        particle, settings = node.particle, self.settings
        if not particle.is_conversion:
            sigma = np.hypot(candidates.head["mass_err"], particle.width)
            mass_offset = np.abs(candidates.head["mass"] - particle.mass)
            candidates = candidates.select(mass_offset < settings.subdecay_window * sigma)
        significance = self.fitter.significance_from_primary(candidates, node)
        is_cut = significance < settings.min_significance_for(particle)
        candidates, mothers = self.fitter.fit_as_daughter(candidates.select(~is_cut), node)
        return DaughterList(
            tracks=mothers.tracks,
            primary_positions=self.vertices.nearest_positions(mothers.tracks, candidates.event),
            event=candidates.event,
            track_rows=candidates.track_rows,
            final_tracks=candidates.final_tracks,
            summaries=candidates.summaries,
        )
