"""Solves the alignment's normal equations in their eigenmodes, and names the weak modes.

A weak mode is a combination of moves that turns every track into another good track, such as a
shift of the whole detector. The tracks do not measure it, so it is kept at zero. Modes are unit
vectors in scaled parameters, which are all in mm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr

from trackreco.alignment.bodies import CALIBRATION, RigidBodies
from trackreco.alignment.derivatives import TIME_OFFSET
from trackreco.geometry.alignment_constants import CORRECTION_PARAMETERS, RIGID_BODY_PARAMETERS
from trackreco.numerics.arrays import BoolArray, FloatArray

# A parameter or a known pattern is weak if this fraction of its squared length lies in weak modes.
MIN_WEAK_OVERLAP = 0.95
# A pattern is not named if less than this fraction of its squared length is new.
MIN_NEW_FRACTION = 1e-3
MIN_BEAM_COSINE = 0.9  # An axis whose cosine with the beam is larger counts as along it.
# A weak mode that is no known pattern is described by its largest parameters.
MAX_NAMED_PARAMETERS = 4  # At most so many are named.
MIN_NAMED_FRACTION = 0.1  # Each exceeds this fraction of the largest.


class AlignmentSolution(NamedTuple):
    """The solution of the normal equations, in the modes that the tracks measure."""

    parameters: FloatArray  # The whole corrections, relative to the geometry as it was given.
    covariance: FloatArray  # Their covariance, in which the weak modes have no variance.
    is_measured: BoolArray  # Whether the tracks measure each parameter by itself.
    weak_modes: FloatArray  # A row for each weak mode among the measured parameters.


def solve_measured_modes(
    information_matrix: FloatArray,
    information_vector: FloatArray,
    current: FloatArray,
    scales: FloatArray,
    max_error: float,
) -> AlignmentSolution:
    """Solves the normal equations, which are for a step from the `current` parameters.

    A mode of the scaled matrix with the eigenvalue λ has the error 1/√λ. It is weak if that is not
    below `max_error`, and it then goes back to zero, whatever its current value is.
    """
    scaled, min_eigenvalue = information_matrix / np.outer(scales, scales), 1 / max_error**2
    is_candidate = np.diag(scaled) > min_eigenvalue
    eigenvalues, modes = _eigenmodes(scaled, is_candidate)
    # A parameter that lies almost wholly in weak modes is not measured either.
    weak_overlap = (modes[eigenvalues <= min_eigenvalue] ** 2).sum(axis=0)
    is_measured = is_candidate & (weak_overlap < MIN_WEAK_OVERLAP)
    eigenvalues, modes = _eigenmodes(scaled, is_measured)

    is_strong, is_weak = eigenvalues > min_eigenvalue, eigenvalues <= min_eigenvalue
    strong_modes = modes[is_strong] / scales
    covariance = strong_modes.T / eigenvalues[is_strong] @ strong_modes
    # With the information matrix M and vector b, M·step = b is M·parameters = b + M·current.
    parameters = covariance @ (information_vector + information_matrix @ current)
    return AlignmentSolution(parameters, covariance, is_measured, modes[is_weak])


def _eigenmodes(matrix: FloatArray, chosen: BoolArray) -> tuple[FloatArray, FloatArray]:
    """Returns the eigenvalues of a matrix in the chosen parameters, and a row for each mode.

    The rows have the full length, with zeros for the other parameters.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(matrix[np.ix_(chosen, chosen)])
    modes = np.zeros((len(eigenvalues), len(matrix)))
    modes[:, chosen] = eigenvectors.T
    return eigenvalues, modes


