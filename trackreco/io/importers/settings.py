"""The settings of `import`."""

from typing import Literal, Self

from pydantic import model_validator

from trackreco.core.errors import unknown_name_message
from trackreco.core.particles import ChargedParticleName
from trackreco.core.schema import (
    Angle,
    AnyCase,
    CommaSeparated,
    Fraction,
    Length,
    NotNegative,
    Positive,
    StrictModel,
    key_error,
)
from trackreco.io.importers.column_schema import (
    DIMENSIONS,
    KINDS,
    LAYOUTS,
    ColumnLayout,
    dimension_of_column,
)
from trackreco.io.tables.dimensions import factor_of


class StatedErrors(StrictModel):
    """Errors that are stated for imported tracks, as if each had been measured in one place."""

    position: Positive[Length]
    """Gives the error of each coordinate of the track's position, at the place where it was
    measured.
    """
    angle: Positive[Angle]
    """Gives the error of each angle of the track's direction."""
    momentum: Positive[Fraction]
    """Gives the relative error of the momentum, such as `1%`."""
    scattering: NotNegative[Angle] = 0.0
    """Gives a scattering angle at 1 GeV/c, which goes as 1/p and adds to `angle` in quadrature."""
    distance: Length = 0.0
    """Says how far beyond its given point the track was measured."""
    barrel: bool = False
    """Makes `distance` a radius about the beam, so that a slanted track goes further and scatters
    more.
    """


class ImportSettings(StrictModel):
    """The settings of `import`: where the columns are, their units, and what the rows stand for."""

    column: dict[str, str] = {}  # noqa: RUF012
    """Says under which heading the input has one of trackreco's columns, as in `--column u=x`. By
    default a column is sought under its own name and under `hit_NAME`, in any letter case.
    """
    unit: dict[str, str] = {}  # noqa: RUF012
    """Gives the unit of one column, as in `--unit u=um`, or of all columns of a kind, as in
    `--unit cm`. The kinds are `length`, `momentum`, `angle` and `time`, and their defaults are
    mm, GeV, rad and ns.

    A unit in a heading, such as `x [um]`, wins over that of its kind. An error has the unit of its
    coordinate, and a variance the square of that. The unit of momenta covers `qop` too, or write
    `--unit qop=1/MeV`.
    """
    tree: str | None = None
    """Names the tree to read, which is needed if a ROOT file has several. By default the file's
    only tree is read.
    """
    in_space: bool = False
    """Takes the hits as `x`, `y` and `z` in the detector's frame. Its flag is `--global`. Without a
    column `plane`, each hit goes to the nearest sensor. A hit that is more than 1 mm from its
    sensor is refused.
    """

    # Group: Settings for importing tracks
    tracks: AnyCase[Literal["cartesian", "perigee"]] | None = None
    """Takes the rows as tracks that another program has fitted, in one of two forms. By default the
    rows are hits.

    - `cartesian` needs the columns `x y z px py pz q`, at any point of the track.
    - `perigee` needs `d0 z0 phi theta qop`, as [`fit --helix perigee`](format.md#helices) writes
      them.
    """
    errors: StatedErrors | None = None
    """States the errors of the tracks, in place of the default, which is the input's covariance. An
    example is `--error position=30um --error angle=1mrad --error momentum=1%`.

    They are the errors of a track that was measured in one place. They are about right when the
    χ²/ndf of the vertices is near 1. `benchmarks/cms.yaml` is an example.
    """
    reference: CommaSeparated[Length] | None = None
    """Gives x, y and z of the point that perigee parameters count from. The default is the target's
    centre, or else the origin.
    """
    particle: ChargedParticleName = "pi"
    """Says which particle the tracks were fitted as, unless the input has a column `pdg`."""

    @model_validator(mode="after")
    def _check_units(self) -> Self:
        """Refuses an unknown unit, that of an unknown column, and a reference that is no point."""
        for name, unit in self.unit.items():
            if not (dimension := (name,) if name in KINDS else dimension_of_column(name)):
                choices = [*DIMENSIONS, *KINDS]
                raise key_error("unit", unknown_name_message("column with a unit", name, choices))
            factor_of(unit, dimension)  # This refuses a unit that does not suit.
        if self.reference is not None and len(self.reference) != 3:
            raise key_error("reference", "give x, y and z")
        return self

    @property
    def layout(self) -> ColumnLayout:
        """Returns the columns of the kind of input that the settings describe."""
        return LAYOUTS["global" if self.in_space else self.tracks]
