"""A preset as the kernel takes it: tables of sources, of particles and of their decays."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from trackreco.algebra import axes_normal_to
from trackreco.chains import parse_decay
from trackreco.detector.geometry import Geometry, Target
from trackreco.detector.sensors import Kind
from trackreco.jit import Array, records
from trackreco.particles import Particle, by_id
from trackreco.simulation.generated import Generated
from trackreco.simulation.presets import (
    MOST_DAUGHTERS,
    MOST_MODES,
    SimulateSettings,
    Source,
    chosen_preset,
)

# Branching ratios of the Particle Data Group. In any other decay, the particle just vanishes.
DECAYS = {
    "pi+ -> mu+ 14": 0.9999,
    "pi0 -> gamma gamma": 0.988,
    "K+ -> mu+ 14": 0.6356,
    "K+ -> pi+ pi0": 0.2067,
    "K0S -> pi+ pi-": 0.692,
    "K0S -> pi0 pi0": 0.307,
    "Lambda -> p pi-": 0.641,
    "Lambda -> n pi0": 0.359,
    "Sigma+ -> p pi0": 0.516,
    "Sigma+ -> n pi+": 0.483,
    "Sigma- -> n pi-": 0.998,
    "Xi- -> Lambda pi-": 0.999,
    "Xi0 -> Lambda pi0": 0.995,
    "Omega- -> Lambda K-": 0.678,
    "Omega- -> Xi0 pi-": 0.236,
    "Omega- -> Xi- pi0": 0.086,
    "D0 -> K- pi+": 0.0395,
    "phi -> K+ K-": 0.491,
    "J/psi -> mu+ mu-": 0.0596,
    "J/psi -> e+ e-": 0.0597,
}
PHOTON, PAIR = 22, {"gamma -> e+ e-": 1.0}
LONG_LIVED = 1000.0  # mm of cτ; in the ideal mode, such a particle does not decay in flight

KIND = np.dtype(
    [
        ("pdg", "i8"),
        ("mass", "f8"),
        ("heaviest", "f8"),  # its mass is drawn from up to here
        ("charge", "f8"),
        ("ctau", "f8"),
        ("ratios", "f8", MOST_MODES),
        ("daughters", "i8", (MOST_MODES, MOST_DAUGHTERS)),  # kinds, and then −1
        ("converts", "i8"),  # into the daughters of its first mode
    ]
)
SOURCE = np.dtype(
    [
        ("first_kind", "i8"),
        ("kinds", "i8"),
        ("count", "i8"),
        ("mean", "f8"),
        ("momentum", "f8", 2),
        ("angle", "f8", 2),  # NaN to aim at the sensors
        ("temperature", "f8"),  # 0 for a gun
        ("rapidity", "f8", 2),  # mean and width
        ("recoil", "f8"),
        ("time", "f8", 2),  # NaN for particles of the collision itself
        ("area", "f8", 2),
        ("share", "f8", 2),  # it is chosen if a random number from 0 to 1 lies between these
    ]
)
CONDITIONS = np.dtype(
    [
        ("centre", "f8", 3),
        ("sigma", "f8", 3),
        ("radius", "f8"),
        ("length", "f8"),
        ("beam_axes", "f8", (3, 3)),
        ("centrality_power", "f8"),
        ("pileup", "f8"),
        ("efficiency", "f8"),
        ("noise", "f8"),
        ("seed", "i8"),
        ("ideal", "i8"),
    ]
)


Modes: TypeAlias = list[tuple[Particle, float]]  # decays, and the share of each
Wanted: TypeAlias = tuple[int, Modes]  # a PDG code, and its only decays if they are forced


class Recipe(NamedTuple):
    conditions: Array  # one CONDITIONS record
    sources: Array
    kinds: Array
    aims: Array  # the planes that a gun aims at
    origins: Array  # the planes of origin sensors
    generated: Generated  # one list for each event, or none if the sources make the particles


def with_generated(geometry: Geometry, settings: SimulateSettings, generated: Generated) -> Recipe:
    """The preset then gives only the detector's response."""
    particles = generated.particles.copy()
    codes, particles["kind"] = np.unique(particles["kind"], return_inverse=True)
    for name in "position", "momentum":
        particles[name] = particles[name] @ axes_normal_to(geometry.beam_axis)
    recipe = make_recipe(geometry, settings, tuple(codes.tolist()))
    return recipe._replace(generated=generated._replace(particles=particles))


