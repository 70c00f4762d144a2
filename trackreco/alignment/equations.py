"""The normal equations of the bodies' parameters, with those of the tracks eliminated."""

import numpy as np
from scipy.special import chdtri

from trackreco.alignment.bodies import Bodies
from trackreco.alignment.derivatives import by_changes
from trackreco.detector import ends
from trackreco.detector.sensors import Kind
from trackreco.fitting.general import Engine
from trackreco.fitting.least_squares import alike_runs, linear_model
from trackreco.fitting.nodes import Batch
from trackreco.fitting.timtrack.solver import Constraints, TimedSolver
from trackreco.jit import Array
from trackreco.kalman.extensions import times, transposed
from trackreco.kalman.lagrange import constrained_solution

HALF_WEIGHT = 1e-3  # the χ² probability at which a track counts half
STEEPNESS = 6


def _edge_shifts(nodes: Array, planes: Array) -> Array:
    """Strip centres span less than the tracks that fill a plane to its edges, which would shrink
    every scale. Moving the two outer ones out by a twelfth of the pitch makes up for that.
    """
    shifts, has_ends = np.zeros(nodes.shape), nodes["kind"] == Kind.DOUBLE_ENDED
    own, u = planes[ends.FIELDS][nodes["plane"][has_ends]], nodes["measured"][has_ends, 0]
    for way, strip in (-1, np.zeros(len(u))), (1, ends.strip_count(own) - 1):
        shifts[has_ends] += way * np.isclose(u, ends.strip_centre(own, strip)) * own["pitch"] / 12
    return shifts


class Equations:
    """`spread` is how far above its ndf a typical track's χ² is expected to be."""

    def __init__(self, bodies: Bodies, planes: Array, spread: float) -> None:
        self.bodies, self.leverage, self.spread = bodies, bodies.leverage(planes), spread
        self.planes = planes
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

    def add(self, engine: Engine, batch: Batch) -> None:
        """The batch has good runs alone."""
        runs, free, solver = batch.runs, np.array(batch.free), engine.method.solve
        shares = np.append(0, np.cumsum(np.nan_to_num(batch.nodes["shares"]).sum(axis=1)))
        ndf = np.rint(shares[runs["stop"]] - shares[runs["first"]] + runs["more_ndf"]) - free.sum()
        if isinstance(solver, TimedSolver):
            linear = solver.equations(batch._replace(runs=runs.copy()))
            held = solver.constraints(runs, linear["reference"][runs["first"]])
        else:
            linear = batch.nodes
            held = Constraints(
                np.tile(np.diag(1 - free), (len(runs), 1, 1)), np.zeros((len(runs), 5))
            )
        for alike, places in alike_runs(batch, ndf > 0):
            own = Constraints(held.rows[alike], held.values[alike])
            self._add_alike(batch.nodes[places], linear[places], own, ndf[alike])

    def _add_alike(self, nodes: Array, linear: Array, held: Constraints, ndf: Array) -> None:
        """`linear` are the nodes themselves, or their records with time."""
        linear["values"][..., 0] += _edge_shifts(nodes, self.planes)
        model, (count, length, readings, size) = linear_model(linear), linear["rows"].shape
        weight = np.linalg.inv(model.covariance)
        weighted = weight @ model.design
        pull = times(transposed(weighted), model.residuals)
        shift, errors = constrained_solution(transposed(model.design) @ weighted, pull, *held)
        residuals = model.residuals - times(model.design, shift)
        force = times(weight, residuals)
        weight -= weighted @ errors @ transposed(weighted)  # blind to what the track can absorb
        chi2 = (force * residuals).sum(axis=1)
        trust = 1 / (1 + (chi2 / (self.spread * chdtri(ndf, HALF_WEIGHT))) ** STEEPNESS)

        # The track without its kinks: on a kinked one, a stretched detector would fit better.
        states = model.states + (model.response[..., :size] @ shift[:, None, :, None])[..., 0]
        body = np.where(nodes["member"] >= 0, self.bodies.of_plane[nodes["plane"]], -1)
        rows = np.sqrt(linear["weights"])[..., None] * linear["rows"] * (body >= 0)[..., None, None]
        rows = rows @ by_changes(states, nodes, self.planes) @ self.leverage[nodes["plane"]]
        each = rows.shape[-1]
        index = body[..., None] * each + np.arange(each)  # −1 finds the last body, and adds zeros
        force = force.reshape(count, length, readings)
        weight = weight.reshape(count, length, readings, length, readings)
        np.add.at(self.pull, index, np.einsum("n,nka,nkai->nki", trust, force, rows))
        half = np.einsum("nkai,nkalb->nkilb", rows * trust[:, None, None, None], weight)
        terms = np.einsum("nkilb,nlbj->nkilj", half, rows)
        np.add.at(self.matrix, (index[..., None, None], index[:, None, None]), terms)
        self.hits += np.bincount(body[body >= 0], minlength=len(self.hits))
        self._ratios.append(chi2 / chdtri(ndf, 0.5))
        self._weights.append(trust)
