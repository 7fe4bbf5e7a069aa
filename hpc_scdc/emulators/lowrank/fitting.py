"""Fitting the low-rank model. One rank holds a sample of the runs in memory; all else is streamed."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.emulators.lowrank import committee
from hpc_scdc.emulators.lowrank.cells import Bases, CellRegression, bands, read_cells
from hpc_scdc.emulators.lowrank.heights import VALUE, Heights, least_squares
from hpc_scdc.emulators.lowrank.model import LowRankModel, Patterns, Regression
from hpc_scdc.emulators.lowrank.refining import Refinement
from hpc_scdc.emulators.lowrank.residuals import residual_basis, residual_scores, scales
from hpc_scdc.emulators.lowrank.stacking import latent_process, stack
from hpc_scdc.emulators.warm_start import WarmStart
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.stats.folds import assign_folds, spanning_sample
from hpc_scdc.stats.gaussian_process import GaussianProcess, Kernel, kernel_groups, kernel_sample, starting_kernels
from hpc_scdc.stats.networks import Perceptron
from hpc_scdc.study.method import PROCESS_RUNS, EmulatorSettings
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

_MOST_VALIDATION_RUNS = 64  # They choose only two shares.
_FEWEST_LATENTS, _MOST_LATENTS, _RUNS_A_LATENT = 16, 80, 4  # With fewer runs, a cell's regression overfits.
# A run's true log odds are unknown, so its latents under the whole committee stand in for them. Those err too, and in
# the same direction. With this factor, draws disagree about ice about as often as they disagree with the truth.
_MARGIN_RESIDUALS = 3.0
_CELLS_A_BAND = 8192  # So that ranks have bands to share.


@dataclass(frozen=True)
class LowRankFit:
    model: LowRankModel
    refinement: Refinement


@dataclass(frozen=True)
class _Components:
    scores: Tensor
    """(training run, component)."""
    cells: committee.TargetCells


@dataclass(frozen=True)
class _Coefficients:
    regression: Regression
    latents: Tensor
    """(training run, latent)."""
    held_out: Tensor
    """(training run, coefficient)."""


@dataclass(frozen=True)
class LowRankFitter:
    """The runs' `theta` are their inputs here, and they `read` as `Heights` takes them."""

    train: RealRuns
    validation: RealRuns
    settings: EmulatorSettings
    seed: int
    device: torch.device
    warm: WarmStart | None = None

    def fit(self, workers: Workers) -> LowRankFit:
        device = self.device
        if len(self._rows) < len(self.train):
            choice = f"{len(self._rows)} runs (emulator.process_runs) that span the design"
            decided("processes and residuals", choice, f"the patterns and networks learn from all {len(self.train)}")
        components = workers.once(self._components, _Components, device)
        processes, members = self._processes(components.scores, workers), self._members(components.cells, workers)
        found = workers.once(lambda: self._coefficients(processes, members), _Coefficients, device)
        regression = CellRegression(components.scores, found.latents)
        cells = self.train.read(self.train.indices[:1]).size
        parts = bands(cells, len(self.train), fewest=-(-cells // _CELLS_A_BAND))

        def fit_band(number: int) -> Bases:
            return regression(Heights(self._cells(parts[number])))

        bases = Bases.joined(workers.map(fit_band, len(parts), Bases, device))
        return workers.once(lambda: self._assemble(found, regression, bases), LowRankFit, device)

    def _components(self) -> _Components:
        """The sample's principal components. The other runs are streamed past its patterns."""
        sample, count = self._sample, self.settings.components
        others = in_pieces(np.setdiff1d(np.arange(len(self.train)), self._rows), RUNS_AT_ONCE)
        sampled = sample.scores(count)
        scores, patterns = (
            sampled.new_empty(len(self.train), sampled.shape[1]),
            sample.patterns(VALUE, least_squares(sampled)),
        )
        scores[self._rows] = sampled
        for rows in others:
            values = self._maps(self.train, rows).channel(VALUE, sample.cells[VALUE])
            scores[rows] = ((values - patterns[0]).nan_to_num() @ patterns[1:].T).double()
        decided(
            "principal components", f"{scores.shape[1]}", f"those above rounding, up to emulator.components = {count}"
        )
        return _Components(scores, committee.TargetCells.choose(sample, generator(self.seed, Purpose.BASIS, 0)))

    def _processes(self, scores: Tensor, workers: Workers) -> tuple[GaussianProcess, ...]:
        inputs = self._inputs[self._rows]
        some = kernel_sample(self.train.theta[self._rows], generator(self.seed, Purpose.BASIS, 2))
        groups = [scores[self._rows, group] for group in kernel_groups(scores.shape[1])]

        def fit(number: int) -> GaussianProcess:
            starts = [*starting_kernels(inputs), *(self.warm.kernels[number : number + 1] if self.warm else ())]
            kernel = Kernel.fit(inputs[some], groups[number][some], starts)
            return GaussianProcess.condition(kernel, inputs, groups[number])

        return tuple(workers.map(fit, len(groups), GaussianProcess, self.device))

    def _members(self, cells: committee.TargetCells, workers: Workers) -> Perceptron:
        targets = workers.once(lambda: cells.targets(self._cells(np.r_[cells.value, cells.margin]).cpu().numpy()))
        teams, steps, warm = committee.teams(self.settings.members), self.settings.member_steps, self.warm

        def train(number: int) -> Perceptron:
            team, rng = teams[number], generator(self.seed, Purpose.BASIS, 1, number)
            values, ice = (self._tensor(targets[name]).float() for name in ("values", "ice"))
            start = Perceptron.stack([warm.members[k] for k in team]) if warm and warm.members else None
            given = self._inputs, values, ice, self._folds != team[:, None]
            return committee.train_members(*given, warm.steps(steps) if warm else steps, rng, start)

        trained = workers.map(train, len(teams), Perceptron, self.device)
        return Perceptron.stack([own[k] for own, team in zip(trained, teams, strict=True) for k in range(len(team))])

    def _coefficients(self, processes: tuple[GaussianProcess, ...], members: Perceptron) -> _Coefficients:
        count = min(_MOST_LATENTS, max(len(self._rows) // _RUNS_A_LATENT, _FEWEST_LATENTS))
        regression = Regression(processes, committee.with_common_latents(members, self._inputs[self._rows], count))
        # A run beyond the sample was not seen by the processes anyway.
        held_out, own = torch.cat(list(map(regression, self._inputs.split(1024)))), regression.latent_columns
        latents, means = held_out[:, own].clone(), (each.leave_out(self._blocks)[0] for each in processes)
        held_out[self._rows] = torch.cat([*means, latents[self._rows]], dim=1).float()
        held_out[:, own] = committee.held_out_latents(regression.committee, self._inputs, self._folds)
        return _Coefficients(regression, latents, held_out)

    def _assemble(self, found: _Coefficients, cells: CellRegression, bases: Bases) -> LowRankFit:
        rows, sample = self._rows, Heights(self._sample.maps, bases.ice_share)
        deep = latent_process(found.latents[rows], cells.scores[rows])
        unseen = found.held_out[:, found.regression.latent_columns][:, : deep.inputs.shape[1]].double()
        deep_held_out = deep.predict(unseen)
        deep_held_out[rows] = deep.leave_out(self._blocks, unseen[rows])[0]
        given = found.regression, found.held_out, deep, deep_held_out, bases
        stacked = stack(*given, (rows, sample), self._validation(bases.ice_share))
        mean, (value, margin) = bases.stacked(stacked.share, sample)

        # The value's residuals have principal components of their own. The margin's are those of its coefficients.
        held_out, truth = stacked.held_out[rows], torch.cat([cells.scores, found.latents], dim=1)[rows].float()
        scores = residual_scores(value, mean, held_out, sample)
        residuals = torch.cat([scores.float(), _MARGIN_RESIDUALS * (truth - held_out)[:, margin.columns]], dim=1)
        columns = self._tensor(np.arange(residuals.shape[1])).split([scores.shape[1], len(margin.columns)])
        basis = residual_basis(value, mean, held_out, sample, scores)
        model = LowRankModel(
            stacked.regression,
            mean,
            (value, margin),
            *scales((value, margin), mean, held_out, sample),
            runs=self._tensor(self.train.indices),
            held_out=stacked.held_out,
            residual_rows=self._tensor(rows),
            residuals=residuals,
            residual_patterns=(Patterns(columns[0], value.cells, basis), replace(margin, columns=columns[1])),
            folds=self._folds,
        )
        return LowRankFit(model, Refinement(cells, stacked.share, scores))

    def _validation(self, ice_share: Tensor) -> tuple[Tensor, Heights] | None:
        rows = spanning_sample(self.validation.theta, _MOST_VALIDATION_RUNS, generator(self.seed, Purpose.BASIS, 3))
        if not len(rows):
            return None
        return self._tensor(self.validation.theta[rows]), Heights(self._maps(self.validation, rows).maps, ice_share)

    @cached_property
    def _rows(self) -> np.ndarray:
        """The training runs in the sample."""
        most = self.settings.process_runs or PROCESS_RUNS
        return spanning_sample(self.train.theta, most, generator(self.seed, Purpose.BASIS))

    @cached_property
    def _sample(self) -> Heights:
        return self._maps(self.train, self._rows)

    @cached_property
    def _inputs(self) -> Tensor:
        return self._tensor(self.train.theta)

    @cached_property
    def _folds(self) -> np.ndarray:
        return (self.warm.all_folds if self.warm else assign_folds)(self.train.blocks, self.settings.members)

    @property
    def _blocks(self) -> np.ndarray:
        return self.train.blocks[self._rows]

    def _cells(self, cells: np.ndarray) -> Tensor:
        """(training run, cell), for flat `cells`. They are read again only if the sample lacks some runs."""
        if len(self._rows) == len(self.train):
            return self._sample.flat.index_select(1, self._tensor(cells))
        return self._tensor(read_cells(self.train.read, self.train.indices, cells))

    def _maps(self, runs: RealRuns, rows: np.ndarray) -> Heights:
        return Heights(self._tensor(runs.whole(rows)))

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)
