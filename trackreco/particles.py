"""Particles by name. The data are those of the `particle` package."""

import math
import threading
from dataclasses import dataclass, replace
from functools import cache
from typing import Annotated, Any, NamedTuple

from pydantic import AfterValidator

from trackreco.errors import InputError, unknown
from trackreco.units import ELECTRON_MASS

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
HBAR_C = 1.973269804e-13  # GeV mm
PROMPT = 1e-3  # mm of cτ, below which a particle decays where it was made
_LOADING = threading.Lock()
_FIRST_NUCLEUS = 1_000_000_000


class Species(NamedTuple):
    """What fields and material need to know of a particle. The charge's sign is that of q/p."""

    mass: float
    charge: float
    radiates: float  # 1 for electrons and positrons, else 0
    # For a track that does not measure its momentum well: it scatters as if |q/p| were at least
    # the first, and material takes |q/p| to be at most the second.
    least_qop: float = 0.0
    most_qop: float = math.inf
    # 0 switches an effect off.
    scatters: float = 1.0
    slows: float = 1.0


@dataclass(frozen=True)
class Particle:
    pdg: int
    name: str
    mass: float
    charge: float
    ctau: float
    daughters: tuple["Particle", ...] = ()  # in a decay that was written out

    @property
    def species(self) -> Species:
        return Species(self.mass, abs(self.charge), float(abs(self.pdg) == 11))

    @property
    def conjugate(self) -> "Particle":
        daughters = tuple(daughter.conjugate for daughter in self.daughters)
        try:
            other = by_id(int(_table().from_pdgid(self.pdg).invert().pdgid))
        except (ValueError, RuntimeError):  # one that the user has named
            other = replace(self, pdg=-self.pdg, charge=-self.charge)
        return replace(other, mass=self.mass, ctau=self.ctau, daughters=daughters)

    @property
    def converts(self) -> bool:
        return self.mass == 0 and bool(self.daughters)

    @property
    def is_prompt(self) -> bool:
        return self.ctau < PROMPT

    @property
    def width(self) -> float:
        return HBAR_C / self.ctau if self.ctau else 0.0

    @property
    def leaves(self) -> tuple["Particle", ...]:
        """What is left when all its decays are over."""
        return tuple(leaf for d in self.daughters for leaf in d.leaves) or (self,)


def _table() -> Any:
    with _LOADING:  # the package loads its table on first use, and not safely for threads
        import particle  # slow to import, and not every command needs it

        if not particle.Particle.table_loaded():
            particle.Particle.load_table()
    return particle.Particle


@cache
def by_id(pdg: int) -> Particle:
    try:
        entry = _table().from_pdgid(pdg)
    except (ValueError, RuntimeError):
        raise InputError(f"no particle has the PDG code {pdg}") from None
    mass, charge = (entry.mass or 0.0) / 1000, float(entry.charge or 0)
    if abs(pdg) > _FIRST_NUCLEUS:
        mass -= abs(charge) * ELECTRON_MASS  # the table has the masses of atoms
    ctau = math.inf if entry.ctau is None else float(entry.ctau)
    name = "K0S" if pdg == 310 else str(entry.name)
    return Particle(pdg, name, mass, charge, ctau)


@cache
def by_name(name: str) -> Particle:
    """A particle from a short name, a name of the `particle` package, or a PDG code."""
    if name.lstrip("-").isdecimal():
        return by_id(int(name))
    if name in SHORT_NAMES:
        return by_id(SHORT_NAMES[name])
    if exact := [entry for entry in _table().all() if entry.name == name]:
        return by_id(int(exact[0].pdgid))
    for short, pdg in SHORT_NAMES.items():
        if short.lower() == name.lower():
            return by_id(pdg)
    raise InputError(unknown("particle", name, SHORT_NAMES))


def _checked_name(name: str) -> str:
    by_name(name)
    return name


def _checked_charged(name: str) -> str:
    if by_name(name).charge == 0:
        raise InputError(f"{name} is neutral, and leaves no track")
    return name


ParticleName = Annotated[str, AfterValidator(_checked_name)]
ChargedName = Annotated[str, AfterValidator(_checked_charged)]
