"""trackreco vertex"""

from typing import Any

import click

from . import options


@click.command("vertex")
@options.inputs
@options.switch("--beam-spot", "The target's centre and size count as a measurement.")
@click.option(
    "--max-vertices", metavar="N", help="In an event. By default 1, unless the target is long."
)
@options.switch("--refit", "Write each track's momentum at its vertex.")
@options.output
@options.common
def command(**given: Any) -> None:
    """Finds and fits each event's primary vertices.

    \b
    Example:
      trackreco vertex fitted.root -o vertices.root
    """
    options.transform("vertex", given)
