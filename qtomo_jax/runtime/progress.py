"""Progress bars for long work, on a terminal or in a notebook and nowhere else."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from typing import Any

_QUIET_SECONDS = 1.0


@functools.cache
def _display() -> Any:
    from rich import progress as bars
    from rich.console import Console

    console = Console(stderr=True)
    return bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.TaskProgressColumn(),
        bars.TimeRemainingColumn(),
        console=console,
        transient=True,
        redirect_stdout=False,
        disable=not (console.is_terminal or console.is_jupyter),
    )


@contextlib.contextmanager
def progress(label: str, total: int) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar. Quick work shows none, and bars may nest."""
    began, done, task = time.monotonic(), 0, None

    def advance(amount: int) -> None:
        nonlocal done, task
        done += amount
        if task is None and time.monotonic() - began > _QUIET_SECONDS:
            task = _display().add_task(label, total=total)
            _display().start()
        if task is not None:
            _display().update(task, completed=min(done, total))

    try:
        yield advance
    finally:
        if task is not None:
            _display().remove_task(task)
            if not _display().tasks and not _display().disable:
                _display().stop()


def close_display() -> None:
    """Give the terminal its cursor back, before the process ends in the middle of a bar."""
    if _display.cache_info().currsize and not _display().disable:
        _display().stop()
