"""A level's emulator, guided by that of a cheaper one (Kennedy and O'Hagan 2000; Le Gratiet and Garnier 2014).

    fine(x) = rho coarse(x) + delta(x)

coarse(x) is the guide's emulator, so the two designs need not be nested. delta has principal components and Gaussian
processes of its own. A few runs cannot tell which inputs matter, so its kernels have a prior round the guide's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.processes import Design
from hpc_scdc.emulators.series import Residuals, SeriesEmulator
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import JointRuns, RealRuns
from hpc_scdc.stats.folds import assign_folds, members_of
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel
from hpc_scdc.stats.neighbours import NEIGHBOURS

FEW = NEIGHBOURS
"""With fewer blocks, the mean and the components flatter a run that they saw. So each fold is fitted anew."""
_FEWEST_BLOCKS = 4  # A lesser level with fewer has nothing to teach.
_ROUGHER, _LEAST_NUGGET = 1.5, 3e-3  # Two levels share their smooth part, so their difference is rougher than either.
_RHO_SD = 0.25  # Of its prior, round 1: the levels are models of the same thing.


@dataclass(frozen=True, eq=False)
class Fitted:
    """One level. Its emulator is on the working scale."""

    emulator: SeriesEmulator
    alone: np.ndarray
    """(run,): the mean absolute held-out error without a guide."""
    best_guided: np.ndarray
    """The same with the best guide, whether or not that is used."""
    guides: tuple[int, ...] = ()
    """The levels that it is built on, the cheapest first."""
    rho: float = 0.0
    lent_error: float = 0.0
    """|rho| times the guide's own held-out error."""


def usable_runs(
    family: Family, runs: JointRuns, space: ParameterSpace, most: int, rng: np.random.Generator
) -> dict[int, RealRuns]:
    """By its place in the `family`: at most so many pooled runs of the best level, and of each that has enough."""
    found = {}
    for number, level in enumerate(family.levels):
        own = family.pooled(runs, level)
        if level is family.levels[-1] or len(np.unique(own.blocks)) >= _FEWEST_BLOCKS:
            found[number] = own.at_most(most, family.beside(space), rng, "runs", "emulator.process_runs").of(
                level.label
            )
    return found


def fit_levels(levels: Sequence[tuple[Design, np.ndarray]]) -> list[Fitted]:
    """From each level's design and values (run, ...), the cheapest first.

    A level takes the cheaper one, or none, that leaves the least error on its own runs left out.
    """
    fitted: list[Fitted] = []
    for design, values in levels:
        design = replace(design, refitted=len(np.unique(design.blocks)) < FEW)
        alone = _alone(design, values)
        own = Fitted(alone, _errors(alone), _errors(alone))
        tried = [_guided(design, values, own, each, k) for k, each in enumerate(fitted) if each.emulator.processes]
        best = min(tried, key=lambda each: each.emulator.error, default=own)
        fitted.append(best if best.emulator.error < alone.error else replace(own, best_guided=best.best_guided))
    return fitted


def rougher(lent: Kernel) -> Kernel:
    """What is expected of delta's kernels, given the guide's."""
    return Kernel(_ROUGHER * lent.inverse_lengths, max(lent.nugget, _LEAST_NUGGET))


def working(emulator: SeriesEmulator, design: Design, unseen: bool = False) -> np.ndarray:
    """(run, ...): its predictions at the runs of a `design`; with `unseen`, as if it had not seen those."""
    return emulator.predict(design.inputs.numpy(), None, design.runs if unseen else None).numpy()


