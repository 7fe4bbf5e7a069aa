"""What is observed of a derived quantity: region by region, and without what its source's observation says already."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.opening import is_table
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series.observed import ROUNDED_YEAR
from hpc_scdc.io.series.records import Readings
from hpc_scdc.io.series.regional import RegionalTable
from hpc_scdc.io.units import conversion_factor
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.derived.operations import FRESH_WATER_DENSITY, OCEAN_AREA
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import observed_readings
from hpc_scdc.study import Study
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.deriving import lineage

NEARLY_ALL = 0.9
"""Of a total's cells. The rest of it is then smaller than the usual error of such a total."""


@dataclass(frozen=True, eq=False)
class Seen:
    """Where and when a quantity is observed."""

    name: str
    cells: np.ndarray
    """(y, x), true or false."""
    span: tuple[float, float] = (-np.inf, np.inf)

    @classmethod
    def of_map(cls, quantity: Map, observation: Observation | TimedObservation) -> "Seen":
        if isinstance(observation, Observation):
            return cls(quantity.name, np.isfinite(observation.values))
        return cls(quantity.name, observation.seen(quantity.grid), (observation.times.min(), observation.times.max()))

    @classmethod
    def of_series(cls, derivation: Derivation, name: str, readings: Readings) -> list["Seen"]:
        """None for a function, whose cells are not known."""
        if name not in derivation.cells or derivation.quantities[name].time is None or not readings.values.size:
            return []
        return [cls(name, derivation.cells[name] > 0, (readings.places[0], readings.places[-1]))]

    def holds(self, times: np.ndarray) -> np.ndarray:
        return (times >= self.span[0] - ROUNDED_YEAR) & (times <= self.span[1] + ROUNDED_YEAR)


def observed_sources(study: Study, stated: Stated) -> list[Stated]:
    """Those of the quantities that it is computed from whose observations could repeat its own."""
    if not isinstance(stated.settings, DerivedQuantity) or stated.settings.independent or not stated.observation:
        return []
    observed = {each.name for each in study.observed}
    return [each for each in lineage(study, stated)[:-1] if each.name in observed]


def cells_in_use(quantity: Map, runs: np.ndarray) -> np.ndarray:
    """(y, x): where any of some `runs` is known and has ice. The open sea need not be observed for a total to be."""
    used = np.isfinite(runs) & ((runs != 0) | (not quantity.has_zeros))
    return np.asarray(used.reshape(-1, *quantity.grid.shape).any(axis=0))


