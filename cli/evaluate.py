"""trackreco evaluate"""

import json
from contextlib import nullcontext
from typing import Any

import click

from trackreco.errors import InputError

from . import options


@click.command("evaluate")
@options.inputs
@click.option(
    "--json",
    "json_path",
    metavar="FILE",
    help="Write the figures as JSON too. With -, in place of the table.",
)
@options.switch("--residuals", "Give residuals also where there is truth.")
@options.common
def command(json_path: str | None, **given: Any) -> None:
    """Prints efficiencies, resolutions, pulls and mass peaks.

    Without truth, it prints residuals and χ².

    \b
    Example:
      trackreco evaluate decays.root --json metrics.json
    """
    from trackreco.io.streams import writing
    from trackreco.io.trees import is_root_file
    from trackreco.pipeline import runner

    from .report import print_report

    if json_path and is_root_file(json_path):
        raise InputError(f"--json {json_path}: that would overwrite a ROOT file")
    with writing(json_path) if json_path else nullcontext() as stream:
        figures = runner.evaluate(options.make_job("evaluate", given))
        if stream:
            stream.write(f"{json.dumps(figures, indent=2, allow_nan=False)}\n".encode())
    if json_path != "-":
        print_report(figures)
