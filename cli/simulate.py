"""trackreco simulate"""

from typing import Any

import click

from . import options


@click.command("simulate")
@click.option(
    "-n",
    "--events",
    type=click.IntRange(0),
    metavar="N",
    help="How many; 100 by default, or all of a HepMC file.",
)
@click.option(
    "--first",
    type=click.IntRange(0, 2**62),
    default=0,
    metavar="N",
    help="The number of the first event.",
)
@click.option("--preset", metavar="NAME", help="What an event holds; gun by default.")
@click.option(
    "--seed", metavar="N", help="With an event's number, it fixes the event; 0 by default."
)
@options.switch(
    "--ideal", "The fit's own model: all Gaussian, with no noise, ghosts or inefficiency."
)
@click.option("--particle", multiple=True, metavar="NAME", help="For a gun.")
@click.option("--momentum", metavar="P", help="For a gun.")
@click.option("--tracks", metavar="N", help="In each event, for a gun.")
@options.file("--hepmc", text="A generator's events, in place of the preset's particles.")
@click.option("--duration", metavar="TIME", help="Of a time slice, such as 20us.")
@click.option(
    "--misalign",
    multiple=True,
    metavar="KEY=VALUE",
    help="Move or miscalibrate sensors at random: shift, rotation, t, speed, length, fix, seed.",
)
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

    given["misalign"] = options.pairs("--misalign", misalign)
    with options.job_for("simulate", given) as job:
        summary = runner.simulate(job, first, events)
    options.say(summary, given)
