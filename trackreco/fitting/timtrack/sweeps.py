"""The normal equations of a track, and its states once they are solved.

Scattering correlates the readings. The diffuse filter takes that into their weights one by one,
so each adds its own term to Garzón's K and a, and no large matrix is inverted.
"""

import numpy as np

from trackreco.algebra import Vector
from trackreco.fitting.diffuse import predicted
from trackreco.fitting.nodes import Batch, innovation_of
from trackreco.fitting.timtrack.hops import READINGS, SIZE
from trackreco.formula import formula, load, store
from trackreco.jit import Array, Record, kernel
from trackreco.kalman import filter as kalman
from trackreco.kalman import smoother

STEP = innovation_of(SIZE)
# For a change δ of the first node's state, χ² is chi2 − 2 pull·δ + δ·information·δ.
EQUATIONS = np.dtype(
    [
        *[("information", "f8", (SIZE, SIZE)), ("pull", "f8", SIZE), ("chi2", "f8")],
        *[("shift", "f8", SIZE), ("covariance", "f8", (SIZE, SIZE))],  # their solution
    ]
)


@kernel
def sum_equations(runs: Array, timed: Array, steps: Array, equations: Array) -> None:
    """`steps` has a row of READINGS for each node."""
    for run, out in zip(runs, equations):
        f = kalman.start(timed[run.first].reference)
        for k in range(run.first, run.stop):
            node = timed[k]
            if k > run.first:
                f = predicted(f, timed[k - 1], node)
            for i in range(READINGS):
                if node.weights[i] > 0:
                    f, step = kalman.update(f, load(node.rows)[i], node.values[i], node.weights[i])
                    store(steps[k, i], step)
            store(node.state, f.state)
            store(node.covariance, f.covariance)
            store(node.sensitivity, f.sensitivity)
        store(out.information, f.information)
        store(out.pull, f.pull)
        out.chi2 = f.chi2


@formula
def _spatial(estimate: Record) -> Vector:
    return estimate.covariance[:5, :5]


@kernel
def smooth(batch: Batch, timed: Array, steps: Array, equations: Array, way: int) -> None:
    """Sets each node's `smoothed` and `timing`, and each run's state at one hit.

    That is the first if `way` is 1, and the last if it is −1.
    """
    for run, solution in zip(batch.runs, equations):
        reported, shift = run.first if way > 0 else run.stop - 1, load(solution.shift)
        while batch.nodes[reported].member < 0:
            reported += way
        force, later = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0), smoother.no_stiffness(shift)
        needs_errors = reported > run.first  # those of the first node are the solution's
        for k in range(run.stop - 1, run.first - 1, -1):
            node, state = timed[k], smoother.smoothed_state(timed[k], force, shift)
            store(batch.nodes[k].smoothed, state[:5])
            store(batch.nodes[k].timing, state[5:])
            if k == reported:
                store(run.reported.state, state)
                store(run.reported.covariance, smoother.smoothed_covariance(node, later, solution))
                store(batch.nodes[k].errors, _spatial(run.reported))
            for i in range(READINGS - 1, -1, -1):
                if node.weights[i] > 0:
                    force = smoother.force_before_update(
                        force, load(node.rows)[i], steps[k, i], shift
                    )
                    if needs_errors:
                        later = smoother.stiffness_before_update(
                            later, load(node.rows)[i], steps[k, i]
                        )
            force = smoother.force_before_prediction(force, node.hop.jacobian)
            if needs_errors:
                later = smoother.stiffness_before_prediction(later, node.hop.jacobian)
