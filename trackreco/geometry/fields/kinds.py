"""The kinds of magnetic field, in the form that kernels take.

`entries.py` makes them from a geometry file, and `evaluation.py` holds their formulas.
"""

from enum import IntEnum
from typing import Annotated, NamedTuple

import numpy as np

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
    CYLINDRICAL_MAP = 5
    COIL = 6  # A solenoid that is given by its radius and length, and not by a profile.


class FieldHeader(Record):
    """All of a field but its tables. What does not apply to its kind is zero."""

    kind: int  # Its `FieldKind`.
    b_field: Vector3  # [T] The value of a uniform field, in the global frame.
    centre: Vector3  # [mm] The origin of the field's own frame.
    axes: Matrix3  # Its rows are the axes u, v and w of that frame.
    # [mm] The lowest corner, in that frame, of the box outside which it is zero. The box of a coil
    # holds its windings, and its field goes on outside.
    low: Vector3
    high: Vector3  # [mm] The highest corner of that box.
    # How many knots a map has along each axis. The last also counts those of a profile.
    knot_counts: Annotated[IntArray, stored(3, element=np.int64)]
    # 1 if a cylindrical map holds the components along r, φ and w, and 0 if along u, v and w.
    has_polar_components: float
    inverse_width: float  # [1/mm] One over the u at which a dipole has half its strength.
    inverse_fringe: float  # [1/mm] One over the length within which a toroid fades at its edges.
    coils: float  # How many coils a toroid has, or 0 if its field lines are circles.
    edge_count: int  # How many `edges` a toroid has.
    # For each side of a toroid, (a, b, c): a·r + b·w − c is the distance outside it, in fringes.
    edges: Annotated[Matrix, stored(MAX_TOROID_EDGES, 3)]
    feature_size: float  # [mm] The size of its smallest part. It is infinite for a uniform field.
    max_step: float  # [mm] A longer step could miss a part of it, even where its cells are wide.
    # For each axis, 1 if it has cells so narrow that a step of `max_step` could pass over them.
    is_uneven: Annotated[IntArray, stored(3, element=np.int64)]
    strength: float  # [T] About its greatest magnitude, unless it is uniform.


class Magnet(NamedTuple):
    """A magnetic field as kernels take it. A uniform field has no knots and no table."""

    header: RecordArray[FieldHeader]  # It has one record.
    # [mm, rad] A map's grid lines in x, y and z in turn, or in r, φ and z; or a profile's knots.
    knots: FloatArray
    # For a map, B in T at each grid point, with z running fastest. For a profile, the coefficients
    # of the cubic in each interval. For a coil, one number: B in T at its centre.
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
        header["strength"] *= abs(factor)
        return Magnet(header, self.knots, self.table * factor)


def make_magnet(
    kind: FieldKind,
    knots: FloatArray | None = None,
    table: FloatArray | None = None,
    *,
    b_field: FloatArray | float = 0.0,
    feature_size: float = np.inf,
    **header_fields: object,
) -> Magnet:
    """Returns a magnet with these tables, and with these values in the fields of its header.

    Unless it is given, `max_step` is the `feature_size`.
    """
    header = records(FieldHeader, 1)
    header["kind"], header["b_field"], header["feature_size"] = kind, b_field, feature_size
    for name, value in ({"max_step": feature_size} | header_fields).items():
        header[name] = value
    if knots is None or table is None:
        return Magnet(header, np.zeros(0), np.zeros((0, 3)))
    return Magnet(header, np.array(knots, float), np.array(table, float, order="C"))
