"""The kinds of magnetic field that a geometry file can describe, and their form for kernels.

Each `...Entry` class checks one kind of `field:` section, and turns it into a `Magnet`.
`evaluation.py` holds the formulas of the fields.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.schema import (
    AnyCase,
    FieldStrength,
    Length,
    Positive,
    StrictModel,
    Triple,
    check_field_strength,
    key_error,
)
from trackreco.core.units import unit_factor
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.fields.maps import UNSTATED_UNIT, FieldMap
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.polygons import is_convex, polygon_edges
from trackreco.numerics.arrays import FloatArray, IntArray, Matrix
from trackreco.numerics.records import Matrix3, Record, RecordArray, Vector3, records, stored

MAX_TOROID_EDGES = 8  # The most sides that the outline of a toroid may have.


class FieldKind(IntEnum):
    """The kinds of field. No field at all is a uniform one of zero strength."""

    UNIFORM = 0
    DIPOLE = 1
    SOLENOID = 2
    MAP = 3
    TOROID = 4


class FieldHeader(Record):
    """All of a field but its tables. What does not apply to its kind is zero."""

    kind: int  # Its `FieldKind`.
    b_field: Vector3  # [T] The value of a uniform field, in the global frame.
    centre: Vector3  # [mm] The origin of the field's own frame.
    axes: Matrix3  # Its rows are the axes u, v and w of that frame.
    low: Vector3  # [mm] The lowest corner, in that frame, of the box outside which it is zero.
    high: Vector3  # [mm] The highest corner of that box.
    # How many knots a map has along each axis. The last also counts those of a profile.
    knot_counts: Annotated[IntArray, stored(3, element=np.int64)]
    inverse_width: float  # [1/mm] One over the u at which a dipole has half its strength.
    inverse_fringe: float  # [1/mm] One over the length within which a toroid fades at its edges.
    coils: float  # How many coils a toroid has, or 0 if its field lines are circles.
    edge_count: int  # How many `edges` a toroid has.
    # For each side of a toroid, (a, b, c): a·r + b·w − c is the distance outside it, in fringes.
    edges: Annotated[Matrix, stored(MAX_TOROID_EDGES, 3)]
    # [mm] A longer step could miss a part of the field. It is infinite for a uniform field.
    feature_size: float


class Magnet(NamedTuple):
    """A magnetic field as kernels take it. A uniform field has no knots and no table."""

    header: RecordArray[FieldHeader]  # It has one record.
    knots: FloatArray  # [mm] A map's grid lines in x, then in y, then in z; or a profile's knots.
    # For a map, B in T at each grid point, with z running fastest. For a profile, the coefficients
    # of the cubic in each interval.
    table: FloatArray

    @property
    def is_uniform(self) -> bool:
        """Returns whether the field is the same everywhere, which includes that it is zero."""
        return bool(self.header["kind"][0] == FieldKind.UNIFORM)

    @property
    def is_absent(self) -> bool:
        """Returns whether the field is zero everywhere."""
        return not (self.header["b_field"].any() or self.table.any())

    def scaled(self, factor: float) -> "Magnet":
        """Returns a copy whose field is multiplied by a factor."""
        header = self.header.copy()
        header["b_field"] *= factor
        return Magnet(header, self.knots, self.table * factor)


def _make_magnet(
    kind: FieldKind,
    knots: FloatArray | None = None,
    table: FloatArray | None = None,
    *,
    b_field: FloatArray | float = 0.0,
    feature_size: float = np.inf,
    **header_fields: object,
) -> Magnet:
    """Returns a magnet with these tables, and with these values in the fields of its header."""
    header = records(FieldHeader, 1)
    header["kind"], header["b_field"], header["feature_size"] = kind, b_field, feature_size
    for name, value in header_fields.items():
        header[name] = value
    if knots is None or table is None:
        return Magnet(header, np.zeros(0), np.zeros((0, 3)))
    return Magnet(header, np.array(knots, float), np.array(table, float, order="C"))


class NoFieldEntry(StrictModel):
    """A `field:` section of the kind `none`, or one that is left out."""

    kind: str = "none"

    def magnet(self) -> Magnet:
        """Returns a field of zero."""
        return _make_magnet(FieldKind.UNIFORM)


class UniformFieldEntry(StrictModel):
    """A `field:` section of the kind `uniform`."""

    kind: str
    b: Triple[FieldStrength]
    """The field, in the global frame."""
    scale: float = 1
    """It multiplies the field."""

    def magnet(self) -> Magnet:
        """Returns the field as kernels take it."""
        return _make_magnet(FieldKind.UNIFORM, b_field=np.array(self.b) * self.scale)


_ProfilePoints = tuple[tuple[float, float], ...]


def _check_increasing(profile: _ProfilePoints) -> _ProfilePoints:
    """Returns a profile as it is, and raises an error if its positions do not increase."""
    if (np.diff([position for position, _ in profile]) <= 0).any():
        raise ValueError("the positions must increase")
    return profile


# Pairs of a position and the strength of the field there.
Profile = Annotated[
    tuple[tuple[Length, FieldStrength], ...],
    Field(min_length=2, max_length=2000),
    AfterValidator(_check_increasing),
]


def clamped_spline(profile: Profile, scale: float) -> tuple[FloatArray, FloatArray]:
    """Returns the knots and coefficients of the cubic spline through a profile times `scale`.

    Row i of the coefficients is (c₀, c₁, c₂, c₃), for the powers of x − knotᵢ. The slope is zero at
    both ends. With the widths h of the intervals and the slopes d of their chords, a continuous
    second derivative requires of the slopes m at the inner knots that

        hᵢ mᵢ₋₁ + 2 (hᵢ₋₁ + hᵢ) mᵢ + hᵢ₋₁ mᵢ₊₁ = 3 (hᵢ dᵢ₋₁ + hᵢ₋₁ dᵢ).
    """
    knots, values = np.array(profile).T * [[1], [scale]]
    widths, slopes = np.diff(knots), np.zeros(len(knots))
    chords = np.diff(values) / widths
    # It is solved here, because importing scipy's spline takes a fifth of a short run.
    left, right = widths[:-1], widths[1:]
    system = (
        np.diag(2 * (left + right))
        + (np.diag(right[1:], -1) + np.diag(left[:-1], 1))[: len(left), : len(left)]
    )
    slopes[1:-1] = np.linalg.solve(system, 3 * (right * chords[:-1] + left * chords[1:]))
    c3_times_width = (slopes[:-1] + slopes[1:] - 2 * chords) / widths
    c2 = (chords - slopes[:-1]) / widths - c3_times_width
    return knots, np.column_stack([values[:-1], slopes[:-1], c2, c3_times_width / widths])


class ProfileFieldEntry(PlacedEntry):
    """A `field:` section for a dipole, whose field is along v, or a solenoid, along w."""

    kind: AnyCase[Literal["dipole", "solenoid"]]
    profile: Profile
    """The strength of the field at some points of the w axis."""
    width: Positive[Length] | None = None
    """The field of a dipole falls as 1 / (1 + u²/width²). By default it does not fall."""
    scale: float = 1
    """It multiplies the field."""

    @model_validator(mode="after")
    def _check_width(self) -> Self:
        """Refuses a width for a solenoid."""
        if self.width is not None and self.kind != "dipole":
            raise key_error("width", "only a dipole has a width")
        return self

    def magnet(self) -> Magnet:
        """Returns the field as kernels take it."""
        knots, cubics = clamped_spline(self.profile, self.scale)
        return _make_magnet(
            FieldKind[self.kind.upper()],
            knots,
            cubics,
            centre=self.centre,
            axes=self.axes,
            low=(-np.inf, -np.inf, knots[0]),
            high=(np.inf, np.inf, knots[-1]),
            knot_counts=(0, 0, len(knots)),
            inverse_width=1 / (self.width or np.inf),
            feature_size=np.diff(knots).min(),
        )


class ToroidFieldEntry(PlacedEntry):
    """A `field:` section for a toroid, whose field goes around the w axis."""

    kind: str
    profile: Profile
    """The strength of the field at some radii."""
    outline: Annotated[
        tuple[tuple[Length, Length], ...], Field(min_length=3, max_length=MAX_TOROID_EDGES)
    ]
    """The corners (r, w) of the convex region that has the field."""
    fringe: Positive[Length]
    """The field has half its strength on the outline, and 15 % this far outside."""
    coils: Annotated[int, Field(ge=3)] | None = None
    """The field lines are straight between this many coils. By default they are circles."""
    scale: float = 1
    """It multiplies the field."""

    @model_validator(mode="after")
    def _check_outline(self) -> Self:
        """Refuses an outline that is not convex."""
        if not is_convex(np.array(self.outline)):
            raise key_error("outline", "must go round a convex shape, in order")
        return self

    def magnet(self) -> Magnet:
        """Returns the field as kernels take it."""
        radii, cubics = clamped_spline(self.profile, self.scale)
        edges = np.zeros((MAX_TOROID_EDGES, 3))
        edges[: len(self.outline)] = polygon_edges(np.array(self.outline)) / self.fringe
        return _make_magnet(
            FieldKind.TOROID,
            radii,
            cubics,
            centre=self.centre,
            axes=self.axes,
            low=-np.inf,
            high=np.inf,
            knot_counts=(0, 0, len(radii)),
            inverse_fringe=1 / self.fringe,
            coils=self.coils or 0,
            edge_count=len(self.outline),
            edges=edges,
            feature_size=np.ptp(self.outline, axis=0).min() / 4,
        )


def _unit_validator(dimension: str) -> AfterValidator:
    """Returns a validator that accepts the names of this dimension's units."""
    return AfterValidator(lambda unit: unit_factor(unit, dimension) and unit)


