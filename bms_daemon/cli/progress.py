"""Progress and remarks, on standard error."""

import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from bms_daemon.core.errors import DataWarning
from bms_daemon.core.progress import Progress

LINE_PERIOD_S = 3.0


@contextmanager
def show_progress() -> Iterator[Progress]:
    """A bar on a terminal, and a line now and then in a pipe or a file."""
    if not sys.stderr.isatty():
        yield progress_lines()
        return
    from rich import progress as rich_progress
    from rich.console import Console

    columns = (
        rich_progress.BarColumn(bar_width=24),
        rich_progress.TaskProgressColumn(),
        rich_progress.TimeElapsedColumn(),
        rich_progress.TextColumn("{task.description}", markup=False),
    )
    # Results printed meanwhile must stay on standard output when that is not the terminal.
    redirect_stdout = sys.stdout.isatty()
    with rich_progress.Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=redirect_stdout
    ) as bar:
        task = bar.add_task("", total=1.0)
        yield lambda doing, share: bar.update(task, description=doing, completed=share)


def progress_lines(monotonic_s: Callable[[], float] = time.monotonic) -> Progress:
    """Print a line at most once a period, so that quick work prints none."""
    last_line_s = monotonic_s()

    def report(doing: str, share: float) -> None:
        nonlocal last_line_s
        if monotonic_s() - last_line_s >= LINE_PERIOD_S:
            last_line_s = monotonic_s()
            print(f"{share:4.0%} {doing}", file=sys.stderr, flush=True)

    return report


@contextmanager
def printing_warnings() -> Iterator[None]:
    """Python's warnings as plain lines, without the place in the source."""
    with warnings.catch_warnings(action="always", category=DataWarning):
        warnings.showwarning = lambda message, *_, **__: print(f"Warning: {message}", file=sys.stderr)
        yield


def print_remarks(notes: Iterable[str], warnings: Iterable[str]) -> None:
    for line in [*notes, *(f"warning: {warning}" for warning in warnings)]:
        print(line, file=sys.stderr)
