"""trackreco find"""

from typing import Any

import click

from . import options


@click.command("find")
@options.inputs
@click.option(
    "--method", metavar="auto|ca|truth", help="The cellular automaton, or groups by hit_mc."
)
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
