"""The command `trackreco simulate`, which simulates events."""

from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("simulate", cls=StageCommand)
@click.option(
    "-n",
    "--events",
    type=click.IntRange(0),
    metavar="N",
    help="The number of events: 100 by default, or all of a HepMC file.",
)
@click.option(
    "--first",
    type=click.IntRange(0, 2**62),
    default=0,
    metavar="N",
    help="The number of the first event.",
)
@options.setting("simulate", "--preset", metavar="NAME")
@options.setting("simulate", "--seed", metavar="N")
@options.switch("simulate", "--ideal")
@options.setting("simulate", "--particle", metavar="NAME", multiple=True)
@options.setting("simulate", "--momentum", metavar="P")
@options.setting("simulate", "--tracks", metavar="N")
@options.setting("simulate", "--hepmc", metavar="FILE", shell_complete=options.complete_files)
@options.setting("simulate", "--duration", metavar="TIME")
@options.setting("simulate", "--misalign", metavar="KEY=VALUE", multiple=True)
@options.output
@options.scheduler
@options.common
def command(events: int | None, first: int, misalign: tuple[str, ...], **given: Any) -> None:
    """Simulates events, with their truth.

    \b
    Examples:
      trackreco simulate -g cbm --preset minbias -n 100 --seed 1 -o sim.root
      trackreco simulate -g alice --hepmc pythia.hepmc -o sim.root
    """
    from trackreco.pipeline import runner

    given["misalign"] = options.parse_pairs("--misalign", misalign)
    with options.job_for("simulate", given) as job:
        summary = runner.simulate(job, first, events)
    options.say(summary, given)
