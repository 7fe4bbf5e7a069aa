"""Calibrate a function that is too dear to sample with: call it in waves, and emulate it as a study's runs are."""

import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hpc_scdc.api.arrays import create_study
from hpc_scdc.api.calls import LONE_MAP, Function
from hpc_scdc.api.in_memory import derived_names, history_times
from hpc_scdc.api.inputs import as_numbers, times_of
from hpc_scdc.api.posterior import Posterior
from hpc_scdc.api.sources import Held
from hpc_scdc.api.studies import load_posterior
from hpc_scdc.arrays import Arrays
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.simulators.design import extend_design
from hpc_scdc.simulators.runs import FEWEST_TO_BLAME, Simulations, Values
from hpc_scdc.storage.arrays import read_arrays, write_arrays
from hpc_scdc.study import Study, load_study
from hpc_scdc.workflow.gathering import gather
from hpc_scdc.workflow.standing import standing
from hpc_scdc.workflow.steps import calibrate, ingest, train, wave

# A function has no model error unless it is asked for, and each of its runs is too dear to be kept for tests.
_DEFAULTS = {"calibration.discrepancy": False, "holdout.test": 0, "dask.workers": 1}
_LACKS = "No call of the function was kept back for tests, so there are none of the emulator's errors or of coverage."


def calibrate_in_waves(function: Function, plain: Study, observation: Any, overrides: Mapping[str, Any]) -> Posterior:
    """`plain` holds the parameters, the seed and the sizes of the waves. With an `output`, the calls are kept there."""
    assert plain.simulator and plain.waves
    keys = {key: each for key, each in overrides.items() if key.partition(".")[0] not in ("waves", "output")}
    stated = {name: each.model_dump(mode="json", exclude_unset=True) for name, each in plain.parameters.items()}
    space, world = ParameterSpace.of(plain.parameters), World()
    with ExitStack() as held:
        folder = Path(overrides.get("output") or held.enter_context(tempfile.TemporaryDirectory()))
        calls = _Calls(function, observation, {"parameters": stated} | _DEFAULTS | keys, folder, plain.seed)
        design, made = Simulations(folder / "calls"), 0
        while made < (runs := design.wanted(plain.simulator.runs, plain.waves.max_runs)):
            study = load_study(calls.study(extend_design(design.design, space, runs, plain.seed), made))
            ingest.run(study)
            train.run(study, world)
            calibrate.run(study, world)
            wave.next_wave(study, plain.waves, design.design)
            made = runs
        found = load_posterior(study.folder)
        # The folder may be a temporary one, so all is read now.
        results = replace(gather(study, standing(study)), ensemble=None)
        return replace(found, _source=Held(results, found.fields, _LACKS))


@dataclass(frozen=True)
class _Calls:
    """Each is made once, and kept in a file of its own."""

    function: Function
    observation: Any
    keys: Mapping[str, Any]
    folder: Path
    seed: int

    def study(self, design: pd.DataFrame, start: int) -> Path:
        """The study of all rows of the `design`, of which those from `start` are the last wave."""
        rows: Any = design.to_dict("index")  # Column by column, so that the label 1 does not become 1.0.
        found: list[Arrays] = []
        faults: dict[int, str] = {}
        for run, values in rows.items():
            arrays, fault = self._call(run, values)
            faults |= {run: fault} if fault else {}
            # A fault in the settings is told after one call, and not after a wave.
            if arrays and not (start or any(found)):
                self._write([arrays], design.iloc[[run]], self.folder / "calls" / "first")
            found.append(arrays)
        start = start if len(rows) - start >= FEWEST_TO_BLAME else 0
        if faults.keys() >= set(wave := range(start, len(rows))):
            for run in wave:
                self._file(run).unlink()
            raise InputError(f"every call of the last wave failed. For {rows[start]}, {faults[start]}. Mend that.")
        return self._write(found, design, self.folder)

    def _file(self, run: int) -> Path:
        return self.folder / "calls" / f"call_{run}.safetensors"

    def _call(self, run: int, values: Values) -> tuple[Arrays, str]:
        """What it gave, with each series' times under `NAME/time`; or why it failed."""
        if not (path := self._file(run)).exists():
            try:
                given, fault = self.function(dict(values), generator(self.seed, Purpose.WAVES, 0, run)), ""
            except Exception as error:  # As a simulator may crash in a corner of its parameters.
                given, fault = {}, f"the function raised {error!r}"
            arrays = Arrays()
            for name, each in (given if isinstance(given, Mapping) else {LONE_MAP: given}).items():
                arrays[name] = as_numbers(each, name, np.float64)
                if np.ndim(each) % 2:
                    arrays[f"{name}/time"] = (times_of if np.ndim(each) == 1 else history_times)(each, name)
            if not (fault or any(np.isfinite(each).any() for name, each in arrays.items() if "/" not in name)):
                arrays, fault = {}, "the function gave nothing finite"
            if fault:
                log(f"call {run} failed: {fault}")
            write_arrays(path, "simulation", arrays, {"values": dict(values), "fault": fault})
        arrays, notes = read_arrays(path, "simulation")
        if notes["values"] != values:
            raise InputError(f"{path} is of other parameters. Give another `output`.")
        return arrays, notes["fault"]

    def _write(self, found: list[Arrays], design: pd.DataFrame, folder: Path) -> Path:
        first, fields = next(filter(None, found)), {}
        for name in sorted(name for name in first if "/" not in name):
            rows = [each.get(name, np.nan * first[name]) for each in found]
            if len({row.shape for row in rows}) > 1:
                raise InputError(f"the function gave {name} in several shapes. Return the same shape every time.")
            values: Any = np.where(np.isinf(rows), np.nan, rows)
            if values.ndim == 2:
                values[np.isnan(values).any(axis=1)] = np.nan
                values = pd.DataFrame(values, columns=first[f"{name}/time"])
            if values.ndim == 4:
                values = xr.DataArray(values, {"time": first[f"{name}/time"]}, ("run", "time", "y", "x"))
            fields[name] = values
        if not isinstance(self.observation, Mapping):
            if list(fields) != [LONE_MAP]:
                raise InputError("the function gives a dict, so give `observation` as a dict of some of its names.")
            return create_study(folder, fields[LONE_MAP], design, self.observation, self.keys)
        # A map that is not observed would only cost time.
        every = bool(derived_names(self.keys))
        fields = {name: each for name, each in fields.items() if every or each.ndim < 3 or name in self.observation}
        return create_study(folder, fields, design, self.observation, self.keys)
