"""Run a study from Python, and load what it made."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hpc_scdc.api.posterior import Posterior
from hpc_scdc.api.sources import Stored
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.world import World
from hpc_scdc.storage.formats import read_json
from hpc_scdc.workflow.origin import open_study
from hpc_scdc.workflow.pipeline import run_step, run_study
from hpc_scdc.workflow.results.posterior import read_posterior, read_predictions, read_run_weights
from hpc_scdc.workflow.results.waves import read_table
from hpc_scdc.workflow.standing import why_stale
from hpc_scdc.workflow.steps import project

if TYPE_CHECKING:
    from hpc_scdc.emulators.trained import Emulator


def run(study: Path | str, step: str | None = None, overrides: Mapping[str, Any] | None = None) -> Path:
    """Do what `scdc run STUDY` does, or `scdc STEP STUDY`, and return the study's output folder.

    `overrides` maps `"section.key"` to a value, as `--set` does. Raises `InputError` for bad input, and
    `Stopped`, with progress saved, after a signal or when the study's `minutes` are spent.
    """
    loaded = open_study(study, overrides)
    with stop.listening():
        stop.set_budget(loaded.minutes)
        if step is None:
            run_study(loaded)
        elif step == "project":
            project.run(loaded)
        else:
            run_step(loaded, step)
    return loaded.folder.resolve()


def suggest(study: Path | str, runs: int = 30, overrides: Mapping[str, Any] | None = None) -> pd.DataFrame:
    """Do what `scdc suggest STUDY` does, and return the suggested rows, indexed by id.

    Their `attrs` hold the `narrowing` that is expected of each parameter and forecast, and the `advice` in words.
    """
    from hpc_scdc.workflow.commands import suggest as command

    return command.run(open_study(study, overrides), runs)


def load_emulator(folder: Path | str) -> "Emulator":
    """The emulator in an output folder, or in its `emulator/` folder, which may be copied anywhere."""
    from hpc_scdc.parallel.devices import claim
    from hpc_scdc.workflow.results.emulator import read_emulator

    return read_emulator(_inner(Path(folder), "emulator"), claim(World()))


def load_posterior(folder: Path | str) -> Posterior:
    """The posterior in a folder `calibrations/<name>`; for an output folder, the one named "main".

    It warns if the study, the runs or the emulator have changed since the posterior was made.
    """
    folder = _inner(Path(folder), "calibrations/main")
    draws, space = read_posterior(folder)
    if reason := why_stale(folder):
        warnings.warn(f"{folder}: this posterior is out of date, as {reason}. Run the study again.", stacklevel=2)
    summary = read_json(folder / "summary.json", "summary")
    return Posterior(
        space.labelled(draws),
        summary,
        read_predictions(folder),
        read_run_weights(folder),
        read_table(folder),
        _source=Stored(folder),
    )


def _inner(folder: Path, name: str) -> Path:
    return folder / name if (folder / name).is_dir() else folder
