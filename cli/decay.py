"""The command `trackreco decay`, which finds and fits decays."""

from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("decay", cls=StageCommand)
@options.inputs
@options.setting("decay", "-d", "--decay", metavar="TEXT", multiple=True)
@options.setting("decay", "--constrain", metavar="NAMES", multiple=True)
@options.switch("decay", "--identified")
@options.switch("decay", "--covariance")
@options.output
@options.common
def command(constrain: tuple[str, ...], **given: Any) -> None:
    """Finds decays among the fitted tracks.

    \b
    Examples:
      trackreco decay vertices.root -d 'K0S -> pi+ pi-' -o decays.root
      trackreco decay vertices.root -d 'Xi- -> (Lambda -> p pi-) pi-' -o decays.root
      trackreco decay vertices.root -d 'X[100 MeV] -> e+ e-' -o decays.root
    """
    given["constrain"] = ",".join(constrain) or None
    options.transform("decay", given)
