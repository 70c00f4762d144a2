"""The second-order correction of Gorbunov 2.3.1: transport is averaged over the track's errors."""

import numpy as np

from trackreco.fitting.diffuse import fill_errors
from trackreco.fitting.general import Engine
from trackreco.fitting.nodes import RUNNING, Batch

PROBE = 0.1  # σ, over which the change of a Jacobian gives the second derivative


def correct(engine: Engine, batch: Batch) -> None:
    """Adds F''⟨ε²⟩/2 to each hop F (equation 2.20), and fits again."""
    fill_errors(batch)
    errors, bias = np.nan_to_num(batch.nodes["errors"]), np.zeros((len(batch.nodes), 5))
    scale = np.sqrt(np.diagonal(errors, axis1=1, axis2=2).clip(1e-30))[..., None]
    variances, ways = np.linalg.eigh(errors / scale / scale.swapaxes(1, 2))
    sigmas = scale * ways * np.sqrt(variances.clip(0))[:, None]
    lost = np.zeros(len(batch.runs), bool)
    for sigma in sigmas.transpose(2, 0, 1):
        probe = batch._replace(runs=batch.runs.copy(), nodes=batch.nodes.copy())
        probe.runs["status"], probe.runs["has_wires"] = RUNNING, 0
        probe.nodes["reference"] += PROBE * sigma
        engine.linearise(probe)
        change = (probe.nodes["hop"]["jacobian"] - batch.nodes["hop"]["jacobian"])[1:] / PROBE
        bias[1:] += (change @ sigma[:-1, :, None])[..., 0] / 2
        lost |= probe.runs["fault"] != 0
    batch.nodes["bias"] = bias
    batch.runs["status"][~lost], batch.runs["has_bias"] = RUNNING, ~lost
    engine.settle(batch)
