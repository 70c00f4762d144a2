"""Completes a field map in r, φ and z, so that kernels can interpolate it anywhere.

Its grid is closed in φ, and is continued to the axis. A map in r and z is the same at every φ.
"""

import numpy as np

from trackreco.core.errors import InputError
from trackreco.core.units import UNITS
from trackreco.numerics.arrays import FloatArray

R, PHI = 0, 1  # The first two axes of the grid. The field has the shape (r, φ, z, 3).
MAX_POINTS = 60_000_000  # The limit on the grid points once the sectors are repeated.
TURN = 2 * np.pi
ANGLE_ROUNDING = 2e-3  # [rad] A file may write a whole turn as 6.283.
# Across the axis, a field of up to this share of the strongest is taken for noise.
AXIS_NOISE = 1e-3


def cylindrical_grid(
    knots: list[FloatArray],
    values: FloatArray,
    is_polar: bool,
    angle_unit: float | None,
    sectors: int | None,
) -> tuple[list[FloatArray], FloatArray, bool]:
    """Returns the completed knots and field, and whether its components are along r and φ.

    `is_polar` says that of the given `values`. Their φ is in a unit of the size `angle_unit`, if
    that is known. Between the grid points, a solenoid's field is right in polar components and a
    dipole's in Cartesian ones, so the result has those that vary less with φ.
    """
    radii, angles, heights = knots
    is_symmetric = len(angles) == 1
    if not is_symmetric or (angles[0] != 0 and not is_polar):
        angles = angles * (angle_unit or _infer_angle_unit(angles, sectors or 1))
    polar = values if is_polar else _turned(values, -angles)
    if is_symmetric:
        angles, polar = np.array([0, TURN]), np.repeat(polar, 2, PHI)
    else:
        angles, polar = _closed(angles, polar, sectors)
    if np.ptp(angles) < TURN - ANGLE_ROUNDING:
        return [radii, angles, heights], polar, True

    cartesian = _turned(polar, angles)
    on_axis = np.trapezoid(cartesian[0], angles, axis=0) / TURN  # The mean over the first ring.
    if is_symmetric:
        on_axis[:, :2] = 0
    reaches_axis = radii[0] <= (radii[1] - radii[0]) * (1 + ANGLE_ROUNDING)
    crosses_axis = reaches_axis and np.abs(on_axis[:, :2]).max() > AXIS_NOISE * np.abs(polar).max()
    is_polar = is_symmetric or not (crosses_axis or _variation(cartesian) < _variation(polar))
    values = polar if is_polar else cartesian
    if reaches_axis:
        # The axis has one field, and in polar components that can only be along it.
        on_axis[:, :2] *= not is_polar
        rings = radii > 0
        radii = np.append(0.0, radii[rings])
        values = np.concatenate([np.broadcast_to(on_axis, values[:1].shape), values[rings]])
    return [radii, angles, heights], values, is_polar


def _goes_round(angles: FloatArray, period: float) -> bool:
    """Tells whether angles in rad cover a period, up to the gap of one step."""
    gap = period - np.ptp(angles)
    return bool(-ANGLE_ROUNDING <= gap <= np.diff(angles).max(initial=0) + ANGLE_ROUNDING)


def _infer_angle_unit(angles: FloatArray, sectors: int) -> float:
    """Returns the size of the only unit in which the angles go once round their sector."""
    sizes = (UNITS["angle"][name] for name in ("rad", "deg"))
    for size in (size for size in sizes if _goes_round(angles * size, TURN / sectors)):
        return size
    raise InputError(
        f"its φ has no unit, and goes from {angles[0]:g} to {angles[-1]:g}; give angle_unit, "
        "and sectors if it is not a whole turn"
    )


def _closed(
    angles: FloatArray, polar: FloatArray, sectors: int | None
) -> tuple[FloatArray, FloatArray]:
    """Repeats a sector all the way round, and returns angles that end a whole turn on."""
    period = TURN / (count := sectors or 1)
    if not _goes_round(angles, period):
        if sectors == 1 and np.ptp(angles) < TURN:
            return angles, polar
        raise InputError(
            f"its φ covers {np.degrees(np.ptp(angles)):g}°, and not {np.degrees(period):g}°; "
            "give sectors: N to repeat it N times, or 1 if there is no field elsewhere"
        )
    if count * polar[..., 0].size > MAX_POINTS:
        raise InputError(f"its sectors have more than the limit of {MAX_POINTS:,} points")
    own = np.flatnonzero(angles < angles[0] + period - ANGLE_ROUNDING)
    repeated = (angles[own] + period * np.arange(count)[:, None]).ravel()
    return np.append(repeated, angles[0] + TURN), polar[:, np.append(np.tile(own, count), 0)]


def _turned(values: FloatArray, angles: FloatArray) -> FloatArray:
    """Returns a field with the vectors at each φ turned about z by that angle."""
    across = (values[..., 0] + 1j * values[..., 1]) * np.exp(1j * angles)[:, None]
    return np.stack([across.real, across.imag, values[..., 2]], axis=-1)


def _variation(values: FloatArray) -> float:
    """Returns the sum of the squared steps of a field's components from each φ to the next."""
    return float(np.sum(np.diff(values, axis=PHI) ** 2))
