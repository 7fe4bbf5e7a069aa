"""Whether chance decides anything that plain noise cannot stand for, and in how many steps to draw it."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.chance import denoiser
from hpc_scdc.emulators.chance.coordinates import Axes, leading_errors, sampled_places, working_values
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.lowrank import kriging
from hpc_scdc.parallel.world import RUNS_AT_ONCE, Each, in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import torch_generator

_FEWEST_RUNS = 50  # With fewer, what a process has not yet learned cannot be told from chance.
_MOST_RUNS = 1000  # The processes cost the cube of their runs.
# Chance is at work where a process leaves so much of a coordinate's sd, and so much of that variance is its nugget.
_LEAST_LEFT, _LEAST_NUGGET = 0.3, 0.7
# Each run's coordinates are shaken by this much, so that the emulators take only its state from them, and the detail
# from the parameters.
_SHAKE = 0.1
# Of all series and scalars together, beside a map. They are totals, which mix a basin's state with all else.
_SERIES_SHARE = 0.1
_LENGTH_PENALTY = 3.0  # In nats. Without it, a few hundred tosses of a coin seem to depend on every parameter.
_EVIDENCE_FOR_WAVES = 0.1  # In nats a run. Lengths that are short enough fit any noise about as well.
_FOLDS, _DRAWS, _STEPS = 3, 32, (2, 4, 8, 16, 32)
_POWER = 0.5  # Of the energy score. The usual 1 hardly minds draws that fall between two states.
_LEAST_GAIN = 2.0  # Over plain noise, in standard errors.
_AS_GOOD = 0.002  # Fewer steps are taken if their score is within this share of the best.


def fit_chance(
    space: ParameterSpace,
    runs: JointRuns,
    quantities: Mapping[str, Quantity],
    steps: int | None,
    rng: np.random.Generator,
    most_runs: int | None = None,
    deal: Each = lambda jobs: list(map(fit_process, jobs)),
) -> Chance | None:
    """From all the runs that may be learned from. Unless `steps` are given, those left out of its folds choose them."""
    some = runs.at_most(most_runs or _MOST_RUNS, rng)
    if len(some) < _FEWEST_RUNS or len(np.unique(some.folds)) < _FOLDS:
        return None
    inputs = space.inputs(some.theta)

    def processes(targets: Sequence[np.ndarray], penalty: float = 0.0) -> list[Arrays]:
        given = {"inputs": inputs, "blocks": some.blocks, "penalty": np.array(penalty)}
        return deal([given | {"targets": own} for own in targets])

    found, arrays = leading_errors(*_taken(some, quantities, rng), processes)
    means = processes(list(found.T[..., None]))
    kept = np.flatnonzero([_by_chance(own, fit) for own, fit in zip(found.T, means, strict=True)])
    if not len(kept):
        return None
    axes = Axes({name: each[:, kept] if name.endswith("loadings") else each for name, each in arrays.items()})
    pieces = in_pieces(runs.indices, RUNS_AT_ONCE)
    coordinates = np.concatenate([axes(working_values(runs, quantities, rows)) for rows in pieces])
    coordinates += _SHAKE * rng.standard_normal(coordinates.shape)
    fits = processes([own for place in kept for own in _to_guess(found[:, place])], _LENGTH_PENALTY)
    guess, weights = (np.hstack([each[key] for each in fits]) for key in ("held_out", "weights"))
    clean, folds = torch.from_numpy(coordinates[np.isin(runs.indices, some.indices)]).float(), some.folds % _FOLDS
    given = clean, torch.from_numpy(guess).float()
    networks = denoiser.train(*given, torch.from_numpy(folds != np.arange(_FOLDS + 1)[:, None]), rng)
    mean = torch.from_numpy(np.hstack([means[each]["held_out"] for each in kept])).float()
    if not (steps := steps or _best_steps(networks, *given, mean, folds, rng)):
        return None
    log(f"train: runs differ by chance along {len(kept)} direction(s), which {steps} steps of diffusion will draw")
    if len(some) < len(runs):
        log(f"train: their distribution is learned from {len(some)} of {len(runs)} runs (emulator.process_runs)")
    lengths, ends = np.stack([each["inverse_lengths"] for each in fits]), np.quantile(coordinates, [0, 1], axis=0)
    own = (np.array(steps), inputs, lengths, weights.T.copy(), ends, runs.indices, coordinates)
    return Chance(space, axes, networks[-1], *own)


def energy_scores(draws: Tensor, truth: Tensor) -> Tensor:
    """(row,), for `draws` (row, draw, coordinate). It is strictly proper, and less is better."""
    count, apart = draws.shape[1], torch.cdist(draws, draws, compute_mode="donot_use_mm_for_euclid_dist")
    missed = (draws - truth[:, None]).norm(dim=2).pow(_POWER).mean(dim=1)
    return missed - apart.pow(_POWER).sum(dim=(1, 2)) / (2 * count * (count - 1))


def _taken(
    runs: JointRuns, quantities: Mapping[str, Quantity], rng: np.random.Generator
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """Some of each quantity's values, their places, and its share."""
    places = [sampled_places(each.size, rng) for each in working_values(runs, quantities, runs.indices[:1]).values()]
    pieces = [
        [
            each.reshape(len(rows), -1)[:, own]
            for each, own in zip(working_values(runs, quantities, rows).values(), places, strict=True)
        ]
        for rows in in_pieces(runs.indices, RUNS_AT_ONCE)
    ]
    small = np.array([each.is_forecast for each in quantities.values()])
    return (
        list(map(np.concatenate, zip(*pieces, strict=True))),
        places,
        np.where(small, _SERIES_SHARE / max(small.sum(), 1), 1),
    )


