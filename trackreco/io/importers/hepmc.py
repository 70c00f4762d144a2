"""Reads the particles of a generator's events from a HepMC file.

An event keeps its final particles, and those of their ancestors that are narrow hadrons or leptons.
A charged ancestor that flew far takes the place of its descendants, because the generator did not
bend it in the field. The simulation transports it, and decays it anew.
"""

import io
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from trackreco.core.encoding import decode_lines
from trackreco.core.errors import InputError, requires_extra
from trackreco.core.particles import particle_by_pdg
from trackreco.core.units import SPEED_OF_LIGHT
from trackreco.io.root.streams import name_of, reading
from trackreco.numerics.records import RecordArray, as_records
from trackreco.simulation.external_events import GeneratedEvents, GeneratedParticle

FINAL, DECAYED = 1, 2  # HepMC's status codes.
MAX_WIDTH = 5e-3  # [GeV] The daughters of a wider resonance count as primaries.
MAX_STRAIGHT_FLIGHT = 1.0  # [mm] A charged particle that flies further is decayed anew.
MAX_LINES = 3_000_000  # The limit for one event.


def read_hepmc(path: str, particles: int, max_events: int | None) -> Iterator[GeneratedEvents]:
    """Yields the events in chunks of about so many particles.

    There is always at least one chunk.
    """
    events, size = list[RecordArray[GeneratedParticle]](), 0
    with reading(path) as stream:
        texts = _event_texts(decode_lines(stream, name_of(path)), name_of(path))
        for count, (line, text) in enumerate(texts):
            if count == max_events:
                break
            if size >= particles:
                yield GeneratedEvents.from_events(events)
                events, size = [], 0
            try:
                events.append(_particles(_parse_event(text)))
            except InputError as error:
                raise InputError(f"{name_of(path)}, the event at line {line}: {error}") from None
            size += len(events[-1]) + 1
    yield GeneratedEvents.from_events(events)


def _event_texts(lines: Iterator[str], source: str) -> Iterator[tuple[int, str]]:
    """Yields the number of each event's first line, and the event as a HepMC file of its own.

    Given the whole file, pyhepmc would take a damaged event for the end.
    """
    head, event, start, is_open = list[str](), list[str](), 0, False
    for number, line in enumerate(lines, 1):
        if line.startswith(("E ", "HepMC::")) and event:
            yield start, "".join([*head, *event, head[1].replace("START", "END")])
            event = []
        if line.startswith("HepMC::"):
            head = [] if line.startswith("HepMC::Version") else head
            head.append(line)
            is_open = "START_EVENT_LISTING" in line
        elif line.strip() and not is_open:
            raise InputError(f"{source}, line {number}: this is not HepMC text, of version 2 or 3")
        elif line.startswith("E ") or event:
            start = start if event else number
            event.append(line)
            if len(event) > MAX_LINES:
                raise InputError(
                    f"{source}, line {start}: longer than the limit of {MAX_LINES:,} lines"
                )
        elif is_open:
            head.append(line)
    if is_open or not head:
        raise InputError(f"{source}: it lacks the last line of a HepMC file; is it cut short?")


def _parse_event(text: str) -> Any:
    """Returns pyhepmc's event for the text of one event, in GeV and mm."""
    with requires_extra("hepmc"):
        import pyhepmc
    # Its messages would go to standard output, which may carry the events.
    pyhepmc.Setup.print_errors = pyhepmc.Setup.print_warnings = False
    pyhepmc.Setup.debug_level = 0
    with pyhepmc.open(io.BytesIO(text.encode())) as file:
        event = file.read()
    if event is None:
        raise InputError("it is damaged")
    event.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
    return event


@cache
def _is_narrow(code: int) -> bool:
    """Tells whether a PDG code is that of an unstable hadron or lepton of a small width.

    Partons and a generator's own codes are not.
    """
    from particle import PDGID

    if not (PDGID(code).is_hadron or PDGID(code).is_lepton):
        return False
    try:
        return 0 < particle_by_pdg(code).width < MAX_WIDTH
    except InputError:
        return False


def _particles(event: Any) -> RecordArray[GeneratedParticle]:
    """Returns an event's final particles, each after the narrow particles that it descends from."""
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
            start, end = _production_point(particle), particle.end_vertex
            is_decayed = particle.status == DECAYED
            if is_decayed and end is not None and particle_by_pdg(particle.pid).charge:
                is_decayed = (
                    np.linalg.norm(np.subtract(list(end.position), start)[:3]) < MAX_STRAIGHT_FLIGHT
                )
            momentum = list(particle.momentum)[:3]
            if not np.isfinite([*start, *momentum]).all():
                raise InputError(f"particle {particle.id} has a number that is not finite")
            row_of_id[particle.id] = len(rows)
            rows.append(
                GeneratedParticle(
                    particle_by_pdg(particle.pid).pdg,
                    parent,
                    is_decayed,
                    start[:3],
                    start[3] / SPEED_OF_LIGHT,
                    momentum,
                )
            )
        return row_of_id[particle.id]

    for particle in event.particles:
        if particle.status == FINAL:
            add(particle)
    return as_records(GeneratedParticle, np.array(rows, GeneratedParticle.dtype))


def _production_point(particle: Any) -> list[float]:
    """Returns x, y, z and ct of the vertex at which a particle was made, in mm."""
    vertex = particle.production_vertex
    return [0.0] * 4 if vertex is None else list(vertex.position)


def _mother(particle: Any) -> Any:
    """Returns a particle's nearest narrow ancestor that decayed, or None."""
    seen = set[int]()
    while len(parents := particle.parents) == 1 and particle.id not in seen:
        seen.add(particle.id)
        particle = parents[0]
        if particle.status == DECAYED and _is_narrow(particle.pid):
            return particle
    return None
