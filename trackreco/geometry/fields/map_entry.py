"""A `field:` section of the kind `map`, which gives a map its units, symmetry and place."""

from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from trackreco.core.errors import InputError, warn
from trackreco.core.schema import (
    AnyCase,
    check_field_strength,
)
from trackreco.core.units import unit_factor
from trackreco.geometry.fields.cylindrical_maps import PHI, R, cylindrical_grid
from trackreco.geometry.fields.kinds import FieldKind, Magnet, make_magnet
from trackreco.geometry.fields.maps import UNSTATED_UNIT, FieldMap
from trackreco.geometry.fields.step_limits import uneven_axes, usual_width
from trackreco.geometry.surfaces.placement import PlacedEntry
from trackreco.numerics.arrays import FloatArray
from trackreco.numerics.decimal_scaling import rescale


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
    """A `field:` section for a map, which gives the field on a grid."""

    kind: str
    file: str
    """The map's file, relative to the geometry file."""
    length_unit: Annotated[str, _unit_validator("length")] | None = None
    """By default it is the unit that the file names, or else mm."""
    field_unit: Annotated[str, _unit_validator("field")] | None = None
    """By default it is the unit that the file names, or else T."""
    angle_unit: Annotated[str, _unit_validator("angle")] | None = None
    """By default it is the unit that the file names, or else the one in which φ goes round."""
    sectors: Annotated[int, Field(ge=1, le=360)] | None = None
    """A map in r, φ and z covers one of so many equal sectors. With 1, it may cover any part."""
    mirror: dict[AnyCase[Literal["x", "y", "z"]], AnyCase[Literal["normal", "tangential"]]] = {}  # noqa: RUF012
    """Where that coordinate is 0, the map has a mirror that the field crosses or runs along."""
    scale: float = 1
    """It multiplies the field."""

    def unit_size(self, dimension: str, field_map: FieldMap) -> float | None:
        """Returns the size of the map's unit of a dimension, or None if nothing states it."""
        in_entry, in_file = getattr(self, f"{dimension}_unit"), field_map.units.get(dimension)
        doubt = field_map.doubts.get(dimension)
        if in_file == UNSTATED_UNIT and not in_entry:
            cause = doubt or f"the map's header names no unit of {dimension}"
            raise InputError(f"{cause}; give {dimension}_unit")
        if doubt and not in_entry:
            warn(f"{doubt}; it is read in the latter, but to be sure, give {dimension}_unit")
        units = [unit for unit in (in_entry, in_file) if unit and unit != UNSTATED_UNIT]
        factors = {unit_factor(unit, dimension) for unit in units}
        if len(factors) > 1:
            raise InputError(
                f"the map's header says {in_file}, and {dimension}_unit says {in_entry}"
            )
        return factors.pop() if factors else None

    def magnet(self, field_map: FieldMap) -> Magnet:
        """Returns the field as kernels take it: in mm and T, mirrored and scaled."""
        length, tesla = (self.unit_size(name, field_map) or 1.0 for name in ("length", "field"))
        knots = [rescale(lines, length) for lines in field_map.knots]
        values = rescale(field_map.values, tesla).reshape(*map(len, knots), 3)
        if not all(np.isfinite(lines).all() and (np.diff(lines) > 0).all() for lines in knots[::2]):
            raise InputError("its coordinates are too large or too small")
        check_field_strength(np.abs(values).max() * self.scale)
        if field_map.is_cylindrical and self.mirror.keys() - {"z"}:
            raise InputError("a map in r and z takes a mirror only in z")
        for name, crossing in self.mirror.items():
            axis = "xyz".index(name)
            knots[axis], values = _mirror_map(knots[axis], values, axis, crossing == "normal")
        low, high = [lines[0] for lines in knots], [lines[-1] for lines in knots]
        mm_per_unit = np.ones(3)  # Of each axis of the grid.
        has_polar_components = "br" in field_map.columns
        if field_map.is_cylindrical:
            knots[PHI], angle = field_map.knots[PHI], self.unit_size("angle", field_map)
            knots, values, has_polar_components = cylindrical_grid(
                knots, values, has_polar_components, angle, self.sectors
            )
            radius = knots[R][-1]
            low[:2], high[:2] = (-radius, -radius), (radius, radius)
            mm_per_unit[PHI] = radius / 2
        elif self.sectors or self.angle_unit:
            raise InputError("sectors and angle_unit are for a map in r, φ and z")
        return make_magnet(
            FieldKind.CYLINDRICAL_MAP if field_map.is_cylindrical else FieldKind.MAP,
            np.concatenate(knots),
            values.reshape(-1, 3) * self.scale,
            centre=self.centre,
            axes=self.axes,
            low=low,
            high=high,
            knot_counts=[len(lines) for lines in knots],
            has_polar_components=has_polar_components,
            feature_size=2 * min(mm_per_unit * [np.diff(lines).min() for lines in knots]),
            max_step=2 * min(mm_per_unit * [usual_width(lines) for lines in knots]),
            is_uneven=uneven_axes(knots),
            strength=np.abs(values).max() * abs(self.scale),
        )
