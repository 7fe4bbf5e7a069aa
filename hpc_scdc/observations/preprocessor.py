"""A map as the Siamese network gets it: with error and discrepancy added, on the working scale, and weighted."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.arrays import Arrays
from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.study.method import VIEW_CELLS

# This share of the typical spread is added to each cell's, so that cells which hardly vary are not blown up.
_SPREAD_FLOOR = 0.3
_FINEST_DETAIL = 1e-3  # In shares of that spread: it keeps the logarithm finite where a map is flat.


class MapPreprocessor:
    """`arrays` hold maps (y, x) of the real runs on the working scale."""

    def __init__(
        self,
        arrays: Arrays,
        quantity: Map,
        weights: np.ndarray,
        error: ObservationError,
        discrepancy: Discrepancy | None,
        device: torch.device,
    ) -> None:
        self.arrays, self._quantity, self._error, self._discrepancy = arrays, quantity, error, discrepancy
        self.mean, self._centre, self._gain = (
            torch.tensor(arrays[n], device=device) for n in ("mean", "centre", "gain")
        )
        self.weights = torch.tensor(weights, device=device)
        self._unknown = self.weights == 0
        if (
            discrepancy
        ):  # Ice where no run has any says nothing of the parameters, and must not leak into its neighbours.
            self._unknown |= ~torch.tensor(arrays["varies"], device=device)
        self._shown, self._hidden = (~self._unknown).float(), self.mean * self._unknown
        useful = torch.tensor((weights > 0) & arrays.get("varies", True), dtype=torch.float32, device=device)
        self._block = math.ceil(math.sqrt(max(float(useful.sum()), 1) / arrays.get("view_cells", VIEW_CELLS)))
        blocks = functional.max_pool2d(useful[None], self._block, ceil_mode=True).flatten()
        self._cells = (blocks == blocks.max()).nonzero()[:, 0]

    @property
    def exact(self) -> bool:
        return self._error.exact and (self._discrepancy is None or self._discrepancy.is_zero)

    def prepare(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        maps = as_observed(values, self._quantity, self._error, self._discrepancy, rng)
        # What is unknown in the observation, or has no weight, is hidden in every field alike.
        # A test for the quick way would make the host wait for a GPU.
        if maps.device != torch.device("cpu") or not maps.sum().isfinite():
            return torch.where(self._unknown | ~maps.isfinite(), self.mean, maps)
        return torch.addcmul(self._hidden, maps, self._shown)  # The same, several times quicker.

    def image(self, prepared: Tensor, detail: bool = False) -> Tensor:
        """delta times the maps, scaled and pooled; and the log of their roughness, which pooling hides."""
        channels = scaled = ((prepared - self._centre) * (self._gain * self.weights))[:, None]
        if detail:
            channels = torch.cat([scaled, (scaled - blur(scaled[:, 0], 1)[:, None]).abs()], dim=1)
        pooled = functional.avg_pool2d(channels, int(self.arrays["pool"]), ceil_mode=True).clamp(-10, 10)
        pooled[:, 1:] = (pooled[:, 1:] + _FINEST_DETAIL).log()
        return pooled

    def cells(self, prepared: Tensor) -> Tensor:
        pooled = functional.avg_pool2d(prepared[:, None], self._block, ceil_mode=True).flatten(1)
        return pooled.index_select(1, self._cells)

    @property
    def trust(self) -> Tensor:
        return self.cells(self.weights[None])[0]


def fit_scaling(maps: Tensor, cells: int, standardise: bool) -> Arrays:
    """From the real runs (run, y, x) on the working scale. `cells` is about how many the image has; 0 for all."""
    mean, spread = moments(maps)
    if standardise:
        centre, gain = mean, 1 / (spread + _SPREAD_FLOOR * spread.square().mean().sqrt() + 1e-30)
    else:
        centre, gain = (
            torch.zeros_like(mean),
            torch.ones_like(mean) / max(each.nan_to_num().abs().max() for each in maps),
        )
    pool = max(1, round(math.sqrt(mean.numel() / cells))) if cells else 1
    tensors = {"mean": mean, "centre": centre, "gain": gain}
    return {name: tensor.cpu().numpy() for name, tensor in tensors.items()} | {
        "pool": np.array(pool),
        "varies": (spread > 0).cpu().numpy(),
    }


def as_observed(
    fields: Tensor, quantity: Map, error: ObservationError, discrepancy: Discrepancy | None, rng: torch.Generator | None
) -> Tensor:
    """On the working scale; with `rng`, with both errors added."""
    if rng is None:
        return quantity.working(fields)
    maps = quantity.working(error.added_to(fields, rng))
    return discrepancy.added_to(maps, rng) if discrepancy else maps


def blur(maps: Tensor, reach: int) -> Tensor:
    """The mean of nine cells, `reach` apart."""
    padded = functional.pad(maps, (reach,) * 4, mode="replicate")
    rows = (padded[:, : -2 * reach] + padded[:, reach:-reach]).add_(padded[:, 2 * reach :])
    return (rows[:, :, : -2 * reach] + rows[:, :, reach:-reach]).add_(rows[:, :, 2 * reach :]).mul_(1 / 9)


def moments(maps: Tensor) -> tuple[Tensor, Tensor]:
    """Each cell's mean and standard deviation over the runs that know it; 0 if none does."""
    rows = [(row.nanmean(dim=0), (row - row.nanmean(dim=0)).square().nanmean(dim=0).sqrt()) for row in maps.unbind(1)]
    mean, spread = (torch.stack(each).nan_to_num() for each in zip(*rows, strict=True))
    # Rounding leaves a little spread in cells that never change.
    return mean, spread * (spread > 1e-6 * mean.abs())
