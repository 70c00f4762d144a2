"""Presets: what an event holds, and how the detector responds to it."""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trackreco.chains import DecayText, parse_decay
from trackreco.detector.geometry import Geometry
from trackreco.errors import InputError, unknown
from trackreco.particles import Particle, ParticleName, by_id, by_name
from trackreco.schema import (
    Angle,
    Energy,
    Fraction,
    Length,
    Model,
    Momentum,
    NotNegative,
    OneOrMore,
    OneOrTwo,
    Positive,
    Time,
    key_error,
)
from trackreco.simulation.misalignment import Misalignment
from trackreco.units import CURVATURE

MOST_PARTICLES = 1_000_000
MOST_COLLISIONS = 1_000_000  # in a time slice
MOST_MODES = 3
MOST_DAUGHTERS = 6
BOTH_CHARGES = {"pi", "mu", "e", "K", "pion", "muon", "kaon"}

Count = Annotated[int, Field(ge=0, le=MOST_PARTICLES)]
Names = Annotated[OneOrMore[ParticleName], Field(min_length=1)]


class Thermal(Model):
    """dN/dmT goes as mT exp(−mT/temperature), and the rapidity along the beam is Gaussian."""

    temperature: Positive[Energy]
    rapidity: Annotated[float, Field(ge=-10, le=10)]
    width: Annotated[float, Field(ge=0, le=10)]


def _check_simulated(decay: Particle) -> None:
    if decay.pdg == 0 or decay.mass != by_id(decay.pdg).mass:
        raise key_error("decay", "a source states a mass with 'mass' and 'ctau', and not in [ ]")
    if len(decay.daughters) > MOST_DAUGHTERS:
        raise key_error("decay", f"at most {MOST_DAUGHTERS} daughters can be simulated")
    for daughter in decay.daughters:
        if daughter.converts:
            raise key_error("decay", "photons convert in material, with 'conversions: true'")
        _check_simulated(daughter)


class Source(Model):
    particles: Names
    """Each particle is one of these, at random. A name without a sign means both charges."""
    count: Count | None = None
    mean: Annotated[float, Field(ge=0, le=MOST_PARTICLES)] | None = None
    """Of a Poisson number, in place of `count`."""
    share: Positive[float] | None = None
    """Each collision has just one of the sources that have a share."""
    momentum: OneOrTwo[Positive[Momentum]] | None = None
    """A range, flat in the logarithm."""
    angle: OneOrTwo[NotNegative[Angle]] | None = None
    """A range, from the beam. Without it, particles aim at the sensors."""
    thermal: Thermal | None = None
    stopped: bool = False
    """They start at rest."""
    recoil: Positive[Momentum] | None = None
    """The beam's momentum. They take what the sources before them have left of it."""
    time: OneOrTwo[Time] | None = None
    """A range. Each comes from a collision of its own, as background."""
    area: OneOrTwo[NotNegative[Length]] = (0, 0)
    """Each starts somewhere on a rectangle of this size across the beam, as cosmic rays do."""
    mass: OneOrTwo[Positive[Energy]] | None = None
    """A range, flat in the logarithm. With `ctau`, it replaces that of a particle that decays."""
    ctau: NotNegative[Length] | None = None
    decay: (
        Annotated[
            dict[DecayText, Positive[float]],
            BeforeValidator(lambda decay: {decay: 1} if isinstance(decay, str) else decay),
            Field(max_length=MOST_MODES),
        ]
        | None
    ) = None
    """The only way in which they decay, or several ways and the share of each."""

    @model_validator(mode="after")
    def _one_of_each(self) -> Self:
        if (self.count is None) == (self.mean is None):
            raise key_error("count", "give either 'count' or 'mean'")
        spectra = [bool(self.thermal), bool(self.momentum), self.stopped, bool(self.recoil)]
        if sum(spectra) != 1 or (self.angle and not self.momentum):
            raise key_error(
                "momentum",
                "give one of 'thermal', 'stopped', 'recoil', or 'momentum' and perhaps 'angle'",
            )
        if self.recoil and self.count != 1:
            raise key_error("count", "must be 1 for a recoil")
        if (self.mass is None) != (self.ctau is None) or (self.mass and not self.decay):
            raise key_error("mass", "'mass' and 'ctau' go together, and need a 'decay'")
        for decay in map(parse_decay, self.decay or ()):
            _check_simulated(decay)
            mass = min(self.mass) if self.mass else decay.mass
            if mass == 0 or any(abs(code) != abs(decay.pdg) for code in self.codes):
                raise key_error(
                    "decay", "its mother must be the source's particle, and have a mass"
                )
            if mass <= sum(daughter.mass for daughter in decay.daughters):
                raise key_error("mass", "is less than that of the daughters")
            if self.mass and (decay.charge or self.thermal or self.stopped):
                raise key_error("mass", "only a neutral particle with a 'momentum' takes one")
        if self.stopped and any(by_id(code).ctau == np.inf for code in self.codes):
            raise key_error("stopped", "a stable particle at rest leaves no hits")
        return self

    @property
    def modes(self) -> dict[str, float] | None:
        total = sum((self.decay or {}).values())
        return self.decay and {text: share / total for text, share in self.decay.items()}

    @property
    def codes(self) -> list[int]:
        signs = [(1, -1) if name in BOTH_CHARGES else (1,) for name in self.particles]
        return [by_name(name).pdg * s for name, both in zip(self.particles, signs) for s in both]


