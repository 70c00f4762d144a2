"""trackreco vertex"""

from typing import Any

import click

from . import options


@click.command("vertex")
@options.inputs
@options.output
@options.common
def command(**given: Any) -> None:
    """Fits each event's primary vertex.

    \b
    Example:
      trackreco vertex fitted.root -o vertices.root
    """
    options.transform("vertex", given)
