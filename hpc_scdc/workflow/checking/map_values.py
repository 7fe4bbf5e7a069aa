"""The check of any map's values, stored or derived: some of its runs, and its observation on their grid."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hpc_scdc.ensemble.steps import interpolated, positions
from hpc_scdc.quantities.map.agreement import overlap_remarks
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.observing import observed_map
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.report.sketch import Maps
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ObservationSettings
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.findings import among_runs, amount, model_error, show


@dataclass
class MapValues:
    study: Study
    stated: Stated
    quantity: Map
    variable: str
    """Its name in an observed file, unless the study gives another."""
    notes: dict[str, Any]
    runs: np.ndarray
    """(run, ...) of those that were read."""
    read_run: Callable[[str], np.ndarray]
    observation: Observation | TimedObservation | None = None

    @cached_property
    def mean(self) -> np.ndarray:
        """Over the runs; NaN where none is known."""
        count = np.isfinite(self.runs).sum(axis=0)
        return np.where(count, np.nansum(self.runs, axis=0, dtype=float) / np.maximum(count, 1), np.nan)

    def summary(self, values: np.ndarray) -> str:
        if (unknown := np.isnan(values)).all():
            return "all cells are unknown"
        if self.quantity.signed:
            known = values[~unknown]
            spread = f"go from {known.min():.5g} to {known.max():.5g}, with median {np.median(known):.5g}"
            return f"{unknown.mean():.0%} of the cells are unknown; the rest {spread}"
        shares = f"{(values == 0).mean():.0%} of the cells are zero and {unknown.mean():.0%} unknown"
        ice = values[values > 0]
        return (
            f"{shares}; the rest have median {np.median(ice):.5g} and maximum {ice.max():.6g}" if ice.size else shares
        )

    def show_observation(self) -> None:
        study, settings = self.study, self.stated.observation
        assert isinstance(settings, ObservationSettings)
        found, remarks = observed_map(
            self.quantity,
            settings,
            self.variable,
            self.notes,
            lambda: self.mean,
            lambda run: (run, self.read_run(run)),
            study.resolve,
        )
        self.observation = found
        time, observed = self._fullest
        when, runs = ("" if time is None else f"at {time:g}: "), np.stack([self._at(each, time) for each in self.runs])
        source = str(study.resolve(settings.file)) if settings.file else f"run {settings.run}, kept out of training"
        times = [found.in_words()] if isinstance(found, TimedObservation) else []
        show("Observation", [source, *times, when + self.summary(observed), *remarks], self.stated)
        if settings.file is not None:
            show("Overlap", overlap_remarks(observed, runs, self._is_sparse))
        if study.quantities:
            show("Error", [self._error(settings), model_error(study, self.stated, self.quantity.units)], self.stated)
            show("Among runs", self._among_runs(observed, runs, when))

    def picture(self) -> Maps:
        """A map in time is shown where most is observed, or else at its two ends."""
        quantity, mean = self.quantity, f"mean of {len(self.runs)} runs"
        if self.observation is not None:
            time, observed = self._fullest
            when = "" if time is None else f" at {time:g}"
            maps = {f"observation{when}": observed, f"{mean}{when}": self._at(self.mean, time)}
        elif quantity.time is None:
            maps = {mean: self.mean}
        else:
            maps = {f"{mean} at {quantity.time[end]:g}": self.mean[end] for end in (0, -1)}
        scale = quantity.transform == "log1p", quantity.signed, self._is_sparse, quantity.log_unit
        return Maps(quantity.name, quantity.units, quantity.grid, maps, *scale)

    @cached_property
    def _fullest(self) -> tuple[float | None, np.ndarray]:
        """The observed map (y, x); in time, the last of those with the most cells, and its year."""
        if not isinstance(self.observation, TimedObservation):
            assert self.observation is not None
            return None, self.observation.values
        times, maps, counts = self.observation.as_maps(self.quantity)
        step = len(times) - 1 - int((counts > 0).sum(axis=(1, 2))[::-1].argmax())
        return float(times[step]), maps[step]

    @property
    def _is_sparse(self) -> bool:
        found = self.observation
        return found.scattered if isinstance(found, TimedObservation) else bool(found and found.points is not None)

    def _at(self, values: np.ndarray, time: float | None) -> np.ndarray:
        if time is None or self.quantity.time is None:
            return values
        return interpolated(values.__getitem__, positions(self.quantity.time, np.array([time]))[0])

    def _error(self, settings: ObservationSettings) -> str:
        units, (sd, share), found = self.quantity.units, settings.sd_and_share, self.observation
        assert found is not None
        errors = found.sd if isinstance(found, TimedObservation) else found.error_map
        if errors is not None:
            typical = np.median(errors[np.isfinite(found.values)])
            return f"sd from '{settings.error_variable}', with median {amount(float(typical), units)}"
        return f"sd {100 * share:g}% of the value" if share else f"sd {amount(sd, units)}"

    def _among_runs(self, observed: np.ndarray, fields: np.ndarray, when: str) -> list[str]:
        if not (shared := np.isfinite(observed) & np.isfinite(fields).all(axis=0)).any():
            return ["Caution: none of the observed cells is known in all of these runs."]
        mean, runs = float(observed[shared].mean(dtype=float)), fields[:, shared].mean(axis=1, dtype=float)
        place, *caution = among_runs(mean, mean, runs, self.quantity.units)
        return [f"{when}its mean over {shared.sum():,} cells is {amount(mean, self.quantity.units)}: {place}", *caution]
