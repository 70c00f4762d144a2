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
    help="A decay or a chain. Its conjugate is included.",
)
@click.option(
    "--constrain", multiple=True, metavar="NAMES", help="mass, production, or both with a comma."
)
@options.switch("--identified", "A track serves only as the particle that it was fitted as.")
@options.switch("--covariance", "Write the covariances.")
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
