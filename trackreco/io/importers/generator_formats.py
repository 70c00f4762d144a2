"""Cuts a generator's file into one small file for each event, in any format that pyhepmc reads.

Given the whole file, pyhepmc would take a damaged event for the end, and lose the rest silently. It
also reads what is no number as 0, so the particles' lines are checked here.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from trackreco.core.errors import InputError, warn

MAX_BANNER_LINES = 2000  # A generator's own messages may take so many lines before the events.
MAX_LINES = 3_000_000  # The limit for one event, or for what stands before the first.
LHEF_COLUMNS = 13  # The numbers on the line of a particle.
MAX_HEPEVT_PARTICLES = 10_000  # HEPEVT has room for no more.

NumberedLines: TypeAlias = Iterable[tuple[int, str]]
_PARTICLE_LINE = re.compile(r"P?(?:\s*[-+]?\d+\s){2,}(?:\s*\S+){3}(?:\s+[-+]?[\d.]+\S*){4}")
_LHEF_TAG = re.compile(r"(</?(?:init|event|LesHouchesEvents)(?:\s[^>]*)?>)")
_HEPEVT_START = re.compile(r"E\s+-?\d{1,12}\s+(\d{1,9})\s*")


class EventText(NamedTuple):
    """One event, as a file of its own."""

    line: int  # The number of its first line in the whole file.
    file_format: str  # The name that pyhepmc has for its format.
    text: str  # The file, or "" if the event has no particles, which pyhepmc would not read.
    final_count: int  # How many of its particles are final.


def event_texts(lines: Iterator[str], source: str) -> Iterator[EventText]:
    """Yields the events in the lines of a file, whose format it finds from their start."""
    numbered = enumerate(lines, 1)
    split: Callable[[NumberedLines, str], Iterator[EventText]]
    for number, line in islice(numbered, MAX_BANNER_LINES):
        if line.startswith("HepMC::"):
            split = _hepmc_events
        elif line.lstrip().startswith("<LesHouchesEvents"):
            split = _les_houches_events
        elif _HEPEVT_START.fullmatch(line):
            split = _hepevt_events
        elif _PARTICLE_LINE.match(line):
            raise InputError(f"{source}, line {number}: this particle is in no event")
        else:
            continue
        return split(chain([(number, line)], numbered), source)
    raise InputError(f"{source}: this is not HepMC, LHEF or HEPEVT text; is it cut short?")


def _append(lines: list[str], line: str, place: str) -> None:
    """Adds a line to those of an event, and refuses too many."""
    lines.append(line)
    if len(lines) > MAX_LINES:
        raise InputError(f"{place}: an event is longer than the limit of {MAX_LINES:,} lines")


def _final_count(particles: list[list[str]], status_column: int, place: str) -> int:
    """Returns how many particles have the status 1, given the words of their lines."""
    try:
        numbers = [list(map(float, words)) for words in particles]
        return sum(row[status_column] == 1 for row in numbers)
    except (ValueError, IndexError):
        raise InputError(f"{place}: it is damaged, or is it cut short?") from None


def _hepmc_events(lines: NumberedLines, source: str) -> Iterator[EventText]:
    """Yields the events of HepMC text, of version 2 or 3. Several files may have been joined."""
    head, event, start, line = list[str](), list[str](), 0, ""

    def finished() -> EventText:
        """Returns the event that has been gathered."""
        is_version_3 = "Asciiv3" in head[0]
        place, words = f"{source}, the event at line {start}", event[0].split()
        particles = [line.split()[1:] for line in event if line.startswith("P ")]
        if is_version_3 and words[3:4] != [str(len(particles))]:
            raise InputError(f"{place}: it is damaged, or is it cut short?")
        is_empty = not particles and (is_version_3 or words[8:9] == ["0"])
        text = "" if is_empty else "".join([*head, *event, head[0].replace("START", "END")])
        final_count = _final_count(particles, 8 if is_version_3 else 7, place)
        return EventText(start, "hepmc3" if is_version_3 else "hepmc2", text, final_count)

    for number, line in lines:
        if line.startswith(("E ", "HepMC::")) and event:
            yield finished()
            event = []
        if line.startswith("HepMC::"):
            head = [line] if "START_EVENT_LISTING" in line else []
        elif line.startswith("E ") and not head:
            raise InputError(f"{source}, line {number}: this event is outside a HepMC listing")
        elif head:
            start = start if event else number
            _append(event if event or line.startswith("E ") else head, line, source)
    if head or line.startswith("HepMC::Version"):
        if not event or not line.endswith("\n"):
            raise InputError(f"{source}: it lacks the last line of a HepMC file; is it cut short?")
        yield finished()  # Its counts of vertices and particles show whether it is whole.
        warn(f"{source}: it lacks the last line of a HepMC file, so later events may be missing")


def _les_houches_events(lines: NumberedLines, source: str) -> Iterator[EventText]:
    """Yields the events of a Les Houches file. The text of each is just its particles' lines."""
    pieces = ((number, piece) for number, line in lines for piece in _LHEF_TAG.split(line))
    event: list[str] | None = None  # The lines of the event that is open.
    start, has_begun, is_closed = 0, False, False
    for number, piece in pieces:
        if re.match(r"<event\b", piece) and event is None:
            event, start = [], number
        elif piece == "</event>" and event is not None:
            place = f"{source}, the event at line {start}"
            count = event[0].split()[0] if event else ""
            rows = [line.split() for line in event[1:][: int(count) if count.isdecimal() else 0]]
            is_whole = str(len(rows)) == count and all(len(row) == LHEF_COLUMNS for row in rows)
            if not is_whole or any(map(_PARTICLE_LINE.match, event[1 + len(rows) :][:1])):
                raise InputError(f"{place}: it is damaged")
            final_count = _final_count(rows, 1, place)
            yield EventText(start, "lhef", "\n".join(map(" ".join, rows)), final_count)
            event = None
        elif event is not None and re.match(r"\s*[-+]?\d", piece):  # The rest are comments.
            _append(event, piece, f"{source}, line {start}")
        elif re.match(r"</?event\b", piece) or (has_begun and _PARTICLE_LINE.match(piece)):
            raise InputError(f"{source}, line {number}: an event has no start or no end here")
        elif "LesHouchesEvents" in piece or piece == "</init>":
            has_begun, is_closed = piece == "</init>", piece == "</LesHouchesEvents>"
    if event is not None or not (has_begun or is_closed):
        raise InputError(f"{source}, line {start}: this block has no end; is the file cut short?")
    if not is_closed:
        warn(f"{source}: it lacks the last line of an LHEF file, so later events may be missing")


