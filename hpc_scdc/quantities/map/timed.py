"""The observation of a map in time, as flat readings, and its file."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.series.observed import ROUNDED_YEAR
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.formats import check_stamp, write_netcdf
from hpc_scdc.study.observation import ObservationSettings

# No quantity can have these names.
_ERROR, _POINTS = "error", "_points"
_OF_POINTS = {"_time": "year", "_row": "row, from 0", "_column": "column, from 0", "_value": "value", "_error": "sd"}


@dataclass(frozen=True, eq=False)
class TimedObservation:
    """All is finite, and in the runs' units."""

    times: np.ndarray
    """(reading,) in years, within the runs' times."""
    places: np.ndarray
    """(reading, 2): row and column on the model grid, between its outermost centres. Whole unless `scattered`."""
    values: np.ndarray
    sd: np.ndarray | None = None
    """(reading,), if the file gives the errors."""
    scattered: bool = False
    """Whether they are points, and not the cells of maps."""
    run: str | None = None
    """The id of the run that stands in for an observation."""
    inputs: str = ""
    """A fingerprint of what it was made from."""

    @classmethod
    def of_maps(cls, quantity: Map, times: np.ndarray, maps: np.ndarray, sd: np.ndarray | None = None) -> Self:
        """From `maps` (time, y, x) on the model grid, NaN where unknown. `sd` broadcasts to them."""
        times = among_runs(np.asarray(times, float), quantity)
        if maps.shape != (len(times), *quantity.grid.shape):
            raise InputError(
                f"the observed maps have the shape {maps.shape}, and not {(len(times), *quantity.grid.shape)}. Give "
                "one on the runs' grid for each observed time."
            )
        return cls._flat(times, maps, sd)

    @classmethod
    def _flat(cls, times: np.ndarray, maps: np.ndarray, sd: np.ndarray | None) -> Self:
        steps, *cell = known = np.nonzero(np.isfinite(maps))
        if not steps.size:
            raise InputError("the observation is unknown in every cell, at every time. Check observation.variable.")
        errors = None if sd is None else np.broadcast_to(sd, maps.shape)[known].astype(np.float32)
        return cls(times[steps], np.column_stack(cell).astype(float), maps[known].astype(np.float32), errors)

    @classmethod
    def of_history(cls, quantity: Map, history: np.ndarray, settings: ObservationSettings) -> Self:
        """From a run's (time, y, x): at the observation's `times`, or else at all steps within its `period`."""
        assert quantity.time is not None
        if settings.time_index is not None or isinstance(settings.time, str):
            raise InputError("a run's times are chosen in years. Set observation.times or observation.period.")
        stated = settings.times or ([] if settings.time is None else [settings.time])
        times = np.unique(stated) if stated else quantity.time
        times = among_runs(times[in_period(times, settings.period)], quantity)
        places = np.interp(times, quantity.time, np.arange(len(quantity.time)))
        before, after = history[np.floor(places).astype(int)], history[np.ceil(places).astype(int)]
        return cls.of_maps(quantity, times, before + (places % 1)[:, None, None] * (after - before))

    def as_maps(self, quantity: Map) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Times, and the means and counts (time, y, x) of the readings. Points go to the runs' nearest step."""
        times, cells = self._cells(quantity)
        shape = (len(times), *quantity.grid.shape)
        counts = np.bincount(cells, minlength=int(np.prod(shape)))
        with np.errstate(invalid="ignore"):
            means = np.bincount(cells, self.values, counts.size) / counts
        return times, means.astype(np.float32).reshape(shape), counts.astype(np.float32).reshape(shape)

    def seen(self, grid: Grid) -> np.ndarray:
        """(y, x): the cells that have a reading at any time."""
        seen = np.zeros(grid.shape, bool)
        seen[tuple(np.rint(self.places).astype(int).T)] = True
        return seen

    def in_words(self) -> str:
        times = np.unique(self.times)
        when = f"{times[0]:g}" if times.size == 1 else f"{times.size:,} times from {times[0]:g} to {times[-1]:g}"
        return f"{len(self.values):,} {'points' if self.scattered else 'cells'} are observed, at {when}"

    def _cells(self, quantity: Map) -> tuple[np.ndarray, np.ndarray]:
        """The times of `as_maps`, and each reading's flat place in them."""
        times, steps = self.times, quantity.time
        if self.scattered:
            assert steps is not None
            times = steps[np.rint(np.interp(times, steps, np.arange(len(steps)))).astype(int)]
        times, step = np.unique(times, return_inverse=True)
        index = (step, *np.rint(self.places).astype(int).T)
        return times, np.ravel_multi_index(index, (len(times), *quantity.grid.shape))


