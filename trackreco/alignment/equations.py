"""The normal equations of the bodies' parameters, with those of the tracks eliminated."""

import numpy as np
from scipy.special import chdtri

from trackreco.alignment.bodies import Bodies
from trackreco.errors import Status
from trackreco.fitting.least_squares import alike_runs, linear_model
from trackreco.fitting.nodes import Batch
from trackreco.jit import Array
from trackreco.kalman.extensions import times, transposed

HALF_WEIGHT = 1e-3  # the χ² probability at which a track counts half
STEEPNESS = 6


def by_moves(states: Array) -> Array:
    """The derivatives of states on their planes by those planes' MOVES, with shape (..., 5, 6)."""
    u, v, du, dv, _ = np.moveaxis(states, -1, 0)
    none, one = np.zeros_like(u), np.ones_like(u)
    rows = [
        [-one, none, du, du * v, -du * u, v],
        [none, -one, dv, dv * v, -dv * u, -u],
        [none, none, none, du * dv, -1 - du**2, dv],
        [none, none, none, 1 + dv**2, -du * dv, -du],
        [none] * 6,
    ]
    return np.moveaxis(np.array(rows), (0, 1), (-2, -1))


class Equations:
    """`spread` is how far above its ndf a typical track's χ² is expected to be."""

    def __init__(self, bodies: Bodies, planes: Array, spread: float) -> None:
        self.bodies, self.leverage, self.spread = bodies, bodies.leverage(planes), spread
        size = len(bodies.scales)
        self.matrix, self.pull = np.zeros((size, size)), np.zeros(size)
        self.hits = np.zeros(len(bodies.names), np.int64)
        self._ratios, self._weights = [np.zeros(0)], [np.zeros(0)]

    @property
    def weights(self) -> Array:
        return np.concatenate(self._weights)

    @property
    def typical_chi2(self) -> float:
        """The median of χ² over what it should be."""
        return float(np.median(np.concatenate(self._ratios)))

    def add(self, batch: Batch) -> None:
        free = np.array(batch.free)
        for _, places in alike_runs(batch, batch.runs["status"] == Status.GOOD):
            nodes = batch.nodes[places]
            ndf = np.rint(nodes["shares"].sum(axis=(1, 2))) - free.sum()
            if (ndf > 0).any():
                self._add_alike(nodes[ndf > 0], ndf[ndf > 0], free)

    def _add_alike(self, nodes: Array, ndf: Array, free: Array) -> None:
        model, (count, length) = linear_model(nodes), nodes.shape
        design, weight = model.design[..., free > 0], np.linalg.inv(model.covariance)
        weighted = weight @ design
        errors = np.linalg.inv(transposed(design) @ weighted)
        weight -= weighted @ errors @ transposed(weighted)  # blind to what the track can absorb
        force = times(weight, model.residuals)
        chi2 = (force * model.residuals).sum(axis=1)
        trust = 1 / (1 + (chi2 / (self.spread * chdtri(ndf, HALF_WEIGHT))) ** STEEPNESS)

        # The track without its kinks: on a kinked one, a stretched detector would fit better.
        shift = times(errors @ transposed(weighted), model.residuals)
        states = (
            model.states
            + (model.response[..., :5][..., free > 0] @ shift[:, None, :, None])[..., 0]
        )
        body = np.where(nodes["member"] >= 0, self.bodies.of_plane[nodes["plane"]], -1)
        rows = np.sqrt(nodes["weights"])[..., None] * nodes["rows"] * (body >= 0)[..., None, None]
        rows = rows @ by_moves(states) @ self.leverage[nodes["plane"]]
        each = rows.shape[-1]
        index = body[..., None] * each + np.arange(each)  # −1 finds the last body, and adds zeros
        force, weight = force.reshape(count, length, 2), weight.reshape(count, length, 2, length, 2)
        np.add.at(self.pull, index, np.einsum("n,nka,nkai->nki", trust, force, rows))
        half = np.einsum("nkai,nkalb->nkilb", rows * trust[:, None, None, None], weight)
        terms = np.einsum("nkilb,nlbj->nkilj", half, rows)
        np.add.at(self.matrix, (index[..., None, None], index[:, None, None]), terms)
        self.hits += np.bincount(body[body >= 0], minlength=len(self.hits))
        self._ratios.append(chi2 / chdtri(ndf, 0.5))
        self._weights.append(trust)
