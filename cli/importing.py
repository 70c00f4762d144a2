"""trackreco import"""

from typing import Any

import click

from trackreco.units import UNITS

from . import options


def _with_key(text: str) -> str:
    """A bare unit is that of all lengths, momenta or angles."""
    kind = next((kind for kind in ("momentum", "angle", "time") if text in UNITS[kind]), "length")
    return text if "=" in text else f"{kind}={text}"


@click.command("import")
@options.inputs
@click.option("--column", multiple=True, metavar="OURS=THEIRS", help="Where one of our columns is.")
@click.option(
    "--unit", multiple=True, metavar="[OURS=]UNIT", help="Of one column, or of all of its kind."
)
@click.option("--tree", metavar="NAME", help="If a ROOT file has several.")
@click.option(
    "--global",
    "in_space",
    flag_value=True,
    default=None,
    help="Hits are x, y and z in the detector's frame.",
)
@options.choice("--tracks", "cartesian|perigee", "The input has fitted tracks, in this form.")
@click.option(
    "--error",
    "errors",
    multiple=True,
    metavar="KEY=VALUE",
    help="In place of a covariance: position, angle, momentum, scattering, distance, barrel.",
)
@click.option("--reference", metavar="X,Y,Z", help="Of perigee parameters. By default, the target.")
@click.option("--particle", metavar="NAME", help="What the tracks were fitted as.")
@options.output
@options.common
def command(
    column: tuple[str, ...], unit: tuple[str, ...], errors: tuple[str, ...], **given: Any
) -> None:
    """Converts hits or fitted tracks from CSV or from a flat or jagged tree.

    \b
    Examples:
      trackreco import hits.csv -g telescope --column u=x --column v=y --unit um -o hits.root
      trackreco import tracks.csv -g field.yaml --tracks perigee --unit MeV -o tracks.root
    """
    from trackreco.pipeline import runner

    given["column"] = options.pairs("--column", column)
    given["unit"] = options.pairs("--unit", tuple(map(_with_key, unit)))
    given["errors"] = options.pairs("--error", errors)
    with options.job_for("import", given) as job:
        summary = runner.import_files(job)
    options.say(summary, given)
