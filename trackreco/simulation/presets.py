"""Presets, which say what a simulated event holds, and the settings of `simulate`.

A preset is a list of particle sources, with the efficiency and the noise of the detector. A
geometry file may define presets, and every geometry has `gun` and `collision`. The settings choose
one preset, and may replace some of its values.
"""

from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trackreco.core.decay_descriptor import DecayDescriptor, parse_decay
from trackreco.core.errors import InputError, unknown_name_message
from trackreco.core.particles import Particle, ParticleName, particle_by_name, particle_by_pdg
from trackreco.core.schema import (
    Angle,
    Energy,
    Fraction,
    Length,
    Momentum,
    NotNegative,
    OneOrMore,
    OneOrTwo,
    Positive,
    StrictModel,
    Time,
    Triple,
    key_error,
)
from trackreco.core.units import CURVATURE_CONSTANT
from trackreco.geometry.detector import Geometry
from trackreco.geometry.surfaces.shapes import middle_points
from trackreco.simulation.misalignment import Misalignment

MAX_PARTICLES = 1_000_000  # The limit for one source in one collision.
MAX_COLLISIONS = 1_000_000  # The limit for one time slice.
MAX_DECAY_MODES = 3  # The limit on the ways in which the particles of a source decay.
MAX_DAUGHTERS = 6  # The limit for one decay.
# In a source, these names stand for the particle and its antiparticle.
BOTH_CHARGES = {"pi", "mu", "e", "K", "pion", "muon", "kaon"}

ParticleCount = Annotated[int, Field(ge=0, le=MAX_PARTICLES)]
ParticleNames = Annotated[OneOrMore[ParticleName], Field(min_length=1)]


class ThermalSpectrum(StrictModel):
    """A thermal spectrum: dN/dmT ∝ mT exp(−mT/temperature), with a Gaussian rapidity."""

    temperature: Positive[Energy]
    """Is the inverse slope of the spectrum in the transverse mass mT."""
    rapidity: Annotated[float, Field(ge=-10, le=10)]
    """Is the mean rapidity along the beam."""
    width: Annotated[float, Field(ge=0, le=10)]
    """Is the σ of the rapidity."""


def _check_simulated(decay: Particle) -> None:
    """Refuses a decay, or a chain of decays, that the simulation cannot generate."""
    if decay.pdg == 0 or decay.mass != particle_by_pdg(decay.pdg).mass:
        raise key_error("decay", "a source states a mass with 'mass' and 'ctau', and not in [ ]")
    if len(decay.daughters) > MAX_DAUGHTERS:
        raise key_error("decay", f"at most {MAX_DAUGHTERS} daughters can be simulated")
    for daughter in decay.daughters:
        if daughter.is_conversion:
            raise key_error("decay", "photons convert in material, with 'conversions: true'")
        _check_simulated(daughter)