class Clock(Model):
    """When collisions happen. By default each is an event, at t = 0."""

    start_time: OneOrTwo[Time] | None = None
    """A range, from which each event's is drawn."""
    interval: Positive[Time] | None = None
    """The mean time between collisions. Each entry is then a time slice."""
    duration: Positive[Time] | None = None
    """Of a time slice."""


class Preset(Clock):
    description: str = ""
    sources: OneOrMore[Source]
    centrality_power: NotNegative[float] = 0.0
    """Each event scales every `mean` by a uniform random number to this power."""
    pileup: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """The mean number of further collisions in an event."""
    efficiency: Fraction = 1.0
    noise: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """Noise hits for each real hit."""
    conversions: bool = False
    """Whether photons make pairs in material."""

    @property
    def collisions(self) -> float:
        """In an entry, on average, but for pile-up."""
        return self.duration / self.interval if self.duration and self.interval else 1.0


class SimulateSettings(Clock):
    preset: str = "gun"
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    ideal: bool = False
    """The fit's own model: all Gaussian, and no noise, ghost hits or inefficiency."""
    hepmc: str | None = None
    """A file of a generator's events, in place of the preset's sources."""
    misalign: Misalignment | None = None
    """The events still carry the geometry as it was drawn."""
    particle: Names | None = None
    """This and the next two replace the values of the preset's first source, if that is a gun."""
    momentum: OneOrTwo[Positive[Momentum]] | None = None
    tracks: Count | None = None


def presets_of(geometry: Geometry) -> dict[str, Preset]:
    """The geometry's own presets, and the two that every geometry has."""
    section = geometry.document.part("presets")
    presets = {name: Preset.read(section.part(name)) for name in section.data}
    if presets.keys() >= {"gun", "collision"}:
        return presets
    low = _lowest_momentum(geometry)
    pions = Source(
        particles=("pi",), count=1, momentum=(low, 20 * low if geometry.has_field else low)
    )
    kaons = Source(particles=("K0S",), mean=2, momentum=(4 * low, 20 * low))
    collision = Preset(
        description="20 pions and about 2 K0S",
        sources=(pions.model_copy(update={"count": 20}), kaons),
        efficiency=0.995,
        noise=0.02,
    )
    return {
        "gun": Preset(description="one pion", sources=(pions,)),
        "collision": collision,
    } | presets


def _lowest_momentum(geometry: Geometry) -> float:
    """That which turns by about half a radian on its way through the detector."""
    centres = geometry.planes["centre"]
    reach = np.linalg.norm(centres - geometry.source, axis=1).max()
    strength = np.linalg.norm(geometry.field(centres), axis=1).mean()
    return (
        float(max(round(5 / 3 * CURVATURE * strength * reach, 1), 0.2))
        if geometry.has_field
        else 1.0
    )


def chosen_preset(geometry: Geometry, settings: SimulateSettings) -> Preset:
    presets = geometry.derived(presets_of)
    if settings.preset not in presets:
        raise InputError(unknown("preset", settings.preset, presets))
    preset = presets[settings.preset]
    given: dict[str, object] = {
        "particles": settings.particle,
        "momentum": settings.momentum,
        "count": settings.tracks,
    }
    if changes := {key: value for key, value in given.items() if value is not None}:
        if not preset.sources or not preset.sources[0].momentum or preset.sources[0].decay:
            raise InputError(
                f"particle, momentum and tracks set up a gun, and '{settings.preset}' has none"
            )
        changes |= {"mean": None} if "count" in changes else {}
        sources = (preset.sources[0].model_copy(update=changes), *preset.sources[1:])
        preset = preset.model_copy(update={"sources": sources})
    clock = {key: getattr(settings, key) or getattr(preset, key) for key in Clock.model_fields}
    preset = preset.model_copy(update=clock)
    if (preset.interval is None) != (preset.duration is None):
        raise InputError("a time slice needs both an interval and a duration")
    if preset.collisions > MOST_COLLISIONS / 2:
        raise InputError(f"a time slice can last {MOST_COLLISIONS // 2:,} intervals at most")
    return preset.model_copy(update={"efficiency": 1.0, "noise": 0.0}) if settings.ideal else preset
