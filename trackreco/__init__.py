"""Reconstructs the tracks, vertices and decays of charged particles.

Each stage is a function that takes events, as an awkward array, and returns new events:

    events = trackreco.simulate("telescope", 100)
    fitted = trackreco.fit(trackreco.find(events))
    figures = trackreco.evaluate(fitted)

The names in `__all__` are the whole public interface, and the help of a stage lists its settings.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from trackreco.core.errors import InputError, InputWarning, Status

if TYPE_CHECKING:
    from trackreco.api import (
        align,
        decay,
        evaluate,
        find,
        fit,
        load_geometry,
        read,
        simulate,
        states,
        vertex,
        write,
    )

__all__ = [
    "InputError",
    "InputWarning",
    "Status",
    "align",
    "decay",
    "evaluate",
    "find",
    "fit",
    "load_geometry",
    "read",
    "simulate",
    "states",
    "vertex",
    "write",
]


def __getattr__(name: str) -> Any:
    """Imports a public function when it is first used.

    The functions load numba and uproot, which `trackreco --help` must not wait for.
    """
    if name not in __all__:
        raise AttributeError(f"module 'trackreco' has no attribute '{name}'")
    return getattr(import_module("trackreco.api"), name)


def __dir__() -> list[str]:
    return list(__all__)
