"""The discrepancy of a map in time, at all times, from those of its observed level and trend.

    delta(s, t) = level(s) + a u(s) (d(s, t) - d(s, t0)) + b integral from t0 to t of v(s, t') dt'

t0 is the middle of the observations. The last two terms are those of the trend's discrepancy, or the level's a and u
if only one time is observed. The relative term grows as the runs' departures d do. In the fixed one, v is a rate that
forgets itself over the length of the observed period (an Ornstein-Uhlenbeck process), so an error in the trend goes on
for a while, and then spreads like a random walk.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.observations.modes import Modes

_DRIFTS = 6  # Independent shapes in time. They hold nearly all of the integral's variance.


@dataclass(frozen=True)
class HistoryDiscrepancy:
    modes: Modes
    level: Discrepancy | None
    trend: Discrepancy | None

    @property
    def is_zero(self) -> bool:
        return all(each is None or each.is_zero for each in (self.level, self.trend))

    def draw(self, departures: list[Tensor], rng: torch.Generator) -> list[Tensor]:
        """delta (row, time, y, x) on the working scale, for each scenario's `departures` of that shape."""
        count, time = len(departures[0]), self.modes.history.time
        assert time is not None
        shared = self._field(self.level, count, rng)[:, None]
        if fixed := self._term(self.trend, 1):
            drifts = self._field(fixed, count * self._drifts.shape[1], rng).unflatten(0, (count, -1))
            shared = shared + torch.einsum("tj,rjyx->rtyx", self._drifts, drifts)
        changing = self.trend if len(self.modes.observations) > 1 else self.level
        share = self._field(self._term(changing, 0), count, rng)[:, None]
        place = float(np.interp(self.modes.centre, time, np.arange(len(time))))
        steps = int(place), min(int(place) + 1, len(time) - 1)
        return [
            (each - each[:, steps[0]].lerp(each[:, steps[1]], place % 1)[:, None]).mul_(share).add_(shared)
            for each in departures
        ]

    def _field(self, discrepancy: Discrepancy | None, count: int, rng: torch.Generator) -> Tensor:
        """(row, y, x) on the whole grid."""
        thinning = self.modes.thinning
        fields = torch.zeros(count, *thinning.thinned_shape)
        fields = discrepancy.added_to(fields, rng) if discrepancy else fields
        return fields.flatten(1)[:, thinning.owners].unflatten(1, thinning.shape)

    @staticmethod
    def _term(discrepancy: Discrepancy | None, term: int) -> Discrepancy | None:
        """a u for term 0, or the fixed term."""
        if discrepancy is None:
            return None
        variances = discrepancy.variances * (np.arange(2) == term)[:, None]
        return replace(discrepancy, variances=variances, departures=np.ones_like(discrepancy.departures[:1]))

    @cached_property
    def _drifts(self) -> Tensor:
        """(time, shape), whose product with itself is the covariance of the integral, in units of a trend."""
        assert self.modes.history.time is not None
        period = 12**0.5  # Of evenly spread readings, in their standard deviations.
        times = (self.modes.history.time - self.modes.centre) / self.modes.spread

        def variance(lags: np.ndarray) -> np.ndarray:
            return 2 * period**2 * (np.abs(lags) / period + np.expm1(-np.abs(lags) / period))

        own = variance(times)
        sd = np.sqrt(own + 1e-12)
        sizes, shapes = np.linalg.eigh((own + own[:, None] - variance(times - times[:, None])) / 2 / np.outer(sd, sd))
        return torch.from_numpy(sd[:, None] * shapes * np.sqrt(sizes.clip(min=0)))[:, -_DRIFTS:].float()
