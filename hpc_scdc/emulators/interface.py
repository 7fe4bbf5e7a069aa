"""What the emulator of one quantity gives. `MapEmulator` and `SeriesEmulator` implement it, and each has a `fit`.

    eta(x) = m(x) + sum_i w_i r_i

The inputs x are the parameters in the unit cube, with each choice one-hot, and then any chance coordinates. m is the
prediction, and r_i is the error that it made on run i when that run was left out. `joint.py` draws the weights w.
"""

from typing import Protocol

import numpy as np
from torch import Tensor


class QuantityEmulator(Protocol):
    """In each method `inputs` are (row, input). `runs` (row,) may name real runs there, to be emulated as if unseen."""

    @property
    def residual_runs(self) -> np.ndarray:
        """The places in the ensemble, ascending, of the runs whose residuals it keeps."""

    def predict(self, inputs: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Tensor:
        """m(x), (row, ...) in physical units. Only a diffusion of several steps uses `rng`."""

    def sample(
        self, inputs: np.ndarray, weights: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None
    ) -> Tensor:
        """eta(x), (row * repeat, ...), for `weights` (row, repeat, residual run). A row's draws are adjacent."""

    def distances(self, inputs: np.ndarray, runs: np.ndarray | None = None) -> np.ndarray | None:
        """(row, residual run): how unlike each run a row is. None if any run's residual will do."""