def _known_patterns(bodies: RigidBodies, beam: FloatArray) -> Iterator[tuple[str, FloatArray]]:
    """Yields the usual weak modes, each as its name and a row of corrections for every body."""
    no_calibration = np.zeros_like(bodies.all_scales[:, CALIBRATION])
    for name, shifts, rotations in _known_movements(bodies, beam):
        in_own_axes = [np.einsum("nij,nj->ni", bodies.axes, part) for part in (shifts, rotations)]
        yield name, np.hstack([*in_own_axes, no_calibration])
    unit_delay = np.eye(len(CORRECTION_PARAMETERS))[TIME_OFFSET]
    yield "a shift of all times", np.tile(unit_delay, (len(bodies.names), 1))
    yield (
        "a delay that grows along the beam, as a lower speed does",
        np.outer(bodies.centres @ beam, unit_delay),
    )


def _known_movements(
    bodies: RigidBodies, beam: FloatArray
) -> Iterator[tuple[str, FloatArray, FloatArray]]:
    """Yields the usual weak movements: a name, and every body's global shift and rotation."""
    offsets, zero = bodies.centres - bodies.centres.mean(axis=0), np.zeros_like(bodies.centres)
    depth, axes = offsets @ beam[:, None], dict(zip("xyz", np.eye(3)))
    moves_freely = set(range(len(RIGID_BODY_PARAMETERS))) <= set(bodies.free_indices.tolist())
    for name, axis in axes.items():
        yield f"a shift of the whole along {name}", zero + axis, zero
    for name, axis in axes.items():
        # Unless planes can also tilt and move along w, a rotation across the beam is a shear.
        if abs(axis @ beam) > MIN_BEAM_COSINE or moves_freely:
            yield f"a rotation of the whole about {name}", np.cross(axis, offsets), zero + axis
    for name, axis in axes.items():
        kind = "stretch" if abs(axis @ beam) > MIN_BEAM_COSINE else "shear"
        yield f"a {kind} along {name}, growing along the beam", depth * axis, zero
    yield "a twist about the beam", depth * np.cross(beam, offsets), depth * beam
    for name, axis in axes.items():
        yield f"a bow along {name}", depth**2 * axis, zero


def describe_weak_modes(
    solution: AlignmentSolution, bodies: RigidBodies, beam: FloatArray
) -> list[str]:
    """Returns a description in words of each weak mode.

    Each known pattern is first made orthogonal to those that have been named. If what remains lies
    in the space of the weak modes, it is named and taken out of that space. The modes that are left
    at the end are described by their largest parameters.
    """
    unnamed, named = solution.weak_modes, np.zeros((0, len(bodies.scales)))
    descriptions = []
    for name, corrections in _known_patterns(bodies, beam):
        pattern = corrections[:, bodies.free_indices].ravel() * bodies.scales * solution.is_measured
        new = pattern - named.T @ (named @ pattern)
        projection = unnamed @ new
        is_new = new @ new > MIN_NEW_FRACTION * pattern @ pattern
        if is_new and projection @ projection > MIN_WEAK_OVERLAP * new @ new:
            _, _, rotation = np.linalg.svd(projection[None])
            basis = rotation @ unnamed  # It spans the same space, and its first row is the pattern.
            unnamed, named = basis[1:], np.vstack([named, basis[:1]])
            descriptions.append(name)
    labels = [
        f"{CORRECTION_PARAMETERS[k]} of {name}"
        for name in bodies.names
        for k in bodies.free_indices
    ]
    for mode in _separate_modes(unnamed):
        largest = np.sort(np.argsort(-np.abs(mode))[:MAX_NAMED_PARAMETERS])
        largest = largest[np.abs(mode[largest]) > MIN_NAMED_FRACTION * np.abs(mode).max()]
        descriptions.append("a mode led by " + ", ".join(labels[k] for k in largest))
    return descriptions


def _separate_modes(modes: FloatArray) -> FloatArray:
    """Returns other combinations of the modes, in which each has one parameter to itself."""
    if len(modes) == 0:
        return modes
    _, pivots = qr(modes, pivoting=True, mode="r")
    return np.array(np.linalg.solve(modes[:, np.sort(pivots[: len(modes)])], modes))
