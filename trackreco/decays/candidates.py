"""The candidates for one decay tree: their fitted state vectors, their tracks and their figures."""

from typing import Annotated, NamedTuple, Self

import numpy as np

from trackreco.core.errors import Status
from trackreco.decays.tree_fit.mothers import MAX_MOTHER_HITS
from trackreco.event_model.track_table import FittedTrack
from trackreco.kalman.constrained_updates import Estimates
from trackreco.numerics.arrays import BoolArray, FloatArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import (
    Int32,
    Matrix3,
    Record,
    RecordArray,
    Vector3,
    as_records,
    stored,
)
from trackreco.vertexing.fitters.secondary_fit import (
    DecayTreeNode,
    constrain_mass,
    invariant_mass,
    total_momentum,
)

# What a hole adds to −2 ln L. It is a sensor that a daughter crosses before its first hit.
HOLE_PENALTY = 4.0


class DecaySummary(Record):
    """The figures of one decay as it was fitted. A fit of the tree above leaves them alone."""

    seed_position: Vector3  # [mm] The vertex that the search found. The fit is linearised there.
    seed_covariance: Matrix3  # [mm²] Its covariance.
    mass: float  # [GeV] The invariant mass, before the decay's own mass constraint.
    mass_err: float  # [GeV] Its error.
    alpha: float  # The asymmetry of the two daughters' momenta along the mother.
    qt: float  # [GeV] The momentum of either daughter across the mother.
    chi2: float  # The χ² of its vertex, its hits, its constraints and the decays below it.
    vertex_chi2: float  # The χ² of its vertex alone.
    pointing_chi2: float  # The χ² between the mother and its production vertex.
    pointing_angle: float  # [rad] The angle between its momentum and its straight flight.
    significance: float  # The decay length over its error.
    ambiguity: float  # The probability that it took place at another vertex of the same tracks.
    ndf: Int32  # The degrees of freedom of `chi2`.
    status: Int32  # A `Status`.
    holes: Int32  # The sensors that its daughters' tracks cross before their first hits.
    vertex: int  # Its production vertex, as a row of `vertex`, or NONE.
    # The mother's own hits as rows of `hit`, from the decay backward, padded with NONE.
    hits: Annotated[IntArray, stored(MAX_MOTHER_HITS, element=np.int64)]