def _alone(design: Design, values: np.ndarray) -> SeriesEmulator:
    def without(kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
        return working(SeriesEmulator.of_values(design[kept], values[kept]), design[rows])

    return _refitted(SeriesEmulator.of_values(design, values), design, values, without)


def _guided(design: Design, values: np.ndarray, alone: Fitted, guide: Fitted, number: int) -> Fitted:
    coarse = guide.emulator
    seen, unseen = working(coarse, design), working(coarse, design, unseen=True)
    design = replace(design, near=rougher(coarse.weighted_processes[-1][1].kernel))  # The cheapest level knows best.

    def fit(rows: np.ndarray) -> tuple[float, SeriesEmulator]:
        rho = _rho(design[rows], seen[rows], values[rows])
        return rho, SeriesEmulator.of_values(design[rows], values[rows] - rho * seen[rows])

    def without(kept: np.ndarray, rows: np.ndarray) -> np.ndarray:
        own, delta = fit(kept)
        return own * seen[rows] + working(delta, design[rows]) - rho * seen[rows]

    rho, delta = fit(np.arange(len(values)))
    delta = _refitted(delta, design, values - rho * seen, without)
    total = _sum(delta, rho, coarse, design, delta.residuals.values + rho * (seen - unseen))
    return Fitted(total, alone.alone, _errors(total), (*guide.guides, number), rho, abs(rho) * coarse.error)


def _rho(design: Design, coarse: np.ndarray, fine: np.ndarray) -> float:
    """Its posterior mean, by generalised least squares. A run's times go together, and so count as one value."""
    assert design.near
    both = torch.from_numpy(np.hstack([(each - each.mean(axis=0)).reshape(len(each), -1) for each in (coarse, fine)]))
    x, y = both.chunk(2, dim=1)
    by_x, by_y = GaussianProcess.condition(design.near, design.inputs, both).weights.chunk(2, dim=1)
    xx, xy, yy = (float((first * second).sum()) for first, second in ((x, by_x), (x, by_y), (y, by_y)))
    prior = max(yy - xy**2 / (xx + 1e-300), 0) / max(len(x) - 2, 1) / _RHO_SD**2 + 1e-300
    return (xy + prior) / (xx + prior)


def _refitted(
    emulator: SeriesEmulator,
    design: Design,
    values: np.ndarray,
    without: Callable[[np.ndarray, np.ndarray], np.ndarray],
) -> SeriesEmulator:
    """With the held-out predictions that `without(rows to fit, rows to predict)` gives, if the runs are few."""
    if not design.refitted:
        return emulator
    held_out = np.empty(values.shape)
    for rows in members_of(assign_folds(design.blocks)):
        held_out[rows] = without(np.setdiff1d(np.arange(len(values)), rows), rows)
    basis = emulator.basis.reshape(len(emulator.basis), emulator.mean.size)
    scores = (held_out - emulator.mean).reshape(len(values), -1) @ np.linalg.pinv(basis)
    return replace(emulator, residuals=replace(emulator.residuals, scores=scores, values=values - held_out))


def _sum(
    delta: SeriesEmulator, rho: float, coarse: SeriesEmulator, design: Design, errors: np.ndarray
) -> SeriesEmulator:
    """delta + rho coarse, as one emulator whose held-out `errors` are given."""
    inputs, own = design.inputs.numpy(), delta.residuals
    terms = ((delta, 1.0, own.variances), (coarse, rho, coarse.variances(inputs, design.runs)))
    # Each term's variance is scaled to the squared errors that it made.
    sizes = np.array([np.square(f * e.residuals.values).mean() / e.residuals.variances.mean() for e, f, _ in terms])
    sizes = (sizes + 1e-300) * [bool(delta.processes), 1]
    sizes /= sizes.sum()
    leading = [
        size * (np.eye(1, len(each.processes))[0] if each.leading is None else each.leading)
        for size, (each, _, _) in zip(sizes, terms, strict=True)
    ]
    scores = np.hstack([own.scores, coarse.scores(inputs, design.runs)])
    return SeriesEmulator(
        np.asarray(delta.mean + rho * coarse.mean),
        np.concatenate([delta.basis, rho * coarse.basis]),
        delta.processes + coarse.processes,
        Residuals(design.runs, inputs, scores, errors, sizes @ np.stack([each for _, _, each in terms])),
        leading=np.concatenate(leading),
    )


def _errors(emulator: SeriesEmulator) -> np.ndarray:
    return np.asarray(np.abs(emulator.residuals.values).reshape(len(emulator.residual_runs), -1).mean(axis=1))
