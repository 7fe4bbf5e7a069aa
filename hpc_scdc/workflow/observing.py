"""From a study, its ensemble and an observed map to what the calibration's mathematics is given."""

from dataclasses import replace

import numpy as np
import torch

from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import in_pieces
from hpc_scdc.errors import InputError
from hpc_scdc.inference.calibration import Observing, RealRuns
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.map.discrepancy import best_runs, discrepancy_weights
from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.quantities.map.scale import to_working
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ObservationSettings
from hpc_scdc.tensors import torch_generator

_SAFE_SHARE = 0.05
_DEFAULT_LENGTH = 1 / 20
# The linear path costs the cube of its runs, and holds them in memory.
_LINEAR_RUNS = (128, 640)
_LINEAR_BYTES = 512 << 20
_RUNS_AT_ONCE = 16


def real_runs(ensemble: Ensemble, split: Split) -> RealRuns:
    seen = split.seen
    return RealRuns(seen, ensemble.space.to_unit(ensemble.parameters[seen]), split.blocks[seen], ensemble.read)


def linear_runs(field_bytes: int) -> int:
    """The most runs that the linear path is fitted to."""
    return int(np.clip(_LINEAR_BYTES // field_bytes, *_LINEAR_RUNS))


def affordable(runs: RealRuns, grid: Grid, seed: int) -> RealRuns:
    return runs.at_most(linear_runs(4 * grid.shape[0] * grid.shape[1]), generator(seed, Purpose.LINEAR_PATH))


def in_cells(length: float | None, default_share: float, grid: Grid) -> tuple[float, float]:
    """A length in km (in cells, on a grid without lengths), or else a share of the longer side, as cells in y and x."""
    dy, dx = grid.spacing_km or (1.0, 1.0)
    if length is None:
        length = default_share * max(dy * grid.shape[0], dx * grid.shape[1])
    return length / dy, length / dx


def stated_error(study: Study, grid: Grid, error_map: np.ndarray | None) -> ObservationError:
    settings = study.observation
    lengths = in_cells(settings.correlation if settings else None, _DEFAULT_LENGTH, grid)
    if settings is None:
        return ObservationError(lengths=lengths)
    error = ObservationError(lengths=lengths, margin=_margin(study, settings))
    if error_map is not None:
        return replace(error, sd=np.nan_to_num(error_map))
    if settings.error is None:
        return replace(error, share=_SAFE_SHARE if settings.file else 0)
    if isinstance(settings.error, str):
        return replace(error, share=settings.share or 0)
    return replace(error, sd=settings.error)


def _margin(study: Study, settings: ObservationSettings) -> int:
    if settings.margin is not None:
        return settings.margin
    full = allows_discrepancy(study) and study.calibration.discrepancy_rule == "full"
    return int(full and study.observes_a_file and 0 not in (settings.error, settings.share))


def allows_discrepancy(study: Study) -> bool:
    if study.calibration.discrepancy is not None:
        return study.calibration.discrepancy
    return study.observes_a_file


def observing(
    study: Study,
    runs: RealRuns,
    observed: np.ndarray,
    known: np.ndarray,
    error: ObservationError,
    discrepancy: bool,
    world: World,
) -> Observing:
    """`known` (y, x) marks the cells that the emulator knows. Only the leader reads the runs."""
    usable = known & np.isfinite(observed)
    if not usable.any():
        raise InputError(
            f"{study.file}: the observation and the runs know no cell in common. Check it with `scdc check`."
        )
    plain = Observing(usable.astype(np.float32), error, study.ensemble.transform)
    if not discrepancy:
        return plain
    full = study.calibration.discrepancy_rule == "full"
    best = world.broadcast(_best_maps(runs, observed, study) if world.leads else None)
    weights = discrepancy_weights(observed, best["mean"], best["empty"] if full else None) * usable
    return replace(plain, weights=weights, misfits=observed[None] if full else None)


def novelty(study: Study, runs: RealRuns, observed: np.ndarray, error: ObservationError) -> float:
    """The observation's distance to its nearest run, over the largest of a run, with error added, to another."""
    cells = np.flatnonzero(np.isfinite(observed))
    cells, rng = cells[:: 1 + len(cells) // 8000], torch_generator(generator(study.seed, Purpose.FIT, 2))
    clean, noisy = [], []
    for piece in in_pieces(runs.indices, _RUNS_AT_ONCE):
        fields = torch.from_numpy(runs.read(piece))
        clean.append(fields.flatten(1)[:, cells])
        noisy.append(error.added_to(fields, rng).flatten(1)[:, cells])
    noisy.append(torch.from_numpy(observed.ravel()[cells])[None])
    first, second = (torch.from_numpy(_working(torch.cat(each).numpy(), study)).double() for each in (noisy, clean))
    mean = second.nanmean(dim=0)
    distances = torch.cdist((first - mean).nan_to_num(), (second - mean).nan_to_num()).numpy()
    distances[:-1][runs.blocks[:, None] == runs.blocks] = np.inf
    nearest = distances.min(axis=1)
    return float(min(nearest[-1] / max(nearest[:-1].max(), 1e-30), 1e6))


def _working(fields: np.ndarray, study: Study) -> np.ndarray:
    return to_working(fields, study.ensemble.transform)


def _best_maps(runs: RealRuns, observed: np.ndarray, study: Study) -> Arrays:
    """The mean of the runs nearest the observation, in physical units, and the share of them without ice."""
    errors, target = [], _working(observed, study)
    for piece in in_pieces(runs.indices, _RUNS_AT_ONCE):
        gaps = np.ma.masked_invalid(np.abs(_working(runs.read(piece), study) - target))
        errors.append(gaps.mean(axis=(1, 2)).filled(np.inf))
    total, empty, known = (np.zeros(observed.shape) for _ in range(3))
    for piece in in_pieces(runs.indices[best_runs(np.concatenate(errors))], _RUNS_AT_ONCE):
        fields = runs.read(piece)
        total += np.nansum(fields, axis=0)
        empty += (fields == 0).sum(axis=0)
        known += np.isfinite(fields).sum(axis=0)
    known[known == 0] = np.nan
    return {"mean": total / known, "empty": empty / known}
