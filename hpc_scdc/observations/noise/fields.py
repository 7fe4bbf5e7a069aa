"""Observation error: correlated Gaussian noise and a misplaced margin, added to pairs and proposals alike."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, reduce
from typing import Self

import numpy as np
import torch
from scipy.optimize import nnls
from scipy.spatial.distance import cdist
from scipy.special import ndtri
from torch import Tensor
from torch.nn import functional

from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.study.observation import StatedError
from hpc_scdc.tensors import generator_on

# A sum of smooth fields at these multiples of the length has a nearly exponential correlation.
_LADDER = (2.0, 0.7, 0.2, 0.0)
# A margin errs the same way over this share of the longer side: such errors do not average out.
_MARGIN_LENGTH = 1 / 3
# Of the longer side: a map then holds a few hundred independent errors, and not one a cell.
_DEFAULT_LENGTH = 1 / 20


def in_cells(length: float | None, default_share: float, quantity: Map) -> tuple[float, float]:
    """A length in km (in cells, on a grid without lengths), or else a share of the longer side, as cells in y and x."""
    dy, dx = quantity.cell_size
    if length is None:
        length = default_share * max(dy * quantity.shape[0], dx * quantity.shape[1])
    return length / dy, length / dx


def smooth_fields(count: int, shape: tuple[int, int], lengths: tuple[float, float], rng: torch.Generator) -> Tensor:
    """(count, y, x) of unit variance and correlation exp(-r^2 / 2 length^2); lengths are in cells."""
    return summed_fields(shape, [lengths], torch.ones(1, count, device=rng.device), rng)


def summed_fields(
    shape: tuple[int, int], lengths: Sequence[tuple[float, float]], sds: Tensor, rng: torch.Generator
) -> Tensor:
    """(field, y, x): sums of smooth fields, one of each length, whose `sds` are (length, field).

    They are drawn at a few knots, and one product spreads them all over the cells.
    """
    halves, smoothers, whole = [], [], []
    for own, sd in zip(lengths, sds, strict=True):
        rows, columns = (_smoother_on(rng.device, side, length) for side, length in zip(shape, own, strict=True))
        sizes = [side if each is None else each.shape[1] for side, each in zip(shape, (rows, columns), strict=True)]
        fields = torch.randn(len(sd), *sizes, generator=rng, device=rng.device).mul_(sd[:, None, None])
        fields = fields if rows is None else rows.expand(len(sd), -1, -1).bmm(fields)
        if columns is None:
            whole.append(fields)
        else:
            halves.append(fields)
            smoothers.append(columns)
    if halves:
        whole.append(torch.cat(halves, dim=2) @ torch.cat(smoothers, dim=1).T)
    return reduce(Tensor.add_, whole)


def rough_fields(count: int, shape: tuple[int, int], lengths: tuple[float, float], rng: torch.Generator) -> Tensor:
    """(count, y, x) of unit variance and correlation close to exp(-r / length).

    Smooth noise would let the features read the parameters from fine detail, which real errors also spoil.
    """
    rungs = {m: v for m, v in zip(_LADDER, _ladder_variances(min(lengths)), strict=True) if v > 0}
    sds = torch.tensor(list(rungs.values()), device=rng.device).sqrt()[:, None].expand(-1, count)
    return summed_fields(shape, [(each * lengths[0], each * lengths[1]) for each in rungs], sds, rng)


def move_margins(fields: Tensor, cells: int, rng: torch.Generator) -> Tensor:
    """Fields (field, y, x) whose margins lie up to `cells` further in or out, each distance being as likely.

    New ice tapers to half its thickest neighbour. The grid's edge and unknown cells are no margin.
    """
    shape, length = (fields.shape[1], fields.shape[2]), _MARGIN_LENGTH * max(fields.shape[1:])
    push = smooth_fields(len(fields), shape, (length, length), rng).to(fields)
    for step in range(cells):
        least = float(ndtri((cells + step + 1) / (2 * cells + 1)))
        # Comparisons in place give numbers, with which torch is several times quicker than with truth values.
        bare, inward, outward = fields.clone().eq_(0), push.clone().lt_(-least), push.clone().gt_(least)
        grown = outward.mul_(bare).mul_(_largest_neighbour(fields.nan_to_num()))
        fields = fields.addcmul(fields, inward.mul_(_largest_neighbour(bare)), value=-1).add_(grown, alpha=0.5)
    return fields


def _largest_neighbour(maps: Tensor) -> Tensor:
    padded = functional.pad(maps, (1, 1, 1, 1))
    sides = (padded[:, 1:-1, :-2], padded[:, 1:-1, 2:], padded[:, :-2, 1:-1], padded[:, 2:, 1:-1])
    return reduce(torch.maximum, sides)


@dataclass(frozen=True)
class ObservationError:
    sd: np.ndarray | float = 0.0
    """In the field's units: a number, or a map (y, x)."""
    share: float = 0.0
    """Of the value."""
    lengths: tuple[float, float] = (0.0, 0.0)
    """The correlation length along y and x, in cells."""
    margin: int = 0
    """How many cells the ice margin may be off."""
    averaging: np.ndarray | float = 1.0
    """(y, x): what is left of the error in the mean of a cell's points."""
    signed: bool = False
    keeps_zeros: bool = False
    """As the map's."""

    @classmethod
    def stated(cls, error: StatedError, quantity: Map, observation: Observation | None = None) -> Self:
        sd = error.sd if observation is None or observation.error_map is None else np.nan_to_num(observation.error_map)
        lengths = in_cells(error.correlation, _DEFAULT_LENGTH, quantity)
        margin = math.ceil(error.margin / quantity.stride)
        stated = cls(sd, error.share, lengths, margin, signed=quantity.signed, keeps_zeros=quantity.keeps_zeros)
        if observation is None or observation.points is None or error.correlation:
            return stated
        return replace(stated, lengths=(0.0, 0.0), averaging=observation.points.clip(min=1) ** np.float32(-0.5))

    @property
    def exact(self) -> bool:
        return not (self._noisy or self.margin)

    @property
    def _noisy(self) -> bool:
        return bool(self.share or np.any(self.sd))

    def added_to(self, fields: Tensor, rng: torch.Generator) -> Tensor:
        """Fields (field, y, x) in physical units, as they might be observed. The noise leaves no ice as it is."""
        rng = generator_on(fields.device, rng)
        if self.margin:
            fields = move_margins(fields, self.margin, rng)
        if not self._noisy:
            return fields
        noise = rough_fields(len(fields), (fields.shape[1], fields.shape[2]), self.lengths, rng).to(fields)
        own, averaging = (torch.as_tensor(each).to(fields) for each in (self.sd, self.averaging))
        sd = (self.share * fields.abs() if self.share else own) * averaging
        if self.signed:
            return noise.mul_(sd * (fields != 0) if self.keeps_zeros else sd).add_(fields)
        return noise.mul_(sd * fields.sign()).add_(fields).clamp_(min=0)

    def sd_at(self, observed: np.ndarray) -> np.ndarray:
        """(y, x): of the noise, where the field is like `observed`."""
        sd = (self.share * np.abs(observed) if self.share else self.sd) * self.averaging
        return np.asarray(sd * ((observed != 0) | (self.signed and not self.keeps_zeros)))

    def correlations(self, cells: np.ndarray) -> np.ndarray:
        """(cell, cell): of the noise, between `cells` (cell, axis)."""
        scaled = cells / np.maximum(self.lengths, 1e-3)
        return np.asarray(np.exp(-cdist(scaled, scaled)))


