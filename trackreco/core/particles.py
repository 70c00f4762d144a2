"""Looks particles up by name or by PDG code. The data are those of the `particle` package."""

import math
import re
import threading
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator

from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.units import ELECTRON_MASS

# The PDG codes of the names that users commonly write.
SHORT_NAMES = {
    **{"e": 11, "e-": 11, "electron": 11, "e+": -11, "positron": -11},
    **{"mu": 13, "mu-": 13, "muon": 13, "mu+": -13},
    **{"pi": 211, "pi+": 211, "pion": 211, "pi-": -211, "pi0": 111},
    **{"K": 321, "K+": 321, "kaon": 321, "K-": -321, "K0S": 310, "KS": 310, "K0L": 130},
    **{"p": 2212, "p+": 2212, "proton": 2212, "pbar": -2212, "p-": -2212, "antiproton": -2212},
    **{"n": 2112, "gamma": 22, "nu": 14, "d": 1000010020, "deuteron": 1000010020},
    **{"triton": 1000010030, "He3": 1000020030, "alpha": 1000020040},
    **{"Lambda": 3122, "Lambdabar": -3122, "Xi-": 3312, "Xi+": -3312},
    **{"Omega-": 3334, "Omega+": -3334, "D0": 421, "D0bar": -421, "J/psi": 443, "phi": 333},
    **{"Lambda0": 3122, "K_S0": 310, "rho0": 113, "K*0": 313, "K*0bar": -313, "K*+": 323},
    **{"K*-": -323, "D*+": 413, "D*-": -413, "Ds+": 431, "Ds-": -431, "B0bar": -511, "Bs0": 531},
    **{"Lambda_c+": 4122, "Lambda_c-": -4122, "Xi_c+": 4232, "Xi_c0": 4132, "Omega_c0": 4332},
}
HBAR_C = 1.973269804e-13  # [GeV mm] ħc, which turns a cτ into a width.
PROMPT_CTAU = 1e-3  # [mm] A particle with a shorter cτ decays where it was made.
_LOADING = threading.Lock()
_FIRST_NUCLEUS = 1_000_000_000  # The PDG codes of nuclei are above this.
_ELECTRON, _K_SHORT = 11, 310  # Their PDG codes.
_MEV_PER_GEV = 1000  # The `particle` package has masses in MeV.


class Species(NamedTuple):
    """What fields and material need to know of a particle, in the form that kernels take."""

    mass: float  # [GeV] Its rest mass.
    charge: float  # [e] The magnitude of its charge. The sign is that of q/p.
    radiates: float  # 1 for electrons and positrons, which emit bremsstrahlung, and else 0.
    # The next two are for a track that does not measure its momentum well.
    min_qop: float = 0.0  # [1/GeV] It scatters as if |q/p| were at least this.
    max_qop: float = math.inf  # [1/GeV] All effects of material take |q/p| to be at most this.
    scattering_scale: float = 1.0  # A factor on the variance of scattering. 0 switches that off.
    # A factor on the energy loss and on its variance. 0 switches them off.
    energy_loss_scale: float = 1.0


