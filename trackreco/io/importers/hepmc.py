"""Reads the particles of a generator's events from a HepMC, LHEF or HEPEVT file.

An event keeps its final particles, and those of their ancestors that are narrow hadrons or leptons.
A charged ancestor that flew far takes the place of its descendants, because the generator did not
bend it in the field. The simulation transports it, and decays it anew.

A particle that the table lacks has the file's mass, and the charge that its PDG code implies.
"""

import io
import math
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from trackreco.core.encoding import decode_lines
from trackreco.core.errors import InputError, requires_extra
from trackreco.core.particles import is_in_table, particle_by_pdg
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.io.importers.generator_formats import EventText, event_texts
from trackreco.io.root.streams import name_of, reading
from trackreco.numerics.records import RecordArray, as_records
from trackreco.simulation.external_events import GeneratedEvents, GeneratedParticle

FINAL, DECAYED, BEAM = 1, 2, 4  # HepMC's status codes. The higher ones are a generator's own.
MAX_WIDTH = 5e-3  # [GeV] The daughters of a wider resonance count as primaries.
MAX_STRAIGHT_FLIGHT = 1.0  # [mm] A charged particle that flies further is decayed anew.
MIN_CHARGED_MASS = 1e-6  # [GeV] Material cannot act on a charged particle without a mass.


def read_hepmc(path: str, particles: int, max_events: int | None) -> Iterator[GeneratedEvents]:
    """Yields the events in chunks of about so many particles.

    There is always at least one chunk.
    """
    events, size = list[RecordArray[GeneratedParticle]](), 0
    with reading(path) as stream:
        texts = event_texts(decode_lines(stream, name_of(path)), name_of(path))
        for count, text in enumerate(texts):
            if count == max_events:
                break
            if size >= particles:
                yield GeneratedEvents.from_events(events)
                events, size = [], 0
            try:
                events.append(_particles(_parse_event(text)))
            except InputError as error:
                raise InputError(
                    f"{name_of(path)}, the event at line {text.line}: {error}"
                ) from None
            size += len(events[-1]) + 1
    yield GeneratedEvents.from_events(events)


def _parse_event(event: EventText) -> Any:
    """Returns pyhepmc's record of an event, in GeV and mm, or None if it has no particles."""
    with requires_extra("hepmc"):
        import pyhepmc
    if not event.text:
        return None
    # Its messages would go to standard output, which may carry the events.
    pyhepmc.Setup.print_errors = pyhepmc.Setup.print_warnings = False
    pyhepmc.Setup.debug_level = 0
    try:
        if event.file_format == "lhef":
            record = _les_houches_record(pyhepmc, event.text)
        else:
            with pyhepmc.open(io.BytesIO(event.text.encode()), format=event.file_format) as file:
                record = file.read()
    except (RuntimeError, ValueError, IndexError, TypeError, MemoryError):
        record = None
    if record is None or sum(p.status == FINAL for p in record.particles) != event.final_count:
        raise InputError("it is damaged, or is it cut short?")
    record.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
    return record


def _les_houches_record(pyhepmc: Any, text: str) -> Any:
    """Returns the record for the particles' lines of a Les Houches event.

    pyhepmc's own reader drops the particles that do not descend from two beams.
    """
    record, particles, vertices = pyhepmc.GenEvent(), [], dict[tuple[int, ...], Any]()
    rows = [line.split() for line in text.splitlines()]
    for pdg, status, _, _, _, _, px, py, pz, energy, mass, _, _ in rows:
        momentum = float(px), float(py), float(pz), float(energy)
        particles.append(
            pyhepmc.GenParticle(momentum, int(pdg), int(status) if int(status) > 0 else BEAM)
        )
        particles[-1].generated_mass = float(mass)
        record.add_particle(particles[-1])
    for particle, (_, _, first, second, *_) in zip(particles, rows):
        mothers = tuple(sorted({int(first), int(second)} - {0}))
        if mothers and mothers not in vertices:
            record.add_vertex(vertices.setdefault(mothers, pyhepmc.GenVertex()))
            for mother in mothers:
                vertices[mothers].add_particle_in(particles[mother - 1])
        if mothers:
            vertices[mothers].add_particle_out(particle)
    return record


