"""The command `trackreco find`, which groups hits into tracks."""

from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("find", cls=StageCommand)
@options.inputs
@options.setting("find", "--method", metavar="NAME")
@options.track_model
@options.output
@options.common
def command(**given: Any) -> None:
    """Groups hits into tracks.

    \b
    Example:
      trackreco find sim.root -o found.root
    """
    options.transform("find", given)
