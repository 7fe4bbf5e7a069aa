"""Put the study's observation on the model grid, as `calibrations/<name>/observation.nc`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import id_key
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.observation import Observation, read_observation, write_observation
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ERROR_KEYS, ObservationSettings

_TYPICAL_RUNS = 16  # Enough to tell a mirrored map.


def observation_file(study: Study) -> Path:
    return study.calibration_folder / "observation.nc"


def observation_inputs(study: Study) -> dict[str, Any]:
    """All that shapes `observation.nc`, but for the ensemble. Quick, and changes nothing.

    The error's size, correlation and margin are not in that file, and so not in here.
    """
    settings = _settings(study)
    if settings.file is None:
        return {"run": id_key(settings.run)}
    keys = settings.as_json(without={"file", *ERROR_KEYS})
    return keys | {"file": content_digest(study.resolve(settings.file)), "error_map": settings.error_variable}


def ensure_observation(study: Study) -> Observation:
    """The observation on the model grid; made and written first if it is absent or out of date."""
    ensemble, path = Ensemble.open(study.ensemble_store), observation_file(study)
    inputs = fingerprint([observation_inputs(study), ensemble.digest, ensemble.notes.get("descending")])
    saved = _saved(path)
    if saved is not None and saved.inputs == inputs:
        return saved
    observation = replace(_make(study, ensemble), inputs=inputs)
    write_observation(path, observation, ensemble.quantity)
    log(f"observation: {np.isnan(observation.values).mean():.0%} of the cells are unknown; wrote {path}")
    return observation


def _settings(study: Study) -> ObservationSettings:
    if study.observation is None:
        raise InputError(f"{study.file}: there is no [observation]. Add one, with `file` or `run`.")
    return study.observation


def _saved(path: Path) -> Observation | None:
    """None also for a file that cannot be read: it is quick to make again."""
    try:
        return read_observation(path)
    except InputError:
        return None


def _make(study: Study, ensemble: Ensemble) -> Observation:
    from hpc_scdc.quantities.map.placing import Destination, place_observation

    settings = _settings(study)
    if settings.file is None:
        place = ensemble.index(str(settings.run))
        return Observation(ensemble.read([place])[0], run=ensemble.ids[place])
    path = study.resolve(settings.file)
    if path.resolve() == observation_file(study).resolve():
        raise InputError(f"{path} is where this calibration writes. Copy it elsewhere, and name the copy.")

    def typical() -> np.ndarray:
        some = np.unique(np.linspace(0, len(ensemble) - 1, _TYPICAL_RUNS).astype(int))
        return np.asarray(sum(np.nan_to_num(ensemble.read([run])[0]) for run in some)) / some.size

    quantity = ensemble.quantity
    target = Destination(quantity.grid, study.runs.variable or quantity.name, quantity.units, ensemble.notes, typical)
    observation, remarks = place_observation(path, settings, target)
    for remark in remarks:
        log(f"observation: {remark}")
    return observation