class ParticleSource(StrictModel):
    """One kind of particle in a collision: how many there are, their spectrum and their decay."""

    particles: ParticleNames
    """Names the particles to pick from at random. Those in `BOTH_CHARGES` have either sign."""
    count: ParticleCount | None = None
    """Fixes the number of particles in a collision."""
    mean: Annotated[float, Field(ge=0, le=MAX_PARTICLES)] | None = None
    """Gives the mean of a Poisson number of particles, in place of `count`."""
    share: Positive[float] | None = None
    """Gives its relative frequency. A collision has just one of the sources with a share."""
    momentum: OneOrTwo[Positive[Momentum]] | None = None
    """Gives a momentum, or a range that is flat in the logarithm."""
    angle: OneOrTwo[NotNegative[Angle]] | None = None
    """Gives a range of angles from the beam. Without it, the particles aim at the sensors."""
    thermal: ThermalSpectrum | None = None
    """Gives a thermal spectrum, in place of `momentum` and `angle`."""
    stopped: bool = False
    """Starts the particles at rest."""
    recoil: Positive[Momentum] | None = None
    """Gives the beam's momentum. The particle takes what the earlier sources have left of it."""
    time: OneOrTwo[Time] | None = None
    """Gives a range of times. Each particle is then background, from a collision of its own."""
    area: OneOrTwo[NotNegative[Length]] = (0, 0)
    """Gives the size of a rectangle across the beam on which they start, as cosmic rays do."""
    direction: Triple[float] | None = None
    """Takes the place of the beam for `angle` and `area`, as downward does for cosmic rays."""
    distance: NotNegative[Length] = 0.0
    """Starts each particle this far back along its own line, and earlier by that over c."""
    mass: OneOrTwo[Positive[Energy]] | None = None
    """Replaces the mass of a particle that decays. A range is flat in the logarithm."""
    ctau: NotNegative[Length] | None = None
    """Replaces the cτ of a particle that decays, and goes together with `mass`."""
    decay: (
        Annotated[
            dict[DecayDescriptor, Positive[float]],
            BeforeValidator(lambda decay: {decay: 1} if isinstance(decay, str) else decay),
            Field(max_length=MAX_DECAY_MODES),
        ]
        | None
    ) = None
    """Gives the only way in which they decay, or several ways and the share of each."""

    @model_validator(mode="after")
    def _check_keys(self) -> Self:
        """Refuses keys that contradict each other, and a source without a number or a spectrum."""
        if (self.count is None) == (self.mean is None):
            raise key_error("count", "give either 'count' or 'mean'")
        spectra = [bool(self.thermal), bool(self.momentum), self.stopped, bool(self.recoil)]
        if sum(spectra) != 1 or (self.angle and not self.momentum):
            raise key_error(
                "momentum",
                "give one of 'thermal', 'stopped', 'recoil', or 'momentum' and perhaps 'angle'",
            )
        if (self.direction or self.distance) and not self.angle:
            raise key_error("angle", "'direction' and 'distance' need a 'momentum' and an 'angle'")
        if self.direction and not any(self.direction):
            raise key_error("direction", "a direction cannot have zero length")
        if self.recoil and self.count != 1:
            raise key_error("count", "must be 1 for a recoil")
        if (self.mass is None) != (self.ctau is None) or (self.mass and not self.decay):
            raise key_error("mass", "'mass' and 'ctau' go together, and need a 'decay'")
        for decay in map(parse_decay, self.decay or ()):
            _check_simulated(decay)
            mass = min(self.mass) if self.mass else decay.mass
            if mass == 0 or any(abs(code) != abs(decay.pdg) for code in self.pdg_codes):
                raise key_error(
                    "decay", "its mother must be the source's particle, and have a mass"
                )
            if mass <= sum(daughter.mass for daughter in decay.daughters):
                raise key_error("mass", "is less than that of the daughters")
            if self.mass and (decay.charge or self.thermal or self.stopped):
                raise key_error("mass", "only a neutral particle with a 'momentum' takes one")
        if self.stopped and any(particle_by_pdg(code).ctau == np.inf for code in self.pdg_codes):
            raise key_error("stopped", "a stable particle at rest leaves no hits")
        return self

    @property
    def branching_fractions(self) -> dict[str, float] | None:
        """Returns each decay with its branching fraction, or None if the source states no decay."""
        total = sum((self.decay or {}).values())
        return self.decay and {text: share / total for text, share in self.decay.items()}

    @property
    def pdg_codes(self) -> list[int]:
        """Returns the PDG codes from which each particle is picked."""
        signs = [(1, -1) if name in BOTH_CHARGES else (1,) for name in self.particles]
        return [
            particle_by_name(name).pdg * s
            for name, both in zip(self.particles, signs)
            for s in both
        ]


class TimeStructure(StrictModel):
    """When collisions happen. By default each collision is an event of its own, at t = 0."""

    # Group: When collisions happen
    start_time: OneOrTwo[Time] | None = None
    """Gives a range of times, from which the start of each event is drawn. The default is the
    preset's, or else 0.
    """
    interval: Positive[Time] | None = None
    """Gives the mean time between collisions. Each entry of the output is then a
    [time slice](geometry.md#presets), which needs a `duration`. The default is the preset's.
    """
    duration: Positive[Time] | None = None
    """Gives the length of a time slice, such as `20us`. The default is the preset's."""


class Preset(TimeStructure):
    """What a simulated event holds, and how the detector responds to it."""

    description: str = ""
    """Describes the preset in a few words."""
    sources: OneOrMore[ParticleSource]
    """Lists the sources of the particles of one collision."""
    centrality_power: NotNegative[float] = 0.0
    """Scales every `mean` in an event by one uniform random number to this power."""
    pileup: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """Gives the mean number of further collisions in an event."""
    efficiency: Fraction = 1.0
    """Gives the probability that a sensor records a particle that crosses it."""
    noise: Annotated[float, Field(ge=0, le=1000)] = 0.0
    """Gives the mean number of noise hits for each real hit."""
    noisy_wires: Fraction = 0.0
    """Gives the share of the entries of `wires:` that noise fires in an event, besides that."""
    conversions: bool = False
    """Lets photons convert to pairs in material."""

    @property
    def mean_collisions(self) -> float:
        """Returns the mean number of collisions in an entry, without pile-up."""
        return self.duration / self.interval if self.duration and self.interval else 1.0