def fit_process(job: Arrays) -> Arrays:
    """One of the jobs that `fit_chance` deals out."""
    inputs, targets, blocks = job["inputs"], job["targets"], job["blocks"]

    def fitted(start: float) -> Arrays:
        logs, cost = kriging.fit_kernel(inputs, targets, start=start, penalty=float(job["penalty"]))
        fit, nugget = kriging.condition(inputs, targets, blocks, logs), float(np.exp(logs[-1]))
        doubt = kriging.Doubt(inputs, fit["inverse_lengths"], nugget, smooth=False).held_out(blocks).mean()
        return fit | {"nugget_share": np.array(nugget / doubt), "cost": np.array(cost)}

    first = fitted(kriging.STARTS[0])
    if first["nugget_share"] <= _LEAST_NUGGET:
        return first
    second = fitted(kriging.STARTS[1])
    return second if second["cost"] < first["cost"] - _EVIDENCE_FOR_WAVES else first


def _by_chance(coordinate: np.ndarray, fit: Arrays) -> bool:
    return bool((coordinate - fit["held_out"][:, 0]).std() > _LEAST_LEFT and fit["nugget_share"] > _LEAST_NUGGET)


def _to_guess(coordinate: np.ndarray) -> list[np.ndarray]:
    """The side that each run is on, of the split that leaves the least variance, and its place there.

    The coordinate's own mean would mix how likely a state is with what that state looks like.
    """
    ordered, below = np.sort(coordinate), np.arange(1, len(coordinate))
    between = np.square(np.cumsum(ordered - ordered.mean())[:-1]) / (below * below[::-1])
    above = coordinate > ordered[between.argmax()]
    within = coordinate - np.where(above, coordinate[above].mean(), coordinate[~above].mean())
    return [((above - above.mean()) / above.std())[:, None], within[:, None]]


def _best_steps(
    networks: list[Arrays], clean: Tensor, guess: Tensor, mean: Tensor, folds: np.ndarray, rng: np.random.Generator
) -> int:
    """0 if a process's `mean` with Gaussian errors does as well."""
    source, errors = torch_generator(rng), clean - mean
    noise = torch.randn(len(clean), _DRAWS, clean.shape[1], generator=source)
    plain = energy_scores(mean[:, None] + noise @ torch.linalg.cholesky(errors.T @ errors / len(errors)).T, clean)

    def scores(steps: int) -> Tensor:
        draws = torch.empty_like(noise)
        for fold, layers in enumerate(networks[:_FOLDS]):
            rows = folds == fold
            given = guess[rows].repeat_interleave(_DRAWS, 0), noise[rows].flatten(0, 1)
            draws[rows] = denoiser.sample(layers, *given, steps).view_as(noise[rows])
        return energy_scores(draws, clean)

    trials = {steps: scores(steps) for steps in _STEPS}
    least = min(each.mean() for each in trials.values())
    steps = min(steps for steps, each in trials.items() if each.mean() <= (1 + _AS_GOOD) * least)
    gains = plain - trials[steps]
    return steps if gains.mean() > _LEAST_GAIN * gains.std() / len(gains) ** 0.5 else 0
