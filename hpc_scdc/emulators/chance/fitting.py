"""Whether chance decides anything that plain noise cannot stand for; and if so, the model of its coordinates."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.chance import denoiser
from hpc_scdc.emulators.chance.coordinates import coordinates_of, unexplained_directions, working_values
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.quantity import Quantity
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.stats.folds import assign_folds, beyond_chance, members_of
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel, kernel_sample, rough_sample
from hpc_scdc.stats.neighbours import local_rms, squared_distances
from hpc_scdc.stats.networks import Perceptron
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import RUNS_AT_ONCE

MOST_RUNS = 1000  # The processes cost the cube of their runs.
_FEWEST_RUNS = 50  # With fewer, what a process has not yet learned cannot be told from chance.
_MOST_VALUES = 4096  # Of a map. A basin that holds none of so many cells is too small to matter.
# Of all series and scalars together, beside a map. They are totals, which mix a basin's state with all else.
_SERIES_SHARE = 0.1
# Chance is at work where a process leaves so much of a direction's sd, and so much of that variance is its nugget.
_LEAST_LEFT, _LEAST_NUGGET = 0.3, 0.7
# The noise on each run's coordinates. With it the emulators take only a state from them, and the detail from theta.
_JITTER = 0.1
_LENGTH_PENALTY = 3.0  # In nats. Without it, a few hundred tosses of a coin seem to depend on every parameter.
_FOLDS, _DRAWS, _STEPS = 3, 32, 16
_SUBJECT = "chance coordinates"


def fit_chance(
    runs: JointRuns,
    space: ParameterSpace,
    quantities: Mapping[str, Quantity],
    rng: np.random.Generator,
    steps: int | None = None,
    most_runs: int = MOST_RUNS,
    whole: bool = False,
) -> Chance | None:
    """From all the runs that may be learned from. Unless `steps` of DDIM are given, it must beat Gaussian noise.

    With `whole`, only runs that have every quantity tell of it. Under controls, which they lack would pass for chance.
    """
    some = runs[runs.complete] if whole else runs
    some = some.at_most(most_runs, space, rng, "chance's runs", "emulator.process_runs")
    folds = assign_folds(some.blocks, _FOLDS)
    if len(some) < _FEWEST_RUNS or folds.max() + 1 < _FOLDS:
        decided(_SUBJECT, "none", f"they take {_FEWEST_RUNS} runs in {_FOLDS} blocks, and there are {len(some)} runs")
        return None
    inputs = torch.from_numpy(space.inputs(some.theta))
    screen = rough_sample(sample := kernel_sample(inputs.numpy(), rng))

    def regress(targets: Tensor, rows: np.ndarray, penalty: float = 0.0) -> tuple[GaussianProcess, Tensor, Tensor]:
        """The process, with a kernel from these `rows`, and each run's held-out mean and variance."""
        kernel = Kernel.fit(inputs[rows], targets[rows], penalty=penalty)
        return (process := GaussianProcess.condition(kernel, inputs, targets)), *process.leave_out(some.blocks)

    scores, parts = unexplained_directions(*_values(some, quantities, rng), lambda each: regress(each, screen)[1])
    fits = [regress(each, screen) for each in torch.from_numpy(scores).T[..., None]]
    means = np.hstack([scores[:, :0], *(mean for _, mean, _ in fits)])
    left, nuggets = (scores - means).std(axis=0), np.array([p.kernel.nugget / float(v.mean()) for p, _, v in fits])
    if not (kept := (left > _LEAST_LEFT) & (nuggets > _LEAST_NUGGET)).any():
        decided(_SUBJECT, "none", f"noise is at most {max(left * nuggets**0.5, default=0):.2f} of any direction's sd")
        return None

    parts = [replace(each, loadings=each.loadings[:, kept]) for each in parts]
    pieces = in_pieces(runs.indices, RUNS_AT_ONCE)
    coordinates = np.concatenate([coordinates_of(parts, working_values(runs, quantities, rows)) for rows in pieces])
    coordinates += _JITTER * rng.standard_normal(coordinates.shape)
    fits = [regress(each, sample, _LENGTH_PENALTY) for own in scores.T[kept] for each in _side_and_place(own)]
    clean = torch.from_numpy(coordinates[np.isin(runs.indices, some.indices)]).float()
    condition = torch.cat([mean for _, mean, _ in fits], dim=1).float()
    networks = denoiser.fit(clean, condition, folds != np.arange(_FOLDS + 1)[:, None], rng)
    evidence = "emulator.chance_steps asks for them"
    if not steps:
        gains = _gains(networks, clean, condition, means[:, kept], folds, rng)
        evidence = f"on runs left out, diffusion gains {gains.mean():.2g} in energy score on Gaussian noise"
        if not beyond_chance(gains, standard_errors=2):
            decided(_SUBJECT, "none", f"{evidence}, which is within two standard errors")
            return None
    decided(_SUBJECT, f"{kept.sum()}, drawn by {steps or _STEPS} steps of diffusion", evidence)
    processes, ends = tuple(process for process, _, _ in fits), np.quantile(coordinates, [0, 1], axis=0)
    return Chance(tuple(parts), processes, networks[-1], steps or _STEPS, ends, runs.indices, coordinates)


