"""Describes a stack of stations as the tables that the vector engine reads.

The engine takes one step from each station to the next. So in a field, long gaps are divided by
empty stations, and each station carries polynomials for the field at it and in the gap before it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trackreco.core.indices import Z
from trackreco.fitting.fitters.vector.extrapolators import EXTRAPOLATORS, Extrapolator
from trackreco.fitting.fitters.vector.field_polynomials import (
    FieldPolynomial,
    beam_line_field,
    fit_polynomials,
)
from trackreco.geometry.detector import Geometry
from trackreco.geometry.layers.stations import Stack
from trackreco.geometry.materials import MaterialConstants
from trackreco.geometry.surfaces.placement import rotation_matrix
from trackreco.geometry.surfaces.planes import Plane
from trackreco.geometry.volumes import Volume
from trackreco.numerics.arrays import FloatArray, IntArray
from trackreco.numerics.jagged import offsets_from_counts
from trackreco.numerics.records import Flag, Record, RecordArray, as_records, records

MAX_STATIONS = 64  # A stack with more goes to the general engine.
MAX_STEPS_PER_GAP = 4  # A long gap is divided into no more steps than this.
STEP_QUANTILE = 0.75  # This quantile of the lengths of the gaps is the length of a usual step.
MIN_USUAL_STEP = 1e-3  # [mm] That length is taken to be at least this.
TINY_GAP = 1e-6  # [mm] It avoids 0/0 for two stations at the same z.


class VectorStation(Record):
    """One station, and the gap before it."""

    z: float  # [mm] Its depth along the stack.
    material: MaterialConstants  # The material of all its planes.
    has_new_material: Flag  # Whether that differs from the previous station's.
    # The gap's fraction of the unbroken medium that it lies in. Highland's logarithm and the
    # width of the straggling belong to that whole thickness.
    medium_fraction: float
    b_at_station: FieldPolynomial  # The magnetic field on its planes.
    b_mid_gap: FieldPolynomial  # The magnetic field in the middle of the gap.
    first: int  # The start of its range in `StationTable.plane_indices`.
    stop: int  # The end of that range.


class StationTable(NamedTuple):
    """A geometry as the vector engine takes it. All of it is in the frame of the stack."""

    stations: RecordArray[VectorStation]  # They are sorted by z.
    planes: RecordArray[Plane]  # The detector's planes, and then those of the empty stations.
    station_of: IntArray  # The station of each plane.
    plane_indices: IntArray  # The indices of the planes, grouped by station.
    volumes: RecordArray[Volume]  # The first is the world, whose medium fills the gaps.
    extrapolator: Extrapolator  # The method by which a track crosses a gap.
    has_constant_field: bool  # Whether the polynomials have only their constant term.
    field_error: float  # The relative error of a gap's field integral from the polynomials.


def unsupported_reason(geometry: Geometry) -> str | None:
    """Returns why the vector engine cannot take this geometry, or None if it can."""
    if geometry.has_cylinders:
        return "it has cylinders"
    if geometry.has_lines:
        return "it has wires"
    if (stack := geometry.stack) is None:
        return "its planes do not form a stack that particles cross in one direction"
    if (stack.coordinates == 1).any():  # A station measures only one coordinate.
        return "it has wires or single-sided strips"
    if len(stack.z) > MAX_STATIONS:
        return f"it has {len(stack.z)} stations, and the limit is {MAX_STATIONS}"
    if any(len(np.unique(stack.planes["material"][planes])) > 1 for planes in stack.station_planes):
        return "the planes of one station are of different materials"
    return None


def make_station_table(geometry: Geometry, extrapolator: str = "runge-kutta") -> StationTable:
    """Builds the station table of a geometry that the vector engine can take."""
    assert geometry.stack is not None
    stack = geometry.stack
    if geometry.has_field:
        stack = _divide_long_gaps(_turn_y_along_field(geometry, stack))
    has_constant_field = geometry.magnet.is_uniform or extrapolator == "analytic-central"
    b_field = (beam_line_field if has_constant_field else fit_polynomials)(geometry, stack)
    offsets = offsets_from_counts(np.bincount(stack.station_of))
    plane_indices = np.concatenate(stack.station_planes)

    stations = records(VectorStation, len(stack.z))
    stations["z"] = stack.z
    stations["material"] = stack.planes["material"][plane_indices[offsets[:-1]]]
    stations["has_new_material"][1:] = stations["material"][1:] != stations["material"][:-1]
    stations["medium_fraction"][1:] = _medium_fractions(geometry.stack, stack.z)
    stations["b_at_station"], stations["b_mid_gap"] = b_field.at_station, b_field.mid_gap
    stations["first"], stations["stop"] = offsets[:-1], offsets[1:]
    return StationTable(
        stations,
        stack.planes,
        stack.station_of,
        plane_indices,
        geometry.detector.volumes,
        EXTRAPOLATORS[extrapolator],
        has_constant_field,
        b_field.error,
    )


def _medium_fractions(stack: Stack, z: FloatArray) -> FloatArray:
    """Returns, for each gap between the depths `z`, its fraction of the unbroken medium around it.

    `stack` is the undivided one, and `z` holds the depths of its stations among others.
    """
    around_station = np.array(
        [stack.planes["medium_depth"][planes].max() for planes in stack.station_planes]
    )
    unbroken = np.max([np.diff(stack.z), around_station[:-1], around_station[1:]], axis=0)
    undivided_gap = np.searchsorted(stack.z, (z[:-1] + z[1:]) / 2).clip(1, len(unbroken)) - 1
    return np.array(np.diff(z).clip(TINY_GAP) / unbroken[undivided_gap].clip(TINY_GAP))


def _turn_y_along_field(geometry: Geometry, stack: Stack) -> Stack:
    """Rotates the stack's frame about z until y is along the mean field, for `AnalyticLight`."""
    bx, by, _ = stack.axes @ geometry.field(geometry.planes["centre"]).mean(axis=0)
    about_z = rotation_matrix((0, 0, 1), np.arctan2(bx, by))
    planes = stack.planes.copy()
    planes["centre"], planes["axes"] = planes["centre"] @ about_z.T, planes["axes"] @ about_z.T
    return replace(stack, axes=about_z @ stack.axes, planes=planes)


def _divide_long_gaps(stack: Stack) -> Stack:
    """Adds empty stations to the gaps that are too long for one step."""
    gaps = np.diff(stack.z)
    usual_step = np.quantile(gaps, STEP_QUANTILE, method="lower").clip(MIN_USUAL_STEP)
    steps = np.rint(gaps / usual_step).clip(1, MAX_STEPS_PER_GAP).astype(int)
    renumbered = offsets_from_counts(steps)  # The number of each real station among all.
    added = np.setdiff1d(np.arange(renumbered[-1]), renumbered)
    empty = records(Plane, len(added))
    empty["centre"][:, Z], empty["axes"] = np.interp(added, renumbered, stack.z), np.eye(3)
    # They have no thickness. With the previous station's material, they need no rates of their own.
    previous = [stack.station_planes[k][0] for k in np.searchsorted(renumbered, added) - 1]
    empty["material"] = stack.planes["material"][previous]
    planes = as_records(Plane, np.concatenate([stack.planes, empty], dtype=empty.dtype))
    return replace(stack, planes=planes, station_of=np.append(renumbered[stack.station_of], added))
