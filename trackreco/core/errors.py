"""How things go wrong: an error or a warning for bad input, and a status for a track or decay."""

import difflib
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from enum import IntEnum

MAX_LISTED_CHOICES = 40  # A message lists no more names than these.


class InputError(ValueError):
    """A file, setting or argument is wrong. The message names the place and the cause."""


class InputWarning(UserWarning):
    """An input is used, but a part of it is left out or looks wrong. The message says which."""


def warn(message: str) -> None:
    """Issues an `InputWarning`. Python shows each message once, however often it is issued."""
    warnings.warn(message, InputWarning, stacklevel=1)


class Status(IntEnum):
    """The outcome of a fit, as in the `status` column. The numbers are part of the file format."""

    GOOD = 0  # The fit converged. Its χ² may still be bad.
    TOO_FEW_HITS = 1  # The track has fewer coordinates than parameters.
    UNDETERMINED = 2  # The hits leave a parameter free, as when all its strips are parallel.
    NOT_CONVERGED = 3  # The iterations of the fit did not settle.
    UNREACHABLE = 4  # The track heads away from its next hit, or from another goal.
    LOOPING = 5  # It circles without meeting a plane.
    STOPPED = 6  # It would stop in material before its next hit.
    TOO_MANY_OUTLIERS = 7  # The annealing filter rejects too many of its hits.
    AMBIGUOUS_TURNS = 8  # Its hits do not settle how often it turns between two planes.


@contextmanager
def requires_extra(extra: str) -> Iterator[None]:
    """Turns the failed import of an optional package into an error that says how to install it."""
    try:
        yield
    except ImportError as error:
        how = f"in a clone of trackreco, pip install '.[{extra}]'"
        raise InputError(f"this needs the package {error.name}: {how}") from None


def unknown_name_message(what: str, name: object, choices: Iterable[object]) -> str:
    """Returns a message that `name` is none of `choices`, and which of them was probably meant."""
    names = [str(choice) for choice in choices]
    message = f"unknown {what} '{name}'"
    if close := difflib.get_close_matches(str(name), names, n=1):
        message += f" (did you mean '{close[0]}'?)"
    if len(names) > MAX_LISTED_CHOICES:
        names = [*names[: MAX_LISTED_CHOICES - 1], "...", names[-1]]
    return f"{message}; choose from {', '.join(names)}" if names else f"{message}; there are none"
