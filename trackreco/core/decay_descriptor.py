"""Parses decay descriptors, such as `Xi- -> (Lambda -> p pi-) pi-`.

A decay is a mother, an arrow, and two daughters or more. A daughter that decays in turn has its own
decay in brackets. A mother may be followed by its mass, or by its mass and cτ, as in
`X[100 MeV, 2 mm] -> e+ e-`. It then need not be a known particle.
"""

import math
import re
from dataclasses import replace
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator

from trackreco.core.errors import InputError
from trackreco.core.particles import Particle, particle_by_name
from trackreco.core.units import parse_quantity

ARROW = "->"  # It stands between a mother and its daughters.
MAX_TOKENS = 200  # It bounds the depth of the recursion.
# A token is a name or one other character. A name may hold brackets of its own, as K*(892)0 does,
# and may be followed by [mass, cτ].
_TOKEN = re.compile(r"(?:[^\s()\[\]]|(?<=[^\s(])\([^\s()]+\))+(?:\s*\[[^\[\]]*\])?|\S")
_EXAMPLE = "write it as in 'K0S -> pi+ pi-' or 'Xi- -> (Lambda -> p pi-) pi-'"


@lru_cache(1024)
def parse_decay(text: str) -> Particle:
    """Returns the mother with its daughters. A decay that cannot happen is an InputError."""
    tokens = _TOKEN.findall(text.replace("→", ARROW).replace(ARROW, f" {ARROW} "))[::-1]
    try:
        if len(tokens) > MAX_TOKENS:
            raise InputError(f"it has more than {MAX_TOKENS} words")
        if tokens.count("(") > tokens.count(")"):
            raise InputError("a '(' is not closed")
        mother = _pop_decay(tokens)
        if tokens:
            raise InputError(f"a ')' closes nothing; {_EXAMPLE}")
    except InputError as error:
        raise InputError(f"in '{text:.200}': {error}") from None
    return mother


def _pop_decay(tokens: list[str]) -> Particle:
    """Takes one decay off the end of the tokens, which are reversed, and returns its mother."""
    if tokens[-2:-1] != [ARROW]:
        raise InputError(f"expected one particle and then '{ARROW}'; {_EXAMPLE}")
    mother, _arrow, daughters = tokens.pop(), tokens.pop(), []
    while tokens and tokens[-1] != ")":
        if (token := tokens.pop()) == "(":
            daughters.append(_pop_decay(tokens))
            tokens.pop()  # This is its closing bracket.
        elif token == ARROW:
            raise InputError(f"a daughter's own decay goes in brackets; {_EXAMPLE}")
        elif "[" in token:
            raise InputError("only a particle that decays takes a [mass]")
        else:
            daughters.append(particle_by_name(token))
    if len(daughters) < 2:
        raise InputError(f"{mother} needs two daughters or more; {_EXAMPLE}")
    return _check_conservation(_make_mother(mother, tuple(daughters)))


def _make_mother(token: str, daughters: tuple[Particle, ...]) -> Particle:
    """Returns the particle that a token names, with any stated mass and cτ, and these daughters.

    An unknown one has the charge of its daughters. Its PDG code is 0 unless its name is a number.
    """
    name, _, stated = (part.strip() for part in token.removesuffix("]").partition("["))
    try:
        particle = particle_by_name(name)
    except InputError as error:
        if not stated:
            raise InputError(f"{error}. Or state its mass, as in {name}[1.2 GeV]") from None
        pdg = int(name) if re.fullmatch(r"-?\d{1,10}", name) and abs(int(name)) < 2**31 else 0
        particle = Particle(pdg, name, 0.0, sum(d.charge for d in daughters), math.inf)
    if stated:
        mass, comma, ctau = stated.partition(",")
        particle = replace(particle, mass=parse_quantity(mass, "energy"))
        particle = replace(particle, ctau=parse_quantity(ctau, "length")) if comma else particle
        if particle.mass <= 0 or particle.ctau < 0:
            raise InputError(f"the mass of {name} must be above 0, and its cτ not below")
    return replace(particle, daughters=daughters)


def _check_conservation(mother: Particle) -> Particle:
    """Returns the mother, after checking that its decay conserves charge and energy.

    A massless mother is a photon that converts in material, so its daughters may be heavier.
    """
    if mother.charge != sum(daughter.charge for daughter in mother.daughters):
        raise InputError(f"the decay of {mother.name} does not conserve charge")
    if 0 < mother.mass <= sum(daughter.mass for daughter in mother.daughters):
        raise InputError(f"the daughters are heavier than {mother.name}")
    return mother


def _check_descriptor(text: str) -> str:
    """Returns the text unchanged, after checking that it describes a possible decay."""
    parse_decay(text)
    return text


# The type of a setting that holds a decay descriptor.
DecayDescriptor = Annotated[str, AfterValidator(_check_descriptor)]
