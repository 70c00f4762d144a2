"""Decays written as text, such as `Xi- -> (Lambda -> p pi-) pi-`."""

import math
import re
from dataclasses import replace
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator

from trackreco.errors import InputError
from trackreco.particles import Particle, by_name
from trackreco.units import quantity

ARROW = "->"
MOST_TOKENS = 200
# A name may hold brackets of its own, as K*(892)0 does, and may be followed by [mass, cτ].
_TOKEN = re.compile(r"(?:[^\s()\[\]]|(?<=[^\s(])\([^\s()]+\))+(?:\s*\[[^\[\]]*\])?|\S")
_EXAMPLE = "write it as in 'K0S -> pi+ pi-' or 'Xi- -> (Lambda -> p pi-) pi-'"


@lru_cache(1024)
def parse_decay(text: str) -> Particle:
    """The mother with its daughters, if the decay can happen."""
    tokens = _TOKEN.findall(text.replace("→", ARROW).replace(ARROW, f" {ARROW} "))[::-1]
    try:
        if len(tokens) > MOST_TOKENS:
            raise InputError(f"it has more than {MOST_TOKENS} words")
        if tokens.count("(") > tokens.count(")"):
            raise InputError("a '(' is not closed")
        mother = _decay(tokens)
        if tokens:
            raise InputError(f"a ')' closes nothing; {_EXAMPLE}")
    except InputError as error:
        raise InputError(f"in '{text:.200}': {error}") from None
    return mother


def _decay(tokens: list[str]) -> Particle:
    """Takes one decay off the tokens, which are in reverse order."""
    if tokens[-2:-1] != [ARROW]:
        raise InputError(f"expected one particle and then '{ARROW}'; {_EXAMPLE}")
    mother, _, daughters = tokens.pop(), tokens.pop(), []
    while tokens and tokens[-1] != ")":
        if (token := tokens.pop()) == "(":
            daughters.append(_decay(tokens))
            tokens.pop()
        elif token == ARROW:
            raise InputError(f"a daughter's own decay goes in brackets; {_EXAMPLE}")
        elif "[" in token:
            raise InputError("only a particle that decays takes a [mass]")
        else:
            daughters.append(by_name(token))
    if len(daughters) < 2:
        raise InputError(f"{mother} needs two daughters or more; {_EXAMPLE}")
    return _checked(_mother(mother, tuple(daughters)))


def _mother(token: str, daughters: tuple[Particle, ...]) -> Particle:
    name, _, stated = (part.strip() for part in token.removesuffix("]").partition("["))
    try:
        known = by_name(name)
    except InputError as error:
        if not stated:
            raise InputError(f"{error}. Or state its mass, as in {name}[1.2 GeV]") from None
        pdg = int(name) if re.fullmatch(r"-?\d{1,10}", name) and abs(int(name)) < 2**31 else 0
        known = Particle(pdg, name, 0.0, sum(d.charge for d in daughters), math.inf)
    if stated:
        mass, comma, ctau = stated.partition(",")
        known = replace(known, mass=quantity(mass, "energy"))
        known = replace(known, ctau=quantity(ctau, "length")) if comma else known
        if known.mass <= 0 or known.ctau < 0:
            raise InputError(f"the mass of {name} must be above 0, and its cτ not below")
    return replace(known, daughters=daughters)


def _checked(mother: Particle) -> Particle:
    if mother.charge != sum(daughter.charge for daughter in mother.daughters):
        raise InputError(f"the decay of {mother.name} does not conserve charge")
    if 0 < mother.mass <= sum(daughter.mass for daughter in mother.daughters):
        raise InputError(f"the daughters are heavier than {mother.name}")
    return mother


def _checked_text(text: str) -> str:
    parse_decay(text)
    return text


DecayText = Annotated[str, AfterValidator(_checked_text)]
