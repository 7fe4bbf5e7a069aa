"""A map as the square patches that the U-Net sees. Those that never have ice are left out, and cost nothing."""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional


class Tiling:
    """`kept` (rows, columns) marks the patches of side `patch` that matter, on a grid of `shape`.

    The emulator's own maps are (..., *tiled): kept patches by their cells, or just (y, x) if `patch` is 1.
    """

    def __init__(self, shape: tuple[int, int], patch: int, kept: np.ndarray) -> None:
        self.shape, self.patch, self.kept = shape, patch, kept
        self.tiled = shape if patch == 1 else (int(kept.sum()), patch**2)
        cells, places = math.prod(shape), math.prod(self.tiled)
        # Both indices point one past the end where there is nothing to take.
        source = _patches(np.arange(cells).reshape(shape), patch, cells)[kept].ravel()
        target = np.full(cells + 1, places)
        target[source] = np.arange(places)
        self._indices = {torch.device("cpu"): (torch.from_numpy(source), torch.from_numpy(target[:-1]))}

    @classmethod
    def covering(cls, ice: np.ndarray, patches: int) -> Self:
        """About `patches` patches (0 for single cells), of which those with any `ice` (y, x) are kept."""
        patch = max(1, math.ceil(math.sqrt(ice.size / patches))) if patches else 1
        kept = np.logical_or(_patches(ice, patch, False).any(axis=2), patch == 1)
        return cls((ice.shape[0], ice.shape[1]), patch, kept)

    def cut(self, maps: Tensor) -> Tensor:
        """(map, y, x) to (map, *tiled). Cells beyond the grid's edge are unknown (NaN)."""
        return maps if self.patch == 1 else _take(maps, self._on(maps.device)[0], math.nan).unflatten(1, self.tiled)

    def join(self, tiles: Tensor) -> Tensor:
        """(map, *tiled) to (map, y, x), with 0 in the patches that were left out."""
        return tiles if self.patch == 1 else _take(tiles, self._on(tiles.device)[1], 0).unflatten(1, self.shape)

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._indices:
            source, target = self._indices[torch.device("cpu")]
            self._indices[device] = source.to(device), target.to(device)
        return self._indices[device]


def _patches(cells: np.ndarray, patch: int, fill: int) -> np.ndarray:
    """(y, x) to (rows, columns, cell of the patch)."""
    padded = np.pad(cells, [(0, -side % patch) for side in cells.shape], constant_values=fill)
    rows, columns = (side // patch for side in padded.shape)
    return padded.reshape(rows, patch, columns, patch).swapaxes(1, 2).reshape(rows, columns, -1)


def _take(maps: Tensor, index: Tensor, fill: float) -> Tensor:
    return functional.pad(maps.flatten(1), (0, 1), value=fill).gather(1, index.expand(len(maps), -1))
