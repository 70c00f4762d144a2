"""trackreco decay"""

from typing import Any

import click

from . import options


@click.command("decay")
@options.inputs
@click.option(
    "-d",
    "--decay",
    multiple=True,
    metavar="TEXT",
    help="A two-body decay. Its conjugate is included.",
)
@options.output
@options.common
def command(**given: Any) -> None:
    """Finds decays among the fitted tracks.

    \b
    Example:
      trackreco decay vertices.root -d 'K0S -> pi+ pi-' -o decays.root
    """
    options.transform("decay", given)
