"""The rigid bodies that an alignment moves. Each is one plane or a group of planes.

A body has nine CORRECTION_PARAMETERS: three shifts and three rotations in its own axes, and three
calibration constants. The settings choose which of them are free. The alignment's vector of
parameters holds the free ones of the first body, then those of the second, and so on.

To compare the errors of parameters that have different units, each has a scale, which is the shift
in mm that one of its units counts as.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from trackreco.alignment.settings import AlignSettings
from trackreco.core.errors import InputError
from trackreco.core.indices import U, V
from trackreco.geometry.alignment_constants import (
    CALIBRATION_CONSTANTS,
    CORRECTION_PARAMETERS,
    apply_calibration,
    has_calibration_constants,
)
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE, Frames, Plane, plane_corners
from trackreco.geometry.surfaces.rigid_moves import move_jacobians, move_with, own_frames
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import RecordArray

# The parts of a row of CORRECTION_PARAMETERS.
SHIFTS, ROTATIONS, CALIBRATION = slice(0, 3), slice(3, 6), slice(6, None)
RIGID_BODY = slice(0, 6)  # The first two together.

# [mm] A rotation counts as the shift that it makes at this distance or more. A small sensor must
# not be turned so far that the rotation is no longer linear.
MIN_LEVER_ARM = 100.0
# [mm] The default `max_error`, unless a tenth of the sensors' resolution is more. A delay of one
# time resolution counts as a shift of that default.
DEFAULT_MAX_ERROR = 0.3
MAX_RELATIVE_SPEED_ERROR = 0.05  # A larger error of a signal speed would not be Gaussian.
DRIFT_TIME_RESOLUTION = 2.0  # [ns] About the resolution of a drift time.
MAX_PARAMETERS = 6000  # The normal equations are dense, so their size is limited.


class RigidBodies(NamedTuple):
    """The bodies of an alignment, with a row for each unless it says otherwise."""

    names: list[str]  # The id of a single plane, or the name of a group.
    of_plane: IntArray  # For each plane of the detector, its body, or −1 if it stays.
    centres: FloatArray  # [mm] The mean centre of a body's planes, about which it rotates.
    axes: FloatArray  # The u, v and w of its first plane.
    free_indices: IntArray  # Which of the CORRECTION_PARAMETERS are free. All bodies share these.
    all_scales: FloatArray  # [mm per unit] The scale of each of its CORRECTION_PARAMETERS.
    max_error: float  # [mm] A mode whose scaled error is larger is left as it is.

    @property
    def scales(self) -> FloatArray:
        """Returns the scale of each element of the vector of parameters."""
        return np.array(self.all_scales[:, self.free_indices].ravel())

    def corrections(self, parameters: FloatArray) -> FloatArray:
        """Returns a full row of CORRECTION_PARAMETERS for each body, with 0 for the fixed ones."""
        corrections = np.zeros_like(self.all_scales)
        corrections[:, self.free_indices] = parameters.reshape(len(self.names), -1)
        return corrections

    def _frames(self, bodies: IntArray) -> Frames:
        """Returns the frames in which these bodies move."""
        return Frames(self.centres[bodies], self.axes[bodies])

    def move_planes(self, planes: RecordArray[Plane], parameters: FloatArray) -> RecordArray[Plane]:
        """Returns a copy of the planes, in which each is moved and calibrated with its body."""
        moves = self.of_plane != NONE
        body = self.of_plane[moves]
        corrections = self.corrections(parameters)[self.of_plane] * moves[:, None]
        planes = apply_calibration(planes, corrections[:, CALIBRATION])
        move_with(planes, moves, self._frames(body), corrections[moves, RIGID_BODY])
        return planes

    def plane_jacobians(self, planes: RecordArray[Plane]) -> FloatArray:
        """Returns the derivatives of each plane's own corrections by its body's free parameters.

        A plane that stays has zeros.
        """
        body = self.of_plane
        jacobians = np.zeros((len(planes), len(CORRECTION_PARAMETERS), len(CORRECTION_PARAMETERS)))
        has_constant = has_calibration_constants(planes)
        jacobians[:, CALIBRATION, CALIBRATION] = has_constant[:, None] * np.eye(
            len(CALIBRATION_CONSTANTS)
        )
        jacobians[:, RIGID_BODY, RIGID_BODY] = move_jacobians(
            self._frames(body), own_frames(planes)
        )
        return np.array(jacobians[:, :, self.free_indices] * (body != NONE)[:, None, None])


def find_bodies(geometry: Geometry, settings: AlignSettings) -> RigidBodies:
    """Returns the bodies that the settings ask for, or raises an `InputError` that says why not."""
    planes, planes_of_body = geometry.planes, _planes_of_bodies(geometry, settings)
    of_plane = _body_of_each_plane(planes, planes_of_body)
    free_indices = np.flatnonzero(np.isin(CORRECTION_PARAMETERS, settings.move))
    for name, applies in zip(
        CALIBRATION_CONSTANTS, has_calibration_constants(planes)[of_plane != NONE].T
    ):
        if name in settings.move and not applies.any():
            raise InputError(f"move: no sensor that is free has the constant '{name}'")
    if (size := len(planes_of_body) * len(free_indices)) > MAX_PARAMETERS:
        cause = f"{size:,} parameters exceed the limit of {MAX_PARAMETERS:,}"
        raise InputError(f"{cause}; choose with --planes or --group")

    groups, all_corners = list(planes_of_body.values()), plane_corners(planes)
    centres = np.array([planes["centre"][group].mean(axis=0) for group in groups])
    axes = own_frames(planes).axes[[group[0] for group in groups]]
    radii = [
        np.linalg.norm(all_corners[group] - centre, axis=-1).max()
        for group, centre in zip(groups, centres)
    ]
    best_resolution = planes["sigma"][(of_plane != NONE) & (planes["coordinates"] > 0), U].min()
    default_max_error = max(DEFAULT_MAX_ERROR, best_resolution / 10)
    scales = np.ones((len(groups), len(CORRECTION_PARAMETERS)))
    scales[:, ROTATIONS] = np.maximum(np.array(radii) / 2, MIN_LEVER_ARM)[:, None]
    scales[:, CALIBRATION] = [default_max_error * _delays(planes[group]) for group in groups]
    max_error = settings.max_error or default_max_error
    names = list(planes_of_body)
    return RigidBodies(names, of_plane, centres, axes, free_indices, scales, max_error)


def _planes_of_bodies(geometry: Geometry, settings: AlignSettings) -> dict[str, IntArray]:
    """Returns the indices of each body's planes, by its name. A fixed plane fixes its group."""

    def indices_of(names: Iterable[str]) -> IntArray:
        """Returns the sorted indices of all planes that have one of these names or ids."""
        found = [geometry.planes_called(name.strip()) for name in names]
        return np.unique(np.concatenate([np.zeros(0, np.int64), *found]))

    ids = geometry.planes["id"]
    fixed, sensors = indices_of(settings.fix), np.flatnonzero(geometry.planes["coordinates"])
    single = indices_of(settings.planes) if settings.planes or settings.group else sensors
    planes_of_body = {
        str(ids[k]): np.array([k]) for k in np.setdiff1d(np.intersect1d(single, sensors), fixed)
    }
    for name in settings.group:
        group = indices_of(name.split("+"))
        if not np.isin(group, fixed).any():
            planes_of_body[name] = group[ids[group] >= 0]  # A correction needs a plane's id.
    return planes_of_body


