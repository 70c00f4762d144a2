"""Cuts a generator's file into one small file for each event, in any format that pyhepmc reads.

Given the whole file, pyhepmc would take a damaged event for the end, and lose the rest silently.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple, TypeAlias

from trackreco.core.errors import InputError, warn

MAX_BANNER_LINES = 2000  # A generator's own messages may take so many lines before the events.
MAX_LINES = 3_000_000  # The limit for one event, or for what stands before the first.
MAX_HEPEVT_PARTICLES = 10_000  # HEPEVT has room for no more.

NumberedLines: TypeAlias = Iterable[tuple[int, str]]
_HEPEVT_START = re.compile(r"E\s+-?\d{1,12}\s+(\d{1,9})\s*")


class EventText(NamedTuple):
    """One event, as a file of its own."""

    line: int  # The number of its first line in the whole file.
    file_format: str  # The name that pyhepmc has for its format.
    text: str  # The file, or "" if the event has no particles, which pyhepmc would not read.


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
        else:
            continue
        return split(chain([(number, line)], numbered), source)
    raise InputError(f"{source}: this is not HepMC, LHEF or HEPEVT text; is it cut short?")


def _append(lines: list[str], line: str, place: str) -> None:
    """Adds a line to those of an event, and refuses too many."""
    lines.append(line)
    if len(lines) > MAX_LINES:
        raise InputError(f"{place}: an event is longer than the limit of {MAX_LINES:,} lines")


def _hepmc_events(lines: NumberedLines, source: str) -> Iterator[EventText]:
    """Yields the events of HepMC text, of version 2 or 3. Several files may have been joined."""
    head, event, start, line = list[str](), list[str](), 0, ""

    def finished() -> EventText:
        """Returns the event that has been gathered."""
        is_version_3 = "Asciiv3" in head[0]
        counts = event[0].split()[2:4] if is_version_3 else event[0].split()[8:9]
        is_empty = set(counts) == {"0"} and not any(line.startswith("P ") for line in event)
        text = "".join([*head, *event, head[0].replace("START", "END")])
        return EventText(start, "hepmc3" if is_version_3 else "hepmc2", "" if is_empty else text)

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
    """Yields the events of a Les Houches file, each with the file's `init` block."""
    blocks: dict[str, list[str]] = {"init": [], "event": []}
    inside, start, is_closed = None, 0, False
    for number, line in lines:
        tag = re.match(r"\s*<(/?)(init|event|LesHouchesEvents)[\s>]", line)
        if tag is None:
            if inside and re.match(r"\s*[-+]?\d", line):  # The rest are weights and comments.
                _append(blocks[inside], line, f"{source}, line {start}")
            elif inside and blocks[inside] and line.strip():
                inside = None
        elif tag[2] == "LesHouchesEvents":
            is_closed = bool(tag[1])
        elif not tag[1]:
            if blocks["event"]:
                break
            inside, start, blocks[tag[2]] = tag[2], number, []
        else:
            inside = None
            if tag[2] == "event":
                init, event, blocks["event"] = "".join(blocks["init"]), blocks["event"], []
                if not init or not event or event[0].split()[0] != str(len(event) - 1):
                    raise InputError(f"{source}, the event at line {start}: it is damaged")
                body = f"<init>\n{init}</init>\n<event>\n{''.join(event)}</event>\n"
                text = f'<LesHouchesEvents version="1.0">\n{body}</LesHouchesEvents>\n'
                yield EventText(start, "lhef", text if len(event) > 1 else "")
    if blocks["event"] or inside or not blocks["init"]:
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
        if (
            [len(line.split()) for line in event] != [11, 4] * count
            or not all(line.endswith("\n") for line in event[-1:])
            or not all(re.fullmatch(r"\d{1,5}", word) and int(word) <= count for word in relatives)
        ):
            raise InputError(f"{source}, the event at line {start}: it is damaged")
        yield EventText(start, "hepevt", "".join([first, *event]) if count else "")