def _mass_and_charge(particle: Any) -> tuple[float, float]:
    """Returns the table's mass and charge, or else the file's mass and the charge of its code."""
    if is_in_table(particle.pid):
        known = particle_by_pdg(particle.pid)
        return known.mass, known.charge
    from particle import PDGID

    charge = float(PDGID(particle.pid).charge or 0)
    return max(particle.generated_mass, MIN_CHARGED_MASS if charge else 0.0), charge


@cache
def _is_narrow(code: int) -> bool:
    """Tells whether a PDG code is that of an unstable hadron or lepton of a small width.

    Partons and a generator's own codes are not.
    """
    from particle import PDGID

    is_particle = PDGID(code).is_hadron or PDGID(code).is_lepton
    return is_particle and 0 < particle_by_pdg(code).width < MAX_WIDTH


def _is_kept_ancestor(particle: Any) -> bool:
    """Tells whether a particle that has decayed has a place among the true particles.

    One that the table lacks has, if it flew, or if it decayed and is no part of a generator's
    hadronisation.
    """
    if is_in_table(particle.pid):
        return particle.status == DECAYED and _is_narrow(particle.pid)
    from particle import PDGID

    code = PDGID(particle.pid)
    is_particle = code.is_valid and not (code.is_generator_specific or code.is_diquark)
    has_decayed = particle.status == DECAYED and is_particle and not code.is_special_particle
    return has_decayed or (particle.status > BEAM and _flight(particle) > 0)


def _particles(record: Any) -> RecordArray[GeneratedParticle]:
    """Returns an event's final particles, each after the kept particles that it descends from."""
    rows: list[GeneratedParticle] = []
    row_of_id: dict[int, int] = {}

    def add(particle: Any) -> int:
        """Adds a particle after its ancestors, unless it is there already, and returns its row.

        If an ancestor's decay is simulated anew, it adds nothing and returns that ancestor's row.
        """
        if particle.id not in row_of_id:
            row_of_id[particle.id] = -1  # This ends a loop in a damaged record.
            mother = _mother(particle)
            parent = -1 if mother is None else add(mother)
            if parent >= 0 and not rows[parent].is_decayed:
                row_of_id[particle.id] = parent
                return parent
            start, momentum = _production_point(particle), list(particle.momentum)[:3]
            mass, charge = _mass_and_charge(particle)
            if not np.isfinite([*start, *momentum, mass]).all():
                raise InputError(f"particle {particle.id} has a number that is not finite")
            is_decayed = particle.status != FINAL
            if charge and is_in_table(particle.pid):  # The decays of no other are known.
                is_decayed &= _flight(particle) < MAX_STRAIGHT_FLIGHT
            pdg = particle_by_pdg(particle.pid).pdg if is_in_table(particle.pid) else particle.pid
            time, row_of_id[particle.id] = start[3] / SPEED_OF_LIGHT, len(rows)
            rows.append(
                GeneratedParticle(pdg, mass, charge, parent, is_decayed, start[:3], time, momentum)
            )
        return row_of_id[particle.id]

    for particle in () if record is None else record.particles:
        if particle.status == FINAL:
            add(particle)
    return as_records(GeneratedParticle, np.array(rows, GeneratedParticle.dtype))


def _flight(particle: Any) -> float:
    """Returns how far a particle got before it decayed, in mm, or 0 if it has not decayed."""
    if particle.end_vertex is None:
        return 0.0
    return math.dist(list(particle.end_vertex.position)[:3], _production_point(particle)[:3])


def _production_point(particle: Any) -> list[float]:
    """Returns x, y, z and ct of the vertex at which a particle was made, in mm."""
    vertex = particle.production_vertex
    return [0.0] * 4 if vertex is None else list(vertex.position)


def _mother(particle: Any) -> Any:
    """Returns a particle's nearest ancestor that is kept, or None."""
    seen = set[int]()
    while len(parents := particle.parents) == 1 and particle.id not in seen:
        seen.add(particle.id)
        particle = parents[0]
        if _is_kept_ancestor(particle):
            return particle
    return None
