"""Stop a step with a real signal at a chosen point, and compare what it makes."""

import signal
from contextlib import contextmanager

import pytest

from hpc_scdc.errors import Stopped
from hpc_scdc.parallel import stop


@contextmanager
def counted(owner, name, signal_at=None, number=signal.SIGUSR1):
    """Yield a list that grows with each call of `owner.name`; the call numbered `signal_at` gets a signal."""
    calls, original = [], getattr(owner, name)

    def count(*arguments, **options):
        calls.append(arguments)
        if len(calls) == signal_at:
            signal.raise_signal(number)
        return original(*arguments, **options)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(owner, name, count)
        yield calls


@contextmanager
def stops(match="progress is saved"):
    with pytest.raises(Stopped, match=match), stop.listening():
        yield


def posterior(study):
    return [(study.calibration_folder / name).read_bytes() for name in ("posterior.csv", "stages.h5")]


def weights(study):
    return (study.emulator_folder / "weights.safetensors").read_bytes()
