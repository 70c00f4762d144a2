"""trackreco fit"""

from typing import Any

import click

from . import options


@click.command("fit")
@options.inputs
@click.option("--method", metavar="kalman", help="The Kalman filter.")
@click.option(
    "--engine",
    metavar="auto|vector|general",
    help="auto takes the vector engine wherever that applies.",
)
@click.option(
    "--particle",
    metavar="NAME",
    help="The mass hypothesis: pi by default, proton, mu, e, K, ... or truth.",
)
@click.option(
    "--extrapolator",
    metavar="NAME",
    help="Of the vector engine: runge-kutta, or analytic-1, -2, -3, -light or -central.",
)
@options.switch("--residuals", "Write each hit's unbiased residuals.")
@options.track_model
@options.output
@options.common
def command(**given: Any) -> None:
    """Fits each track's parameters and their errors.

    \b
    Example:
      trackreco fit found.root --particle proton -o fitted.root
    """
    options.transform("fit", given)
