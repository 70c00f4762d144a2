"""trackreco align"""

import json
from contextlib import nullcontext
from typing import Any

import click

from trackreco.errors import InputError

from . import options


@click.command("align")
@options.inputs
@click.option(
    "--move",
    multiple=True,
    metavar="NAMES",
    help="Of u, v, w, ru, rv, rw, t, speed and length; u,v,rw by default.",
)
@click.option(
    "--planes", multiple=True, metavar="NAMES", help="That move one by one; all sensors by default."
)
@click.option("--group", multiple=True, metavar="NAME", help="Planes that move as one body.")
@click.option("--fix", multiple=True, metavar="NAMES", help="Planes that stay.")
@click.option("-o", "--output", "path", default="-", metavar="FILE", help="The aligned geometry.")
@click.option("--json", "json_path", metavar="FILE", help="Write the figures as JSON too.")
@options.common
def command(path: str, json_path: str | None, **given: Any) -> None:
    """Finds where the planes really are and how they are calibrated, and writes that geometry.

    \b
    Example:
      trackreco align fitted.root --fix 0,5 -o aligned.yaml
    """
    from trackreco.io.geometries import write_geometry
    from trackreco.io.streams import writing
    from trackreco.io.trees import is_root_file
    from trackreco.pipeline import runner

    from .report import print_alignment

    given |= {key: ",".join(given[key]) or None for key in ("move", "planes", "fix")}
    for name in filter(is_root_file, filter(None, (path, json_path))):
        raise InputError(f"{name}: that would overwrite a ROOT file")
    if path == json_path:
        raise InputError("the geometry and the JSON cannot go to one place; name a file with -o")
    with writing(json_path) if json_path else nullcontext() as stream:
        geometry, figures = runner.align(options.make_job("align", given))
        write_geometry(geometry, path)
        if stream:
            stream.write(f"{json.dumps(figures, indent=2, allow_nan=False)}\n".encode())
    if not given["quiet"]:
        print_alignment(figures, to_stderr="-" in (path, json_path))
