"""Solves for the modes that tracks can see, and names those that they cannot."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from trackreco.alignment.bodies import Bodies
from trackreco.detector.corrections import CHANGES
from trackreco.jit import Array

LIKENESS = 0.95  # the share of a known pattern that must be fixed, for it to get that name
MOST_NAMED = 4  # parameters, of a mode that is no known pattern


class Solution(NamedTuple):
    parameters: Array
    covariance: Array
    is_seen: Array  # each parameter by itself
    fixed: Array  # a row for each mode of the seen ones that stays, in mm


def solve(matrix: Array, pull: Array, now: Array, scales: Array, max_error: float) -> Solution:
    """The equations are for a step from `now`. The fixed modes go back to where they started."""
    scaled, least = matrix / np.outer(scales, scales), 1 / max_error**2
    is_seen = np.diag(scaled) > least
    for _ in range(2):  # a parameter that lies all but wholly in fixed modes is not seen either
        values, some = np.linalg.eigh(scaled[np.ix_(is_seen, is_seen)])
        modes, was_seen = np.zeros((len(values), len(now))), is_seen
        modes[:, is_seen] = some.T
        is_seen = is_seen & ((modes[values <= least] ** 2).sum(axis=0) < LIKENESS)
    seen = modes[values > least] / scales
    covariance = seen.T / values[values > least] @ seen
    return Solution(
        covariance @ (pull + matrix @ now), covariance, was_seen, modes[values <= least]
    )


def _patterns(bodies: Bodies, beam: Array) -> Iterator[tuple[str, Array]]:
    """Each has a name, and a row of CHANGES for every body."""
    for text, *parts in _movements(bodies, beam):
        six = [np.einsum("nij,nj->ni", bodies.axes, part) for part in parts]
        yield text, np.hstack([*six, np.zeros_like(bodies.units[:, 6:])])
    offset = np.eye(len(CHANGES))[CHANGES.index("t")]
    yield "a shift of all times", np.tile(offset, (len(bodies.names), 1))
    yield (
        "a delay that grows along the beam, as a lower speed does",
        np.outer(bodies.centres @ beam, offset),
    )


def _movements(bodies: Bodies, beam: Array) -> Iterator[tuple[str, Array, Array]]:
    """Each has a name, and the shift and the rotation of every body, in space."""
    arms, none = bodies.centres - bodies.centres.mean(axis=0), np.zeros_like(bodies.centres)
    depth, axes = arms @ beam[:, None], dict(zip("xyz", np.eye(3)))
    for name, axis in axes.items():
        yield f"a shift of the whole along {name}", none + axis, none
    for name, axis in axes.items():
        if abs(axis @ beam) > 0.9 or bodies.moves[:6].tolist() == list(range(6)):
            yield f"a rotation of the whole about {name}", np.cross(axis, arms), none + axis
    for name, axis in axes.items():
        kind = "stretch" if abs(axis @ beam) > 0.9 else "shear"
        yield f"a {kind} along {name}, growing along the beam", depth * axis, none
    yield "a twist about the beam", depth * np.cross(beam, arms), depth * beam
    for name, axis in axes.items():
        yield f"a bow along {name}", depth**2 * axis, none


def fixed_in_words(solution: Solution, bodies: Bodies, beam: Array) -> list[str]:
    """One text for each fixed mode."""
    left, named, texts = solution.fixed, np.zeros((0, len(bodies.scales))), list[str]()
    for text, changes in _patterns(bodies, beam):
        pattern = changes[:, bodies.moves].ravel() * bodies.scales * solution.is_seen
        new = pattern - named.T @ (named @ pattern)
        inside = left @ new
        if new @ new > 1e-3 * pattern @ pattern and inside @ inside > LIKENESS * new @ new:
            basis = np.linalg.svd(inside[None])[2] @ left  # its first row is the pattern
            left, named, texts = basis[1:], np.vstack([named, basis[:1]]), [*texts, text]
    labels = [f"{CHANGES[move]} of {name}" for name in bodies.names for move in bodies.moves]
    for mode in _apart(left):
        largest = np.sort(np.argsort(-np.abs(mode))[:MOST_NAMED])
        largest = largest[np.abs(mode[largest]) > 0.1 * np.abs(mode).max()]
        texts.append("a mode led by " + ", ".join(labels[k] for k in largest))
    return texts


def _apart(modes: Array) -> Array:
    """Other mixtures of the modes, in which each has a parameter to itself."""
    if len(modes) == 0:
        return modes
    pivots = np.sort(qr(modes, pivoting=True, mode="r")[1][: len(modes)])
    return np.array(np.linalg.solve(modes[:, pivots], modes))
