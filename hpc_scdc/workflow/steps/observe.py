"""The study's observations beside the ensemble: maps on their grids, in files, and series and numbers as read."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import id_key
from hpc_scdc.io.series.records import Readings
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation, read_observation, write_observation
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ERROR_KEYS, ObservationSettings, ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import Stated, TabledQuantity

_TYPICAL_RUNS = 16  # Enough to tell a mirrored map.


def own_file(study: Study, stated: Stated, stem: str) -> str:
    """A map's file of some kind: the first map's has the plain name."""
    return f"{stem}.nc" if stated.name == study.stated_quantities[0].name else f"{stem}_{stated.name}.nc"


def map_files(study: Study, stem: str) -> list[str]:
    return [own_file(study, each, stem) for each in study.stated_quantities if each.settings.kind == "map"]


def observation_inputs(study: Study, files_only: bool = False) -> dict[str, Any] | None:
    """All that shapes the observed values, but for the ensemble. Quick, and changes nothing."""
    if not (study.observed or files_only):
        what = "no quantity has an `observation`" if study.quantities else "there is no [observation]"
        raise InputError(f"{study.file}: {what}. Add one, with `file` or `run`.")
    found = {each.name: _inputs(study, each, files_only) for each in study.observed}
    return found if study.quantities else next(iter(found.values()), None)


def _inputs(study: Study, stated: Stated, files_only: bool = False) -> dict[str, Any] | None:
    """The error's size, correlation and margin are not in a map's file, and so not in here."""
    settings = stated.observation
    assert settings is not None
    if isinstance(settings, ObservationSettings):
        if settings.file is None:
            return None if files_only else {"run": id_key(settings.run)}
        keys = settings.as_json(without={"file", *ERROR_KEYS})
    else:
        keys = settings.model_dump(mode="json", exclude={"file", *ERROR_KEYS}, exclude_defaults=True)
    if file := getattr(settings, "file", None):
        with stated.named():
            keys |= {"file": content_digest(study.resolve(file)), "error_map": settings.error_variable}
            if error_file := keys.get("error_file"):
                keys["error_file"] = content_digest(study.resolve(error_file))
    return keys


def ensure_observations(study: Study, files_only: bool = False) -> None:
    """Write the maps' files that are absent or out of date, and tell what is wrong with any observation."""
    for each in paired(study, Ensemble.open(study.ensemble_store), study.observed):
        if isinstance(each.stored.quantity, Map):
            if not files_only or getattr(each.stated.observation, "file", None):
                each.ensure_map()
        else:
            each.remark(each.readings().remarks)


def paired(study: Study, ensemble: Ensemble, wanted: list[Stated]) -> list["StudyQuantity"]:
    """The store keeps the study's order, and a shorthand map may have got its name from its files."""
    stored = {each.name: own for each, own in zip(study.stated_quantities, ensemble.arrays.values(), strict=True)}
    return [StudyQuantity(study, ensemble, each, stored[each.name]) for each in wanted]


@dataclass(frozen=True)
class StudyQuantity:
    """One quantity, as the study states it and as the ensemble holds it."""

    study: Study
    ensemble: Ensemble
    stated: Stated
    stored: Stored

    @property
    def name(self) -> str:
        return self.stored.quantity.name

    @property
    def file(self) -> Path:
        return self.study.calibration_folder / own_file(self.study, self.stated, "observation")

    def ensure_map(self) -> None:
        inputs = fingerprint(
            [_inputs(self.study, self.stated), self.ensemble.digest, self.stored.notes.get("descending")]
        )
        with suppress(InputError):  # A file that cannot be read is quick to make again.
            if read_observation(self.file).inputs == inputs:
                return
        with self.stated.named():
            observation = replace(self._placed(), inputs=inputs)
        assert isinstance(self.stored.quantity, Map)
        write_observation(self.file, observation, self.stored.quantity)
        self.remark([f"{np.isnan(observation.values).mean():.0%} of the cells are unknown; wrote {self.file}"])

    def series(self) -> Series:
        """With the study's transform, bounds and thresholds, which every run must suit."""
        settings, stored = self.stated.settings, self.stored
        assert isinstance(settings, TabledQuantity) and isinstance(stored.quantity, Series)
        quantity, runs = stored.quantity.as_stated(settings), np.flatnonzero(stored.present)
        for run, values in zip(runs, stored.read(runs), strict=True) if settings.emulator_keys() else ():
            if fault := quantity.fault(np.asarray(values)):
                raise InputError(f"{self.name}: run {self.ensemble.ids[run]} has {fault}")
        return quantity

    def readings(self) -> Readings:
        settings, quantity = self.stated.observation, self.stored.quantity
        assert isinstance(settings, SeriesObservation | ScalarObservation) and isinstance(quantity, Series)
        with self.stated.named():
            run = None if settings.run is None else self._run(settings.run)[1]
            variable, sheet = self.stated.settings.variable, self.study.runs.sheet
            return observed_readings(quantity, settings, variable, self.study.resolve, run, sheet)

    def remark(self, remarks: list[str]) -> None:
        for remark in remarks:
            log(f"observation: {self.stated.worded(remark)}")

    def _run(self, run: int | str) -> tuple[str, np.ndarray]:
        if not self.stored.present[place := self.ensemble.index(run)]:
            raise InputError(f"run {run} lacks this quantity. Choose another observation.run.")
        return self.ensemble.ids[place], self.stored.read([place])[0]

    def _placed(self) -> Observation:
        from hpc_scdc.quantities.map.placing import Destination, place_observation

        settings, stored, quantity = self.stated.observation, self.stored, self.stored.quantity
        assert isinstance(settings, ObservationSettings) and isinstance(quantity, Map)
        if settings.file is None:
            run, values = self._run(str(settings.run))
            return Observation(values, run=run)
        path = self.study.resolve(settings.file)
        if path.resolve() == self.file.resolve():
            raise InputError(f"{path} is where this calibration writes. Copy it elsewhere, and name the copy.")

        def typical() -> np.ndarray:
            runs = np.flatnonzero(stored.present)
            some = runs[np.unique(np.linspace(0, len(runs) - 1, _TYPICAL_RUNS).astype(int))]
            return np.asarray(sum(np.nan_to_num(stored.read([run])[0]) for run in some)) / some.size

        variable = self.stated.settings.variable or quantity.name
        target = Destination(quantity.grid, variable, quantity.units, stored.notes, typical, quantity.signed)
        observation, remarks = place_observation(path, settings, target, self.study.resolve)
        self.remark(remarks)
        return observation