def in_period(times: np.ndarray, period: tuple[float, float] | None) -> np.ndarray:
    """(time,): which count."""
    first, last = period or (-np.inf, np.inf)
    if not (kept := (times >= first - 1e-6) & (times <= last + 1e-6)).any():
        raise InputError(
            f"observation.period, {first:g} to {last:g}, holds none of its times, {times.min():g} to "
            f"{times.max():g}. Change it."
        )
    return kept


def among_runs(times: np.ndarray, quantity: Map) -> np.ndarray:
    """The observed `times`, of which those that rounding puts beyond the runs' are moved to their ends."""
    assert quantity.time is not None
    first, last = quantity.time[[0, -1]]
    if (outside := ~((times >= first - ROUNDED_YEAR) & (times <= last + ROUNDED_YEAR))).any():
        mend = (
            "Give both in years from the same origin; observation.period chooses among the observed ones."
            if outside.all()
            else f"Set observation.period = [{first:.8g}, {last:.8g}] to leave the others out."
        )
        raise InputError(
            f"it is observed from {times.min():.8g} to {times.max():.8g}, but the runs go from {first:.8g} to "
            f"{last:.8g}. {mend}"
        )
    return np.asarray(times.clip(first, last))


def write_timed(path: Path, observation: TimedObservation, quantity: Map) -> None:
    """Maps are stored as they are. Points are stored one by one, and as their cells' means for the report."""
    times, means, counts = observation.as_maps(quantity)
    variables: dict[str, Any] = {quantity.name: ((), means, None, "")}
    if observation.scattered:
        variables[_POINTS] = ((), counts, "1", "points in the cell, nearest to this time")
    elif observation.sd is not None:
        errors = np.full(means.shape, np.nan, np.float32)
        errors.flat[observation._cells(quantity)[1]] = observation.sd
        variables[_ERROR] = ((), errors, None, "standard deviation of the observation's error")
    dataset = replace(quantity, time=times).dataset(variables)
    if observation.scattered:
        columns = (observation.times, *observation.places.T, observation.values, observation.sd)
        for (name, text), values in zip(_OF_POINTS.items(), columns, strict=True):
            if values is not None:
                dataset[name] = ("_point",), values, {"long_name": f"each point's {text}"}
    run = {} if observation.run is None else {"run": observation.run}
    dataset = dataset.assign_attrs(run, variable=quantity.name, inputs=observation.inputs)
    write_netcdf(path, "observation", dataset, plain=False)


def read_timed(path: Path) -> TimedObservation:
    """A file that `write_timed` made."""
    with open_container(path) as file, reading(path):
        check_stamp(path, "observation", file.attrs)
        maps, errors, steps, times, rows, columns, values, sd = (
            np.asarray(file.variables[name].read()) if name in file.variables else None
            for name in (file.attrs["variable"], _ERROR, "time", *_OF_POINTS)
        )
        if times is not None and rows is not None and columns is not None and values is not None:
            found = TimedObservation(times, np.column_stack([rows, columns]), values, sd, scattered=True)
        elif maps is not None and steps is not None:
            found = TimedObservation._flat(steps, maps, errors)
        else:
            raise InputError(f"{path} is damaged. Delete it and repeat the step that made it.")
        return replace(found, run=file.attrs.get("run"), inputs=file.attrs["inputs"])
