"""The study's observations beside the ensemble: maps on their grids, in files, and series and numbers as read."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import id_key
from hpc_scdc.io.series.records import Readings
from hpc_scdc.progress import log
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation, read_observation, write_observation
from hpc_scdc.quantities.map.timed import TimedObservation, read_timed, write_timed
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.observation import ERROR_KEYS, ObservationSettings, ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import Stated, TabledQuantity
from hpc_scdc.workflow.derived_readings import DerivedReadings, Seen, cells_in_use, observed_sources
from hpc_scdc.workflow.deriving import DerivedStored, derived_runs, lineage, own_inputs

_TYPICAL_RUNS = 16  # Enough to tell a mirrored map.


def own_file(study: Study, stated: Stated, stem: str) -> str:
    """A map's file of some kind: the first map's has the plain name."""
    first = next(each for each in study.stated_quantities if not each.is_lesser)
    return f"{stem}.nc" if stated.name == first.name else f"{stem}_{stated.name}.nc"


def map_files(study: Study, stem: str) -> list[str]:
    """Those of the stored maps, but for a fidelity's lesser levels."""
    maps = [each for each in study.stated_quantities if each.settings.kind == "map" and not each.is_lesser]
    return [own_file(study, each, stem) for each in maps]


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
    without = {"file", "under", *ERROR_KEYS}
    if not isinstance(settings, ObservationSettings):
        keys = settings.model_dump(mode="json", exclude=without, exclude_defaults=True)
    elif settings.file is not None:
        keys = settings.as_json(without)
    elif files_only:
        return None
    else:
        chosen = {"times", "time", "time_index", "period"} if stated.in_time else {"times"}
        keys = {"run": id_key(settings.run)} | settings.model_dump(mode="json", include=chosen, exclude_none=True)
    if stated.setting and not study.quantities:  # Otherwise the quantity's name holds it.
        keys["under"] = dict(stated.setting)
    if getattr(stated.settings, "independent", False):
        keys["independent"] = True
    if file := getattr(settings, "file", None):
        with stated.named():
            keys |= {"file": content_digest(study.resolve(file)), "error_map": settings.error_variable}
            if error_file := keys.get("error_file"):
                keys["error_file"] = content_digest(study.resolve(error_file))
    return keys


def ensure_observations(study: Study, files_only: bool = False) -> None:
    """Write the maps' files that are absent or out of date, and tell what is wrong with any observation."""
    ensemble, said = Ensemble.open(study.ensemble_store), set[str]()
    paired(study, ensemble, study.derived_quantities)  # An operator that fails is told before any training.
    for each in paired(study, ensemble, study.observed):
        if isinstance(each.stored.quantity, Map):
            if not files_only or getattr(each.stated.observation, "file", None):
                each.ensure_map()
            remarks = [each.repeated] if each.repeated else []
        else:
            remarks = each.readings().remarks
        # The regions of one table share most of their remarks.
        each.remark([remark for remark in remarks if each.stated.worded(remark) not in said])
        said.update(map(each.stated.worded, remarks))


def observed_quantities(study: Study, ensemble: Ensemble) -> list["StudyQuantity"]:
    """Those of the calibration, without the regions that a table lacks and what would count twice."""
    return [each for each in paired(study, ensemble, study.observed) if each.is_observed]


def paired(study: Study, ensemble: Ensemble, wanted: list[Stated]) -> list["StudyQuantity"]:
    """One for each stored or derived quantity, and for each region of a derived one.

    The store keeps the study's order, and a shorthand map may have got its name from its files.
    """
    stored = {each.name: own for each, own in zip(study.stated_quantities, ensemble.arrays.values(), strict=True)}
    found = []
    for each in wanted:
        if each.name in stored:
            found.append(StudyQuantity(study, ensemble, each, stored[each.name]))
        else:
            found += _derived(study, ensemble, each, stored[lineage(study, each)[0].name])
    return found


def _derived(study: Study, ensemble: Ensemble, stated: Stated, source: Stored) -> list["StudyQuantity"]:
    runs, whole = derived_runs(study, ensemble, stated, source), source.quantity
    assert isinstance(whole, Map)

    def seen() -> list[Seen]:
        return [own for each in paired(study, ensemble, observed_sources(study, stated)) for own in each.seen()]

    def in_use() -> np.ndarray:
        return np.any([cells_in_use(whole, source.read([run])) for run in _typical_runs(source)], axis=0)

    readings = DerivedReadings(study, stated, runs.derivation, whole, cache(seen), cache(in_use))
    quantities = runs.derivation.quantities.values()
    return [StudyQuantity(study, ensemble, stated, DerivedStored(runs, each), readings) for each in quantities]


def _typical_runs(stored: Stored | DerivedStored) -> np.ndarray:
    runs = np.flatnonzero(stored.present)
    return runs[np.unique(np.linspace(0, len(runs) - 1, _TYPICAL_RUNS).astype(int))]


