"""Materials: the built-in ones, a user's own, and mixtures of them.

A `Material` has the properties that tables list, in the units of those tables. Kernels take its
`MaterialConstants`, which are what the Bethe-Bloch and Highland formulas need, in mm and GeV.
"""

import math
from collections.abc import Mapping
from typing import Literal, NamedTuple, Self

import numpy as np
from pydantic import model_validator

from trackreco.core.errors import unknown_name_message
from trackreco.core.schema import AnyCase, Density, Energy, Length, Positive, StrictModel, key_error
from trackreco.core.yaml_source import YamlDocument
from trackreco.numerics.records import Record

BETHE_CONSTANT = 0.307075e-3  # [GeV cm²/mol] K of the Bethe-Bloch formula (Krebs, eq. 6.53).
PLASMA_ENERGY = 28.816e-9  # [GeV] The plasma energy ħωₚ is this times √(ρ Z/A), in mol/cm³.
MAX_GAS_DENSITY = 0.02  # [g/cm³] For the density effect, anything denser is a solid or a liquid.
MM_PER_CM = 10


class MaterialConstants(Record):
    """A material as kernels take it.

    The density effect is δ = 2 x − C̄ + a (x₁ − x)³ for x = ln βγ between x₀ and x₁. It is 0 below
    x₀, and lacks the cubic term above x₁.
    """

    xi: float  # [GeV/mm] Landau's ξ of a fast unit charge, (K/2) (Z/A) ρ. It is 0 in vacuum.
    inverse_x0: float  # [1/mm] The inverse of the radiation length X₀.
    excitation: float  # [GeV] The mean excitation energy I.
    delta_offset: float  # C̄ of the density effect.
    delta_start: float  # x₀ of the density effect.
    delta_end: float  # x₁ of the density effect.
    delta_cubic: float  # a of the density effect.


class Material(NamedTuple):
    """A material as tables list it."""

    z_over_a: float  # [mol/g] The atomic number over the atomic mass, Z/A.
    density: float  # [g/cm³] ρ.
    x0: float  # [g/cm²] The radiation length.
    excitation: float  # [eV] The mean excitation energy I.

    def constants(self) -> tuple[float, ...]:
        """Returns the fields of its `MaterialConstants`, in their order.

        The density effect has C̄ = 2 ln(I / ħωₚ) + 1, and the coefficient a that makes δ(x₀) = 0.
        """
        if self.density == 0:  # Vacuum gets an I above 0, which keeps the logarithm finite.
            return 0.0, 0.0, 1e-7, 0.0, 0.0, 0.0, 0.0
        electron_density, excitation = self.z_over_a * self.density, self.excitation * 1e-9
        offset = 2 * math.log(excitation / (PLASMA_ENERGY * math.sqrt(electron_density))) + 1
        start, end = (math.log(10) * x for x in self._density_effect_range(offset))
        cubic = (offset - 2 * start) / (end - start) ** 3
        xi = BETHE_CONSTANT / 2 * electron_density / MM_PER_CM
        inverse_x0 = self.density / self.x0 / MM_PER_CM
        return xi, inverse_x0, excitation, offset, start, end, cubic

    def _density_effect_range(self, offset: float) -> tuple[float, float]:
        """Returns the range of log₁₀ βγ in which the density effect sets in, given its C̄.

        The numbers are those of the general rules of Sternheimer and Peierls.
        """
        if self.density > MAX_GAS_DENSITY:
            intercept, end = (1.0, 2.0) if self.excitation < 100 else (1.5, 3.0)
            return max(0.2, 0.326 * offset - intercept), end
        if offset < 12.25:
            return 1.6 + 0.1 * sum(offset >= step for step in (10, 10.5, 11, 11.5)), 4.0
        start = max(2.0, 0.326 * offset - 2.5)
        return start, max(5.0, start + 1)


