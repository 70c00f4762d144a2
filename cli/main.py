"""The entry point, which gathers the subcommands and turns each failure into an exit status."""

import atexit
import gc
import os
import sys
import warnings
from functools import cache
from typing import Any, NoReturn

import click

from trackreco.core.errors import InputError, InputWarning

from . import (
    align,
    completion,
    decay,
    display,
    evaluate,
    find,
    fit,
    importing,
    info,
    interrupts,
    merge,
    run,
    simulate,
    vertex,
)

BAD_INPUT = 2  # The exit status for wrong usage or bad input.
FAILURE = 3  # The exit status for any other failure.


class OrderedGroup(click.Group):
    """A group whose help lists the commands in the order of a reconstruction."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        """Returns the commands in the order in which they were added."""
        return list(self.commands)


@click.group(cls=OrderedGroup, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="trackreco")
def trackreco() -> None:
    """Reconstructs charged-particle tracks. The stages pass ROOT files by name or through pipes.

    \b
    Example:
      trackreco simulate -g telescope | trackreco find | trackreco fit | trackreco evaluate
    """


for module in simulate, importing, find, fit, vertex, decay, evaluate:
    trackreco.add_command(module.command)
for module in run, merge, align, display, info, completion:
    trackreco.add_command(module.command)


@cache
def _tell(kind: str, message: str) -> None:
    """Prints an error or a warning in one line, unless that very line has been printed before."""
    stage = f" {sys.argv[1]}" if sys.argv[1:2] and sys.argv[1] in trackreco.commands else ""
    click.echo(f"trackreco{stage}: {kind}: {message}", err=True)


def _fail(status: int, message: str) -> NoReturn:
    """Prints an error, and exits with this status."""
    _tell("error", message)
    sys.exit(status)


def _report_interrupt() -> None:
    """Says that the command was interrupted."""
    _tell("error", "interrupted")


def _show_input_warnings_plainly() -> None:
    """Has Python show each `InputWarning` as one line, and any other warning as it would."""
    show_other = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], *where: Any, **more: Any) -> None:
        """Shows one warning."""
        if category is InputWarning:
            _tell("warning", str(message))
        else:
            show_other(message, category, *where, **more)

    warnings.showwarning = show


def main() -> None:
    """Runs the command line, and exits with the status that docs/commands.md lists."""
    # The idle threads of OpenBLAS would spin, and -j sets the threads that do the work.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if (status := completion.answer(trackreco)) is not None:
        sys.exit(status)
    interrupts.watch_for_signals(_report_interrupt, FAILURE)
    _show_input_warnings_plainly()
    # Imports make many objects that last, and searching those for garbage would slow a short run.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    try:
        with trackreco.make_context("trackreco", sys.argv[1:]) as context:
            trackreco.invoke(context)
        sys.stdout.flush()
    except click.exceptions.Exit as done:
        sys.exit(done.exit_code)
    except click.ClickException as error:
        error.show()
        sys.exit(BAD_INPUT)
    except InputError as error:
        _fail(BAD_INPUT, str(error))
    except KeyboardInterrupt:
        _report_interrupt()
        sys.exit(FAILURE)
    except BrokenPipeError:
        # Otherwise Python would flush the closed pipe again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        _fail(FAILURE, "the output was closed before it was complete")
    except OSError as error:
        _fail(FAILURE, f"{error.filename or 'input or output'}: {error.strerror or error}")
    except MemoryError:
        _fail(FAILURE, "out of memory; try a smaller --chunk-size, or fewer threads")
    except Exception as error:
        if os.environ.get("TRACKRECO_DEBUG"):
            raise
        _fail(FAILURE, f"{error!r:.300}. This is a bug; TRACKRECO_DEBUG=1 shows where")
