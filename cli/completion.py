"""The command `trackreco completion`, which lets a shell complete command lines."""

import os

import click
from click.shell_completion import shell_complete

VARIABLE = "_TRACKRECO_COMPLETE"  # The environment variable by which the script asks.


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
    """Prints the completions if it is the shell's script that runs this process.

    Returns the exit status in that case, and otherwise None.
    """
    request = os.environ.get(VARIABLE)
    return shell_complete(group, {}, "trackreco", VARIABLE, request) if request else None
