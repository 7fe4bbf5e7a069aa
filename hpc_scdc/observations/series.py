"""How a series or a scalar becomes an observation: at its own times, with its error, or as a range."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from scipy.stats import truncnorm
from torch import Tensor

from hpc_scdc.arrays import Arrays
from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Readings
from hpc_scdc.observations.discrepancy import of_series
from hpc_scdc.observations.discrepancy.kriging import krige
from hpc_scdc.observations.discrepancy.process import DEPARTURES, LADDER, Discrepancy
from hpc_scdc.observations.discrepancy.sizes import with_sizes
from hpc_scdc.observations.noise.series import Noise
from hpc_scdc.observations.novelty import novelty
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import UNBOUNDED, Series
from hpc_scdc.quantities.series.readings import unit_factor
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.study.observation import DEFAULT_SHARE, ScalarObservation, SeriesObservation
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import ALONE, Workers

_FEWEST_TIMES = 3  # Of a period that is checked against the other.


@dataclass(frozen=True)
class SeriesObservationModel:
    """Measured values are (row, time) on the working scale, with one time for a scalar."""

    quantity: Series
    error: Noise
    model_error: float = 0.0
    start: float | None = None
    """For a cumulative series, the time that both sides count from."""
    half_width: float = 0.0
    infers_discrepancy: bool = False
    discrepancy: Discrepancy | None = None

    is_picture = False

    @classmethod
    def of(
        cls, quantity: Series, readings: Readings, settings: SeriesObservation | ScalarObservation, infers: bool
    ) -> tuple[Self, np.ndarray]:
        """The model, and the observation as it measures it. For a range, `readings` holds its two ends."""
        quantity = replace(quantity, bounds=UNBOUNDED)  # Noise may take a reading beyond them.
        times, values, start, half_width, length = readings.places, readings.values, None, 0.0, 0.0
        if quantity.transform == "log" and (values <= 0).any():
            raise InputError(
                f"the observation has {values.min():g}, which has no logarithm. Leave that out, or remove "
                f"quantities.{quantity.name}.transform."
            )
        if isinstance(settings, ScalarObservation):
            ends = quantity.working(values)
            times, half_width = np.zeros(1), float(np.ptp(ends)) / 2
            values = quantity.physical(ends.mean(keepdims=True))
        else:
            length = settings.correlation or 0.0
        number, share = settings.sd_and_share
        factor = unit_factor(quantity, settings) if isinstance(settings, ScalarObservation) else 1.0
        if isinstance(settings, SeriesObservation) and settings.cumulative:
            if len(times) < 2:
                raise InputError("a cumulative series needs two observed times. Widen observation.period.")
            start, times, values = float(times[0]), times[1:], values[1:] - values[0]
            steps = _cumulative_steps(readings.sd, share * np.abs(values), number)
        else:
            steps = factor * number + share * np.abs(values) if readings.sd is None else readings.sd
        noise = Noise(times, steps / quantity.slope(values), length, start is not None)
        stated = factor * (settings.model_error or 0.0)
        return cls(quantity, noise, stated, start, half_width, infers), quantity.working(values)

    def exactly(self) -> Self:
        """At the same times, without any error."""
        error = replace(self.error, steps=0 * self.error.steps)
        return replace(self, error=error, model_error=0.0, half_width=0.0, infers_discrepancy=False)

    def measure(self, values: Tensor) -> Tensor:
        return self._read(values if self.quantity.transform == "none" else values.log())

    def _read(self, working: Tensor) -> Tensor:
        if (axis := self.quantity.time) is None:
            return working.reshape(-1, 1)
        times = self.error.times if self.start is None else np.append(self.start, self.error.times)
        places = torch.from_numpy(np.interp(times, axis, np.arange(len(axis)))).to(working)
        before = places.long()
        read = torch.lerp(working[:, before], working[:, (before + 1).clamp(max=len(axis) - 1)], places - before)
        return read if self.start is None else read[:, 1:] - read[:, :1]

    def known_in(self, observations: np.ndarray) -> Self:
        return self

    def with_discrepancy(
        self, observations: np.ndarray, runs: RealRuns, published: bool, rng: np.random.Generator, workers: Workers
    ) -> Self:
        found = workers.once(lambda: self._inferred(observations, runs.read(runs.indices), rng), Discrepancy | None)
        return replace(self, discrepancy=found)

    def _inferred(self, observations: np.ndarray, runs: np.ndarray, rng: np.random.Generator) -> Discrepancy | None:
        times, weights, none = (
            self.error.times,
            self._in_units(observations.mean(axis=0)),
            np.zeros((1, 2, len(LADDER))),
        )
        departures, stated = rng.permutation(runs)[:DEPARTURES] - runs.mean(axis=0), self.model_error
        if self.quantity.time is None:  # One number shows no shape, so all of it is the fixed term.
            none[0, 1, 0] = stated**2 / weights.sum()
            return Discrepancy(none, departures, np.ones(1), 1.0, times)
        if not (spread := np.sqrt((runs - runs[0]).var(axis=0).mean()) or stated):
            decided("model error", "none", "the runs do not differ where it is observed")
            return None
        extent = times[-1] - (times[0] if self.start is None else self.start) or np.ptp(self.quantity.time) or 1.0
        unsized = Discrepancy(none, departures, np.full(len(times), spread), float(extent), times, self.start)
        sized = with_sizes(
            unsized, of_series.likelihoods(unsized, observations, runs, self.error), stated, weights, rng
        )
        decided("model error", *sized.in_words(weights, self.quantity.units))
        return sized

    def _in_units(self, observed: np.ndarray) -> np.ndarray:
        """(time,): weights for the mean of variances in the quantity's units; or, if they add up, for the last."""
        if self.start is not None:
            return np.asarray(np.arange(len(observed)) == len(observed) - 1, float)
        return self.quantity.slope(self.quantity.physical(observed)) ** 2 / len(observed)

    def reality(
        self,
        simulated: np.ndarray,
        departures: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator | None,
        workers: Workers = ALONE,
    ) -> np.ndarray:
        values, count = self.quantity.working(simulated), len(observed)
        if self.discrepancy is None or self.discrepancy.is_zero:
            return values
        whole = self._also_on_the_axis(self.discrepancy, departures)
        residuals, errors = observed - self._read(torch.from_numpy(values)).numpy(), np.zeros(whole.envelope.shape)
        if self.half_width:  # The discrepancy and the noise together put the reading somewhere in the range.
            sd = np.hypot(self.discrepancy.sd, self.error.sd)
            low, high = (residuals + each for each in (-self.half_width, self.half_width))
            residuals = sd * truncnorm.ppf(rng.random(low.shape) if rng else 0.5, low / sd, high / sd)
        if rng:
            errors = whole.added_to(torch.zeros(len(values), len(errors)).double(), torch_generator(rng)).numpy()
            residuals = residuals - errors[:, :count] - self.error.draw(rng.standard_normal(residuals.shape))
        readings, axis = np.split(np.arange(len(whole.envelope)), [count])
        known = krige(
            whole, readings, residuals, lambda some: self.error.covariance(readings[:, None] == some), axis, workers
        )
        return np.asarray(values + (errors[..., count:] + known).reshape(values.shape))

    def _also_on_the_axis(self, discrepancy: Discrepancy, departures: np.ndarray) -> Discrepancy:
        """At the observed times, and then at the quantity's own. A cumulative series has none before its start."""
        axis = self.error.times if self.quantity.time is None else self.quantity.time
        own, acts = departures.reshape(len(departures), -1), axis > (-np.inf if self.start is None else self.start)
        if self.start is not None:
            own = own - np.array([[np.interp(self.start, axis, each)] for each in own])
        return replace(
            discrepancy,
            times=np.r_[self.error.times, axis],
            departures=np.hstack([self._read(torch.from_numpy(departures)), own * acts]),
            envelope=np.r_[discrepancy.envelope, discrepancy.envelope[0] * acts],
        )

    def readings(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        if rng is None:
            return values
        within = 2 * torch.rand(values.shape, generator=rng, device="cpu").to(values) - 1
        return self.added_to(values, rng) + self.half_width * within

    def parts(self, places: np.ndarray) -> dict[str, np.ndarray]:
        if len(places) < 2 * _FEWEST_TIMES:
            return {"": places}
        return {"{:g} to {:g}".format(*self.error.times[each[[0, -1]]]): each for each in np.array_split(places, 2)}

    def added_to(self, values: Tensor, rng: torch.Generator) -> Tensor:
        """Measured values as they might be observed."""
        normals = torch.randn(values.shape, generator=rng, dtype=torch.float64, device="cpu").numpy()
        noisy = values + torch.from_numpy(self.error.draw(normals)).to(values)
        return self.discrepancy.added_to(noisy, rng) if self.discrepancy else noisy

    def fit_preprocessor(self, runs: RealRuns, settings: SiameseSettings) -> Arrays:
        # Not scaled, so that a range's reach is in the units of its feature.
        return {"centre": runs.read(runs.indices).mean(axis=0)}

    def preprocessor(self, fitted: Arrays, device: torch.device) -> "SeriesPreprocessor":
        return SeriesPreprocessor(fitted, self)

    def novelty(self, observed: np.ndarray, runs: RealRuns, rng: torch.Generator) -> float:
        clean = torch.from_numpy(runs.read(runs.indices))
        nearest = clean.numpy()[np.abs(clean.numpy() - observed).sum(axis=1).argmin()]
        within = torch.from_numpy(nearest.clip(observed - self.half_width, observed + self.half_width))
        return novelty(torch.cat([self.added_to(clean, rng), within[None]]), clean, runs.blocks)

    def notes(self, observed: np.ndarray, prior: Arrays | None) -> dict[str, Any]:
        notes = self.quantity.describe() | self.error_notes(observed) | {"weight_kept": 1.0}
        values = self.quantity.physical(observed)
        if self.half_width:
            return notes | {"range": self.quantity.physical(observed + self.half_width * np.array([-1, 1])).tolist()}
        if self.quantity.time is None:
            return notes | {"value": float(values[0])}
        series = {"times": self.error.times, "values": values, "sd": self.sd(observed)}
        return notes | {name: each.tolist() for name, each in series.items()} | {"counted_from": self.start}

    def sd(self, observed: np.ndarray) -> np.ndarray:
        """(time,): of the noise, in the quantity's units."""
        return np.asarray(self.error.sd * self.quantity.slope(self.quantity.physical(observed)))

    def error_notes(self, observed: np.ndarray) -> dict[str, Any]:
        notes = {"error_sd": float(self.sd(observed).max()), "misfit_sd": self.model_error, "misfit_years": None}
        if (found := self.discrepancy) is None or self.quantity.time is None:
            return notes
        notes |= {} if self.model_error else {"reproduced": not found.is_evident}
        size, years = self.model_error or found.size(self._in_units(observed)), float(np.median(found.lengths))
        return notes | {
            "model_error": size,
            "misfit_sd": size,
            "misfit_years": years,
            "misfit_evidence": found.evidence,
        }

    def fit_scores(self, observed: np.ndarray, averages: Arrays) -> dict[str, Any]:
        """How far the mean lies from the observation, or from its range."""
        mean = self.measure(torch.from_numpy(averages["mean"][None]))[0].numpy()
        nearest = mean.clip(observed - self.half_width, observed + self.half_width)
        gaps = np.abs(self.quantity.physical(mean) - self.quantity.physical(nearest))
        return {"unweighted": {"mae": float(gaps.mean()), "rmse": float(np.sqrt(np.square(gaps).mean()))}}

    @property
    def _shape(self) -> Noise:
        """An error but for its size: alike at all times, or growing evenly with time."""
        if self.start is None:
            return replace(self.error, steps=np.ones(len(self.error.times)))
        return replace(self.error, steps=np.sqrt(np.diff(self.error.times, prepend=self.start)))


def _cumulative_steps(column: np.ndarray | None, shares: np.ndarray, number: float) -> np.ndarray:
    """Each step's sd. A share is of the running total, and so is a column that only rises; a number is a step's."""
    if column is not None:
        rising = (np.diff(column) >= 0).all() and column[-1] > column[0]
        return np.sqrt(np.diff(column**2)) if rising else column[1:]
    return number + np.sqrt(np.diff(np.maximum.accumulate(shares**2), prepend=0))


@dataclass
class SeriesPreprocessor:
    arrays: Arrays
    model: SeriesObservationModel

    def prepare(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        values = values if rng is None else self.model.added_to(values, rng)
        return values - torch.from_numpy(self.arrays["centre"]).to(values)


@dataclass(frozen=True)
class SeriesDisturbance:
    """Only the stated errors. A range is put at random round the value."""

    stated: SeriesObservationModel

    @classmethod
    def of(cls, model: SeriesObservationModel, some_runs: np.ndarray) -> Self:
        """An observation without any error gets the default share of the measured runs' spread."""
        if (
            model.error.steps.any()
            or model.model_error
            or model.half_width
            or not (spread := some_runs.std(axis=0).max())
        ):
            return cls(model)
        return cls(replace(model, error=model._shape.sized(DEFAULT_SHARE * spread)))

    def apply(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        noisy = self.stated.added_to(torch.from_numpy(values[None]), torch_generator(rng))[0].numpy()
        if size := self.stated.model_error:
            own = self.stated._shape.sized(size).draw(rng.standard_normal((1, len(values))))[0]
            noisy += own / self.stated.quantity.slope(self.stated.quantity.physical(values))
        return noisy + self.stated.half_width * rng.uniform(-1, 1)

    def notes(self) -> dict[str, Any]:
        return {"noise_sd": float(self.stated.error.sd.max()), "range_width": 2 * self.stated.half_width}
