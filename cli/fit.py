"""The command `trackreco fit`, which fits the tracks."""

from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("fit", cls=StageCommand)
@options.inputs
@options.setting("fit", "--method", metavar="NAME")
@options.setting("fit", "--engine", metavar="NAME")
@options.setting("fit", "--particle", metavar="NAME")
@options.setting("fit", "--extrapolator", metavar="NAME")
@options.setting("fit", "--at", metavar="PLACES")
@options.setting("fit", "--constrain", metavar="NAMES")
@options.setting("fit", "--start", metavar="TIME")
@options.setting("fit", "--helix", metavar="NAMES")
@options.switch("fit", "--kinks")
@options.switch("fit", "--residuals")
@options.track_model
@options.output
@options.common
def command(**given: Any) -> None:
    """Fits each track's parameters and their errors.

    \b
    Examples:
      trackreco fit found.root --particle proton -o fitted.root
      trackreco fit found.root --method daf --at target,tof -o fitted.root
      trackreco fit found.root --method timtrack --constrain start -o fitted.root
    """
    options.transform("fit", given)
