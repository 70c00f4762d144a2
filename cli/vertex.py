"""The command `trackreco vertex`, which finds and fits primary vertices."""

from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("vertex", cls=StageCommand)
@options.inputs
@options.switch("vertex", "--beam-spot")
@options.setting("vertex", "--max-vertices", metavar="N")
@options.switch("vertex", "--refit")
@options.output
@options.common
def command(**given: Any) -> None:
    """Finds and fits each event's primary vertices.

    \b
    Example:
      trackreco vertex fitted.root -o vertices.root
    """
    options.transform("vertex", given)
