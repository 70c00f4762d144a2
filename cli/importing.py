"""The command `trackreco import`, which converts hits or tracks from other formats."""

from typing import Any

import click

from trackreco.core.units import UNITS

from . import options
from .settings_help import StageCommand


def _with_key(text: str) -> str:
    """Returns a --unit as KEY=UNIT. A bare unit gets its kind as the key, such as `length`."""
    kind = next((kind for kind in ("momentum", "angle", "time") if text in UNITS[kind]), "length")
    return text if "=" in text else f"{kind}={text}"


@click.command("import", cls=StageCommand)
@options.inputs
@options.setting("import", "--column", metavar="OURS=THEIRS", multiple=True)
@options.setting("import", "--unit", metavar="[OURS=]UNIT", multiple=True)
@options.setting("import", "--tree", metavar="NAME")
@options.switch("import", "--global", "in_space")
@options.setting("import", "--tracks", metavar="FORM")
@options.setting("import", "--error", "errors", metavar="KEY=VALUE", multiple=True)
@options.setting("import", "--reference", metavar="X,Y,Z")
@options.setting("import", "--particle", metavar="NAME")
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

    given["column"] = options.parse_pairs("--column", column)
    given["unit"] = options.parse_pairs("--unit", tuple(map(_with_key, unit)))
    given["errors"] = options.parse_pairs("--error", errors)
    with options.job_for("import", given) as job:
        summary = runner.import_files(job)
    options.say(summary, given)
