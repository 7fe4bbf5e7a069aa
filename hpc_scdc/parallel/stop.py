"""Requests to stop early: SIGUSR1, SIGTERM, Ctrl-C or a time budget. Long loops poll, save, and raise."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

from hpc_scdc.errors import Stopped

_SIGNALS = (signal.SIGUSR1, signal.SIGTERM, signal.SIGINT)
# Launchers pass one Ctrl-C on, so a rank may get it twice at once.
_SECOND_INTERRUPT_SECONDS = 2.0
_signalled_at: float | None = None
_deadline: float | None = None


@contextmanager
def listening() -> Iterator[None]:
    """Within the block, a signal sets the request instead of ending the process."""
    global _signalled_at, _deadline
    in_main_thread = threading.current_thread() is threading.main_thread()
    previous = {number: signal.signal(number, _note) for number in _SIGNALS if in_main_thread}
    try:
        yield
    except Stopped:
        _leave_mark()
        raise
    finally:
        _signalled_at = _deadline = None
        for number, handler in previous.items():
            signal.signal(number, handler)


def set_budget(minutes: float | None) -> None:
    """Ask for a stop this long from now."""
    global _deadline
    _deadline = None if minutes is None else time.monotonic() + 60 * minutes


def requested() -> bool:
    """Whether this process has been asked to stop. Ranks must agree on it before they act."""
    return _signalled_at is not None or (_deadline is not None and time.monotonic() >= _deadline)


def stopped(step: str, saved: bool = True) -> Stopped:
    """The exception to raise once progress is saved, or at once if the step keeps none."""
    if not saved:
        return Stopped(f"{step} stopped early. Repeat the command to start it again.")
    return Stopped(f"{step} stopped early, and its progress is saved. Repeat the command to go on.")


def _leave_mark() -> None:
    """torchrun exits with 1 whatever its ranks did, so a job script can ask for a file as the sign."""
    if name := os.environ.get("SCDC_STOP_FILE"):
        with suppress(OSError):
            Path(name).touch()


def _note(number: int, _frame: FrameType | None) -> None:
    global _signalled_at
    now = time.monotonic()
    if _signalled_at is None:
        _signalled_at = now
    elif number == signal.SIGINT and now - _signalled_at > _SECOND_INTERRUPT_SECONDS:
        raise KeyboardInterrupt