class DecayCandidates(NamedTuple):
    """Some candidates for the same decay tree. Every array has a line for each."""

    estimates: Estimates  # The fit of the whole tree, laid out as `DecayTreeNode` says.
    event: IntArray  # The index of its collision.
    track_rows: IntArray  # The row of `track` of each final-state particle.
    final_tracks: RecordArray[FittedTrack]  # The `FittedTrack` of each final-state particle.
    # A `DecaySummary` of each decay, ordered as `DecayTreeNode.decays`.
    summaries: RecordArray[DecaySummary]

    @property
    def head(self) -> RecordArray[DecaySummary]:
        """Returns the summary of the decay at the head of each tree, as a view to write to."""
        return head_summaries(self.summaries)

    def select(self, chosen: IntArray | BoolArray) -> Self:
        """Returns a copy of the chosen candidates."""
        return type(self)(
            self.estimates.only(chosen),
            self.event[chosen],
            self.track_rows[chosen],
            self.final_tracks[chosen],
            self.summaries[chosen],
        )

    def with_estimates(self, estimates: Estimates, added_ndf: IntArray | int) -> Self:
        """Returns the candidates after a fit that has so many more degrees of freedom."""
        result = self._replace(estimates=estimates, summaries=self.summaries.copy())
        result.head["ndf"] += added_ndf
        result.head["chi2"] = estimates.chi2.clip(0)
        return result

    def write_mass(self, node: DecayTreeNode) -> None:
        """Writes the mass into the summaries, and for two daughters the Armenteros variables.

        These are α = (p₊ − p₋) / (p₊ + p₋), for the momenta along the mother of the daughters of
        higher and of lower charge, and qT, the momentum of either across the mother.
        """
        state, head = self.estimates.state, self.head
        head["mass"], gradient = invariant_mass(node, state)
        head["mass_err"] = self.estimates.errors(gradient[:, None])[:, 0]
        if len(node.daughters) == 2:
            plus, _ = sorted(node.daughters, key=lambda daughter: -daughter.particle.charge)
            total, of_plus = total_momentum(node, state)[0], state[:, plus.momentum]
            p_squared = (total**2).sum(axis=1)
            # Since p₊ + p₋ is the mother's momentum p, α = 2 p₊ / p − 1.
            head["alpha"] = 2 * (of_plus * total).sum(axis=1) / p_squared - 1
            head["qt"] = np.linalg.norm(np.cross(of_plus, total), axis=1) / np.sqrt(p_squared)

    def with_mass_constraint(self, node: DecayTreeNode) -> Self:
        """Returns the candidates constrained to the known mass, with half the width as its σ.

        A candidate whose constraint does not converge stays as it is, and gets that status.
        """
        if node.particle.is_conversion:  # Its daughters are already parallel, which says as much.
            return self
        estimates, has_converged = constrain_mass(self.estimates, node, node.particle.width / 2)
        estimates = self.estimates.replacing(has_converged, estimates.only(has_converged))
        result = self.with_estimates(estimates, added_ndf=np.where(has_converged, 1, 0))
        result.head["status"][~has_converged] = Status.NOT_CONVERGED
        return result

    def resolve_ambiguities(self, extra_chi2: FloatArray) -> Self:
        """Returns only the likeliest candidate for each set of tracks.

        Tracks that bend in one plane meet twice. Each solution has a probability proportional to
        exp(−cost/2), where the cost is its χ², `extra_chi2` and a penalty for its holes. Each loser
        adds its probability times its squared distance from the winner to the winner's covariance.
        """
        cost = self.head["chi2"] + extra_chi2 + HOLE_PENALTY * self.summaries["holes"].sum(axis=1)
        # Sorted by tracks and then by cost, each group with the same tracks starts with its winner.
        order = np.lexsort((cost, *self.track_rows.T[::-1]))
        is_winner = np.diff(self.track_rows[order], axis=0, prepend=NONE).any(axis=1)
        best, group = order[is_winner], np.cumsum(is_winner) - 1
        odds = np.exp((cost[best][group] - cost[order]) / 2)
        probability = (odds / np.bincount(group, odds)[group])[~is_winner]
        winners, losers = self.select(best), self.select(order[~is_winner])
        winner_of = group[~is_winner]

        offset = losers.estimates.state - winners.estimates.state[winner_of]
        extra_covariance = np.einsum("n,ni,nj->nij", probability, offset, offset)
        np.add.at(winners.estimates.covariance, winner_of, extra_covariance)
        mass_offset = losers.summaries["mass"] - winners.summaries["mass"][winner_of]
        mass_variance = winners.summaries["mass_err"] ** 2
        np.add.at(mass_variance, winner_of, probability[:, None] * mass_offset**2)
        winners.summaries["mass_err"] = np.sqrt(mass_variance)
        winners.summaries["ambiguity"] = np.bincount(winner_of, probability, len(best))[:, None]
        return winners


def head_summaries(summaries: RecordArray[DecaySummary]) -> RecordArray[DecaySummary]:
    """Returns a view of the first summary of each candidate, which is of the head of its tree."""
    return summaries[:, 0]


def initial_summaries(
    seed_position: FloatArray, seed_covariance: FloatArray
) -> RecordArray[DecaySummary]:
    """Returns one summary for each candidate, which knows only the seed of its vertex."""
    summaries = as_records(DecaySummary, np.zeros((len(seed_position), 1), DecaySummary.dtype))
    head = head_summaries(summaries)
    head["seed_position"], head["seed_covariance"] = seed_position, seed_covariance
    head["vertex"] = head["hits"] = NONE
    head["alpha"] = head["qt"] = head["pointing_chi2"] = head["pointing_angle"] = np.nan
    return summaries
