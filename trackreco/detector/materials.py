"""Materials: the built-in ones, a user's own, and mixtures."""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from trackreco.documents import Document
from trackreco.errors import unknown
from trackreco.schema import AnyCase, Density, Energy, Length, Model, Positive, key_error

BETHE_CONSTANT = 0.307075e-3  # K, in GeV cm²/mol
PLASMA_ENERGY = 28.816e-9  # GeV, for ρ Z/A of 1 mol/cm³
DENSEST_GAS = 0.02  # g/cm³

MATERIAL = np.dtype(
    [
        ("xi", "f8"),  # K/2 · Z/A · ρ, in GeV/mm
        ("inverse_x0", "f8"),  # radiation lengths per mm
        ("excitation", "f8"),  # mean excitation energy I
        # The density effect: its offset C̄, the range of ln βγ in which it sets in, and its cubic
        ("delta_offset", "f8"),
        ("delta_start", "f8"),
        ("delta_end", "f8"),
        ("delta_cubic", "f8"),
    ]
)


class Material(NamedTuple):
    z_over_a: float
    density: float  # g/cm³
    x0: float  # g/cm²
    excitation: float  # eV

    def constants(self) -> tuple[float, ...]:
        """The fields of MATERIAL."""
        if self.density == 0:
            return 0.0, 0.0, 1e-7, 0.0, 0.0, 0.0, 0.0
        electrons, excitation = self.z_over_a * self.density, self.excitation * 1e-9
        offset = 2 * math.log(excitation / (PLASMA_ENERGY * math.sqrt(electrons))) + 1
        start, end = (math.log(10) * x for x in self._onset_of_density_effect(offset))
        cubic = (offset - 2 * start) / (end - start) ** 3
        xi, inverse_x0 = BETHE_CONSTANT / 2 * electrons / 10, self.density / self.x0 / 10
        return xi, inverse_x0, excitation, offset, start, end, cubic

    def _onset_of_density_effect(self, offset: float) -> tuple[float, float]:
        """The range in log10 βγ, by the general rules of Sternheimer and Peierls."""
        if self.density > DENSEST_GAS:
            lowered, end = (1.0, 2.0) if self.excitation < 100 else (1.5, 3.0)
            return max(0.2, 0.326 * offset - lowered), end
        if offset < 12.25:
            return 1.6 + 0.1 * sum(offset >= step for step in (10, 10.5, 11, 11.5)), 4.0
        start = max(2.0, 0.326 * offset - 2.5)
        return start, max(5.0, start + 1)


# From the Particle Data Group's tables. Gases are at 20 °C and 1 atm.
BUILT_IN = {
    "vacuum": Material(0.5, 0.0, math.inf, 100.0),
    "air": Material(0.49919, 1.205e-3, 36.62, 85.7),
    "helium": Material(0.49967, 1.663e-4, 94.32, 41.8),
    "nitrogen": Material(0.49976, 1.165e-3, 37.99, 82.0),
    "neon": Material(0.49555, 8.385e-4, 28.93, 137.0),
    "argon": Material(0.45059, 1.662e-3, 19.55, 188.0),
    "co2": Material(0.49989, 1.842e-3, 36.20, 85.0),
    "methane": Material(0.62334, 6.67e-4, 46.47, 41.7),
    "isobutane": Material(0.58497, 2.489e-3, 45.23, 48.3),
    "water": Material(0.55509, 1.0, 36.08, 79.7),
    "kapton": Material(0.51264, 1.42, 40.58, 79.6),
    "mylar": Material(0.52037, 1.40, 39.95, 78.7),
    "scintillator": Material(0.54141, 1.032, 43.90, 64.7),
    "glass": Material(0.49707, 2.23, 28.17, 134.0),
    "beryllium": Material(0.44384, 1.848, 65.19, 63.7),
    "carbon": Material(0.49955, 2.21, 42.70, 78.0),
    "aluminium": Material(0.48181, 2.699, 24.01, 166.0),
    "silicon": Material(0.49848, 2.329, 21.82, 173.0),
    "iron": Material(0.46557, 7.874, 13.84, 286.0),
    "copper": Material(0.45636, 8.96, 12.86, 322.0),
    "tungsten": Material(0.40252, 19.3, 6.76, 727.0),
    "gold": Material(0.40108, 19.32, 6.46, 790.0),
    "lead": Material(0.39575, 11.35, 6.37, 823.0),
}
BUILT_IN["aluminum"] = BUILT_IN["aluminium"]


class Substance(Model):
    z: Positive[float]
    a: Positive[float]
    density: Positive[Density]
    radiation_length: Positive[Length] | None = None
    excitation: Positive[Energy] | None = None

    @model_validator(mode="after")
    def _plausible(self) -> Self:
        if self.excitation is not None and not 1e-8 < self.excitation < 2e-6:
            raise key_error("excitation", "must lie between 10 eV and 2 keV; give it with its unit")
        return self

    def material(self) -> Material:
        z = self.z
        x0 = 716.4 * self.a / (z * (z + 1) * math.log(287 / math.sqrt(z)))  # Dahl's fit
        if self.radiation_length is not None:
            x0 = self.radiation_length / 10 * self.density
        excitation = 12 * z + 7 if z < 13 else 9.76 * z + 58.8 * z**-0.19  # Sternheimer's fit
        if self.excitation is not None:
            excitation = self.excitation * 1e9
        return Material(z / self.a, self.density, x0, excitation)


class Mixture(Model):
    mix: dict[str, Positive[float]]
    by: AnyCase[Literal["mass", "volume"]]
    density: Positive[Density] | None = None

    def material(self, parts: list[Material]) -> Material:
        """Krebs 6.43 to 6.49, with the mass fractions that 6.49 lacks."""
        z_over_a, density, x0, excitation = np.array(parts).T
        shares = np.array(list(self.mix.values()))
        volumes = shares if self.by == "volume" else shares / density
        mass = volumes * density / (volumes @ density)
        electrons = mass * z_over_a
        return Material(
            electrons.sum(),
            self.density or volumes @ density / volumes.sum(),
            1 / (mass / x0).sum(),
            math.exp(electrons @ np.log(excitation) / electrons.sum()),
        )


def find_material(known: Mapping[str, Material], name: str, place: Document) -> Material:
    if name.lower() not in known:
        raise place.error(unknown("material", name, known))
    return known[name.lower()]


def read_materials(section: Document) -> dict[str, Material]:
    """The built-in materials and those of a `materials:` section, by lower-case name."""
    known = dict(BUILT_IN)
    for name in section.data:
        entry = section.part(name)
        if not (isinstance(entry.data, dict) and entry.part("mix").data):
            known[name.lower()] = Substance.read(entry).material()
            continue
        mixture = Mixture.read(entry)
        parts = [find_material(known, part, entry.part("mix").part(part)) for part in mixture.mix]
        empty = [part.density == 0 for part in parts]
        if all(empty) or (any(empty) and mixture.by == "mass"):
            raise entry.error("vacuum has no mass to mix", "mix")
        known[name.lower()] = mixture.material(parts)
    return known
