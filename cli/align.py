"""The command `trackreco align`, which writes an aligned geometry."""

from contextlib import nullcontext
from typing import Any

import click

from . import options
from .settings_help import StageCommand


@click.command("align", cls=StageCommand)
@options.inputs
@options.setting("align", "--move", metavar="NAMES", multiple=True)
@options.setting("align", "--planes", metavar="NAMES", multiple=True)
@options.setting("align", "--group", metavar="NAME", multiple=True)
@options.setting("align", "--fix", metavar="NAMES", multiple=True)
@options.file("-o", "--output", "path", text="The aligned geometry. By default, standard output.")
@options.file("--json", "json_path", text="Write the figures as JSON too.")
@options.common
def command(path: str | None, json_path: str | None, **given: Any) -> None:
    """Finds where the planes really are and how they are calibrated, and writes that geometry.

    \b
    Example:
      trackreco align fitted.root --fix 0,5 -o aligned.yaml
    """
    from trackreco.io.geometry.files import write_geometry
    from trackreco.io.root.reports import write_json
    from trackreco.io.root.streams import writing
    from trackreco.pipeline import runner

    from .report import print_alignment

    given |= {key: ",".join(given[key]) or None for key in ("move", "planes", "fix")}
    paths = (path := path or "-"), *filter(None, [json_path])
    with (
        options.job_for("align", given, reports=paths) as job,
        writing(json_path) if json_path else nullcontext() as stream,
    ):
        geometry, figures = runner.align(job)
        write_geometry(geometry, path)
        if stream:
            write_json(stream, figures)
    if not given["quiet"]:
        print_alignment(figures, to_stderr="-" in paths)
