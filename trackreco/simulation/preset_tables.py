"""Turns a preset into the tables that the simulation's kernel reads.

The tables hold the sources of primary particles, and every type of particle that can turn up, with
its decay modes. A particle whose decay a source forces is a type of its own, beside the same
particle with its natural decays.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from trackreco.core.decay_descriptor import parse_decay
from trackreco.core.particles import Particle, is_in_table, particle_by_pdg
from trackreco.geometry.detector import Geometry
from trackreco.geometry.sections import TargetEntry
from trackreco.geometry.sensors.kinds import SensorKind
from trackreco.numerics.algebra import curvilinear_axes, normalise
from trackreco.numerics.arrays import IntArray, Vector
from trackreco.numerics.jagged import NONE
from trackreco.numerics.records import (
    Flag,
    Matrix3,
    Record,
    RecordArray,
    Vector2,
    Vector3,
    records,
    stored,
)
from trackreco.simulation.external_events import GeneratedEvents
from trackreco.simulation.presets import (
    MAX_DAUGHTERS,
    MAX_DECAY_MODES,
    ParticleSource,
    Preset,
    SimulateSettings,
    chosen_preset,
)
from trackreco.simulation.sensor_response import single_wires

# Branching ratios of the Particle Data Group. In any other decay, the particle just vanishes.
BRANCHING_RATIOS = {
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
PHOTON_PDG = 22  # The PDG code of the photon.
CONVERSION = {"gamma -> e+ e-": 1.0}  # The only "decay" of a photon that converts.
LONG_LIVED_CTAU = 1000.0  # [mm] In the ideal mode, a particle of more does not decay in flight.

GUN, THERMAL, RECOIL, STOPPED = range(4)  # The ways in which a source sets a momentum.


class ParticleType(Record):
    """A species of particle, with the ways in which it decays."""

    pdg: int  # Its PDG code.
    mass: float  # [GeV] Its mass, or the lowest if that is drawn from a range.
    max_mass: float  # [GeV] The highest mass of that range. Without one, it equals `mass`.
    charge: float  # [e] Its charge, with the sign.
    ctau: float  # [mm] Its mean lifetime times c.
    # That of each mode, and then zeros.
    branching_ratios: Annotated[Vector, stored(MAX_DECAY_MODES)]
    # For each mode, the indices of the types of its daughters, and then −1.
    daughters: Annotated[IntArray, stored(MAX_DECAY_MODES, MAX_DAUGHTERS, element=np.int64)]
    converts: Flag  # Whether it is a photon that converts into the daughters of its first mode.


class SourceParameters(Record):
    """One source of primary particles. A range holds its lower and its upper end."""

    first_type: int  # The index of the first of its types of particle.
    type_count: int  # How many types it chooses among.
    fixed_count: int  # How many particles it makes in any case.
    poisson_mean: float  # The mean of a Poisson number of further ones.
    # The source is active if the collision's uniform random number lies in this range.
    selection_range: Vector2
    spectrum: int  # GUN, THERMAL, RECOIL or STOPPED.
    momentum_range: Vector2  # [GeV] That of a gun, which is flat in the logarithm.
    aims_at_sensors: Flag  # Whether a gun does so, in place of using `angle_range`.
    angle_range: Vector2  # [rad] The polar angle of a gun, from the source's axis.
    temperature: float  # [GeV] The inverse slope of a thermal spectrum of the transverse mass.
    mean_rapidity: float  # The mean of a thermal source's Gaussian rapidity along the beam.
    rapidity_width: float  # The σ of that rapidity.
    beam_momentum: float  # [GeV] A recoil takes what the earlier particles have left of this.
    is_background: Flag  # Whether each particle comes from a collision of its own.
    time_range: Vector2  # [ns] When those collisions happen.
    axes: Matrix3  # Its rows are two directions across the source's axis, and that axis.
    area: Vector2  # [mm] The size of a rectangle across the axis, over which the starts are spread.
    distance: float  # [mm] A gun's particles start this far back along their direction.


class SimulationConditions(Record):
    """The target, the beam, and the response of the detector."""

    target_centre: Vector3  # [mm] The mean position of the collisions.
    target_sigma: Vector3  # [mm] Their Gaussian spread in x, y and z.
    target_radius: float  # [mm] The radius of a cylinder along the beam, which they fill evenly.
    target_length: float  # [mm] The length of that cylinder.
    beam_axes: Matrix3  # Its rows are two directions across the beam, and that of the beam.
    # Each collision scales every Poisson mean by a uniform random number to this power.
    centrality_power: float
    pileup: float  # The mean number of further collisions in an event.
    efficiency: float  # The probability that a sensor reports a signal.
    noise: float  # The mean number of noise hits for each signal.
    noisy_wires: float  # The share of the lines that noise fires in an event, besides that.
    first_line: int  # The index of the first line among the planes.
    line_count: int  # How many lines follow from there.
    seed: int  # The seed of the random streams.
    ideal: Flag  # Whether to simulate the fit's own model, in which all is Gaussian.


class SimulationTables(NamedTuple):
    """All that the kernel needs to know, apart from the detector."""

    conditions: RecordArray[SimulationConditions]  # It has one record.
    sources: RecordArray[SourceParameters]  # The sources of the preset.
    types: RecordArray[ParticleType]  # The types of the primaries, and then of their descendants.
    aimed_planes: IntArray  # The planes that a gun aims at.
    origin_planes: IntArray  # The planes of origin sensors.
    has_generated: bool  # Whether the next two fields, and not the sources, give the primaries.
    generated: GeneratedEvents  # The particles of an external generator, in the detector's axes.
    generated_types: IntArray  # For each of them, its index in `types`.


DecayModes: TypeAlias = list[tuple[Particle, float]]  # Decays, and the branching ratio of each.
TypeKey: TypeAlias = tuple[int, DecayModes]  # A PDG code, and its only decays if they are forced.


def tables_for_generated(
    geometry: Geometry, settings: SimulateSettings, generated: GeneratedEvents
) -> SimulationTables:
    """Builds the tables for a generator's events. The preset gives only the detector's response."""
    particles = generated.particles.copy()
    kinds, types = np.unique(np.asarray(particles)[["pdg", "mass", "charge"]], return_inverse=True)
    for name in "position", "momentum":
        particles[name] = particles[name] @ curvilinear_axes(geometry.beam_axis)
    preset = chosen_preset(geometry, settings).model_copy(update={"sources": (), "pileup": 0.0})
    tables = _make_tables(geometry, settings, preset, kinds["pdg"].tolist())
    own = tables.types[: len(kinds)]
    own["mass"], own["max_mass"], own["charge"] = kinds["mass"], kinds["mass"], kinds["charge"]
    in_detector = GeneratedEvents(generated.offsets, particles)
    return tables._replace(has_generated=True, generated=in_detector, generated_types=types)


def tables_for_preset(geometry: Geometry, settings: SimulateSettings) -> SimulationTables:
    """Builds the tables for the preset that the settings choose."""
    return _make_tables(geometry, settings, chosen_preset(geometry, settings), [])


def _make_tables(
    geometry: Geometry, settings: SimulateSettings, preset: Preset, first_pdg_codes: list[int]
) -> SimulationTables:
    """Builds the tables of a preset. Its types of particle come after those of these PDG codes."""
    keys: list[TypeKey] = [(pdg, []) for pdg in first_pdg_codes]
    sources = records(SourceParameters, len(preset.sources))
    cumulative = np.cumsum([0.0] + [source.share or 0 for source in preset.sources])
    for i, source in enumerate(preset.sources):
        selection_range = cumulative[i : i + 2] / cumulative[-1] if source.share else (0, 1)
        sources[i] = tuple(_source_parameters(geometry, source, len(keys), selection_range))
        keys += [
            (pdg, _decay_modes(pdg, source.branching_fractions or {})) for pdg in source.pdg_codes
        ]

    types = _particle_types(keys, preset.conversions)
    is_stopped = np.zeros(len(types), bool)
    for source, row in zip(preset.sources, sources):
        own = slice(row.first_type, row.first_type + row.type_count)
        is_stopped[own] = source.stopped
        if source.mass:
            types["mass"][own], types["max_mass"][own] = sorted(source.mass)
            types["ctau"][own] = source.ctau
    if settings.ideal:
        types["ctau"][(types["ctau"] > LONG_LIVED_CTAU) & ~is_stopped] = np.inf

    origin_planes = np.flatnonzero(geometry.planes["kind"] == SensorKind.ORIGIN)
    return SimulationTables(
        _conditions(geometry, settings, preset),
        sources,
        types,
        _aimed_planes(geometry, origin_planes),
        origin_planes,
        has_generated=False,
        generated=GeneratedEvents.from_events([]),
        generated_types=np.zeros(0, np.int64),
    )


def _conditions(
    geometry: Geometry, settings: SimulateSettings, preset: Preset
) -> RecordArray[SimulationConditions]:
    """Returns an array that holds the one record of the conditions."""
    target, conditions = geometry.target or TargetEntry(), records(SimulationConditions, 1)
    wires = single_wires(geometry.planes)
    conditions[0] = tuple(
        SimulationConditions(
            target_centre=geometry.source,
            target_sigma=target.sigma,
            target_radius=target.radius,
            target_length=target.length,
            beam_axes=curvilinear_axes(geometry.beam_axis),
            centrality_power=preset.centrality_power,
            pileup=preset.pileup,
            efficiency=preset.efficiency,
            noise=preset.noise,
            noisy_wires=preset.noisy_wires,
            first_line=wires.start,
            line_count=len(wires),
            seed=settings.seed,
            ideal=settings.ideal,
        )
    )
    return conditions


def _aimed_planes(geometry: Geometry, origin_planes: IntArray) -> IntArray:
    """Returns the planes that a gun aims at: a stack's last sensors, or else all but origins."""
    if stack := geometry.stack:
        return np.array(stack.station_planes[np.flatnonzero(stack.coordinates)[-1]])
    return np.setdiff1d(np.flatnonzero(geometry.planes["coordinates"]), origin_planes)


