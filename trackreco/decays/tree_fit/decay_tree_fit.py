"""Fits a whole decay tree, from its tracks up to its production vertex (Gorbunov, section 3.5.3).

Each decay is fitted from its daughters. Its mother then becomes a track, which enters the decay
above it together with the whole state vector of its own. The production vertex joins last. So a
tree is one fit, and every constraint reaches every particle.

In this module a `reference` is the state vector of an earlier fit, about which this one is
linearised. Without one, each decay is linearised at the seed of its vertex.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from trackreco.core.errors import Status
from trackreco.decays.candidates import (
    DecayCandidates,
    DecaySummary,
    head_summaries,
    initial_summaries,
)
from trackreco.decays.settings import MAX_CONSTRAINED_WIDTH, DecaySettings, vertex_ndf
from trackreco.decays.tree_fit.mothers import (
    MotherHitIndex,
    MotherTracks,
    add_mother_hits,
    make_mother_hit_index,
    mothers_as_tracks,
)
from trackreco.decays.tree_fit.production_vertices import ProductionVertices
from trackreco.event_model.events import Events
from trackreco.event_model.track_table import FittedTrack
from trackreco.fitting.refit import has_hits
from trackreco.kalman.constrained_updates import Estimates
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.records import as_records
from trackreco.vertexing.fitters.secondary_fit import (
    DecayTreeNode,
    add_particle,
    constrain_zero_decay_length,
    constrain_zero_opening_angle,
    decay_length_gradient,
    total_momentum,
    uninformative_vertex,
)
from trackreco.vertexing.linearisation.track_at_vertex import tracks_at_vertices

POINTING_NDF = 2  # The degrees of freedom of the constraint that a mother points to a vertex.


class DecayTreeFitter:
    """Fits decay candidates of some events. `node` is always the head of the tree to be fitted."""

    def __init__(
        self,
        events: Events,
        vertices: ProductionVertices,
        settings: DecaySettings,
        alignment_error: float,
    ) -> None:
        """Keeps the inputs. `alignment_error`, in mm, widens the errors of a mother's hits."""
        self.events, self.vertices, self.settings = events, vertices, settings
        self.geometry, self.alignment_error = vertices.geometry, alignment_error

    def fit_decay_vertex(
        self, candidates: DecayCandidates, node: DecayTreeNode, reference: FloatArray | None = None
    ) -> DecayCandidates:
        """Returns the candidates after the geometrical fit of their decay and of those below it.

        It starts afresh, from the final-state tracks and the seeds of the vertices.
        """
        seed = candidates.head["seed_position"] if reference is None else reference[:, node.vertex]
        estimates = uninformative_vertex(seed, candidates.head["seed_covariance"])
        summaries = initial_summaries(seed, candidates.head["seed_covariance"])
        head = head_summaries(summaries)
        subdecays: dict[DecayTreeNode, DecayCandidates] = {}
        for daughter, branch in _branches(candidates, node):
            tracks, with_state = as_records(FittedTrack, branch.final_tracks[:, 0]), None
            if daughter.daughters:
                indices = slice(daughter.first, daughter.momentum.start)  # Those of its own decay.
                branch_reference = None if reference is None else reference[:, indices]
                branch, mothers = self.fit_as_daughter(
                    branch, DecayTreeNode(daughter.particle), branch_reference
                )
                # The daughter's track is correlated with its own decay, and with nothing before.
                with_own_decay = mothers.jacobian @ branch.estimates.covariance
                with_state = np.pad(with_own_decay, ((0, 0), (0, 0), (daughter.first, 0)))
                tracks, estimates = mothers.tracks, estimates.joined(branch.estimates)
                subdecays[daughter] = branch
            at_vertex = tracks_at_vertices(self.geometry.detector, tracks, seed)
            estimates = add_particle(estimates, node.vertex, at_vertex, with_state)
            head["status"][~at_vertex["is_reached"]] = Status.UNREACHABLE
            if not daughter.daughters:
                head["holes"] += at_vertex["sensors_crossed"]

        for daughter, branch in subdecays.items():
            if daughter.particle.is_prompt:
                estimates = constrain_zero_decay_length(estimates, daughter, node.vertex)
            branch.head["significance"] = _length_significance(estimates, daughter, node.vertex)
            # GOOD is the lowest status, so any failure below becomes a failure of the head.
            head["status"] = np.maximum(head["status"], branch.head["status"])
        if node.particle.is_conversion:
            estimates = constrain_zero_opening_angle(estimates, node)

        below = list(subdecays.values())
        head["vertex_chi2"] = (estimates.chi2 - sum(one.head["chi2"] for one in below)).clip(0)
        ndf = vertex_ndf(node.particle) + sum(one.head["ndf"] for one in below)
        summaries = as_records(
            DecaySummary, np.hstack([summaries, *(one.summaries for one in below)])
        )
        candidates = candidates._replace(summaries=summaries).with_estimates(estimates, ndf)
        candidates.write_mass(node)
        return candidates

    def fit_as_daughter(
        self, candidates: DecayCandidates, node: DecayTreeNode, reference: FloatArray | None = None
    ) -> tuple[DecayCandidates, MotherTracks]:
        """Fits a decay inside a chain, with its mass constraint if the particle is narrow.

        Returns the candidates, and their mothers as tracks for the decay above.
        """
        candidates = self.fit_decay_vertex(candidates, node, reference)
        if self.settings.constrain_subdecays and node.particle.width < MAX_CONSTRAINED_WIDTH:
            candidates = candidates.with_mass_constraint(node)
        return self._make_mother_tracks(candidates, node, reference)

    def add_production_vertex(
        self, candidates: DecayCandidates, node: DecayTreeNode, reference: FloatArray | None = None
    ) -> DecayCandidates:
        """Appends the production vertex to the state vector of fitted candidates.

        The mother is constrained to pass through that vertex (Gorbunov, section 3.5.2), which gives
        the χ² of its pointing. The result keeps the constraint only if the settings ask for it.
        """
        candidates, mothers = self._make_mother_tracks(candidates, node, reference)
        rows = self.vertices.nearest(mothers.tracks, candidates.event)
        origin = self.vertices.without_tracks(rows, candidates.track_rows)
        points = self.vertices.linearisation_points(mothers.tracks, origin)
        at_vertex = tracks_at_vertices(self.geometry.detector, mothers.tracks, points)

        unconstrained = candidates.estimates.joined(origin.estimates)
        production = node.production_vertex
        with_decay = mothers.jacobian @ candidates.estimates.covariance
        # The mother's track is not correlated with the three numbers of the production vertex.
        with_state = np.pad(with_decay, ((0, 0), (0, 0), (0, 3)))
        state, covariance, chi2 = add_particle(unconstrained, production, at_vertex, with_state)
        # The mother's momentum at its production, which has just been appended, is not kept.
        pointing = Estimates(state[:, :-3], covariance[:, :-3, :-3], chi2)
        # In a long target, it takes the constraint to tell where the mother was made.
        is_long = origin.is_long_target
        for_length = unconstrained.replacing(is_long, pointing.only(is_long))

        candidates = candidates.with_estimates(unconstrained, added_ndf=0)
        head, is_known = candidates.head, origin.is_known
        pointing_chi2 = (chi2 - unconstrained.chi2).clip(0)
        pointing_chi2 = np.where(at_vertex["is_reached"], pointing_chi2, np.inf)
        pointing_angle = _pointing_angle(node, unconstrained.state, points)
        significance = _length_significance(for_length, node, production)
        head["vertex"] = origin.row
        head["pointing_chi2"] = np.where(is_known, pointing_chi2, np.nan)
        head["pointing_angle"] = np.where(is_known, pointing_angle, np.nan)
        head["significance"] = np.where(is_known, significance, np.nan)

        if "production" in self.settings.constrain:
            ndf = POINTING_NDF
            if node.particle.is_prompt:
                pointing, ndf = constrain_zero_decay_length(pointing, node, production), ndf + 1
            estimates = unconstrained.replacing(is_known, pointing.only(is_known))
            candidates = candidates.with_estimates(estimates, np.where(is_known, ndf, 0))
        candidates.write_mass(node)
        return candidates

    def significance_from_primary(
        self, candidates: DecayCandidates, node: DecayTreeNode
    ) -> FloatArray:
        """Returns each decay's distance from the primary vertex, along its momentum and in σ.

        It is NaN if there is no such vertex, or only a long target.
        """
        tracks = mothers_as_tracks(self.geometry, node, candidates.estimates).tracks
        rows = self.vertices.nearest(tracks, candidates.event)
        origin = self.vertices.without_tracks(rows, candidates.track_rows)
        estimates = candidates.estimates.joined(origin.estimates)
        significance = _length_significance(estimates, node, node.production_vertex)
        return np.where(origin.is_known & ~origin.is_long_target, significance, np.nan)

    def _make_mother_tracks(
        self, candidates: DecayCandidates, node: DecayTreeNode, reference: FloatArray | None
    ) -> tuple[DecayCandidates, MotherTracks]:
        """Returns the candidates and their mothers as tracks, with any hits of their own."""
        mothers = mothers_as_tracks(self.geometry, node, candidates.estimates, reference)
        leaves_hits = (
            node.particle.charge != 0 and not node.particle.is_prompt and has_hits(self.events)
        )
        if not (leaves_hits and self.settings.mother_hits and len(candidates.event)):
            return candidates, mothers
        event = candidates.event
        primary_positions = self.vertices.nearest_positions(mothers.tracks, event)
        estimates, mothers, updates = add_mother_hits(
            self.geometry, candidates.estimates, mothers, self._hit_index, event, primary_positions
        )
        candidates = candidates.with_estimates(estimates, updates["ndf"])
        candidates.head["hits"] = updates["hits"]
        return candidates, mothers

    @cached_property
    def _hit_index(self) -> MotherHitIndex:
        """Returns the hits among which mothers look for their own."""
        collisions = self.vertices.collisions
        return make_mother_hit_index(self.events, self.geometry, collisions, self.alignment_error)


