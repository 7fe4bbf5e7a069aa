"""Matched filters: the amplitudes of the fields' leading patterns, read by generalised least squares.

Where the parameters move a few patterns and the errors are Gaussian, they hold all that a field says, and they
stay right beyond the parameters' bounds. Each is fitted once without each fold of runs, and once with all.
"""

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.storage.arrays import Arrays

FOLDS = 5
# Errors along further directions than these are taken to be alike. Time grows with their square.
_ERROR_DIRECTIONS = 128
# No cell's error counts as less than this share of the typical one: rare large errors are missed in a sample.
_ERROR_FLOOR = 0.1
# A pattern that varies by less than a tenth of its error says next to nothing.
_LEAST_SIGNAL = 0.01
# A pattern that the source cannot foretell so well is noise, and could meet the parameters only by chance.
_LEAST_CORRELATION = 0.3
_FEWEST_UNFITTED = 8  # With fewer, a true pattern would often fail that by chance.
# The patterns of an ice sheet fade gradually. A drop of this much in their variance is the end of them.
_GAP = 5.0
# White noise that may be added to the errors, over the least that they have. Without any, a filter tries to foretell
# the errors that look like its pattern from the other cells, which in a sample seem to know them.
_LIFTS = (0, 1e1, 1e2, 1e3, 1e4, 1e6)
_RUNS_AN_INPUT = 5  # With fewer, a regression would take out much of the true errors too.


def most_patterns(inputs: int) -> int:
    """A pattern for each input and its square, and a few for their products."""
    return 2 * inputs + 4