def make_recipe(
    geometry: Geometry, settings: SimulateSettings, codes: tuple[int, ...] | None = None
) -> Recipe:
    """With `codes`, those are its first kinds, and it has no sources."""
    preset, stack = chosen_preset(geometry, settings), geometry.stack
    if codes is not None:
        preset = preset.model_copy(update={"sources": (), "pileup": 0.0})
    target, conditions = geometry.target or Target(), records(CONDITIONS, 1)
    conditions[0] = (
        geometry.source,
        *(target.sigma, target.radius, target.length),
        axes_normal_to(geometry.beam_axis),
        *(preset.centrality_power, preset.pileup, preset.efficiency, preset.noise),
        *(settings.seed, settings.ideal),
    )
    wanted: list[Wanted] = [(code, []) for code in codes or ()]
    stopped = [source.stopped for source in preset.sources for _ in source.codes]
    sources = records(SOURCE, len(preset.sources))
    shares = np.cumsum([0.0] + [source.share or 0 for source in preset.sources])
    for i, source in enumerate(preset.sources):
        share = shares[i : i + 2] / shares[-1] if source.share else (0, 1)
        sources[i] = (len(wanted), len(source.codes), *_spectrum(source), share)
        wanted += [(code, _modes(code, source.modes or {})) for code in source.codes]
    origins = np.flatnonzero(geometry.planes["kind"] == Kind.ORIGIN)
    aims = np.setdiff1d(np.flatnonzero(geometry.planes["coordinates"]), origins)
    if stack:
        aims = stack.members[np.flatnonzero(stack.coordinates)[-1]]
    kinds = _kinds(wanted, preset.conversions)
    for source, row in zip(preset.sources, sources):
        if source.mass:
            own = kinds[row.first_kind : row.first_kind + row.kinds]
            own["mass"], own["heaviest"], own["ctau"] = *sorted(source.mass), source.ctau
    if settings.ideal:
        stable = kinds["ctau"] > LONG_LIVED
        stable[: len(stopped)] &= ~np.array(stopped, bool)
        kinds["ctau"][stable] = np.inf
    return Recipe(conditions, sources, kinds, np.array(aims), origins, Generated.of([]))


def _spectrum(source: Source) -> tuple[Any, ...]:
    thermal = source.thermal
    return (
        *(source.count or 0, source.mean or 0.0),
        *(source.momentum or (0, 0), source.angle or (np.nan, np.nan)),
        *((thermal.temperature, (thermal.rapidity, thermal.width)) if thermal else (0, (0, 0))),
        *(source.recoil or 0, source.time or (np.nan, np.nan), source.area),
    )


def _kinds(wanted: list[Wanted], conversions: bool) -> Array:
    """A KIND for each particle and its forced decays, followed by all that they can decay to."""
    rows, sources = [], len(wanted)
    for pdg, forced in wanted:  # the list grows as daughters turn up
        ratios, daughters = np.zeros(MOST_MODES), np.full((MOST_MODES, MOST_DAUGHTERS), -1)
        converts = conversions and pdg == PHOTON and not forced
        for mode, (decay, ratio) in enumerate(forced or _modes(pdg, PAIR if converts else DECAYS)):
            ratios[mode] = ratio
            for i, daughter in enumerate(decay.daughters):
                kind = daughter.pdg, [(daughter, 1.0)] * bool(daughter.daughters)
                if kind not in wanted[sources:]:
                    wanted.append(kind)
                daughters[mode, i] = wanted.index(kind, sources)
        particle = by_id(pdg)
        mass, charge, ctau = particle.mass, particle.charge, particle.ctau
        rows.append((pdg, mass, mass, charge, ctau, ratios, daughters, converts))
    kinds = records(KIND, len(rows))
    kinds[:] = rows
    return kinds


def _modes(pdg: int, table: dict[str, float]) -> Modes:
    decays = [(parse_decay(text), ratio) for text, ratio in table.items()]
    own = [(decay, ratio) for decay, ratio in decays if abs(decay.pdg) == abs(pdg)]
    return [(decay if decay.pdg == pdg else decay.conjugate, ratio) for decay, ratio in own]
