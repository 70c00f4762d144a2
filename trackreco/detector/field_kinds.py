"""The kinds of field that a geometry file can describe, and their tables for the kernels."""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from trackreco.detector.copies import edges_of
from trackreco.detector.maps import UNSTATED, FieldMap
from trackreco.detector.placement import Placed
from trackreco.detector.planes import is_convex
from trackreco.documents import Document
from trackreco.errors import InputError, unknown
from trackreco.jit import Array, records
from trackreco.schema import (
    AnyCase,
    Length,
    Model,
    Positive,
    Tesla,
    Triple,
    believable_field,
    key_error,
)
from trackreco.units import unit_factor

MOST_EDGES = 8


class Shape(IntEnum):
    UNIFORM = 0
    DIPOLE = 1
    SOLENOID = 2
    MAP = 3
    TOROID = 4


FIELD = np.dtype(
    [
        ("shape", "i8"),
        ("b", "f8", 3),  # of a uniform field
        ("centre", "f8", 3),
        ("axes", "f8", (3, 3)),
        ("low", "f8", 3),  # in its own axes, the field is zero outside this box
        ("high", "f8", 3),
        ("counts", "i8", 3),  # of knots along each axis
        ("inverse_width", "f8"),
        ("coils", "f8"),
        ("edges", "f8", (MOST_EDGES, 3)),  # a toroid's: a·r + b·w − c is the distance in fringes
        ("feature", "f8"),  # a longer step could miss a part of the field
    ]
)


class Magnet(NamedTuple):
    """A field as kernels take it."""

    header: Array  # one FIELD record
    knots: Array  # a map's x, y and z one after another, or the knots of a profile
    table: Array  # the field at each node of a map, or each cubic of a profile

    @property
    def is_uniform(self) -> bool:
        return bool(self.header["shape"][0] == Shape.UNIFORM)

    @property
    def is_absent(self) -> bool:
        return not (self.header["b"].any() or self.table.any())

    def scaled(self, factor: float) -> "Magnet":
        header = self.header.copy()
        header["b"] *= factor
        return Magnet(header, self.knots, self.table * factor)


def _magnet(
    shape: Shape, knots: Array | None = None, table: Array | None = None, **fields: object
) -> Magnet:
    header = records(FIELD, 1)
    for name, value in {"shape": shape, "feature": np.inf, **fields}.items():
        header[name] = value
    if knots is None or table is None:
        return Magnet(header, np.zeros(0), np.zeros((0, 3)))
    return Magnet(header, np.array(knots, float), np.array(table, float, order="C"))


class NoField(Model):
    kind: str = "none"

    def magnet(self) -> Magnet:
        return _magnet(Shape.UNIFORM)


class Uniform(Model):
    kind: str
    b: Triple[Tesla]
    scale: float = 1

    def magnet(self) -> Magnet:
        return _magnet(Shape.UNIFORM, b=np.array(self.b) * self.scale)


def _increasing(profile: Any) -> Any:
    if (np.diff([position for position, _ in profile]) <= 0).any():
        raise ValueError("the positions must increase")
    return profile


Profile = Annotated[
    tuple[tuple[Length, Tesla], ...],
    Field(min_length=2, max_length=2000),
    AfterValidator(_increasing),
]


def _spline(profile: Profile, scale: float) -> tuple[Array, Array]:
    """Its knots, and the coefficients of each cubic. It is level at both ends."""
    knots, b = np.array(profile).T * [[1], [scale]]
    widths, slopes = np.diff(knots), np.zeros(len(knots))
    rises = np.diff(b) / widths
    # Solved here, because importing scipy's spline takes a fifth of a short run.
    left, right = widths[:-1], widths[1:]
    system = (
        np.diag(2 * (left + right))
        + (np.diag(right[1:], -1) + np.diag(left[:-1], 1))[: len(left), : len(left)]
    )
    slopes[1:-1] = np.linalg.solve(system, 3 * (right * rises[:-1] + left * rises[1:]))
    bend = (slopes[:-1] + slopes[1:] - 2 * rises) / widths
    return knots, np.column_stack(
        [b[:-1], slopes[:-1], (rises - slopes[:-1]) / widths - bend, bend / widths]
    )


class Profiled(Placed):
    """A dipole along v or a solenoid along w, from its strength at points on the w axis."""

    kind: AnyCase[Literal["dipole", "solenoid"]]
    profile: Profile
    width: Positive[Length] | None = None
    scale: float = 1

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.width is not None and self.kind != "dipole":
            raise key_error("width", "only a dipole has a width")
        return self

    def magnet(self) -> Magnet:
        w, cubics = _spline(self.profile, self.scale)
        return _magnet(
            Shape[self.kind.upper()],
            w,
            cubics,
            centre=self.centre,
            axes=self.axes,
            low=(-np.inf, -np.inf, w[0]),
            high=(np.inf, np.inf, w[-1]),
            counts=(0, 0, len(w)),
            inverse_width=1 / (self.width or np.inf),
            feature=np.diff(w).min(),
        )


