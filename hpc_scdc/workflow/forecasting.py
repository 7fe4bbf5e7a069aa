"""Which maps are forecast in a stream of draws, and how each gets from the simulator to reality."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from hpc_scdc.arrays import in_pieces
from hpc_scdc.emulators.history import HistoryEmulator
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.forecast.maps import MapForecast, ToReality
from hpc_scdc.forecast.reality import Reality
from hpc_scdc.inference.calibration import Calibration
from hpc_scdc.observations.conditioning import ObservedHistory, ObservedMap, UnobservedMap
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.modes import Modes
from hpc_scdc.progress import log
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import JointSource, Values
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.workers import DRAWS_AT_ONCE, at_once

_RUNS = 128  # They give the runs' mean to a tenth of their sd.


def map_forecasts(
    found: Calibration,
    maps: Mapping[str, Map],
    source: JointSource,
    derivations: Sequence[Derivation],
    modes: Mapping[str, Modes],
    thinnings: Mapping[str, Thinning],
) -> Iterator[tuple[MapForecast, ToReality]]:
    """Called on every rank. For each of the `maps` that is in time or derived from, with its scenarios together.

    They and their `source` are on the whole grid.
    """
    problem, groups = found.problem, dict[str, dict[str, Map]]()
    for name, quantity in maps.items():
        if quantity.time is not None or any(each.source == name for each in derivations):
            groups.setdefault(problem.member(name).name, {})[name] = quantity
    for number, group in enumerate(groups.values()):
        own, rng = source.only(group), generator(problem.seed, Purpose.PREDICTION, 7, number)
        derived = [each for each in derivations if each.source in group]
        departures = _Departures(own, group, problem.spread_runs.theta)
        reality: ToReality = UnobservedMap(next(iter(group.values())), departures, found.relative_sizes)
        for name, quantity in group.items():
            if name in modes:
                models = {each: _model(found, each) for each in modes[name].observations}
                parts = own.parts if isinstance(own, JointEmulator) else {}
                rules = {n: each.without_regrowth for n, each in parts.items() if isinstance(each, HistoryEmulator)}
                history = ObservedHistory(modes[name], models, departures, {}, rules)
                log(f"calibrate: learning what the observations of {name} tell of its errors")
                with found.similarity.stopwatch.timing("forecasting"):
                    gains = found.world.once(lambda: history.fitted_gains(own, found.points, rng))  # noqa: B023
                reality = replace(history, gains=gains)
            elif name in found.observed:
                given = _model(found, name), found.observed[name], Reality.of(found, [name]).departures[name]
                reality = ObservedMap(quantity, *given, thinnings.get(name, Thinning(quantity.shape)))
        yield MapForecast(group, own, derived, problem.seed), reality


def _model(found: Calibration, name: str) -> MapObservationModel:
    model = found.seen(name)[0]
    assert isinstance(model, MapObservationModel)
    return model


@dataclass(frozen=True)
class _Departures:
    """Emulated anew for each draw, since a few dozen histories might not fit in memory."""

    source: JointSource
    maps: Mapping[str, Map]
    design: np.ndarray

    def __call__(self, count: int, rng: np.random.Generator) -> Values:
        values = self._working(rng.choice(self._ordered, count), rng)
        return {name: each.sub_(self._mean[name]).nan_to_num_() for name, each in values.items()}

    @cached_property
    def _ordered(self) -> np.ndarray:
        return self.design[np.lexsort(self.design.T)]

    @cached_property
    def _mean(self) -> Values:
        rng, totals = generator(0, Purpose.REFERENCE), dict.fromkeys(self.maps, torch.zeros(()))
        theta, size = (
            rng.permutation(self._ordered)[:_RUNS],
            at_once(DRAWS_AT_ONCE, next(iter(self.maps.values())).shape),
        )
        for rows in in_pieces(theta, size):
            totals = {name: totals[name] + each.nansum(dim=0) for name, each in self._working(rows, rng).items()}
        return {name: each / len(theta) for name, each in totals.items()}

    def _working(self, theta: np.ndarray, rng: np.random.Generator) -> Values:
        return {name: self.maps[name].working(each.cpu()) for name, each in self.source.predict(theta, rng).items()}
