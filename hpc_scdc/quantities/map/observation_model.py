"""How the network sees a field: with observation error and misfit added, on the working scale, weighted."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.inference.calibration import Observing
from hpc_scdc.quantities.map.error import smooth_fields
from hpc_scdc.quantities.map.scale import to_working
from hpc_scdc.storage.arrays import Arrays

# The misfit's correlation lengths, as shares of the grid's longer side.
MISFIT_LENGTHS = (0.0, 1 / 64, 1 / 24, 1 / 8)


class Lens:
    """Holds maps (y, x) of the real runs on the working scale, and `misfit` (length, y, x), standard deviations."""

    def __init__(self, arrays: Arrays, observing: Observing, device: torch.device) -> None:
        self.arrays, self.observing = arrays, observing
        names = ("mean", "centre", "gain", "misfit")
        self.mean, self._centre, self._gain, self._misfit = (torch.tensor(arrays[n], device=device) for n in names)
        self.weights = torch.tensor(observing.weights, device=device)
        self._unknown = self.weights == 0
        self._misfit_scales = np.flatnonzero(arrays["misfit"].any(axis=(1, 2))).tolist()

    @classmethod
    def fit(cls, maps: Tensor, observing: Observing, cells: int, standardise: bool) -> "Lens":
        """From the real runs (run, y, x) on the working scale. `cells` is about how many the image has; 0 for all."""
        mean, spread = moments(maps)
        if standardise:
            centre, gain = mean, 1 / (spread + 0.3 * spread.square().mean().sqrt() + 1e-30)
        else:
            centre, gain = (
                torch.zeros_like(mean),
                torch.ones_like(mean) / max(each.nan_to_num().max() for each in maps),
            )
        pool = max(1, round(math.sqrt(mean.numel() / cells))) if cells else 1
        tensors = {
            "mean": mean,
            "centre": centre,
            "gain": gain,
            "misfit": torch.zeros(len(MISFIT_LENGTHS), *mean.shape),
        }
        return cls({k: v.numpy() for k, v in tensors.items()} | {"pool": np.array(pool)}, observing, maps.device)

    @property
    def exact(self) -> bool:
        return self.observing.error.exact and not len(self._misfit_scales)

    def view(self, fields: Tensor, rng: torch.Generator | None = None) -> Tensor:
        """Physical fields (field, y, x) as working maps. With `rng`, they get the errors that the observation has."""
        if rng is not None:
            fields = self.observing.error.added_to(fields, rng)
        maps = to_working(fields, self.observing.transform)
        if rng is not None:
            for scale in self._misfit_scales:
                maps = torch.addcmul(
                    maps, misfit_noise(len(maps), maps.shape[1:], scale, rng).to(maps), self._misfit[scale]
                )
        # What is unknown in the observation, or has no weight, is hidden in every field alike.
        return torch.where(self._unknown | ~maps.isfinite(), self.mean, maps)

    def image(self, maps: Tensor) -> Tensor:
        """delta times the maps, scaled: the convolutional path's input (field, 1, rows, columns)."""
        scaled = ((maps - self._centre) * (self._gain * self.weights))[:, None]
        return functional.avg_pool2d(scaled, int(self.arrays["pool"]), ceil_mode=True).clamp(-10, 10)


def misfit_noise(count: int, shape: torch.Size, scale: int, rng: torch.Generator) -> Tensor:
    length = MISFIT_LENGTHS[scale] * max(shape)
    return smooth_fields(count, (shape[0], shape[1]), (length, length), rng)


def moments(maps: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's mean and standard deviation over the runs that know it; 0 if none does."""
    rows = [(row.nanmean(dim=0), (row - row.nanmean(dim=0)).square().nanmean(dim=0).sqrt()) for row in maps.unbind(1)]
    mean, spread = (torch.stack(each).nan_to_num() for each in zip(*rows, strict=True))
    # Rounding leaves a little spread in cells that never change.
    return mean, spread * (spread > 1e-6 * mean.abs())
