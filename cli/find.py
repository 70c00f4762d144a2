"""trackreco find"""

from typing import Any

import click

from . import options


@click.command("find")
@options.inputs
@click.option(
    "--method",
    metavar="NAME",
    help="auto, ca (for stacks), ckf (for any strips and pixels), tpc, segments (for wires), "
    "combinations (for few chambers), or truth.",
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
