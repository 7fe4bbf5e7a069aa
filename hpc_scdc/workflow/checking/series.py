"""The check of a series or a scalar: all its runs, and its observation as the calibration will take it."""

from dataclasses import dataclass, field

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing
from hpc_scdc.io.series.records import Readings, RunValues
from hpc_scdc.observations.measured import measured
from hpc_scdc.observations.series import SeriesObservationModel
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.report.sketch import Curves
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import Stated, TabledQuantity
from hpc_scdc.study.section import listed_paths
from hpc_scdc.workflow.checking.findings import (
    Findings,
    among_runs,
    amount,
    join_lines,
    model_error,
    rows_in_words,
    show,
)
from hpc_scdc.workflow.costs.memory import Size


@dataclass
class SeriesCheck:
    study: Study
    stated: Stated
    runs: RunValues
    _ids: list[str] = field(default_factory=list)
    _compared: Curves | None = None

    def show_runs(self, design: Design) -> None:
        table = design.table
        runs, units = self.runs, f"units {self.runs.units or 'not stated'}"
        self._ids = [table.ids[row] for row in runs.rows]
        found = f"{len(runs.rows)} for {rows_in_words(design, self.stated)}"
        show(
            "Runs",
            [f"{found}, from {', '.join(listed_paths(self.stated.settings.files)) or 'that table'}", *runs.remarks],
            self.stated,
        )
        when = "" if runs.time is None else f" at {runs.time[-1]:g}"
        last = runs.values.reshape(len(runs.rows), -1)[:, -1]
        gave = {row: amount(value, runs.units) + when for row, value in zip(runs.rows.tolist(), last, strict=True)}
        show("Join", join_lines(design, gave))
        assert isinstance(self.stated.settings, TabledQuantity)
        if fault := Series(self.stated.name, runs.units).as_stated(self.stated.settings).fault(runs.values):
            raise InputError(f"a run has {fault}")
        if runs.time is None:
            lines = [f"{units}; {spread_lines(None, runs.values)[0]}"]
        else:
            show("Times", [f"{len(runs.time)} from {runs.time[0]:g} to {runs.time[-1]:g}, in years"])
            lines = [units, *spread_lines(runs.time, runs.values)]
        if not np.ptp(runs.values, axis=0).any():
            lines.append("Caution: it is the same in every run, so nothing can be learnt from it.")
        show("Values", lines)

    def show_observation(self) -> None:
        settings, units = self.stated.observation, self.runs.units
        assert isinstance(settings, SeriesObservation | ScalarObservation)
        quantity = Series(self.stated.name, units, self.runs.time)
        run = None if settings.run is None else self._run(str(settings.run))
        variable, sheet = self.stated.settings.variable, self.study.runs.sheet
        readings = observed_readings(quantity, settings, variable, self.study.resolve, run, sheet)
        found = compared(self.study, self.stated, quantity, self.runs.values, readings)
        self._compared = found.curves
        show("Observation", [*found.source, found.readings, *readings.remarks], self.stated)
        show("Error", [found.error, found.model_error], self.stated)
        show("Among runs", [found.place, *found.cautions])

    def findings(self) -> Findings:
        runs, picture = self.runs, self._compared
        if picture is None and runs.time is not None:
            picture = Curves(self.stated.name, runs.units, runs.time, runs.values)
        size = Size((runs.values[0].size,), len(runs.rows), self.stated in self.study.observed)
        return Findings(runs.rows.tolist(), size, picture)

    def _run(self, run_id: str) -> np.ndarray:
        keys = list(map(id_key, self._ids))
        if id_key(run_id) not in keys:
            raise InputError(
                f"{self.study.file}: observation.run = {run_id} is not among the runs that have this quantity. "
                f"Choose another: {listing(self._ids)}."
            )
        return np.asarray(self.runs.values[keys.index(id_key(run_id))])


@dataclass(frozen=True)
class Comparison:
    """Of an observation with the runs, in words."""

    source: list[str]
    readings: str
    error: str
    model_error: str
    place: str
    cautions: list[str]
    curves: Curves | None


def compared(study: Study, stated: Stated, quantity: Series, values: np.ndarray, readings: Readings) -> Comparison:
    """`values` (run, ...) are the runs'."""
    settings, units, curves = stated.observation, quantity.units, None
    assert isinstance(settings, SeriesObservation | ScalarObservation)
    model, observed = SeriesObservationModel.of(quantity, readings, settings, study.infers_error(stated))
    runs, times, last = measured(model, values), model.error.times, float(observed[-1])
    source = [] if settings.run is None else [f"run {settings.run}, kept out of training"]
    source += [str(study.resolve(file))] if (file := getattr(settings, "file", None)) else []
    error = f"sd {amount(model.error.sd[-1], units)}"
    place, *cautions = among_runs(last - model.half_width, last + model.half_width, runs[:, -1], units)
    if isinstance(settings, ScalarObservation) or quantity.time is None:
        described = " to ".join(amount(value, "") for value in readings.values) + f" {units}".rstrip()
    else:
        described = _described(settings, readings)
        error += f" at {times[-1]:g}; {_error_in_time(settings)}"
        change = "" if model.start is None else f"the change from {model.start:g} "
        place = f"{change}{'to' if change else 'at'} {times[-1]:g} is {amount(last, units)}: {place}"
        if cautions and not settings.cumulative:
            cautions.append("If it holds only changes, set observation.cumulative = true.")
        title = quantity.name if model.start is None else f"{quantity.name}, change since {model.start:g}"
        curves = Curves(title, units, times, runs, observed, model.error.sd)
    if settings.error is None and settings.sd_and_share[1]:
        error += "; it is the default share of the value, so state observation.error"
    own = model_error(study, stated, (settings.units if isinstance(settings, ScalarObservation) else None) or units)
    return Comparison(source, described, error, own, place, cautions, curves)


def _described(settings: SeriesObservation, readings: Readings) -> str:
    period = " in the period {:g} to {:g}".format(*settings.period) if settings.period else ""
    first, last = readings.places[[0, -1]]
    counted = f"cumulative: both sides count from {first:g}" if settings.cumulative else "compared as they are"
    return f"{len(readings.values)} readings{period}, from {first:g} to {last:g}; {counted}"


def spread_lines(time: np.ndarray | None, runs: np.ndarray) -> list[str]:
    """Of a scalar (run,), or of a series (run, time) at its two ends."""
    return [_spread(runs)] if time is None else [f"at {time[end]:g}: {_spread(runs[:, end])}" for end in (0, -1)]


def _spread(values: np.ndarray) -> str:
    low, median, high = (amount(each, "") for each in np.quantile(values, [0, 0.5, 1]))
    return f"{low} in every run" if low == high else f"{low} to {high}, with median {median}"


def _error_in_time(settings: SeriesObservation) -> str:
    related = f"correlated over {settings.correlation:g} years" if settings.correlation else "independent"
    return f"the steps' errors are {related}, and add up" if settings.cumulative else f"the errors are {related}"