class SimulateSettings(TimeStructure):
    """The settings of `simulate`: the preset, the seed, and what replaces parts of the preset."""

    preset: str = "gun"
    """Names the [preset](geometry.md#presets), which says what an event holds."""
    seed: Annotated[int, Field(ge=0, lt=2**63)] = 0
    """Seeds the random numbers. An event depends only on this seed and its own number."""
    ideal: bool = False
    """Simulates the fit's own model, with Gaussian scattering, energy loss and errors. There are
    then no noise hits, ghost hits or inefficiency, and pions, kaons and muons do not decay.
    """
    hepmc: str | None = None
    """Names a file of a generator's events, which take the place of the preset's sources. It is
    HepMC 2 or 3 text, and may be gzipped. By default there is none.
    """
    misalign: Misalignment | None = None
    """Moves or miscalibrates the sensors at random, to study [alignment](methods/alignment.md). By
    default they stay as they are. The events still carry the geometry as it was drawn. It has these
    keys, as in `--misalign shift=0.5`:
    - `shift` is the σ of the shifts along u and v, in mm, and `rotation` that of the rotations
      about w. In `--set` or a file, each may be three values, for u, v and w.
    - `t`, `speed` and `length` are the σ of the calibration constants, in ns, mm/ns and mm.
    - `fix` gives the names or ids of planes that stay.
    - `seed` draws another detector.
    """

    # Group: Settings for a gun
    # These replace the values of the preset's first source, which must be a gun.
    particle: ParticleNames | None = None
    """Names the particles that the gun shoots. The default is the preset's."""
    momentum: OneOrTwo[Positive[Momentum]] | None = None
    """Gives the gun's momentum, or a range `[low, high]`. The default is the preset's."""
    tracks: ParticleCount | None = None
    """Sets how many particles the gun shoots in each event. The default is the preset's."""


def presets_of(geometry: Geometry) -> dict[str, Preset]:
    """Returns the geometry's own presets, and the two that every geometry has."""
    section = geometry.document.part("presets")
    presets = {name: Preset.read(section.part(name)) for name in section.data}
    if presets.keys() >= {"gun", "collision"}:
        return presets
    low = _lowest_momentum(geometry)
    pions = ParticleSource(
        particles=("pi",), count=1, momentum=(low, 20 * low if geometry.has_field else low)
    )
    kaons = ParticleSource(particles=("K0S",), mean=2, momentum=(4 * low, 20 * low))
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
    """Returns the lowest momentum of the built-in presets, in GeV/c.

    A particle of this momentum turns by about half a radian on its way through the detector.
    """
    centres = middle_points(geometry.planes)
    reach = np.linalg.norm(centres - geometry.source, axis=1).max()
    strength = np.linalg.norm(geometry.field(centres), axis=1).mean()
    return (
        float(max(round(5 / 3 * CURVATURE_CONSTANT * strength * reach, 1), 0.2))
        if geometry.has_field
        else 1.0
    )


def chosen_preset(geometry: Geometry, settings: SimulateSettings) -> Preset:
    """Returns the preset that the settings name, with the values that they replace."""
    presets = geometry.derived(presets_of)
    if settings.preset not in presets:
        raise InputError(unknown_name_message("preset", settings.preset, presets))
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
    timing = {
        key: getattr(settings, key) or getattr(preset, key) for key in TimeStructure.model_fields
    }
    preset = preset.model_copy(update=timing)
    if (preset.interval is None) != (preset.duration is None):
        raise InputError("a time slice needs both an interval and a duration")
    if preset.mean_collisions > MAX_COLLISIONS / 2:
        raise InputError(f"a time slice can last {MAX_COLLISIONS // 2:,} intervals at most")
    perfect = {"efficiency": 1.0, "noise": 0.0, "noisy_wires": 0.0}
    return preset.model_copy(update=perfect) if settings.ideal else preset