def fit_filters(
    references: Tensor,
    errors: Tensor,
    inputs: np.ndarray,
    trust: Tensor,
    folds: np.ndarray,
    count: int,
    rng: torch.Generator,
    unfitted: np.ndarray | None = None,
) -> Arrays:
    """`filters` (fold + 1, cell, filter), at most `count`; the `centre` (cell,) that they measure from; and
    whether they are `complete`: whether no pattern that matters is left over.

    `references` (run, cell) are noise-free, and `errors` (run, copy, cell) what observed runs have beyond them.
    A cell's error is taken to be larger by 1 / `trust` (cell,), the discrepancy weight. Errors that
    follow the parameters' `inputs` (run, input) are the head's to take out, and do not count. `unfitted` (run,) marks
    the runs that did not shape the references' patterns.
    """
    centre = references.double().mean(dim=0).float()
    signal, owners = references - centre, torch.from_numpy(folds % FOLDS).repeat_interleave(errors.shape[1])
    errors = errors.flatten(0, 1) - errors.mean(dim=(0, 1))
    doubt = errors.std(dim=0) * (trust.clamp(min=_ERROR_FLOOR) ** -2 - 1).clamp(min=0).sqrt()
    observed = signal.repeat_interleave(len(errors) // len(signal), 0) + errors
    design = torch.from_numpy(inputs - inputs.mean(axis=0)).float().repeat_interleave(len(errors) // len(signal), 0)
    if len(inputs) > _RUNS_AN_INPUT * inputs.shape[1]:
        errors = errors - design @ (torch.linalg.pinv(design, rtol=1e-4) @ errors)
    errors = errors + doubt * torch.randn(errors.shape, generator=rng)
    # Rounding is the least error that there can be.
    rounding = 1e-5 * references.square().mean().sqrt() + 1e-30
    scale = _own_errors(errors, rng) + rounding
    signal, errors = signal / scale, errors / scale

    fewest = min(int((folds % FOLDS != fold).sum()) for fold in range(FOLDS))
    width = max(1, min(_ERROR_DIRECTIONS, errors.shape[1], fewest))
    axes = [_directions(errors[owners != fold], width, rng) for fold in range(FOLDS + 1)]
    # Measured where they were not found, as a sample's own leading directions always look large.
    along = torch.cat([errors[owners == fold] @ axes[fold] for fold in range(FOLDS)]).square().mean(dim=0)
    total, others = errors.square().sum() / len(errors), errors.shape[1] - width
    least = 1e-4 * total / errors.shape[1] + (rounding / scale).square().mean()
    rest = ((total - along.sum()) / others if others else along.min()).clamp(min=least)

    def weighed(maps: Tensor, fold: int, power: float, lift: float = 0) -> Tensor:
        """(map, cell) times the errors' covariance to a power."""
        floor = (1 + lift) * rest
        change = (along.clamp(min=least) + lift * rest) ** power - floor**power
        return floor**power * maps + (maps @ axes[fold] * change) @ axes[fold].T

    whitened = weighed(signal, FOLDS, -0.5).double()
    variances, scores = (each.flip(-1)[..., :count] for each in torch.linalg.eigh(whitened @ whitened.T))
    keep = variances > max(_LEAST_SIGNAL * len(signal), 1e-10 * float(variances[0]))
    patterns = scores[:, keep].T.float() @ signal / len(signal) ** 0.5

    def matched(fold: int, lift: float) -> Tensor:
        own = weighed(patterns, fold, -1, lift).double()
        return torch.linalg.solve(own @ patterns.double().T, own).T.float()

    trials = torch.stack([torch.stack([matched(fold, lift) for fold in range(FOLDS + 1)]) for lift in _LIFTS])
    missed = torch.cat([errors[owners == fold] @ trials[:, fold] for fold in range(FOLDS)], dim=1).square().sum(dim=1)
    filters = torch.take_along_dim(trials, missed.argmin(dim=0)[None, None, None], dim=0)[0] / scale[:, None]

    amplitudes = torch.empty(2, len(observed), len(patterns))
    for fold, own in enumerate(filters[:FOLDS]):
        rows = owners == fold
        amplitudes[:, rows] = torch.stack(
            [(signal * scale @ own).repeat_interleave(len(rows) // len(signal), 0)[rows], observed[rows] @ own]
        )
    useful = torch.cosine_similarity(amplitudes[0], amplitudes[1], dim=0, eps=1e-30) > _LEAST_CORRELATION
    complete = _are_complete(useful, variances)
    if unfitted is not None and unfitted.sum() >= _FEWEST_UNFITTED:
        # An emulator's patterns hold some of its runs' own noise, even where their amplitudes are held out.
        fresh = amplitudes[:, torch.from_numpy(unfitted).repeat_interleave(len(observed) // len(signal))]
        useful &= torch.cosine_similarity(fresh[0], fresh[1], dim=0, eps=1e-30) > _LEAST_CORRELATION
        complete = complete or _are_complete(useful, variances)
    return {
        "filters": filters[..., useful].numpy(),
        "centre": centre.numpy(),
        "complete": np.array(complete),
    }


def _are_complete(useful: Tensor, variances: Tensor) -> bool:
    found = int(useful.sum())
    return 0 < found < len(variances) and bool(useful[:found].all() and variances[found - 1] > _GAP * variances[found])


def _own_errors(errors: Tensor, rng: torch.Generator) -> Tensor:
    """(cell,): the sd of what each cell does not share with the others."""
    sd = errors.std(dim=0)
    sd = sd.clamp(min=_ERROR_FLOOR * sd.square().mean().sqrt() + 1e-30)
    # Few enough directions that they cannot be single cells or single samples.
    axes = _directions(errors / sd, max(1, min(_ERROR_DIRECTIONS, *errors.shape) // 8), rng)
    own = (errors - (errors / sd @ axes) @ axes.T * sd).std(dim=0)
    return own.clamp(min=_ERROR_FLOOR * own.square().mean().sqrt())


def _directions(rows: Tensor, count: int, rng: torch.Generator) -> Tensor:
    """(cell, direction): the leading principal axes, by a randomised subspace iteration."""
    basis = torch.randn(rows.shape[1], count, generator=rng)
    for _ in range(2):
        basis = torch.linalg.qr(rows.T @ torch.linalg.qr(rows @ basis, mode="reduced").Q.contiguous()).Q
    projected = (rows @ basis).double()
    return basis @ torch.linalg.eigh(projected.T @ projected).eigenvectors.flip(-1).float()
