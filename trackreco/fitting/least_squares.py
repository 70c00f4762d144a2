"""`--method global`: one least-squares fit to all of a track's hits, which material correlates."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from trackreco.fitting.nodes import GLOBAL, Batch, solvable
from trackreco.jit import Array
from trackreco.kalman.extensions import transposed
from trackreco.kalman.lagrange import RIDGE


class LinearModel(NamedTuple):
    """For tracks of one length. Every measurement is scaled to an error of 1."""

    states: Array  # without scattering
    response: Array  # of each state, to the start and to each hop's noise
    residuals: Array
    design: Array  # the derivatives of the measurements by the start
    kicks: Array  # the covariance of the noise with the measurements
    covariance: Array


def alike_runs(batch: Batch, chosen: Array) -> Iterator[tuple[Array, Array]]:
    """The chosen runs of each length, and a row of their nodes' places for each."""
    lengths = np.where(chosen, batch.runs["stop"] - batch.runs["first"], 0)
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        yield alike, batch.runs["first"][alike, None] + np.arange(length)


def solve_global(batch: Batch) -> None:
    runs, nodes = batch.runs, batch.nodes
    runs["solver"] = GLOBAL
    for alike, places in alike_runs(batch, solvable(batch)):
        with np.errstate(all="ignore"):
            nodes["smoothed"][places], solution = _fit(nodes[places], np.array(batch.free))
        for name, values in solution.items():
            runs["solution"][name][alike] = values


def _transport(nodes: Array) -> tuple[Array, Array]:
    """The states without scattering, and how each responds to the start and to each hop's noise."""
    count, length, size = nodes["reference"].shape
    states, response = nodes["reference"].copy(), np.zeros((count, length, size, size * length))
    for k in range(length):
        if k > 0:
            hop = nodes["hop"][:, k]
            offset = states[:, k - 1] - nodes["reference"][:, k - 1]
            states[:, k] = hop["parameters"] + (hop["jacobian"] @ offset[..., None])[..., 0]
            response[:, k] = hop["jacobian"] @ response[:, k - 1]
        response[:, k, :, size * k : size * (k + 1)] = np.eye(size)
    return states, response


def linear_model(nodes: Array) -> LinearModel:
    """For NODE records, or others that have their fields in any size."""
    (count, length, size), (states, response) = nodes["reference"].shape, _transport(nodes)
    scale = np.sqrt(nodes["weights"])[..., None]
    residuals = scale * (nodes["values"][..., None] - nodes["rows"] @ states[..., None])
    seen = (scale * nodes["rows"] @ response).reshape(count, -1, size * length)
    noise = nodes["hop"]["noise"].copy()
    noise[:, 0] = 0
    kicks = noise @ transposed(seen).reshape(count, length, size, -1)
    kicks = kicks.reshape(count, size * length, -1)
    covariance = np.nan_to_num(seen @ kicks) + np.eye(seen.shape[1])
    return LinearModel(
        states, response, residuals.reshape(count, -1), seen[..., :size], kicks, covariance
    )


def _fit(nodes: Array, free: Array) -> tuple[Array, dict[str, Array]]:
    states, response, residuals, design, kicks, covariance = linear_model(nodes)
    design, residuals = design * free, residuals[..., None]
    weighted = np.linalg.solve(covariance, np.concatenate([design, residuals], axis=-1))
    information = transposed(design) @ weighted[..., :5] + np.diag(1 - free)
    errors, margin = _inverse(information)
    errors *= np.outer(free, free)
    shift = errors @ transposed(design) @ weighted[..., 5:]
    force = weighted[..., 5:] - weighted[..., :5] @ shift
    changes = kicks @ force
    changes[:, :5] = shift
    return states + (response @ changes[:, None])[..., 0], {
        "shift": shift[..., 0],
        "covariance": errors,
        "chi2": (transposed(residuals) @ force)[:, 0, 0],
        "significance": (transposed(shift) @ information @ shift)[:, 0, 0],
        "margin": margin,
    }


def _inverse(matrices: Array) -> tuple[Array, Array]:
    """Of symmetric matrices, and how far each is from singular."""
    scale = 1 / np.sqrt(np.diagonal(matrices, axis1=1, axis2=2))
    scale = scale[:, None] * scale[:, :, None]
    values, vectors = np.linalg.eigh(np.nan_to_num(matrices * scale, posinf=0, neginf=0))
    return vectors / np.maximum(values, RIDGE)[:, None] @ transposed(vectors) * scale, values[:, 0]
