"""How a series or a scalar becomes an observation: at its own times, with its error, or as a range."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays
from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.io.series.records import Readings
from hpc_scdc.observations.discrepancy.series import size_misfit
from hpc_scdc.observations.noise.series import Noise
from hpc_scdc.observations.novelty import novelty
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.quantities.series.readings import unit_factor
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.study.observation import DEFAULT_SHARE, ScalarObservation, SeriesObservation
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import Workers

# In nats. A size and a length that are fitted to a right model gain so much about one time in fifty.
_EVIDENCE_FOR_MISFIT = 3.0
_FEWEST_TIMES = 3  # Of a period that is checked against the other.
_DRIFT = 1 / 3  # Of the whole period: long enough to act within a half, and short enough to set the halves at odds.


@dataclass(frozen=True)
class SeriesObservationModel:
    """Measured values are (row, time), with one time for a scalar."""

    quantity: Series
    error: Noise
    model_error: Noise | None = None
    start: float | None = None
    """For a cumulative series, the time that both sides count from."""
    half_width: float = 0.0
    infers_discrepancy: bool = False
    evidence: float | None = None
    """What an inferred `model_error` adds to the log likelihood."""
    spread: float = 0.0
    """The runs' largest sd."""
    widening: float = 0.0
    """A further drift, in `spread`s."""

    is_picture = False

    @classmethod
    def of(
        cls, quantity: Series, readings: Readings, settings: SeriesObservation | ScalarObservation, infers: bool
    ) -> tuple[Self, np.ndarray]:
        """The model, and the observation as it measures it. For a range, `readings` holds its two ends."""
        times, values, start, half_width, length = readings.places, readings.values, None, 0.0, 0.0
        if isinstance(settings, ScalarObservation):
            times, values, half_width = np.zeros(1), values.mean(keepdims=True), float(np.ptp(values)) / 2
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
        model = cls(quantity, Noise(times, steps, length, start is not None), None, start, half_width, infers)
        stated = model._shape.sized(factor * settings.model_error) if settings.model_error else None
        return replace(model, model_error=stated), values

    def exactly(self) -> Self:
        """At the same times, without any error."""
        error = replace(self.error, steps=0 * self.error.steps)
        return replace(self, error=error, model_error=None, half_width=0.0, infers_discrepancy=False)

    def measure(self, values: Tensor) -> Tensor:
        if (axis := self.quantity.time) is None:
            return values.reshape(-1, 1)
        times = self.error.times if self.start is None else np.append(self.start, self.error.times)
        places = torch.from_numpy(np.interp(times, axis, np.arange(len(axis)))).to(values)
        before = places.long()
        read = torch.lerp(values[:, before], values[:, (before + 1).clamp(max=len(axis) - 1)], places - before)
        return read if self.start is None else read[:, 1:] - read[:, :1]

    def known_in(self, observations: np.ndarray) -> Self:
        return self

    def with_discrepancy(
        self, observations: np.ndarray, runs: RealRuns, published: bool, rng: np.random.Generator, workers: Workers
    ) -> Self:
        def sized() -> tuple[float, ...]:
            found, evidence = size_misfit(observations, values := runs.read(runs.indices), self._shape, self.error)
            length, sd = (found.length, float(found.sd.max())) if found else (0.0, 0.0)
            choice = f"an sd of {sd:.3g}, correlated over {length:.3g} years" if found else "none"
            decided("model error", choice, f"it adds {evidence:.1f} to the log likelihood")
            return length, sd, evidence, float(values.std(axis=0).max())

        length, sd, evidence, spread = workers.once(sized, tuple[float, ...])
        own = replace(self._shape, length=length).sized(sd) if sd else None
        return replace(self, model_error=own, evidence=evidence, spread=spread)

    def widened(self, size: float) -> Self:
        return replace(self, widening=size)

    @property
    def relative_errors(self) -> np.ndarray:
        return np.array([self.widening])

    @property
    def shifts(self) -> np.ndarray:
        return np.zeros(1)

    def forecast_errors(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`shared` counts only after the last observed time. An inferred error goes on as it was."""
        if (axis := self.quantity.time) is None:
            return 0 * shared
        last = min(int(np.searchsorted(axis, end := self.error.times[-1])), len(axis) - 1)
        errors = np.where(np.arange(len(axis)) > last, shared - shared[:, last, None], 0)
        later = axis > (-np.inf if self.start is None else self.start)
        for each in self._own_errors if self.evidence is not None else ():
            times = axis[later]
            steps = np.ones(len(times)) if self.start is None else np.sqrt(np.diff(times, prepend=self.start))
            on_axis = replace(each, times=times, steps=steps)
            # The axis has other steps, so the size is matched at the period's end.
            then = 1.0 if self.start is None else np.interp(end, np.r_[self.start, times], np.r_[0, on_axis.sd])
            errors[:, later] += each.sd.max() / then * on_axis.draw(rng.standard_normal((len(shared), len(times))))
        return errors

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
        noise = np.zeros(values.shape)
        for each in filter(None, (self.error, *self._own_errors)):
            noise += each.draw(torch.randn(values.shape, generator=rng, dtype=torch.float64, device="cpu").numpy())
        return values + torch.from_numpy(noise).to(values)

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
        notes = self.quantity.describe() | self.error_notes() | {"weight_kept": 1.0}
        if self.half_width:
            return notes | {"range": [float(observed[0]) - self.half_width, float(observed[0]) + self.half_width]}
        if self.quantity.time is None:
            return notes | {"value": float(observed[0])}
        series = {"times": self.error.times, "values": observed, "sd": self.error.sd}
        return notes | {name: each.tolist() for name, each in series.items()} | {"counted_from": self.start}

    def error_notes(self) -> dict[str, Any]:
        """Each sd is the largest over time."""
        own, sds = self.model_error, [each.sd.max() for each in self._own_errors]
        inferred = {} if self.evidence is None else {"reproduced": self.evidence < _EVIDENCE_FOR_MISFIT}
        return inferred | {
            "error_sd": float(self.error.sd.max()),
            "misfit_sd": float(np.linalg.norm(sds)),
            "misfit_years": own.length if own and self.quantity.time is not None else None,
        }

    def fit_scores(self, observed: np.ndarray, averages: Arrays) -> dict[str, Any]:
        """How far the mean lies from the observation, or from its range."""
        gaps = (
            np.abs(self.measure(torch.from_numpy(averages["mean"][None]))[0].numpy() - observed) - self.half_width
        ).clip(0)
        return {"unweighted": {"mae": float(gaps.mean()), "rmse": float(np.sqrt(np.square(gaps).mean()))}}

    @property
    def _own_errors(self) -> list[Noise]:
        found = [self.model_error] if self.model_error else []
        if size := self.widening * self.spread:
            found.append(replace(self._shape, length=_DRIFT * np.ptp(self.error.times)).sized(size))
        return found

    @property
    def _shape(self) -> Noise:
        """A model error but for its size: alike at all times, or growing evenly with time."""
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
        return noisy + self.stated.half_width * rng.uniform(-1, 1)

    def notes(self) -> dict[str, Any]:
        return {"noise_sd": float(self.stated.error.sd.max()), "range_width": 2 * self.stated.half_width}
