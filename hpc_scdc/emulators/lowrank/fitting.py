"""Fitting the low-rank path, shared among the ranks."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank import committee, kriging
from hpc_scdc.emulators.lowrank.blending import Bases, Fits, assemble, coefficients
from hpc_scdc.emulators.lowrank.cell_fit import CELLS_AT_ONCE, CellFit, in_bands
from hpc_scdc.emulators.lowrank.run_sample import RunSample, projection
from hpc_scdc.ensemble.split import Split
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, concatenate, in_pieces
from hpc_scdc.progress import log
from hpc_scdc.quantities.runs import Read
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, checksum, nest, unnest
from hpc_scdc.study.method import PROCESS_RUNS, EmulatorSettings

Deal = Callable[[str, int, Callable[[int], Arrays]], list[Arrays]]
"""`World.share` for named work, so that the caller may keep finished pieces and stop between them."""
_MOST_CHECKED_RUNS = 64  # They choose only one share a channel.
_COMMITTEE_CELLS = 384  # Several times the latents that they must span.


class PathFit:
    """The leader holds a sample of the runs. The processes, the members and the cells are dealt round the ranks."""

    def __init__(
        self,
        heights: Read,
        theta: np.ndarray,
        split: Split,
        settings: EmulatorSettings,
        seed: int,
        world: World,
        deal: Deal,
        device: torch.device,
    ) -> None:
        self.heights, self.theta, self.split, self.device = heights, theta, split, device
        self.settings, self.seed, self.world, self.deal = settings, seed, world, deal
        rng = generator(seed, Purpose.BASIS)
        if (count := settings.process_runs or PROCESS_RUNS) < len(split.train):
            log(
                f"train: the Gaussian processes and the spread come from {count} runs (emulator.process_runs); "
                f"the patterns and the networks from all {len(split.train)}"
            )
        self.rows = np.sort(rng.permutation(len(split.train))[:count])
        blocks = np.unique(split.blocks[split.train], return_inverse=True)[1]
        self.folds = rng.permutation(blocks.max() + 1)[blocks] % settings.members

    def run(self) -> Arrays:
        """The path's arrays, with its `Recipe` under "recipe"."""
        world, train, sample, shared = self.world, self.split.train, None, None
        if world.leads:
            with idle_cores(world):
                sample, count = self._sample(train[self.rows]), self.settings.components
                shared = _arrays({"value": sample.scores(0, count), "margin": sample.scores(1, count // 4)})
                shared |= sample.committee_cells(_COMMITTEE_CELLS, generator(self.seed, Purpose.BASIS, 0))
        shared = world.broadcast(shared)
        processes, members = self._fit_processes(shared), self._train_members(unnest("cells", shared))
        scores = self._all_scores(sample, 0, shared["value"]), self._all_scores(sample, 1, shared["margin"])
        if sample is None:
            self._fit_cells(scores, None)
            return world.broadcast(None)
        given = train, self.theta[train], self.split.blocks[train], self.folds, self.rows
        regression, fitted, _ = coefficients(fits := Fits(*given, scores, processes, members, self.device))
        ice_share, bases = self._fit_cells(scores, fitted[:, -regression.latents :])
        with idle_cores(world):
            checks, sample = self.split.validation[:_MOST_CHECKED_RUNS], RunSample(sample.fields, ice_share)
            path, recipe = assemble(
                fits, bases, sample, (self.theta[checks], self._sample(checks)) if len(checks) else None
            )
        return world.broadcast(path.arrays() | nest("recipe", _arrays(vars(recipe))))

    def _sample(self, runs: np.ndarray) -> RunSample:
        fields = np.empty((len(runs), *self.heights(runs[:1]).shape[1:]), np.float32)
        for rows in in_pieces(np.arange(len(runs)), RUNS_AT_ONCE):
            fields[rows] = self.heights(runs[rows])
        return RunSample(self._tensor(fields))

    def _all_scores(self, sample: RunSample | None, channel: int, sampled: np.ndarray) -> np.ndarray:
        """(training run, pattern). The runs beyond the sample are streamed past its patterns."""
        train, world = self.split.train, self.world
        if not len(others := np.setdiff1d(np.arange(len(train)), self.rows)):
            return sampled
        own = None
        if sample:
            patterns = sample.patterns(channel, projection(self._tensor(sampled)))
            own = _arrays({"cells": sample.cells[channel], "patterns": patterns})
        shared, pieces = world.broadcast(own), in_pieces(train[others], RUNS_AT_ONCE)
        cells, patterns = self._tensor(shared["cells"]), self._tensor(shared["patterns"])

        def score(piece: int) -> Arrays:
            return _arrays(
                {"scores": RunSample(self._tensor(self.heights(pieces[piece]))).along(channel, cells, patterns)}
            )

        scores = np.empty((len(train), sampled.shape[1]))
        scores[self.rows], scores[others] = sampled, world.broadcast(world.joined(len(pieces), score))["scores"]
        return scores

    def _fit_cells(self, scores: Sequence[np.ndarray], latents: Tensor | None) -> tuple[Tensor | None, Bases]:
        """On the leader, which alone has the `latents`: each cell's share of runs with ice, and `CellFit` of all."""
        world, train = self.world, self.split.train
        shared = world.broadcast(None if latents is None else _arrays({"latents": latents}))
        cell_fit = CellFit(list(map(self._tensor, scores)), self._tensor(shared["latents"]))
        groups = in_pieces(np.arange(self.heights(train[:1]).size), CELLS_AT_ONCE)
        mine = in_bands(self.heights, train, [groups[number] for number in world.dealt(len(groups))])

        def fit(_number: int) -> Arrays:
            runs = RunSample(self._tensor(next(mine)))
            bases = chain.from_iterable(cell_fit(runs))
            return _arrays({str(number): each.T for number, each in enumerate(bases)} | {"ice": runs.ice_share})

        if not (found := concatenate(world.share(len(groups), fit))):
            return None, ()
        bases = [self._tensor(found[str(number)]).T for number in range(4)]
        return self._tensor(found["ice"]), [(bases[0], bases[1]), (bases[2], bases[3])]

    def _tensor(self, array: np.ndarray) -> Tensor:
        return torch.as_tensor(array, device=self.device)

    def _fit_processes(self, shared: Arrays) -> list[Arrays]:
        runs = self.split.train[self.rows]
        targets = [
            shared[name][:, group] for name in ("value", "margin") for group in kriging.groups(shared[name].shape[1])
        ]
        return self.deal(
            # Other threads may round the patterns otherwise, and pieces kept for the old ones would not fit.
            f"process-{checksum(shared)[:12]}",
            len(targets),
            lambda i: kriging.fit_process(self.theta[runs], targets[i], self.split.blocks[runs], self.device),
        )

    def _train_members(self, cells: Arrays) -> Arrays:
        train, world = self.split.train, self.world
        pieces = in_pieces(train, RUNS_AT_ONCE)

        def pick(piece: int) -> Arrays:
            heights = self.heights(pieces[piece]).reshape(len(pieces[piece]), -1)
            values, margin = heights[:, cells["value"]], heights[:, cells["margin"]]
            return {
                "values": np.where(values > 0, (values - cells["centre"]) / cells["scale"], np.nan),
                "ice": np.sign(margin),
            }

        data = world.broadcast(world.joined(len(pieces), pick))

        def train_member(member: int) -> Arrays:
            rows, rng = self.folds != member, generator(self.seed, Purpose.BASIS, 1, member)
            given = self.theta[train[rows]], data["values"][rows], data["ice"][rows]
            return committee.train_member(*given, self.settings.member_steps, rng, self.device)

        return concatenate(self.deal(f"member-{checksum(cells)[:12]}", self.settings.members, train_member))


def _arrays(tensors: Mapping[str, Tensor]) -> Arrays:
    return {name: each.cpu().numpy() for name, each in tensors.items()}