def _values(
    runs: JointRuns, quantities: Mapping[str, Quantity], rng: np.random.Generator
) -> tuple[list[np.ndarray], list[np.ndarray], np.ndarray]:
    """A sample of each quantity's values (run, place), its places, and the quantity's share."""
    values, places = [], []
    for name, quantity in quantities.items():
        size = runs.readers[name](runs.indices[:1]).size
        places.append(np.sort(rng.choice(size, min(size, _MOST_VALUES), replace=False)))
        pieces = (runs.readers[name](rows).reshape(len(rows), -1) for rows in in_pieces(runs.indices, RUNS_AT_ONCE))
        values.append(np.concatenate([quantity.working(each[:, places[-1]]) for each in pieces]))
    small = np.array([each.is_forecast for each in quantities.values()])
    return values, places, np.where(small, _SERIES_SHARE / max(small.sum(), 1), 1)


def _side_and_place(coordinate: np.ndarray) -> Tensor:
    """(2, run, 1): the side that each run is on, of the split that leaves the least variance (Otsu 1979), and its
    place on that side. The coordinate's own mean would mix how likely a state is with what that state looks like.
    """
    ordered, below = np.sort(coordinate), np.arange(1, len(coordinate))
    between = np.square(np.cumsum(ordered - ordered.mean())[:-1]) / (below * below[::-1])
    above = coordinate > ordered[between.argmax()]
    within = coordinate - np.where(above, coordinate[above].mean(), coordinate[~above].mean())
    return torch.from_numpy(np.stack([(above - above.mean()) / above.std(), within])[..., None])


def _gains(
    networks: Perceptron,
    clean: Tensor,
    condition: Tensor,
    means: np.ndarray,
    folds: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """(run,): by how much the diffusion that left a run out beats Gaussian noise, of the local sd, round `means`."""
    noise = torch.randn(len(clean), _DRAWS, clean.shape[1], generator=torch_generator(rng))
    sd = local_rms(squared_distances(means, means), clean.numpy() - means)
    plain, draws = torch.from_numpy(means[:, None] + sd[:, None] * noise.numpy()).float(), torch.empty_like(noise)
    for fold, rows in enumerate(members_of(folds)):
        given = condition[rows].repeat_interleave(_DRAWS, 0), noise[rows].flatten(0, 1)
        draws[rows] = denoiser.sample(networks[fold], *given, _STEPS).view_as(noise[rows])
    return (_energy_scores(plain, clean) - _energy_scores(draws, clean)).numpy()


def _energy_scores(draws: Tensor, truth: Tensor) -> Tensor:
    """(row,): E|X - y|^b - E|X - X'|^b / 2 (Gneiting and Raftery 2007), for `draws` (row, draw, coordinate).

    b is 1/2, since the usual 1 hardly minds draws that fall between two states.
    """
    count, apart = draws.shape[1], torch.cdist(draws, draws, compute_mode="donot_use_mm_for_euclid_dist")
    missed = (draws - truth[:, None]).norm(dim=2).sqrt().mean(dim=1)
    return missed - apart.sqrt().sum(dim=(1, 2)) / (2 * count * (count - 1))