def _mirror_map(
    knots: FloatArray, values: FloatArray, axis: int, is_normal: bool
) -> tuple[FloatArray, FloatArray]:
    """Completes a map by its mirror image in one axis. Returns that axis's knots, and the field.

    If the field `is_normal` to the mirror, the image keeps its component along the axis and flips
    the other two. If it is tangential, the image flips that component alone.
    """
    name, signs = "xyz"[axis], np.where((np.arange(3) == axis) == is_normal, 1, -1)
    if knots[0] < 0 < knots[-1]:
        raise InputError(f"the map has both signs of {name} already, so it takes no mirror there")
    on_mirror = np.abs(np.take(values, np.abs(knots).argmin(), axis))
    if 0 in knots and on_mirror[..., signs < 0].mean() > on_mirror[..., signs > 0].mean():
        kind = "tangential" if is_normal else "normal"
        raise InputError(f"where {name} is 0, the map's field is mostly {kind}; check 'mirror'")
    all_knots, order = np.unique(np.append(knots, -knots), return_index=True)
    return all_knots, np.concatenate([values, values * signs], axis).take(order, axis)


class MapFieldEntry(PlacedEntry):
    """A `field:` section for a map, which gives the field on a rectangular grid."""

    kind: str
    file: str
    """The map's file, relative to the geometry file."""
    length_unit: Annotated[str, _unit_validator("length")] | None = None
    """By default it is the unit that the file names, or else mm."""
    field_unit: Annotated[str, _unit_validator("field")] | None = None
    """By default it is the unit that the file names, or else T."""
    mirror: dict[AnyCase[Literal["x", "y", "z"]], AnyCase[Literal["normal", "tangential"]]] = {}  # noqa: RUF012
    """Where that coordinate is 0, the map has a mirror that the field crosses or runs along."""
    scale: float = 1
    """It multiplies the field."""

    def _unit_factor(self, dimension: str, field_map: FieldMap) -> float:
        """Returns the factor that converts the map's "length" to mm, or its "field" to T."""
        in_entry, in_file = getattr(self, f"{dimension}_unit"), field_map.units.get(dimension)
        if in_file == UNSTATED_UNIT and not in_entry:
            raise InputError(
                f"the map's header names no unit of {dimension}; give {dimension}_unit"
            )
        units = [unit for unit in (in_entry, in_file) if unit and unit != UNSTATED_UNIT]
        factors = {unit_factor(unit, dimension) for unit in units}
        if len(factors) > 1:
            raise InputError(
                f"the map's header says {in_file}, and {dimension}_unit says {in_entry}"
            )
        return factors.pop() if factors else 1.0

    def magnet(self, field_map: FieldMap) -> Magnet:
        """Returns the field as kernels take it: in mm and T, mirrored and scaled."""
        knots = [lines * self._unit_factor("length", field_map) for lines in field_map.knots]
        values = field_map.values.reshape(*map(len, knots), 3)
        values = values * self._unit_factor("field", field_map)
        for name, crossing in self.mirror.items():
            axis = "xyz".index(name)
            knots[axis], values = _mirror_map(knots[axis], values, axis, crossing == "normal")
        check_field_strength(np.abs(values).max() * self.scale)
        return _make_magnet(
            FieldKind.MAP,
            np.concatenate(knots),
            values.reshape(-1, 3) * self.scale,
            centre=self.centre,
            axes=self.axes,
            low=[lines[0] for lines in knots],
            high=[lines[-1] for lines in knots],
            knot_counts=[len(lines) for lines in knots],
            feature_size=2 * min(np.median(np.diff(lines)) for lines in knots),
        )