class Toroid(Placed):
    """A field around w, within an `outline` of corners (r, w), from its strength at some radii."""

    kind: str
    profile: Profile
    outline: Annotated[
        tuple[tuple[Length, Length], ...], Field(min_length=3, max_length=MOST_EDGES)
    ]
    fringe: Positive[Length]
    coils: Annotated[int, Field(ge=3)] | None = None
    scale: float = 1

    @model_validator(mode="after")
    def _convex(self) -> Self:
        if not is_convex(np.array(self.outline)):
            raise key_error("outline", "must go round a convex shape, in order")
        return self

    def magnet(self) -> Magnet:
        radii, cubics = _spline(self.profile, self.scale)
        edges = np.zeros((MOST_EDGES, 3))
        edges[: len(self.outline)] = edges_of(np.array(self.outline)) / self.fringe
        return _magnet(
            Shape.TOROID,
            radii,
            cubics,
            centre=self.centre,
            axes=self.axes,
            low=-np.inf,
            high=np.inf,
            counts=(len(self.outline), 0, len(radii)),
            inverse_width=1 / self.fringe,
            coils=self.coils or 0,
            edges=edges,
            feature=np.ptp(self.outline, axis=0).min() / 4,
        )


def _unit_of(dimension: str) -> AfterValidator:
    return AfterValidator(lambda unit: unit_factor(unit, dimension) and unit)


def _mirrored(knots: Array, values: Array, axis: int, is_normal: bool) -> tuple[Array, Array]:
    name, signs = "xyz"[axis], np.where((np.arange(3) == axis) == is_normal, 1, -1)
    if knots[0] < 0 < knots[-1]:
        raise InputError(f"the map has both signs of {name} already, so it takes no mirror there")
    own = np.take(values, np.abs(knots).argmin(), axis)
    if 0 in knots and np.abs(own[..., signs < 0]).mean() > np.abs(own[..., signs > 0]).mean():
        kind = "tangential" if is_normal else "normal"
        raise InputError(f"where {name} is 0, the map's field is mostly {kind}; check 'mirror'")
    both, first = np.unique(np.append(knots, -knots), return_index=True)
    return both, np.concatenate([values, values * signs], axis).take(first, axis)


class Mapped(Placed):
    kind: str
    file: str
    length_unit: Annotated[str, _unit_of("length")] | None = None
    field_unit: Annotated[str, _unit_of("field")] | None = None
    """By default those that the file names, or else mm and T."""
    mirror: dict[AnyCase[Literal["x", "y", "z"]], AnyCase[Literal["normal", "tangential"]]] = {}  # noqa: RUF012
    """Where that coordinate is 0, the map has a mirror that the field crosses or runs along."""
    scale: float = 1

    def _factor(self, dimension: str, grid: FieldMap) -> float:
        stated, own = getattr(self, f"{dimension}_unit"), grid.units.get(dimension)
        if own == UNSTATED and not stated:
            raise InputError(
                f"the map's header names no unit of {dimension}; give {dimension}_unit"
            )
        factors = {
            unit_factor(unit, dimension) for unit in (stated, own) if unit and unit != UNSTATED
        }
        if len(factors) > 1:
            raise InputError(f"the map's header says {own}, and {dimension}_unit says {stated}")
        return factors.pop() if factors else 1.0

    def magnet(self, grid: FieldMap) -> Magnet:
        knots = [k * self._factor("length", grid) for k in grid.knots]
        values = grid.values.reshape(*map(len, knots), 3) * self._factor("field", grid)
        for name, crossing in self.mirror.items():
            axis = "xyz".index(name)
            knots[axis], values = _mirrored(knots[axis], values, axis, crossing == "normal")
        believable_field(np.abs(values).max() * self.scale)
        return _magnet(
            Shape.MAP,
            np.concatenate(knots),
            values.reshape(-1, 3) * self.scale,
            centre=self.centre,
            axes=self.axes,
            low=[k[0] for k in knots],
            high=[k[-1] for k in knots],
            counts=[len(k) for k in knots],
            feature=2 * min(np.median(np.diff(k)) for k in knots),
        )


_KINDS: dict[str, type[NoField | Uniform | Profiled | Toroid | Mapped]] = {
    "none": NoField,
    "uniform": Uniform,
    "dipole": Profiled,
    "solenoid": Profiled,
    "toroid": Toroid,
    "map": Mapped,
}


def read_field(
    section: Document, fetch_map: Callable[[str], FieldMap]
) -> tuple[Magnet, FieldMap | None]:
    kind = section.part("kind").data if section.data else "none"
    if str(kind).lower() not in _KINDS:
        raise section.error(unknown("kind of field", kind or "", _KINDS), "kind")
    description = _KINDS[kind.lower()].read(section)
    if not isinstance(description, Mapped):
        return description.magnet(), None
    try:
        grid = fetch_map(description.file)
        return description.magnet(grid), grid
    except ValueError as error:
        raise section.error(str(error), "file") from None