@dataclass(frozen=True)
class Particle:
    """A kind of particle, and in a decay descriptor also its daughters."""

    pdg: int  # Its PDG code, or 0 for one that a user has made up.
    name: str  # The name by which it is shown.
    mass: float  # [GeV] Its rest mass.
    charge: float  # [e] Its signed charge.
    ctau: float  # [mm] Its mean proper decay length, which is infinite if it is stable.
    daughters: tuple["Particle", ...] = ()  # What it decays into, if a descriptor says so.

    @property
    def species(self) -> Species:
        """Returns what fields and material need to know of it."""
        return Species(self.mass, abs(self.charge), float(abs(self.pdg) == _ELECTRON))

    @property
    def conjugate(self) -> "Particle":
        """Returns the charge conjugate of it and its decay, with the same mass and cτ."""
        daughters = tuple(daughter.conjugate for daughter in self.daughters)
        try:
            antiparticle = particle_by_pdg(int(_pdg_table().from_pdgid(self.pdg).invert().pdgid))
        except (ValueError, RuntimeError):  # The user has made it up.
            antiparticle = replace(self, pdg=-self.pdg, charge=-self.charge)
        return replace(antiparticle, mass=self.mass, ctau=self.ctau, daughters=daughters)

    @property
    def is_conversion(self) -> bool:
        """Returns whether it is a photon that converts into its daughters."""
        return self.mass == 0 and bool(self.daughters)

    @property
    def is_prompt(self) -> bool:
        """Returns whether it decays where it was made."""
        return self.ctau < PROMPT_CTAU

    @property
    def width(self) -> float:
        """Returns its natural width in GeV, or 0 if its cτ is 0."""
        return HBAR_C / self.ctau if self.ctau else 0.0

    @property
    def final_state(self) -> tuple["Particle", ...]:
        """Returns the particles that are left when all its decays are over."""
        return tuple(leaf for d in self.daughters for leaf in d.final_state) or (self,)


def _pdg_table() -> Any:
    """Returns the `Particle` class of the `particle` package, with its table loaded."""
    with _LOADING:  # The package loads its table on first use, and not safely for threads.
        import particle  # It is slow to import, and not every command needs it.

        if not particle.Particle.table_loaded():
            particle.Particle.load_table()
    return particle.Particle


@cache
def particle_by_pdg(pdg: int) -> Particle:
    """Returns the particle with this PDG code. An unknown code is an InputError."""
    try:
        entry = _pdg_table().from_pdgid(pdg)
    except (ValueError, RuntimeError):
        raise InputError(f"no particle has the PDG code {pdg}") from None
    mass, charge = (entry.mass or 0.0) / _MEV_PER_GEV, float(entry.charge or 0)
    if abs(pdg) > _FIRST_NUCLEUS:
        mass -= abs(charge) * ELECTRON_MASS  # The table has the masses of atoms.
    ctau = math.inf if entry.ctau is None else float(entry.ctau)
    name = "K0S" if pdg == _K_SHORT else str(entry.name)
    return Particle(pdg, name, mass, charge, ctau)


@cache
def is_in_table(pdg: int) -> bool:
    """Tells whether the table has a particle of this PDG code, with a mass if it is charged."""
    try:
        particle = particle_by_pdg(pdg)
    except InputError:
        return False
    return particle.mass > 0 or particle.charge == 0


@cache
def particle_by_name(name: str) -> Particle:
    """Returns the particle with this short name, name in the `particle` package, or PDG code.

    A short name may be in any letter case, unless that makes it the name of another particle.
    """
    if re.fullmatch(r"-?\d{1,10}", name):
        return particle_by_pdg(int(name))
    if name in SHORT_NAMES:
        return particle_by_pdg(SHORT_NAMES[name])
    if name in _codes_by_name():
        return particle_by_pdg(_codes_by_name()[name])
    for short, pdg in SHORT_NAMES.items():
        if short.lower() == name.lower():
            return particle_by_pdg(pdg)
    raise InputError(unknown_name_message("particle", name, SHORT_NAMES))


@cache
def _codes_by_name() -> dict[str, int]:
    """Returns the PDG code of the first particle of each name in the `particle` package."""
    return {entry.name: int(entry.pdgid) for entry in reversed(list(_pdg_table().all()))}


def _check_name(name: str) -> str:
    """Returns the name unchanged, after checking that a particle has it."""
    particle_by_name(name)
    return name


def _check_charged_name(name: str) -> str:
    """Returns the name unchanged, after checking that a charged particle has it."""
    if particle_by_name(name).charge == 0:
        raise InputError(f"{name} is neutral, and leaves no track")
    return name


# The types of settings that name any particle, or a charged one.
ParticleName = Annotated[str, AfterValidator(_check_name)]
ChargedParticleName = Annotated[str, AfterValidator(_check_charged_name)]