def _body_of_each_plane(
    planes: RecordArray[Plane], planes_of_body: dict[str, IntArray]
) -> IntArray:
    """Returns each plane's body or −1. It checks that bodies have sensors and share no plane."""
    of_plane = np.full(len(planes), NONE)
    for body, (name, group) in enumerate(planes_of_body.items()):
        if not planes["coordinates"][group].any():
            raise InputError(f"group: '{name}' has no sensor")
        if (is_taken := of_plane[group] != NONE).any():
            raise InputError(
                f"the plane {planes['id'][group[is_taken][0]]} is in '{name}', and moves already"
            )
        of_plane[group] = body
    if not planes_of_body:
        raise InputError("no sensor is free to move")
    return of_plane


def _delays(planes: RecordArray[Plane]) -> FloatArray:
    """Returns by how many time resolutions a unit of each calibration constant delays the hits.

    The constants are the time offset, the signal speed c and the length of the strips. For the half
    length h, their delays are about 1, h/c² and 1/c. The figure of the speed has a floor, which
    ties its accepted error to MAX_RELATIVE_SPEED_ERROR. Planes without times count 1 ns as their
    resolution.
    """
    resolutions = (
        planes["sigma_t"] + (planes["drift_table"] != NO_DRIFT_TABLE) * DRIFT_TIME_RESOLUTION
    )
    speed, half_length = planes["signal_speed"].min(), planes["half_size"][:, V].max()
    delays = np.array([1, half_length / speed**2, 1 / speed] if speed < np.inf else [1, 1, 1])
    floors = [0, 1 / (MAX_RELATIVE_SPEED_ERROR * speed), 0]
    return np.array((delays / (resolutions.max() or 1)).clip(floors))
