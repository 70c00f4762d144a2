"""What all pictures share."""

from contextlib import AbstractContextManager
from typing import IO, Any

import matplotlib
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, GREY = "#1f62a8", "#d9571c", "#1b8a5a", "#7d8590"
_UNDATED: dict[str, dict[str, Any]] = {
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
    "png": {},
}
FORMATS = tuple(_UNDATED)


def styled() -> AbstractContextManager[None]:
    """Names from a user's files stay text, and the same data give the same file."""
    settings: dict[Any, Any] = {
        **{"text.parse_math": False, "text.usetex": False, "svg.hashsalt": "trackreco"},
        **{"font.size": 9, "axes.titlesize": 10, "axes.formatter.useoffset": False},
        **{"figure.constrained_layout.use": False, "axes.formatter.use_mathtext": False},
    }
    return matplotlib.rc_context(settings)


def save(figure: Figure, stream: IO[bytes], kind: str, dpi: int = 130) -> None:
    figure.savefig(stream, format=kind, dpi=dpi, metadata=_UNDATED[kind])
