"""Calibrate ice-sheet models with a diffusion emulator and a Siamese acceptance rule (SC-DS).

The names in `__all__` are the public API; everything else may change. Each is imported on first use.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING

from hpc_scdc.errors import InputError, Stopped
from hpc_scdc.parallel.launch import let_threads_sleep
from hpc_scdc.version import __version__

# HDF5, and so netCDF, refuses to open a file where flock fails. It reads this as it loads; steps have their own lock.
os.environ.setdefault("HDF5_USE_FILE_LOCKING", "FALSE")
let_threads_sleep()

if TYPE_CHECKING:
    from hpc_scdc.api.arrays import create_study
    from hpc_scdc.api.function import calibrate_function
    from hpc_scdc.api.posterior import Posterior
    from hpc_scdc.api.studies import load_emulator, load_posterior, run, suggest
    from hpc_scdc.emulators.trained import Emulator
else:
    _HOMES = {
        "Emulator": "emulators.trained",
        "Posterior": "api.posterior",
        "calibrate_function": "api.function",
        "create_study": "api.arrays",
        "load_emulator": "api.studies",
        "load_posterior": "api.studies",
        "run": "api.studies",
        "suggest": "api.studies",
    }

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__


__all__ = [
    "Emulator",
    "InputError",
    "Posterior",
    "Stopped",
    "__version__",
    "calibrate_function",
    "create_study",
    "load_emulator",
    "load_posterior",
    "run",
    "suggest",
]
