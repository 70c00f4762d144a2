"""The command `trackreco display`, which draws a detector and an event."""

import sys
from pathlib import Path

import click

from trackreco.core.errors import InputError, unknown_name_message

from . import options


@click.command("display")
@options.inputs
@click.option(
    "--event", type=int, metavar="N", help="The event's number. By default, the first in the file."
)
@click.option("--run", type=int, metavar="N", help="Its run, if the file has several.")
@options.file("-o", "--output", text="A .png, .svg or .pdf. By default, PNG on standard output.")
@options.geometry
@options.quiet
def command(
    inputs: tuple[str, ...],
    event: int | None,
    run: int | None,
    output: str | None,
    geometry: str | None,
    quiet: bool,
) -> None:
    """Draws a detector, its field, and an event's hits, tracks, vertices and decays.

    With -g and no file, it draws the detector alone. Name - to read a pipe then.

    \b
    Examples:
      trackreco display fitted.root --event 0 -o event.png
      trackreco display -g mine.yaml -o detector.pdf
    """
    from trackreco.io.root.streams import writing
    from trackreco.pipeline import runner
    from trackreco.pipeline.job import Job
    from trackreco.plotting.display import draw_display
    from trackreco.plotting.style import IMAGE_FORMATS

    path = output or "-"
    if path == "-" and sys.stdout.isatty():
        raise InputError("the output is a picture: name a file with -o")
    if (kind := Path(path).suffix[1:].lower() or "png") not in IMAGE_FORMATS:
        raise InputError(f"{path}: {unknown_name_message('format', kind, IMAGE_FORMATS)}")
    if not quiet:
        options.announce_compiling("display")
    job = Job("display", inputs, geometry=geometry, reports=(path,))
    detector, shown = runner.read_one_event(job, event, run)
    with writing(path) as stream:
        draw_display(stream, kind, detector, shown)
    what = "no event" if shown is None else f"event {shown['event'][0]}"
    options.say(f"display: {what} in '{detector.name}'", {"quiet": quiet})
