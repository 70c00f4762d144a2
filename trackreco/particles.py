"""Particles by name, and decays written as text. The data are those of the `particle` package."""

import math
import threading
from dataclasses import dataclass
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
}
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

    @property
    def species(self) -> Species:
        return Species(self.mass, abs(self.charge), float(abs(self.pdg) == 11))

    @property
    def conjugate(self) -> "Particle":
        return by_id(int(_table().from_pdgid(self.pdg).invert().pdgid))


@dataclass(frozen=True)
class Decay:
    mother: Particle
    daughters: tuple[Particle, ...]

    @property
    def conjugate(self) -> "Decay":
        return Decay(self.mother.conjugate, tuple(d.conjugate for d in self.daughters))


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


def parse_decay(text: str) -> Decay:
    """Reads a two-body decay such as `K0S -> pi+ pi-`, and checks that it can happen."""
    sides = [side.split() for side in text.replace("→", "->").split("->")]
    if [len(side) for side in sides] != [1, 2]:
        raise InputError(f"'{text}' is not a two-body decay such as 'K0S -> pi+ pi-'")
    mother, daughters = by_name(sides[0][0]), tuple(map(by_name, sides[1]))
    if mother.charge != sum(daughter.charge for daughter in daughters):
        raise InputError(f"'{text}' does not conserve charge")
    if 0 < mother.mass <= sum(daughter.mass for daughter in daughters):
        raise InputError(f"in '{text}', the daughters are heavier than {mother.name}")
    return Decay(mother, daughters)


def _checked_name(name: str) -> str:
    by_name(name)
    return name


def _checked_charged(name: str) -> str:
    if by_name(name).charge == 0:
        raise InputError(f"{name} is neutral, and leaves no track")
    return name


def _checked_decay(text: str) -> str:
    parse_decay(text)
    return text


ParticleName = Annotated[str, AfterValidator(_checked_name)]
ChargedName = Annotated[str, AfterValidator(_checked_charged)]
DecayText = Annotated[str, AfterValidator(_checked_decay)]
