"""Fixed ways of looking at a map, and the real runs as they look in each.

Parameters show in different things: in thickness itself, in thin ice, in detail that a smooth error leaves alone.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.decisions import decided
from hpc_scdc.observations.model import PicturePreprocessor
from hpc_scdc.observations.preprocessor import blur

VIEWS = ("value", "logarithm", "detail", "band")
KERNELS = ((0, False), (0, True), (1, True), (2, False), (3, False))
"""Each estimate's view, and whether its kernel is Gaussian. Seven more took under 0.4 % off the parameters' error."""
_SQUASHED = ("detail", "band")
_RUNS_AT_ONCE = 32
_NOISE_SAMPLES = 64  # They give each cell's noise to a tenth.


@dataclass(frozen=True)
class Views:
    cells: Tensor
    """(view, cell): where each view looks, as flat indices."""
    offset: Tensor
    """Added before the logarithm."""
    centre: Tensor
    """(view, 1, cell), like the next three: a view is (squash((raw - centre) * gain) - level) * weight."""
    gain: Tensor
    level: Tensor
    weight: Tensor
    runs: Tensor
    """(view, run, cell): the real runs in each view, of mean square length 1."""

    @classmethod
    def fit(
        cls,
        fields: Tensor,
        preprocessor: PicturePreprocessor,
        most: int,
        rng: torch.Generator,
    ) -> Self:
        """From the real runs (run, y, x) in physical units.

        Neighbouring cells say much the same, so a view looks at a sample of `most`.
        """
        prepare, mean, weights = preprocessor.prepare, preprocessor.mean, preprocessor.weights
        first, varies = prepare(fields[:1]), torch.zeros_like(mean, dtype=torch.bool)
        for piece in fields.split(_RUNS_AT_ONCE):
            varies |= (prepare(piece) != first).any(dim=0)
        useful = varies.flatten().nonzero()[:, 0] if varies.any() else varies.new_zeros(1, dtype=torch.int64)
        if most < len(useful):
            decided("cells", f"each view reads a sample of {most} (siamese.view_cells)", f"{len(useful)} vary")
        picks = (torch.randperm(len(useful), generator=rng)[:most] for _ in VIEWS)
        cells = torch.stack([useful[pick].sort().values for pick in picks])
        offset = 0.05 * mean.flatten()[useful].abs().mean() + 1e-30
        raw = torch.cat([_raw(prepare(piece), cells, offset) for piece in fields.split(_RUNS_AT_ONCE)], dim=1)
        some = torch.randint(len(fields), (_NOISE_SAMPLES,), generator=rng)
        noisy = _raw(prepare(fields[some], rng), cells, offset)

        centre, gain = (
            torch.stack(each) for each in zip(*map(_location, VIEWS, raw, noisy - raw[:, some]), strict=True)
        )
        runs, noisy = _squash(raw.sub_(centre).mul_(gain)), _squash((noisy - centre) * gain)
        level, signal = runs.mean(dim=1, keepdim=True), runs.var(dim=1, keepdim=True)
        noise = (noisy - runs[:, some]).square().mean(dim=1, keepdim=True)
        weight = weights.flatten()[cells][:, None] * signal / (signal + noise + 1e-30)
        weight = weight / (signal * weight.square()).sum(dim=2, keepdim=True).sqrt().clamp(min=1e-20)
        return cls(cells, offset, centre, gain, level, weight, runs.sub_(level).mul_(weight))

    def __call__(self, maps: Tensor) -> Tensor:
        """(view, map, cell), of maps (map, y, x)."""
        seen = _squash(_raw(maps, self.cells, self.offset).sub_(self.centre).mul_(self.gain))
        return seen.sub_(self.level).mul_(self.weight)


def _raw(maps: Tensor, cells: Tensor, offset: Tensor) -> Tensor:
    smooth = blur(maps, 1)
    raw = maps.new_empty(len(VIEWS), len(maps), cells.shape[1])
    for view, layer, own in zip(raw, (maps, smooth, maps - smooth, smooth - blur(smooth, 3)), cells, strict=True):
        view.copy_(layer.flatten(1).gather(1, own.expand(len(maps), -1)))
    raw[VIEWS.index("logarithm")].clamp_(min=0).add_(offset).log_()
    return raw


def _location(view: str, raw: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and the inverse scale (1, cell) of a view's cells."""
    if view in _SQUASHED:
        low, centre, high = raw.new_tensor(np.quantile(raw[:: 1 + len(raw) // 256].cpu(), [0.3, 0.5, 0.7], axis=0))
        # Squashing at a scale finer than the noise would turn the noise into signal.
        scale, floor = (high - low) / 2 + 0.02 * raw.std(dim=0) + noise.abs().mean(dim=0), 1e-3
    else:
        centre, scale, floor = raw.mean(dim=0), raw.std(dim=0), 0.02
    return centre[None], 1 / (scale + floor * scale.square().mean().sqrt() + 1e-5 * raw.abs().mean() + 1e-20)[None]


def _squash(scaled: Tensor) -> Tensor:
    """In place. Some views keep little more than a cell's rank among the runs, so that no few cells rule them."""
    for view in _SQUASHED:
        each = scaled[VIEWS.index(view)]
        each.div_(each.abs().add_(1))
    return scaled
