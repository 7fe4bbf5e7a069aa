"""What the user sees while work goes on: bars on a terminal, plain timed lines in a batch log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_BETWEEN_LINES = 30.0  # A night's log stays readable.
_silent = False


def silence(silent: bool) -> None:
    """Every rank but the first is silent."""
    global _silent
    _silent = silent


@contextmanager
def silenced() -> Iterator[None]:
    before = _silent
    silence(True)
    try:
        yield
    finally:
        silence(before)


def log(message: str) -> None:
    if not _silent:
        print(f"[{time.strftime('%H:%M:%S')}] {message}", flush=True)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


@contextmanager
def track(label: str, total: int, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Yield a function to call with the count finished so far, out of `total`."""
    if _silent or not sys.stdout.isatty():
        yield _timed_lines(label, total, done)
        return
    from rich import progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, transient=True, refresh_per_second=2) as bars:
        task = bars.add_task(label, total=total, completed=done)
        yield lambda count: bars.update(task, completed=count)


def _timed_lines(label: str, total: int, done: int) -> Callable[[int], None]:
    start = last = time.monotonic()

    def update(count: int) -> None:
        nonlocal last
        now = time.monotonic()
        if now - last >= _SECONDS_BETWEEN_LINES and done < count < total:
            last = now
            left = (now - start) * (total - count) / (count - done)
            log(f"{label}: {count} of {total}, about {duration(left)} left")

    return update
