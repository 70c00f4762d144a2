"""A progress bar, if there is a terminal to show it."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def progress_bar(stage: str, quiet: bool) -> Iterator[Callable[[int, int | None], None]]:
    """Shows a progress bar within a `with` block, and yields the function that updates it.

    That takes the number of events that are done, and their total if it is known. The bar appears
    at the first call, so a stage that waits for a pipe leaves the line to others.
    """
    if quiet or not sys.stderr.isatty():
        yield lambda done, total: None
        return
    from rich import progress
    from rich.console import Console

    columns = progress.BarColumn(), progress.MofNCompleteColumn(), progress.TimeRemainingColumn()
    bar = progress.Progress(
        stage, *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    )
    task = bar.add_task(stage, total=None)

    def update(done: int, total: int | None) -> None:
        """Moves the bar, and removes it once all events are done."""
        bar.update(task, completed=done, total=total)
        if done == total:
            bar.stop()
        else:
            bar.start()

    try:
        yield update
    finally:
        bar.stop()