_FieldEntry = (
    NoFieldEntry | UniformFieldEntry | ProfileFieldEntry | ToroidFieldEntry | MapFieldEntry
)
_ENTRY_OF_KIND: dict[str, type[_FieldEntry]] = {
    "none": NoFieldEntry,
    "uniform": UniformFieldEntry,
    "dipole": ProfileFieldEntry,
    "solenoid": ProfileFieldEntry,
    "toroid": ToroidFieldEntry,
    "map": MapFieldEntry,
}


def read_field(
    section: YamlDocument, fetch_map: Callable[[str], FieldMap]
) -> tuple[Magnet, FieldMap | None]:
    """Reads a `field:` section. Returns the field, and the map that it was made from, if any.

    `fetch_map` returns the map of a file name.
    """
    kind = section.part("kind").data if section.data else "none"
    if str(kind).lower() not in _ENTRY_OF_KIND:
        raise section.error(
            unknown_name_message("kind of field", kind or "", _ENTRY_OF_KIND), "kind"
        )
    entry = _ENTRY_OF_KIND[kind.lower()].read(section)
    if not isinstance(entry, MapFieldEntry):
        return entry.magnet(), None
    try:
        field_map = fetch_map(entry.file)
        return entry.magnet(field_map), field_map
    except ValueError as error:
        raise section.error(str(error), "file") from None