def _branches(
    candidates: DecayCandidates, node: DecayTreeNode
) -> Iterator[tuple[DecayTreeNode, DecayCandidates]]:
    """Yields each daughter, with candidates that hold only its own tracks and summaries."""
    leaves, decays = slice(0, 0), slice(1, 1)  # The first summary is that of the head.
    for daughter in node.daughters:
        leaves = slice(leaves.stop, leaves.stop + len(daughter.leaves()))
        decays = slice(decays.stop, decays.stop + len(list(daughter.decays())))
        branch = candidates._replace(
            track_rows=candidates.track_rows[:, leaves],
            final_tracks=candidates.final_tracks[:, leaves],
            summaries=candidates.summaries[:, decays],
        )
        yield daughter, branch


def _length_significance(
    estimates: Estimates, node: DecayTreeNode, production: slice
) -> FloatArray:
    """Returns the straight decay length over its error, from the vertex at these indices."""
    gradient = decay_length_gradient(node, production, estimates.state)
    length = (gradient * estimates.state).sum(axis=1)
    return np.array(length / estimates.errors(gradient[:, None])[:, 0])


def _pointing_angle(node: DecayTreeNode, state: FloatArray, production: FloatArray) -> FloatArray:
    """Returns the angle between a mother's momentum and its straight flight from `production`."""
    momentum, flight = total_momentum(node, state)[0], state[:, node.vertex] - production
    across = np.linalg.norm(np.cross(momentum, flight), axis=1)
    return np.array(np.arctan2(across, (momentum * flight).sum(axis=1)))
