"""Corrections to the planes of a geometry: six of alignment and three of calibration for each.

A plane is shifted along its nominal axes u, v and w, and rotated about them through its centre.
Its calibration constants are an offset of its times, a change of its signal speed, and an extra
length of its double-ended strips. An array of corrections has one row of these nine for each plane.
"""

from typing import Annotated, Any

import numpy as np
from pydantic import Field

from trackreco.core.errors import unknown_name_message
from trackreco.core.indices import V
from trackreco.core.schema import Angle, Length, Speed, StrictModel, Time, Triple, check_magnitudes
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.geometry.surfaces.planes import NO_DRIFT_TABLE, Plane
from trackreco.numerics.arrays import BoolArray, FloatArray
from trackreco.numerics.records import RecordArray

# The shifts along the axes, and the rotations about them.
RIGID_BODY_PARAMETERS = ("u", "v", "w", "ru", "rv", "rw")
# For the name of each calibration constant, the field of `Plane` to which it is added.
CALIBRATION_CONSTANTS = {"t": "time_offset", "speed": "signal_speed", "length": "extra_length"}
# The names of the columns of an array of corrections.
CORRECTION_PARAMETERS = (*RIGID_BODY_PARAMETERS, *CALIBRATION_CONSTANTS)
_SHIFT, _ROTATION, _RIGID_BODY, _CALIBRATION = slice(3), slice(3, 6), slice(6), slice(6, None)


class CorrectionEntry(StrictModel):
    """One entry of the `corrections:` section."""

    plane: Annotated[int, Field(ge=0, strict=True)]
    """The id of the plane."""
    shift: Triple[Length] = (0, 0, 0)
    """Its shift along its nominal u, v and w."""
    rotation: Triple[Angle] = (0, 0, 0)
    """A rotation vector in those axes, through the plane's centre."""
    t: Time = 0.0
    """Its times are late by this much."""
    speed: Speed = 0.0
    """It adds to the signal speed."""
    length: Length = 0.0
    """It adds to double-ended strips, at their end of high v."""


def has_calibration_constants(planes: RecordArray[Plane]) -> BoolArray:
    """Returns, for each plane and each calibration constant, whether its hits depend on that."""
    is_timed = (planes["sigma_t"] > 0) | (planes["drift_table"] != NO_DRIFT_TABLE)
    is_double_ended = planes["kind"] == SensorKind.DOUBLE_ENDED
    return np.column_stack([is_timed, planes["signal_speed"] < np.inf, is_double_ended])


def read_corrections(section: YamlDocument, planes: RecordArray[Plane]) -> FloatArray:
    """Returns the array of corrections that a `corrections:` section gives for these planes."""
    check_magnitudes(section)
    corrections, ids = np.zeros((len(planes), len(CORRECTION_PARAMETERS))), planes["id"].tolist()
    index_of_id, seen_ids = {plane: k for k, plane in enumerate(ids) if plane >= 0}, set()
    for source in map(section.part, range(len(section.data))):
        entry = CorrectionEntry.read(source)
        if entry.plane not in index_of_id:
            raise source.error(unknown_name_message("plane", entry.plane, index_of_id), "plane")
        if entry.plane in seen_ids:
            raise source.error(f"the plane {entry.plane} has a correction already", "plane")
        k, constants = (
            index_of_id[entry.plane],
            [getattr(entry, name) for name in CALIBRATION_CONSTANTS],
        )
        corrections[k] = *entry.shift, *entry.rotation, *constants
        for name, value, applies in zip(
            CALIBRATION_CONSTANTS, constants, has_calibration_constants(planes[k : k + 1])[0]
        ):
            if value and not applies:
                raise source.error("the hits of this plane do not depend on it", name)
        if planes["signal_speed"][k] + entry.speed <= 0:
            raise source.error("it leaves the signal no speed", "speed")
        seen_ids.add(entry.plane)
    return corrections


def corrections_section(
    planes: RecordArray[Plane], corrections: FloatArray
) -> list[dict[str, Any]]:
    """Returns the `corrections:` section for the planes whose corrections are not all zero.

    They are rounded to a picometre and a picoradian. Adding 0.0 turns −0.0 into 0.0.
    """
    return [
        {
            "plane": int(planes["id"][k]),
            "shift": [round(float(shift), 9) + 0.0 for shift in corrections[k, _SHIFT]],
            "rotation": [
                f"{round(1e3 * angle, 9) + 0.0:.12g} mrad" for angle in corrections[k, _ROTATION]
            ],
            **{
                name: round(float(value), 9)
                for name, value in zip(CALIBRATION_CONSTANTS, corrections[k, _CALIBRATION])
                if value
            },
        }
        for k in np.flatnonzero(corrections.round(12).any(axis=1))
    ]


def apply_calibration(planes: RecordArray[Plane], constants: FloatArray) -> RecordArray[Plane]:
    """Returns a copy of the planes, with a row of calibration constants added to each.

    A constant is ignored for a plane whose hits do not depend on it.
    """
    planes = planes.copy()
    for field, changes in zip(
        CALIBRATION_CONSTANTS.values(), (constants * has_calibration_constants(planes)).T
    ):
        planes[field] += changes
    # A double-ended strip measures v by times, so its error follows the signal speed.
    strips = planes["kind"] == SensorKind.DOUBLE_ENDED
    planes["sigma"][strips, V] = planes["sigma_t"][strips] * planes["signal_speed"][strips]
    return planes


def apply_corrections(planes: RecordArray[Plane], corrections: FloatArray) -> RecordArray[Plane]:
    """Returns a copy of the planes, each shifted, rotated and calibrated by its corrections."""
    planes = apply_calibration(planes, corrections[:, _CALIBRATION])
    moves = corrections[:, _RIGID_BODY].any(axis=1)
    if moves.any():
        from scipy.spatial.transform import Rotation  # It is slow to import, and seldom needed.

        axes = planes["axes"][moves]
        rotations = Rotation.from_rotvec(corrections[moves, _ROTATION]).as_matrix()
        planes["centre"][moves] += np.einsum("ni,nij->nj", corrections[moves, _SHIFT], axes)
        planes["axes"][moves] = rotations.swapaxes(1, 2) @ axes
    return planes


def corrections_between(before: RecordArray[Plane], after: RecordArray[Plane]) -> FloatArray:
    """Returns the corrections with which `apply_corrections` turns `before` into `after`."""
    from scipy.spatial.transform import Rotation

    shifts = np.einsum("nij,nj->ni", before["axes"], after["centre"] - before["centre"])
    rotations = Rotation.from_matrix(before["axes"] @ after["axes"].swapaxes(1, 2)).as_rotvec()
    constants = [  # Infinite signal speeds are made finite, so that their difference is 0.
        np.nan_to_num(after[field]) - np.nan_to_num(before[field])
        for field in CALIBRATION_CONSTANTS.values()
    ]
    return np.column_stack([shifts, rotations, *constants])
