"""The `field:` section of a geometry file.

Each `...Entry` class checks one kind of section, and turns it into a `Magnet`.
"""

from collections.abc import Callable
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from trackreco.core.errors import unknown_name_message
from trackreco.core.schema import (
    AnyCase,
    FieldStrength,
    Length,
    Positive,
    StrictModel,
    Triple,
    key_error,
)
from trackreco.core.yaml_source import YamlDocument
from trackreco.geometry.fields.kinds import MAX_TOROID_EDGES, FieldKind, Magnet, make_magnet
from trackreco.geometry.fields.map_entry import MapFieldEntry
from trackreco.geometry.fields.maps import FieldMap
from trackreco.geometry.fields.step_limits import usual_width
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.geometry.surfaces.polygons import is_convex, polygon_edges
from trackreco.numerics.arrays import FloatArray

STEP_SHARE = 0.25  # Of a toroid's outline or a profile's usual interval, that a step may cover.
# Close points in a toroid's profile shorten every step, but to no less than this share.
MIN_TOROID_SHARE = 0.05


class NoFieldEntry(StrictModel):
    """A `field:` section of the kind `none`, or one that is left out."""

    kind: str = "none"

    def magnet(self) -> Magnet:
        """Returns a field of zero."""
        return make_magnet(FieldKind.UNIFORM)


class UniformFieldEntry(StrictModel):
    """A `field:` section of the kind `uniform`."""

    kind: str
    b: Triple[FieldStrength]
    """The field, in the global frame."""
    scale: float = 1
    """It multiplies the field."""

    def magnet(self) -> Magnet:
        """Returns the field as kernels take it."""
        return make_magnet(FieldKind.UNIFORM, b_field=np.array(self.b) * self.scale)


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


def _strength_of(profile: Profile, scale: float) -> float:
    """Returns the greatest magnitude of the field at the points of a profile times `scale`."""
    return max(abs(b * scale) for _, b in profile)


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
        narrowest = np.diff(knots).min()
        max_step = max(narrowest, STEP_SHARE * usual_width(knots))
        return make_magnet(
            FieldKind[self.kind.upper()],
            knots,
            cubics,
            centre=self.centre,
            axes=self.axes,
            low=(-np.inf, -np.inf, knots[0]),
            high=(np.inf, np.inf, knots[-1]),
            knot_counts=(0, 0, len(knots)),
            inverse_width=1 / (self.width or np.inf),
            feature_size=narrowest,
            max_step=max_step,
            is_uneven=(False, False, narrowest < max_step),
            strength=_strength_of(self.profile, self.scale),
        )


class CoilFieldEntry(PlacedEntry):
    """A `field:` section for a solenoid along w that is given by its size, and not by a profile."""

    kind: str
    b: FieldStrength
    """The field along w at the centre."""
    radius: Positive[Length]
    """The radius of the windings."""
    length: Positive[Length]
    """Their full length."""
    scale: float = 1
    """It multiplies the field."""

    def magnet(self) -> Magnet:
        """Returns the field as kernels take it."""
        corner, b = np.array([self.radius, self.radius, self.length / 2]), self.b * self.scale
        return make_magnet(
            FieldKind.COIL,
            np.zeros(0),
            np.array([[b]]),
            centre=self.centre,
            axes=self.axes,
            low=-corner,
            high=corner,
            feature_size=self.radius / 2,
            strength=abs(b),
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
    coils: Annotated[int, Field(ge=3, le=10_000)] | None = None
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
        feature_size = STEP_SHARE * np.ptp(self.outline, axis=0).min()
        return make_magnet(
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
            feature_size=feature_size,
            max_step=np.clip(
                2 * np.diff(radii).min(), MIN_TOROID_SHARE * feature_size, feature_size
            ),
            strength=_strength_of(self.profile, self.scale),
        )


_FieldEntry = (
    NoFieldEntry
    | UniformFieldEntry
    | ProfileFieldEntry
    | CoilFieldEntry
    | ToroidFieldEntry
    | MapFieldEntry
)
_ENTRY_OF_KIND: dict[str, type[_FieldEntry]] = {
    "none": NoFieldEntry,
    "uniform": UniformFieldEntry,
    "dipole": ProfileFieldEntry,
    "solenoid": ProfileFieldEntry,
    "toroid": ToroidFieldEntry,
    "map": MapFieldEntry,
}


def _solenoid_entry(section: YamlDocument) -> ProfileFieldEntry | CoilFieldEntry:
    """Reads the section of a solenoid, in the one of its two forms that its keys belong to."""
    keys = {str(key).lower() for key in section.data}
    has_size = bool(keys & {"b", "radius", "length"})
    if has_size and "profile" in keys:
        raise section.error("give either this key, or 'b', 'radius' and 'length'", "profile")
    return (CoilFieldEntry if has_size else ProfileFieldEntry).read(section)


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
    if kind.lower() == "solenoid":
        return _solenoid_entry(section).magnet(), None
    entry = _ENTRY_OF_KIND[kind.lower()].read(section)
    if not isinstance(entry, MapFieldEntry):
        return entry.magnet(), None
    try:
        field_map = fetch_map(entry.file)
        return entry.magnet(field_map), field_map
    except ValueError as error:
        raise section.error(str(error), "file") from None
