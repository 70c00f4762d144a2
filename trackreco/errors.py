"""How things go wrong: an exception for bad input, and a status for one track or decay."""

import difflib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum

MOST_CHOICES = 40


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the cause."""


class Status(IntEnum):
    """The `status` column. The numbers are part of the file format."""

    GOOD = 0
    TOO_FEW_HITS = 1
    UNDETERMINED = 2
    NOT_CONVERGED = 3
    UNREACHABLE = 4
    LOOPING = 5
    STOPPED = 6
    TOO_MANY_OUTLIERS = 7


@contextmanager
def needing(extra: str) -> Iterator[None]:
    """For the import of a package that is optional."""
    try:
        yield
    except ImportError as error:
        how = f"in a clone of trackreco, pip install '.[{extra}]'"
        raise InputError(f"this needs the package {error.name}: {how}") from None


def unknown(what: str, name: object, choices: Iterable[object]) -> str:
    """Says that `name` is none of `choices`, and which of them was probably meant."""
    names = [str(choice) for choice in choices]
    message = f"unknown {what} '{name}'"
    if close := difflib.get_close_matches(str(name), names, n=1):
        message += f" (did you mean '{close[0]}'?)"
    if len(names) > MOST_CHOICES:
        names = [*names[: MOST_CHOICES - 1], "...", names[-1]]
    return f"{message}; choose from {', '.join(names)}" if names else f"{message}; there are none"
