"""Make a run look like a real observation: noise that is stated, and a local bias that is not."""

from dataclasses import dataclass

import numpy as np
import torch

from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.tensors import torch_generator


@dataclass(frozen=True)
class Disturbance:
    error: ObservationError
    bias: float
    """The bump's peak, in the field's units. Its sign is random."""
    widths: tuple[float, float]
    """Its full width at half height along y and x, in cells."""

    def apply(self, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`field` (y, x), disturbed where it has ice. The bump is centred on a random cell with ice."""
        ice = np.argwhere(field > 0)
        if not len(ice):
            return field
        offsets = (np.moveaxis(np.indices(field.shape), 0, -1) - rng.choice(ice)) / self.widths
        bump = rng.choice([-1, 1]) * self.bias * 0.5 ** (4 * np.square(offsets).sum(axis=-1))
        noisy = self.error.added_to(torch.from_numpy(field)[None], torch_generator(rng))[0].numpy()
        return np.maximum(noisy + bump * (field > 0), 0).astype(np.float32)
