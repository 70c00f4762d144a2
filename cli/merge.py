"""The command `trackreco merge`, which joins files."""

from typing import Any

import click

from . import options


@click.command("merge")
@options.inputs
@options.output
@options.geometry
@options.quiet
def command(**given: Any) -> None:
    """Joins files that were made alike, in the order given.

    \b
    Example:
      trackreco merge run1.root run2.root -o all.root
    """
    options.transform("merge", given, ())
