"""trackreco fit"""

from typing import Any

import click

from . import options


@click.command("fit")
@options.inputs
@options.choice(
    "--method",
    "kalman|daf|global|timtrack",
    "The Kalman filter, the annealing filter that rejects hits, least squares, "
    "or a fit of the time and the speed too.",
)
@options.choice(
    "--engine",
    "auto|vector|general",
    "auto takes the vector engine wherever that applies.",
)
@click.option(
    "--particle",
    metavar="NAME",
    help="The mass hypothesis: pi by default, proton, mu, e, K, ... or truth. "
    "Of several, as in pi,proton, the likeliest. measured goes by the masses of a timed fit.",
)
@click.option(
    "--extrapolator",
    metavar="NAME",
    help="Of the vector engine: runge-kutta, or analytic-1, -2, -3, -light or -central.",
)
@click.option(
    "--at",
    metavar="PLACES",
    help="Also give the state at these: target, or names or ids of planes.",
)
@click.option(
    "--constrain",
    metavar="NAMES",
    help="beam or vertex: tracks start in the target, or at one point. energy: that of the "
    "calorimeter's cluster. For timtrack: start, and speed or mass.",
)
@click.option("--start", metavar="TIME", help="For --constrain start: 0 by default, or common.")
@click.option("--helix", metavar="perigee,kaltest", help="Also give helix parameters.")
@options.switch("--kinks", "Write how much the track scatters after each hit.")
@options.switch("--residuals", "Write each hit's unbiased residuals.")
@options.track_model
@options.output
@options.common
def command(**given: Any) -> None:
    """Fits each track's parameters and their errors.

    \b
    Examples:
      trackreco fit found.root --particle proton -o fitted.root
      trackreco fit found.root --method daf --at target,tof -o fitted.root
      trackreco fit found.root --method timtrack --constrain start -o fitted.root
    """
    options.transform("fit", given)
