"""A stack as the vector engine takes it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trackreco.detector.geometry import Geometry
from trackreco.detector.materials import MATERIAL
from trackreco.detector.placement import rotation
from trackreco.detector.planes import PLANE
from trackreco.detector.stack import Stack
from trackreco.events import offsets_of
from trackreco.fitting.vector.extrapolators import EXTRAPOLATORS, Extrapolator
from trackreco.fitting.vector.polynomials import POLYNOMIAL, fit_polynomials, on_beam_line
from trackreco.jit import Array, records

MOST_STATIONS = 64
MOST_STEPS = 4  # in one gap

STATION = np.dtype(
    [
        ("z", "f8"),
        ("material", MATERIAL),
        ("new_material", "i8"),  # whether it differs from the last station's
        ("share", "f8"),  # that the gap before it has of the unbroken medium
        ("field", POLYNOMIAL),
        ("field_before", POLYNOMIAL),
        ("first", "i8"),  # its range of Layout.members
        ("stop", "i8"),
    ]
)


class Layout(NamedTuple):
    stations: Array
    planes: Array  # in the stack's frame
    station_of: Array  # for each plane
    members: Array  # the planes, by station
    world: Array
    extrapolator: Extrapolator
    constant: bool  # whether each polynomial is
    field_error: float


def obstacle(geometry: Geometry) -> str | None:
    """Why the vector engine cannot take this geometry, or None if it can."""
    if (stack := geometry.stack) is None:
        return "its planes do not form a stack that particles cross in one direction"
    if (stack.coordinates == 1).any():
        return "it has wires or single-sided strips"
    if len(stack.z) > MOST_STATIONS:
        return f"it has {len(stack.z)} stations, and the limit is {MOST_STATIONS}"
    if any(len(np.unique(stack.planes["material"][planes])) > 1 for planes in stack.members):
        return "the planes of one station are of different materials"
    return None


def stack_layout(geometry: Geometry, extrapolator: str = "runge-kutta") -> Layout:
    assert geometry.stack is not None
    stack = (
        _with_waypoints(_upright(geometry, geometry.stack))
        if geometry.has_field
        else geometry.stack
    )
    constant = geometry.magnet.is_uniform or extrapolator == "analytic-central"
    field = (on_beam_line if constant else fit_polynomials)(geometry, stack)
    offsets = offsets_of(np.bincount(stack.station_of))
    members = np.concatenate(stack.members)
    stations = records(STATION, len(stack.z))
    stations["z"], stations["material"] = stack.z, stack.planes["material"][members[offsets[:-1]]]
    stations["new_material"][1:] = stations["material"][1:] != stations["material"][:-1]
    stations["share"][1:] = _shares(geometry.stack, stack.z)
    stations["field"], stations["field_before"] = field.at, field.before
    stations["first"], stations["stop"] = offsets[:-1], offsets[1:]
    tables = stations, stack.planes, stack.station_of, members, geometry.detector.world
    return Layout(*tables, EXTRAPOLATORS[extrapolator], constant, field.error)


def _shares(stack: Stack, z: Array) -> Array:
    """For the gaps between these depths, among which are the stack's own."""
    stretch = np.array([stack.planes["stretch"][members].max() for members in stack.members])
    whole = np.max([np.diff(stack.z), stretch[:-1], stretch[1:]], axis=0)
    gap = np.searchsorted(stack.z, (z[:-1] + z[1:]) / 2).clip(1, len(whole)) - 1
    return np.array(np.diff(z).clip(1e-6) / whole[gap].clip(1e-6))


def _upright(geometry: Geometry, stack: Stack) -> Stack:
    """Turns the frame about z until y is along the mean field, for the light extrapolator."""
    bx, by, _ = stack.axes @ geometry.field(geometry.planes["centre"]).mean(axis=0)
    turn = rotation((0, 0, 1), np.arctan2(bx, by))
    planes = stack.planes.copy()
    planes["centre"], planes["axes"] = planes["centre"] @ turn.T, planes["axes"] @ turn.T
    return replace(stack, axes=turn @ stack.axes, planes=planes)


def _with_waypoints(stack: Stack) -> Stack:
    """Adds empty stations to the gaps that are too long for one step."""
    gaps = np.diff(stack.z)
    pieces = (
        np.rint(gaps / np.quantile(gaps, 0.75, method="lower").clip(1e-3))
        .clip(1, MOST_STEPS)
        .astype(int)
    )
    ranks = offsets_of(pieces)
    new = np.setdiff1d(np.arange(ranks[-1]), ranks)
    waypoints = records(PLANE, len(new))
    waypoints["centre"][:, 2], waypoints["axes"] = np.interp(new, ranks, stack.z), np.eye(3)
    before = [stack.members[k][0] for k in np.searchsorted(ranks, new) - 1]
    waypoints["material"] = stack.planes["material"][before]  # of no thickness
    planes = np.concatenate([stack.planes, waypoints], dtype=waypoints.dtype)
    return replace(stack, planes=planes, station_of=np.append(ranks[stack.station_of], new))