@dataclass(frozen=True, eq=False)
class DerivedReadings:
    """Of all the regions of one entry of the study."""

    study: Study
    stated: Stated
    derivation: Derivation
    source: Map
    seen: Callable[[], Sequence[Seen]]
    """Of the `observed_sources`."""
    in_use: Callable[[], np.ndarray]
    """The source's `cells_in_use`."""

    def readings(self, name: str, run: np.ndarray | None) -> Readings:
        """None may be left, and then the remarks say why. `run` holds the values of the run that stands in."""
        if (found := self._as_given(name, run)) is None:
            lacking = f"the file has no value for the region {self.derivation.regions[name]}, which is only forecast"
            return Readings(np.empty(0), np.empty(0), None, [lacking])
        for seen in self._covering(name):
            found = self._without(found, name, seen)
        return found

    def repeated(self, name: str) -> str:
        """Why the observation of a map or a scalar is left out, if it is."""
        return next((self._twice(name, each, "") for each in self._covering(name) if self._spans(each)), "")

    def _as_given(self, name: str, run: np.ndarray | None) -> Readings | None:
        settings, quantity, regions = self.stated.observation, self.derivation.quantities[name], self.derivation.regions
        assert isinstance(settings, SeriesObservation | ScalarObservation) and isinstance(quantity, Series)
        if isinstance(settings, ScalarObservation) and run is None and len(regions) > 1:
            raise InputError(
                f"one number cannot be the observation of {len(regions)} regions. Give them in a table, with "
                "observation.file."
            )
        if isinstance(settings, SeriesObservation) and run is None:
            self._refuse_open_sign(quantity, settings)
            if settings.cumulative and quantity.time is None:
                raise InputError("it has no times to count from. Remove observation.cumulative.")
            is_plain = len(regions) <= 1 and not is_table(self.study.resolve(str(settings.file)))
            if quantity.time is None or (regions and not is_plain):
                return self._regional[name]
        return observed_readings(quantity, settings, self.stated.key, self.study.resolve, run, self.study.runs.sheet)

    @cached_property
    def _regional(self) -> dict[str, Readings | None]:
        settings, study, own = self.stated.observation, self.study, self.derivation
        assert isinstance(settings, SeriesObservation)
        path, errors = (
            study.resolve(str(settings.file)),
            study.resolve(settings.error_file) if settings.error_file else None,
        )
        table, found = RegionalTable.read(path, settings, self.stated.key, errors, study.runs.sheet), {}
        named = {name: own.regions.get(name, self.stated.key) for name in own.quantities}
        labels = {name: [str(label), str(own.numbers.get(name, label))] for name, label in named.items()}
        others = table.unmatched([label for each in labels.values() for label in each])
        alone = list(own.regions.values()) in ([], [1])  # A plain mask has no name that a table could know.
        for name, quantity in own.quantities.items():
            readings = table.readings(labels[name], quantity.units, quantity.time, alone)
            found[name] = readings and replace(readings, remarks=[*readings.remarks, *others])
        if not own.regions and not any(found.values()):
            raise InputError(f"{path} has no value of it. Check observation.variable.")
        if not any(found.values()):
            raise InputError(
                f"{path} has a value for none of the regions, {listing(list(map(str, own.regions.values())))}. Give "
                "each a column of that name, or add a column `region` that names them; its columns are "
                f"{table.columns.listed(range(len(table.columns.titles)))}."
            )
        return found

    def _refuse_open_sign(self, quantity: Series, settings: SeriesObservation) -> None:
        """Files hold the rise of the sea, which has the same units as the ice's sea-level equivalent."""
        if settings.factor is None and any(
            getattr(each.settings, "operation", "") == "sea_level" for each in lineage(self.study, self.stated)
        ):
            metre = conversion_factor("m", quantity.units) or conversion_factor("m/year", quantity.units) or 1.0
            raise InputError(
                "the sea-level equivalent of the ice falls as the sea rises, and the file could hold either. Set "
                f"observation.factor: to {-metre / 1000:.6g} for the sea's rise in mm, to {metre:.6g} for the ice's "
                f"equivalent in m, or to {metre * 1e12 / FRESH_WATER_DENSITY / OCEAN_AREA:.6g} for its mass in Gt."
            )

    def _covering(self, name: str) -> list[Seen]:
        if not (seen := self.seen()):
            return []
        weights = self.derivation.cells.get(name, 1.0) * self.in_use()
        return [each for each in seen if weights[each.cells].sum() >= NEARLY_ALL * weights.sum() > 0]

    def _spans(self, seen: Seen) -> bool:
        """Whether it is observed over all the time that a map or a scalar is computed from."""
        period = self.derivation.period or (() if self.source.time is None else self.source.time[[0, -1]])
        return bool(seen.holds(np.array(period)).all())

    def _without(self, readings: Readings, name: str, seen: Seen) -> Readings:
        times, which = readings.places, ""
        if self.derivation.quantities[name].time is None:
            kept = np.full(len(times), not self._spans(seen))
        else:
            kept = ~seen.holds(times)
            if getattr(self.stated.observation, "cumulative", False) and not kept.all():
                # The step from before that time to after it would count its change again.
                kept = max(kept & (times > seen.span[1]), kept & (times < seen.span[0]), key=np.sum)
                kept &= kept.sum() > 1
            if kept.any() and not kept.all():
                first, last = times[~kept][[0, -1]]
                which = f" at {first:g}" if first == last else f" from {first:g} to {last:g}"
        if kept.all():
            return readings
        sd, remarks = (
            None if readings.sd is None else readings.sd[kept],
            [*readings.remarks, self._twice(name, seen, which)],
        )
        return replace(readings, places=times[kept], values=readings.values[kept], sd=sd, remarks=remarks)

    def _twice(self, name: str, seen: Seen, which: str) -> str:
        return (
            f"the observation of {name}{which} is left out, as that of {seen.name} covers it and would count twice. If "
            f"they are of different instruments, set quantities.{self.stated.key}.independent = true"
        )
