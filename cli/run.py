"""The command `trackreco run`, which runs several stages in one pass."""

from typing import Any

import click

from . import options


@click.command("run")
@options.inputs
@click.option(
    "--stages",
    default="find,fit",
    metavar="NAMES",
    help="Which of find, fit, vertex and decay to run; find,fit by default.",
)
@options.setting("decay", "-d", "--decay", metavar="TEXT", multiple=True)
@options.track_model
@options.output
@options.scheduler
@options.common
def command(stages: str, **given: Any) -> None:
    """Runs several stages in one pass, with no files between.

    A setting serves every stage that has it, unless it names one, as in --set fit.method=daf.
    The help of each stage lists its settings.

    \b
    Example:
      trackreco run sim.root --stages find,fit,vertex --set fit.particle=mu -o out.root
    """
    options.transform("run", given, tuple(name.strip().lower() for name in stages.split(",")))