def _hepevt_events(lines: NumberedLines, source: str) -> Iterator[EventText]:
    """Yields the events of HEPEVT text, in which each particle takes two lines."""
    filled = ((number, line) for number, line in lines if line.strip())
    for start, first in filled:
        count = int(match[1]) if (match := _HEPEVT_START.fullmatch(first)) else -1
        if not 0 <= count <= MAX_HEPEVT_PARTICLES:
            cause = f"expected 'E', an event's number, and up to {MAX_HEPEVT_PARTICLES:,} particles"
            raise InputError(f"{source}, line {start}: {cause}")
        event = [line for _, line in islice(filled, 2 * count)]
        relatives = [word for line in event[::2] for word in line.split()[2:6]]
        if [len(line.split()) for line in event] != [11, 4] * count or not all(
            re.fullmatch(r"\d{1,5}", word) and int(word) <= count for word in relatives
        ):
            raise InputError(f"{source}, the event at line {start}: it is damaged")
        place = f"{source}, the event at line {start}"
        _final_count([line.split() for line in event[1::2]], 0, place)  # It checks the vertices.
        final_count = _final_count([line.split() for line in event[::2]], 0, place)
        text = "".join([first, *event]).rstrip() + "\n"
        yield EventText(start, "hepevt", text if count else "", final_count)
