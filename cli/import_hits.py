"""trackreco import"""

from typing import Any

import click

from . import options


@click.command("import")
@options.inputs
@click.option(
    "--column",
    multiple=True,
    metavar="OURS=THEIRS",
    help="Where event, plane, u, v, t, sigma_u, sigma_v or mc is.",
)
@click.option(
    "--unit", multiple=True, metavar="[OURS=]UNIT", help="Of one column, or of all lengths."
)
@click.option("--tree", metavar="NAME", help="If a ROOT file has several.")
@options.output
@options.common
def command(column: tuple[str, ...], unit: tuple[str, ...], **given: Any) -> None:
    """Converts hits from CSV or from a flat or jagged tree.

    \b
    Example:
      trackreco import hits.csv -g telescope --column u=x --column v=y --unit um -o hits.root
    """
    from trackreco.pipeline import runner

    given["column"] = options.pairs("--column", column)
    given["unit"] = options.pairs(
        "--unit", tuple(text if "=" in text else f"length={text}" for text in unit)
    )
    options.say(runner.import_hits(options.make_job("import", given)), given)
