"""A thinned grid for a sparse observation, which the kept cells would mostly miss.

Each kept cell stands for the block of cells nearest it. Where a block is observed, an observed cell takes its place,
read as the instrument would read it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.thinning import Thinning


@dataclass(frozen=True, eq=False, kw_only=True)
class Picking(Thinning):
    picks: np.ndarray
    """(block,): the flat place that each is read at."""
    blocks: np.ndarray
    """Those that are observed. With the next two (term, observed block), they are sums of weights times cells."""
    places: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, thinning: Thinning, whole: Observation) -> Self:
        """Of a block's observed cells, it takes that with most points."""
        seen = np.flatnonzero(np.isfinite(whole.values))
        if whole.points is not None:
            seen = seen[np.argsort(-whole.points.ravel()[seen], kind="stable")]
        blocks, first = np.unique(thinning.owners[seen], return_index=True)
        picks, seen, columns = thinning.cells.copy(), seen[first], thinning.shape[1]
        picks[blocks], places, weights = seen, seen[None], np.ones((1, len(seen)), np.float32)
        if whole.stencil is not None:
            weights = whole.stencil.reshape(9, -1)[:, seen].astype(np.float32)
            places = seen + (columns * np.arange(-1, 2)[:, None] + np.arange(-1, 2)).reshape(9, 1)
            # A cell without weight may be unknown, or off the grid.
            places = np.where(weights > 0, places, places[weights.argmax(axis=0), np.arange(len(seen))])
        return cls(thinning.shape, thinning.stride, picks=picks, blocks=blocks, places=places, weights=weights)

    @cached_property
    def cells(self) -> np.ndarray:
        return np.union1d(self.picks, self.places)

    def of_cells(self, values: Tensor) -> Tensor:
        picks, places, weights = (each.to(values.device, non_blocking=True) for each in self._among_cells)
        sums = (values[..., places] * weights).sum(dim=-2)
        return torch.cat([values, sums.to(values)], dim=-1)[..., picks].unflatten(-1, self.thinned_shape)

    def __call__(self, maps: np.ndarray) -> np.ndarray:
        return self.of_cells(torch.from_numpy(maps.reshape(*maps.shape[:-2], -1).take(self.cells, axis=-1))).numpy()

    def observation(self, whole: Observation) -> Observation:
        own = {name: each for name, each in vars(whole).items() if name != "stencil" and isinstance(each, np.ndarray)}
        picked = {name: each.ravel()[self.picks].reshape(self.thinned_shape) for name, each in own.items()}
        return replace(whole, **picked, stencil=None)

    def describe(self) -> str:
        return f"{len(self.blocks)} observed cells, at most one in each {self.stride} x {self.stride}"

    @cached_property
    def _among_cells(self) -> list[Tensor]:
        picks, places = (np.searchsorted(self.cells, each) for each in (self.picks, self.places))
        picks[self.blocks] = len(self.cells) + np.arange(len(self.blocks))  # The sums follow the cells.
        return list(map(torch.from_numpy, (picks, places, self.weights)))
