"""Reads the particles of a generator's events from a HepMC file."""

import io
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from trackreco.errors import InputError, needing
from trackreco.io.streams import name_of, reading
from trackreco.jit import Array
from trackreco.particles import by_id
from trackreco.simulation.generated import GENERATED, Generated
from trackreco.text import lines_of
from trackreco.units import SPEED_OF_LIGHT

FINAL, DECAYED = 1, 2  # HepMC's status codes
NARROW = 5e-3  # GeV; the daughters of a wider resonance count as primaries
STRAIGHT = 1.0  # mm; a charged particle that flies further is bent, so its decay is simulated anew
MOST_LINES = 3_000_000  # of one event


def read_hepmc(path: str, particles: int, most_events: int | None) -> Iterator[Generated]:
    """Chunks of about so many particles. There is always at least one."""
    events, size = list[Array](), 0
    with reading(path) as stream:
        texts = _event_texts(lines_of(stream, name_of(path)), name_of(path))
        for count, (line, text) in enumerate(texts):
            if count == most_events:
                break
            if size >= particles:
                yield Generated.of(events)
                events, size = [], 0
            try:
                events.append(_particles(_parsed(text)))
            except InputError as error:
                raise InputError(f"{name_of(path)}, the event at line {line}: {error}") from None
            size += len(events[-1]) + 1
    yield Generated.of(events)


def _event_texts(lines: Iterator[str], source: str) -> Iterator[tuple[int, str]]:
    """Each is a file by itself. Given the whole, pyhepmc takes a damaged event for the end."""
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
            if len(event) > MOST_LINES:
                raise InputError(
                    f"{source}, line {start}: longer than the limit of {MOST_LINES:,} lines"
                )
        elif is_open:
            head.append(line)
    if is_open or not head:
        raise InputError(f"{source}: it lacks the last line of a HepMC file; is it cut short?")


def _parsed(text: str) -> Any:
    with needing("hepmc"):
        import pyhepmc
    pyhepmc.Setup.print_errors = pyhepmc.Setup.print_warnings = False  # they go to standard output
    pyhepmc.Setup.debug_level = 0
    with pyhepmc.open(io.BytesIO(text.encode())) as file:
        event = file.read()
    if event is None:
        raise InputError("it is damaged")
    event.set_units(pyhepmc.Units.GEV, pyhepmc.Units.MM)
    return event


@cache
def _is_narrow(code: int) -> bool:
    """Partons and a generator's own codes are not."""
    from particle import PDGID

    if not (PDGID(code).is_hadron or PDGID(code).is_lepton):
        return False
    try:
        return 0 < by_id(code).width < NARROW
    except InputError:
        return False


def _particles(event: Any) -> Array:
    """The final ones, each after the narrow ones that it descends from."""
    rows: list[tuple[Any, ...]] = []
    places: dict[int, int] = {}

    def add(particle: Any) -> int:
        """Returns its row, or that of an ancestor whose decay is simulated anew."""
        if particle.id not in places:
            places[particle.id] = -1  # which ends a loop in a damaged record
            mother = _mother(particle)
            parent = -1 if mother is None else add(mother)
            if parent >= 0 and not rows[parent][2]:
                places[particle.id] = parent
                return parent
            start, end = _start(particle), particle.end_vertex
            is_over = particle.status == DECAYED
            if is_over and end is not None and by_id(particle.pid).charge:
                is_over = np.linalg.norm(np.subtract(list(end.position), start)[:3]) < STRAIGHT
            momentum = list(particle.momentum)[:3]
            if not np.isfinite([*start, *momentum]).all():
                raise InputError(f"particle {particle.id} has a number that is not finite")
            places[particle.id] = len(rows)
            rows.append(
                (
                    by_id(particle.pid).pdg,
                    parent,
                    is_over,
                    start[:3],
                    start[3] / SPEED_OF_LIGHT,
                    momentum,
                )
            )
        return places[particle.id]

    for particle in event.particles:
        if particle.status == FINAL:
            add(particle)
    return np.array(rows, GENERATED)


def _start(particle: Any) -> list[float]:
    vertex = particle.production_vertex
    return [0.0] * 4 if vertex is None else list(vertex.position)


def _mother(particle: Any) -> Any:
    """Its nearest narrow ancestor that decayed, or None."""
    seen = set[int]()
    while len(parents := particle.parents) == 1 and particle.id not in seen:
        seen.add(particle.id)
        particle = parents[0]
        if particle.status == DECAYED and _is_narrow(particle.pid):
            return particle
    return None
