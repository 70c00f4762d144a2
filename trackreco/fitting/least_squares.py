"""`--method global`: one least-squares fit to all of a track's hits, which material correlates."""

import numpy as np

from trackreco.fitting.nodes import GLOBAL, RUNNING, Batch
from trackreco.jit import Array

RIDGE = 1e-15  # keeps singular equations solvable; their margin then tells


def solve_global(batch: Batch) -> None:
    runs, nodes = batch.runs, batch.nodes
    runs["solver"] = GLOBAL
    lengths = np.where(
        (runs["status"] == RUNNING) & (runs["fault"] == 0), runs["stop"] - runs["first"], 0
    )
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        places = runs["first"][alike, None] + np.arange(length)
        with np.errstate(all="ignore"):
            nodes["smoothed"][places], solution = _fit(nodes[places], np.array(batch.free))
        for name, values in solution.items():
            runs["solution"][name][alike] = values


def _transport(nodes: Array) -> tuple[Array, Array]:
    """The states without scattering, and how each responds to the start and to each hop's noise."""
    count, length = nodes.shape
    states, response = nodes["reference"].copy(), np.zeros((count, length, 5, 5 * length))
    for k in range(length):
        if k > 0:
            hop = nodes["hop"][:, k]
            offset = states[:, k - 1] - nodes["reference"][:, k - 1]
            states[:, k] = hop["parameters"] + (hop["jacobian"] @ offset[..., None])[..., 0]
            response[:, k] = hop["jacobian"] @ response[:, k - 1]
        response[:, k, :, 5 * k : 5 * k + 5] = np.eye(5)
    return states, response


def _fit(nodes: Array, free: Array) -> tuple[Array, dict[str, Array]]:
    """For tracks of one length. Every measurement is scaled to an error of 1."""
    (count, length), (states, response) = nodes.shape, _transport(nodes)
    scale = np.sqrt(nodes["weights"])[..., None]
    residuals = scale * (nodes["values"][..., None] - nodes["rows"] @ states[..., None])
    residuals = residuals.reshape(count, -1, 1)
    seen = (scale * nodes["rows"] @ response).reshape(count, 2 * length, -1)
    noise = nodes["hop"]["noise"].copy()
    noise[:, 0] = 0
    kicks = (noise @ _t(seen).reshape(count, length, 5, -1)).reshape(count, 5 * length, -1)
    covariance = np.nan_to_num(seen @ kicks) + np.eye(2 * length)
    design = seen[..., :5] * free
    weighted = np.linalg.solve(covariance, np.concatenate([design, residuals], axis=-1))
    information = _t(design) @ weighted[..., :5] + np.diag(1 - free)
    errors, margin = _inverse(information)
    errors *= np.outer(free, free)
    shift = errors @ _t(design) @ weighted[..., 5:]
    force = weighted[..., 5:] - weighted[..., :5] @ shift
    changes = kicks @ force
    changes[:, :5] = shift
    return states + (response @ changes[:, None])[..., 0], {
        "shift": shift[..., 0],
        "covariance": errors,
        "chi2": (_t(residuals) @ force)[:, 0, 0],
        "significance": (_t(shift) @ information @ shift)[:, 0, 0],
        "margin": margin,
    }


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of symmetric matrices, and how far each is from singular."""
    scale = 1 / np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scale = scale[:, None] * scale[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices * scale, posinf=0, neginf=0))
    return vectors / np.maximum(values, RIDGE)[:, None] @ _t(vectors) * scale, values[:, 0]


def _t(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)
