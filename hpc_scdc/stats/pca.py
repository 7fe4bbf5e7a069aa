"""Principal component analysis."""

from collections.abc import Iterable

import torch
from torch import Tensor

# A component whose variance is below this share of the data's mean square is single precision's rounding.
_ROUNDING = 1e-12
_MOST_FOR_EXACT = 1024  # Of rows or columns. The exact method costs their cube.


def principal_scores(pieces: Iterable[Tensor], count: int, level: float = 0.0) -> Tensor:
    """The scores U S (row, component) of X = U S V', in float64, for a centred X that comes in `pieces` of columns.

    There are at most `count`, and none that is rounding error. `level` is the sum of squares of X before it was
    centred: rounding is relative to that, so that data which never change have no components.
    """
    pieces = iter(pieces)
    gram = (first := next(pieces).double()) @ first.T
    for piece in map(Tensor.double, pieces):
        gram.addmm_(piece, piece.T)
    variances, axes = eigenpairs(gram, count, _least(gram, level))
    return axes * variances.sqrt()


def principal_axes(rows: Tensor, count: int, level: float = 0.0) -> Tensor:
    """The orthonormal axes V (column, component) of the same, for X (row, column) as a whole.

    A large X is first reduced by a randomised subspace iteration (Halko, Martinsson and Tropp 2011).
    """
    if min(rows.shape) > max(_MOST_FOR_EXACT, 2 * count):
        basis = torch.randn(rows.shape[1], 2 * count, generator=torch.Generator().manual_seed(0)).to(rows)
        for _ in range(2):
            basis = torch.linalg.qr(rows.T @ torch.linalg.qr(rows @ basis).Q).Q
        return basis.double() @ principal_axes(rows @ basis, count, level)
    rows = rows.double()
    if rows.shape[1] <= len(rows):
        return eigenpairs(gram := rows.T @ rows, count, _least(gram, level))[1]
    return loadings(principal_scores([rows], count, level), rows).T


def loadings(scores: Tensor, values: Tensor) -> Tensor:
    """(component, column): the least squares of `values` (row, column) on orthogonal `scores` (row, component)."""
    return (scores / scores.square().sum(dim=0)).T.to(values) @ values


def eigenpairs(gram: Tensor, count: int, least: float) -> tuple[Tensor, Tensor]:
    """At most `count` of a symmetric matrix's eigenvalues above `least`, descending, and their vectors as columns."""
    variances, axes = (each.flip(-1)[..., :count] for each in torch.linalg.eigh(gram))
    kept = variances > least
    axes = axes[:, kept]
    if axes.numel():  # Libraries differ in the sign that they give an axis.
        axes = axes * axes.gather(0, axes.abs().argmax(dim=0, keepdim=True)).sign()
    return variances[kept], axes


def _least(gram: Tensor, level: float) -> float:
    return _ROUNDING * max(level, float(gram.trace()))
