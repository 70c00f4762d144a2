"""How much a fitted track turns between one hit and the next, beyond what the field does."""

import numpy as np

from trackreco.algebra import Matrix, Vector, invert, sandwich, vector
from trackreco.errors import Status
from trackreco.fitting.diffuse import fit_nodes, stiffness_after_prediction
from trackreco.fitting.nodes import Batch, carried_to
from trackreco.formula import formula
from trackreco.jit import Array, Record, kernel
from trackreco.kalman import smoother


def _to_angles(last: Record, node: Record) -> Matrix:
    """From a change on arrival to the change of direction that makes it, in u-w and in v-w."""
    jacobian = node.hop.jacobian
    back = invert(jacobian.T @ jacobian)[0] @ jacobian.T
    return back[2:4] / (1 + last.smoothed[2:4] ** 2)[:, None]


@formula
def _kink(last: Record, node: Record, later: smoother.Stiffness, solution: Record) -> Vector:
    """The values of KINKS. The smoother's force, times the noise, is what the noise did."""
    angles = _to_angles(last, node)
    force = later.matrix - sandwich(later.response, solution.covariance)
    variances = np.diag(sandwich(angles @ node.hop.noise, force))
    change = node.smoothed - carried_to(node, last, last.smoothed)
    return vector(angles @ change, np.sqrt(abs(variances)))


@kernel
def write_kinks(batch: Batch, out: Array) -> None:
    """For runs that go forward. Each kink goes to the hit before it."""
    for run in batch.runs:
        if run.status != Status.GOOD.value:
            continue
        nodes = batch.nodes[run.first : run.stop]
        fit_nodes(nodes, batch.free, run.solution)
        later, kink = smoother.no_stiffness(run.solution.shift), (np.nan, np.nan, np.nan, np.nan)
        for k in range(len(nodes) - 1, -1, -1):
            node = nodes[k]
            for row in range(len(kink) if node.member >= 0 else 0):
                out[row, node.member] = kink[row]
            later = stiffness_after_prediction(node, later)
            if k > 0 and not node.same:
                kink = _kink(nodes[k - 1], node, later, run.solution)
                later = smoother.stiffness_before_prediction(later, node.hop.jacobian)
