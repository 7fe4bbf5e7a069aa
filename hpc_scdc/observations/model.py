"""All that the likelihood, the sampler and the diagnostics know of how a quantity is observed."""

from __future__ import annotations

from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays
from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.workers import ALONE, Workers


class ObservationModel(Protocol):
    """How a quantity becomes an observation: where it is known, with what error, and with what weight.

    But for `measure` and `fit_scores`, all here works on measured values.
    """

    @property
    def is_picture(self) -> bool:
        """Whether its preprocessor is a `PicturePreprocessor`."""

    @property
    def infers_discrepancy(self) -> bool: ...

    @property
    def model_error(self) -> float:
        """The discrepancy's stated sd, in the quantity's units; or 0."""

    @property
    def discrepancy(self) -> Discrepancy | None:
        """What `with_discrepancy` found."""

    @property
    def half_width(self) -> float:
        """For a range, the distance from its middle, which stands for the observation, to its ends; otherwise 0."""

    def measure(self, values: Tensor) -> Tensor:
        """What an instrument without error would read of the quantity's values: at its own times, or points."""

    def known_in(self, observations: np.ndarray) -> ObservationModel:
        """Without the values that any of `observations` lacks."""

    def with_discrepancy(
        self, observations: np.ndarray, runs: RealRuns, published: bool, rng: np.random.Generator, workers: Workers
    ) -> ObservationModel:
        """Allowing for what the simulator gets wrong of `observations` on average: by section 4.3 if `published`."""

    def reality(
        self,
        simulated: np.ndarray,
        departures: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator | None,
        workers: Workers = ALONE,
    ) -> np.ndarray:
        """eta + delta on the working scale, given the residuals of the `simulated` physical values (draw, ...).

        `departures` (run, ...) are some runs' from their mean, on the working scale. Neither is measured. Without
        `rng`, delta is its conditional mean.
        """

    def readings(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        """(row, place) on the working scale, NaN where not observed. With `rng`, all errors are added."""

    def parts(self, places: np.ndarray) -> dict[str, np.ndarray]:
        """Some `places` of the readings, as regions or periods with their labels."""

    def fit_preprocessor(self, runs: RealRuns, settings: SiameseSettings) -> Arrays: ...

    def preprocessor(self, fitted: Arrays, device: torch.device) -> Any:
        """A `Preprocessor`, or a `PicturePreprocessor`."""

    def novelty(self, observed: np.ndarray, runs: RealRuns, rng: torch.Generator) -> float:
        """The observation's distance to its nearest run, over the largest of a run, with error added, to another."""

    def notes(self, observed: np.ndarray, prior: Arrays | None) -> dict[str, Any]:
        """For the summary; `prior` holds `averages` under the prior. It includes `weight_kept`."""

    def fit_scores(self, observed: np.ndarray, averages: Arrays) -> dict[str, Any]: ...


class Preprocessor(Protocol):
    """From measured values to the Siamese network's inputs."""

    arrays: Arrays

    def prepare(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        """On the working scale, with all that is not observed hidden. With `rng`, the errors are added."""


class PicturePreprocessor(Preprocessor, Protocol):
    """For values so many and so ordered that kernels and convolutions have something to find."""

    mean: Tensor
    """(y, x): of the real runs, on the working scale."""
    weights: Tensor
    """(y, x): the discrepancy weights; 0 where nothing is observed."""

    @property
    def exact(self) -> bool:
        """Whether there is no error to add."""

    def image(self, prepared: Tensor, detail: bool = False) -> Tensor:
        """The convolutions' input (row, channel, rows, columns); with `detail`, also what pooling would lose."""

    def cells(self, prepared: Tensor) -> Tensor:
        """The projections' input (row, cell): at most a few thousand values, linear in `prepared`."""

    @property
    def trust(self) -> Tensor:
        """(cell,): the discrepancy weight of each of those."""


class Disturbance(Protocol):
    """Makes a run look like a real observation."""

    @property
    def stated(self) -> ObservationModel:
        """The part of it that the calibration is told."""

    def apply(self, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """From one run's measured values to an observation."""

    def notes(self) -> dict[str, Any]: ...
