"""trackreco completion"""

import os

import click
from click.shell_completion import shell_complete

VARIABLE = "_TRACKRECO_COMPLETE"


@click.command("completion")
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
@click.pass_context
def command(context: click.Context, shell: str) -> None:
    """Prints the script that lets a shell complete commands, options and files.

    \b
    Example:
      eval "$(trackreco completion bash)"
    """
    shell_complete(context.find_root().command, {}, "trackreco", VARIABLE, f"{shell}_source")


def answer(group: click.Command) -> int | None:
    """If it is that script that runs us, gives it the choices and returns the exit status."""
    request = os.environ.get(VARIABLE)
    return shell_complete(group, {}, "trackreco", VARIABLE, request) if request else None
