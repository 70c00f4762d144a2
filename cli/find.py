"""trackreco find"""

from typing import Any

import click

from . import options


@click.command("find")
@options.inputs
@options.choice(
    "--method",
    "auto|ca|ckf|tpc|segments|combinations|truth",
    "auto, ca (for stacks), ckf (for any strips and pixels), tpc, segments (for wires), "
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