@cache
def _smoother_on(device: torch.device, side: int, length: float) -> Tensor | None:
    return None if (matrix := _smoother(side, length)) is None else matrix.to(device)


def _smoother(side: int, length: float) -> Tensor | None:
    """(side, knots) with unit rows, or None where neighbours are as good as independent."""
    if length < 0.35:
        return None
    # Products of two kernels of this width give the wanted one; knots closer than it add nothing.
    width = length / 2**0.5
    knots = np.arange(-3 * width, side + 3 * width, width)
    if len(knots) >= side:
        gaps = np.arange(side)[:, None] - np.arange(side)
        variances, axes = np.linalg.eigh(np.exp(-0.5 * (gaps / length) ** 2))
        matrix = axes * np.sqrt(variances.clip(min=0))
    else:
        matrix = np.exp(-0.5 * ((np.arange(side)[:, None] - knots) / width) ** 2)
    matrix[np.abs(matrix) < 1e-8] = 0  # denormal numbers are slow
    return torch.from_numpy(matrix / np.linalg.norm(matrix, axis=1, keepdims=True)).float()


@cache
def _ladder_variances(length: float) -> tuple[float, ...]:
    if length == 0:
        return tuple(float(multiple == 0) for multiple in _LADDER)
    lags = np.unique(np.round(np.concatenate([[0, 1, 2], np.linspace(0, 4 * length, 40)])))
    curves = [np.exp(-0.5 * (lags / (multiple * length)) ** 2) if multiple else lags == 0 for multiple in _LADDER]
    emphasis = np.where(lags <= 1, 5.0, 1.0)
    variances = nnls(np.stack(curves, axis=1) * emphasis[:, None], np.exp(-lags / length) * emphasis)[0]
    return tuple((variances / variances.sum()).tolist())
