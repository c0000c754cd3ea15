"""A progress bar that shows only on a terminal."""

import contextlib
import sys
from collections.abc import Callable, Iterator

Progress = Callable[[int, int | None], None]
"""Takes how much is done, and of how much if that is known."""


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Progress | None]:
    """Draws on standard error, and is wiped at the end."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn(title, markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True)
    with progress.Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
