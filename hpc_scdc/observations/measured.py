"""Sources and runs as the instruments would read them, without error."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.observations.model import ObservationModel
from hpc_scdc.quantities.runs import JointRuns, JointSource, Read, Values

Models = Mapping[str, ObservationModel]


def measured(model: ObservationModel, values: np.ndarray) -> np.ndarray:
    return model.measure(torch.from_numpy(values)).numpy()


def measured_runs(runs: JointRuns, models: Models) -> JointRuns:
    def read(own: Read, model: ObservationModel, indices: np.ndarray) -> np.ndarray:
        return measured(model, own(indices))

    return runs.only({name: partial(read, runs.readers[name], model) for name, model in models.items()})


class MeasuredSource:
    """A `JointSource` of the observed quantities alone."""

    def __init__(self, source: JointSource, models: Models) -> None:
        self.whole, self._models = source.only(models), models
        self.device, self.is_simulator = source.device, source.is_simulator

    def only(self, names: Iterable[str]) -> "MeasuredSource":
        return MeasuredSource(self.whole, {name: self._models[name] for name in names})

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values:
        return self._measured(self.whole.predict(theta, rng, runs))

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values:
        return self._measured(self.whole.sample(theta, rng, repeats, runs))

    def _measured(self, values: Values) -> Values:
        return {name: model.measure(values[name]) for name, model in self._models.items()}


@dataclass(frozen=True)
class OneOf:
    """One quantity of a `JointSource`, as a `Source`."""

    joint: JointSource
    name: str

    @property
    def device(self) -> torch.device:
        return self.joint.device

    @property
    def is_simulator(self) -> bool:
        return self.joint.is_simulator

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        return self.joint.only([self.name]).predict(theta, rng, runs)[self.name]

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Tensor:
        return self.joint.only([self.name]).sample(theta, rng, repeats, runs)[self.name]


def all_finite(values: Iterable[Tensor], rows: int) -> np.ndarray:
    """(row,): whether all of a row's values are finite. A tensor may hold several adjacent draws for each row."""
    return np.logical_and.reduce([each.reshape(rows, -1).sum(dim=1).isfinite().cpu().numpy() for each in values])