# The values are from the Particle Data Group's tables. Gases are at 20 °C and 1 atm.
BUILT_IN_MATERIALS = {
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
BUILT_IN_MATERIALS["aluminum"] = BUILT_IN_MATERIALS["aluminium"]


class ElementEntry(StrictModel):
    """An entry of the `materials:` section that gives a material by its Z and A."""

    z: Positive[float]
    """The atomic number."""
    a: Positive[float]
    """The atomic mass, in g/mol."""
    density: Positive[Density]
    """The mass for each volume."""
    radiation_length: Positive[Length] | None = None
    """By default it is estimated from Z and A."""
    excitation: Positive[Energy] | None = None
    """The mean excitation energy. By default it is estimated from Z."""

    @model_validator(mode="after")
    def _check_excitation(self) -> Self:
        """Refuses an excitation energy that no material has, as one without its unit would be."""
        if self.excitation is not None and not 1e-8 < self.excitation < 2e-6:
            raise key_error("excitation", "must lie between 10 eV and 2 keV; give it with its unit")
        return self

    def material(self) -> Material:
        """Returns the material, with estimates for what the entry leaves out."""
        z = self.z
        x0 = 716.4 * self.a / (z * (z + 1) * math.log(287 / math.sqrt(z)))  # It is Dahl's fit.
        if self.radiation_length is not None:
            x0 = self.radiation_length / MM_PER_CM * self.density
        # It is Sternheimer's fit, in eV.
        excitation = 12 * z + 7 if z < 13 else 9.76 * z + 58.8 * z**-0.19
        if self.excitation is not None:
            excitation = self.excitation * 1e9
        return Material(z / self.a, self.density, x0, excitation)


class MixtureEntry(StrictModel):
    """An entry of the `materials:` section that mixes other materials."""

    mix: dict[str, Positive[float]]
    """The proportion of each component. They need not add up to anything."""
    by: AnyCase[Literal["mass", "volume"]]
    """What those are proportions of."""
    density: Positive[Density] | None = None
    """By default it is the total mass of the components over their total volume."""

    def material(self, components: list[Material]) -> Material:
        """Returns the mixture of these components, which are in the order of `mix`.

        With their mass fractions pᵢ, and with X₀ in g/cm², it has

            Z/A = Σ pᵢ (Z/A)ᵢ,    1/X₀ = Σ pᵢ / X₀ᵢ,    ln I = Σ pᵢ (Z/A)ᵢ ln Iᵢ / (Z/A).

        These are Krebs, eqs. 6.43 to 6.49, with the mass fractions that eq. 6.49 lacks.
        """
        z_over_a, density, x0, excitation = np.array(components).T
        proportions = np.array(list(self.mix.values()))
        volumes = proportions if self.by == "volume" else proportions / density
        mass_fractions = volumes * density / (volumes @ density)
        electrons = mass_fractions * z_over_a
        return Material(
            electrons.sum(),
            self.density or volumes @ density / volumes.sum(),
            1 / (mass_fractions / x0).sum(),
            math.exp(electrons @ np.log(excitation) / electrons.sum()),
        )


def find_material(known: Mapping[str, Material], name: str, source: YamlDocument) -> Material:
    """Returns the material of a name in any letter case, or raises an error at `source`."""
    if name.lower() not in known:
        raise source.error(unknown_name_message("material", name, known))
    return known[name.lower()]


def read_materials(section: YamlDocument) -> dict[str, Material]:
    """Returns the built-in materials and those of a `materials:` section, by lower-case name."""
    known = dict(BUILT_IN_MATERIALS)
    for name in section.data:
        source = section.part(name)
        if not (isinstance(source.data, dict) and source.part("mix").data):
            known[name.lower()] = ElementEntry.read(source).material()
            continue
        mixture = MixtureEntry.read(source)
        parts = [find_material(known, part, source.part("mix").part(part)) for part in mixture.mix]
        is_vacuum = [part.density == 0 for part in parts]
        if all(is_vacuum) or (any(is_vacuum) and mixture.by == "mass"):
            raise source.error("vacuum has no mass to mix", "mix")
        known[name.lower()] = mixture.material(parts)
    return known
