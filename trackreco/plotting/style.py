"""The colours, the style and the saving that all pictures share."""

from contextlib import AbstractContextManager
from typing import IO, Any

import matplotlib
from matplotlib.figure import Figure

BLUE, ORANGE, GREEN, GREY = "#1f62a8", "#d9571c", "#1b8a5a", "#7d8590"
# For each format, the metadata that leave out the date, so that a picture can be reproduced.
_UNDATED_METADATA: dict[str, dict[str, Any]] = {
    "svg": {"Date": None},
    "pdf": {"CreationDate": None},
    "png": {},
}
IMAGE_FORMATS = tuple(_UNDATED_METADATA)  # Those in which a picture can be saved.


def plot_style() -> AbstractContextManager[None]:
    """Returns a context in which matplotlib has the style of these pictures.

    Names from a user's files stay plain text in it, and the same data give the same file.
    """
    settings: dict[Any, Any] = {
        **{"text.parse_math": False, "text.usetex": False, "svg.hashsalt": "trackreco"},
        **{"font.size": 9, "axes.titlesize": 10, "axes.formatter.useoffset": False},
        **{"figure.constrained_layout.use": False, "axes.formatter.use_mathtext": False},
    }
    return matplotlib.rc_context(settings)


def save_figure(figure: Figure, stream: IO[bytes], image_format: str, dpi: int = 130) -> None:
    """Writes a figure to a stream, in one of the IMAGE_FORMATS."""
    figure.savefig(stream, format=image_format, dpi=dpi, metadata=_UNDATED_METADATA[image_format])