def _source_parameters(
    geometry: Geometry, source: ParticleSource, first_type: int, selection_range: Vector
) -> SourceParameters:
    """Returns a source as a row of the table. What does not apply to it is zero."""
    if thermal := source.thermal:
        spectrum = THERMAL
    elif source.recoil:
        spectrum = RECOIL
    else:
        spectrum = GUN if source.momentum else STOPPED
    return SourceParameters(
        first_type=first_type,
        type_count=len(source.pdg_codes),
        fixed_count=source.count or 0,
        poisson_mean=source.mean or 0.0,
        selection_range=selection_range,
        spectrum=spectrum,
        momentum_range=source.momentum or (0, 0),
        aims_at_sensors=source.angle is None,
        angle_range=source.angle or (0, 0),
        temperature=thermal.temperature if thermal else 0,
        mean_rapidity=thermal.rapidity if thermal else 0,
        rapidity_width=thermal.width if thermal else 0,
        beam_momentum=source.recoil or 0,
        is_background=source.time is not None,
        time_range=source.time or (0, 0),
        axes=curvilinear_axes(
            normalise(np.array(source.direction, float)) if source.direction else geometry.beam_axis
        ),
        area=source.area,
        distance=source.distance,
    )


def _particle_types(primaries: list[TypeKey], conversions: bool) -> RecordArray[ParticleType]:
    """Returns a type for each of the primaries, followed by all that they can decay to."""
    rows, keys = [], list(primaries)
    for pdg, forced_modes in keys:  # The list grows as daughters turn up.
        ratios, daughters = (
            np.zeros(MAX_DECAY_MODES),
            np.full((MAX_DECAY_MODES, MAX_DAUGHTERS), NONE),
        )
        converts = conversions and pdg == PHOTON_PDG and not forced_modes
        modes = forced_modes or _decay_modes(pdg, CONVERSION if converts else BRANCHING_RATIOS)
        for mode, (decay, ratio) in enumerate(modes):
            ratios[mode] = ratio
            for i, daughter in enumerate(decay.daughters):
                key = daughter.pdg, [(daughter, 1.0)] if daughter.daughters else []
                # A daughter never shares a primary's type, whose mass a source may replace.
                if key not in keys[len(primaries) :]:
                    keys.append(key)
                daughters[mode, i] = keys.index(key, len(primaries))
        # One that the table lacks is stable, and gets its mass and charge from the generator.
        particle = particle_by_pdg(pdg) if is_in_table(pdg) else Particle(pdg, "", 0, 0, np.inf)
        mass, charge, ctau = particle.mass, particle.charge, particle.ctau
        rows.append(tuple(ParticleType(pdg, mass, mass, charge, ctau, ratios, daughters, converts)))
    types = records(ParticleType, len(rows))
    types[:] = rows
    return types


def _decay_modes(pdg: int, branching_ratios: dict[str, float]) -> DecayModes:
    """Returns the decays of this particle in a table, conjugated if that lists its antiparticle."""
    decays = [(parse_decay(descriptor), ratio) for descriptor, ratio in branching_ratios.items()]
    own = [(decay, ratio) for decay, ratio in decays if abs(decay.pdg) == abs(pdg)]
    return [(decay if decay.pdg == pdg else decay.conjugate, ratio) for decay, ratio in own]