@dataclass(frozen=True)
class StudyQuantity:
    """One quantity, as the study states it and as the ensemble holds it. Regions share their entry's `stated`."""

    study: Study
    ensemble: Ensemble
    stated: Stated
    stored: Stored | DerivedStored
    _derived: DerivedReadings | None = None

    @property
    def name(self) -> str:
        return self.stored.quantity.name

    @property
    def derivation(self) -> Derivation | None:
        """The same object for all regions of an entry."""
        return self._derived.derivation if self._derived else None

    @property
    def region(self) -> str | int | None:
        return self.derivation.regions.get(self.name) if self.derivation else None

    @property
    def file(self) -> Path:
        return self.study.calibration_folder / own_file(self.study, self.stated, "observation")

    @property
    def repeated(self) -> str:
        """Why the observation of a derived map is left out, if it is."""
        return self._derived.repeated(self.name) if self._derived else ""

    @property
    def is_observed(self) -> bool:
        if not (self.stated.observation and self._derived):
            return self.stated.observation is not None
        return not self.repeated if isinstance(self.stored.quantity, Map) else bool(self.readings().values.size)

    def ensure_map(self) -> None:
        self._in_file()

    def timed(self) -> TimedObservation:
        """The observation of a map in time."""
        found = self._map_observation()
        assert isinstance(found, TimedObservation)
        return found

    def seen(self) -> list[Seen]:
        if isinstance(quantity := self.stored.quantity, Map):
            return [Seen.of_map(quantity, self._map_observation())] * self.is_observed
        return Seen.of_series(self.derivation, self.name, self.readings()) if self.derivation else []

    def series(self) -> Series:
        """With the study's transform, bounds and thresholds, which every run must suit."""
        settings, stored = self.stated.settings, self.stored
        assert isinstance(settings, TabledQuantity | DerivedQuantity) and isinstance(stored.quantity, Series)
        quantity = stored.quantity.as_stated(settings)
        if settings.emulator_keys():
            runs = np.flatnonzero(stored.present)
            for run, values in zip(runs, stored.read(runs), strict=True):
                if fault := quantity.fault(np.asarray(values)):
                    raise InputError(f"{self.name}: run {self.ensemble.ids[run]} has {fault}")
        return quantity

    def readings(self) -> Readings:
        """Those that count. A derived quantity may have none left."""
        settings, quantity = self.stated.observation, self.stored.quantity
        assert isinstance(settings, SeriesObservation | ScalarObservation) and isinstance(quantity, Series)
        if self._derived:
            self._derived.seen()  # What is wrong with the source's observation is told under its own name.
        with self.stated.named():
            run = None if settings.run is None else self._run(settings.run)[1]
            if self._derived:
                return self._derived.readings(self.name, run)
            variable, sheet = self.stated.settings.variable, self.study.runs.sheet
            return observed_readings(quantity, settings, variable, self.study.resolve, run, sheet)

    def remark(self, remarks: list[str]) -> None:
        for remark in remarks:
            log(f"observation: {self.stated.worded(remark)}")

    def _run(self, run: int | str) -> tuple[str, np.ndarray]:
        if not self.stored.present[place := self.ensemble.index(run)]:
            raise InputError(f"run {run} lacks this quantity. Choose another observation.run.")
        return self.ensemble.ids[place], self.stored.read([place])[0]

    def _map_observation(self) -> Observation | TimedObservation:
        """A run's needs no file, which `validate` does not write."""
        return self._in_file() if getattr(self.stated.observation, "file", None) else self._placed()

    def _in_file(self) -> Observation | TimedObservation:
        study, quantity = self.study, self.stored.quantity
        assert isinstance(quantity, Map)
        derived = [own_inputs(study, each) for each in lineage(study, self.stated)[1:]]
        inputs = fingerprint(
            [_inputs(study, self.stated), self.ensemble.digest, self.stored.notes.get("descending"), *derived]
        )
        with suppress(InputError):  # A file that cannot be read is quick to make again.
            if (kept := (read_observation if quantity.time is None else read_timed)(self.file)).inputs == inputs:
                return kept
        found = self._placed()
        if isinstance(found, TimedObservation):
            write_timed(self.file, replace(found, inputs=inputs), quantity)
            self.remark([f"{found.in_words()}; wrote {self.file}"])
        else:
            write_observation(self.file, replace(found, inputs=inputs), quantity)
            self.remark([f"{np.isnan(found.values).mean():.0%} of the cells are unknown; wrote {self.file}"])
        return found

    def _placed(self) -> Observation | TimedObservation:
        from hpc_scdc.quantities.map.observing import observed_map

        settings, stored, quantity = self.stated.observation, self.stored, self.stored.quantity
        assert isinstance(settings, ObservationSettings) and isinstance(quantity, Map)

        def typical() -> np.ndarray:
            some = _typical_runs(stored)
            return np.asarray(sum(np.nan_to_num(stored.read([run])[0]) for run in some)) / some.size

        with self.stated.named():
            if settings.file and (path := self.study.resolve(settings.file)).resolve() == self.file.resolve():
                raise InputError(f"{path} is where this calibration writes. Copy it elsewhere, and name the copy.")
            variable = self.stated.settings.variable or (self.stated.key if self.stated.setting else quantity.name)
            found, remarks = observed_map(
                quantity, settings, variable, stored.notes, typical, self._run, self.study.resolve
            )
        self.remark(remarks)
        return found
