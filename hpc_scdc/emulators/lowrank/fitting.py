"""Fitting the low-rank path, shared among the ranks."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.lowrank import committee, kriging
from hpc_scdc.emulators.lowrank.blending import Fits, assemble, coefficients, read_out
from hpc_scdc.emulators.lowrank.run_sample import RunSample
from hpc_scdc.ensemble.split import Split
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, concatenate, in_pieces
from hpc_scdc.progress import log
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, checksum, nest, unnest
from hpc_scdc.study.method import PROCESS_RUNS, EmulatorSettings

Read = Callable[[np.ndarray], np.ndarray]
Deal = Callable[[str, int, Callable[[int], Arrays]], list[Arrays]]
"""`World.share` for named work, so that the caller may keep finished pieces and stop between them."""
_MOST_CHECKED_RUNS = 64  # They choose only one share a channel.
_COMMITTEE_CELLS = 384  # Several times the latents that they must span.
READ_OUT_CELLS = 512  # A piece of work, whose Hessians take some 13 MB.


class PathFit:
    """The leader holds the sample of runs. The processes, the members and the cells are dealt round the ranks."""

    def __init__(
        self,
        heights: Read,
        theta: np.ndarray,
        split: Split,
        settings: EmulatorSettings,
        seed: int,
        world: World,
        deal: Deal,
    ) -> None:
        self.heights, self.theta, self.split = heights, theta, split
        self.settings, self.seed, self.world, self.deal = settings, seed, world, deal
        rng = generator(seed, Purpose.BASIS)
        if (count := settings.process_runs or PROCESS_RUNS) < len(split.train):
            log(
                f"train: the patterns and their Gaussian processes come from {count} runs (emulator.process_runs); "
                f"the networks learn from all {len(split.train)}"
            )
        self.rows = np.sort(rng.permutation(len(split.train))[:count])
        blocks = np.unique(split.blocks[split.train], return_inverse=True)[1]
        self.folds = rng.permutation(blocks.max() + 1)[blocks] % settings.members

    def run(self) -> Arrays:
        """The path's arrays, with its `Recipe` under "recipe"."""
        world, sample, shared = self.world, None, None
        if world.leads:
            with idle_cores(world):
                sample = self._sample(self.split.train[self.rows])
                count = self.settings.components
                shared = {"value": sample.scores(0, count).numpy(), "margin": sample.scores(1, count // 4).numpy()}
                shared |= sample.committee_cells(_COMMITTEE_CELLS, generator(self.seed, Purpose.BASIS, 0))
        shared = world.broadcast(shared)
        processes = self._fit_processes(shared)
        members = self._train_members(unnest("cells", shared))
        if sample is None:
            self._read_outs(None, None)
            return world.broadcast(None)
        train, checks = self.split.train, self.split.validation[:_MOST_CHECKED_RUNS]
        scores = shared["value"], shared["margin"]
        fits = Fits(
            train, self.theta[train], self.split.blocks[train], self.folds, self.rows, scores, processes, members
        )
        regression, fitted, _ = coefficients(fits)
        read_outs = self._read_outs(fitted[self.rows, -regression.latents :], sample)
        with idle_cores(world):
            checked = (self.theta[checks], self._sample(checks)) if len(checks) else None
            path, recipe = assemble(fits, read_outs, sample, checked)
        return world.broadcast(path.arrays() | nest("recipe", {k: v.numpy() for k, v in vars(recipe).items()}))

    def _sample(self, runs: np.ndarray) -> RunSample:
        fields = torch.empty(len(runs), *self.heights(runs[:1]).shape[1:])
        for rows in in_pieces(np.arange(len(runs)), RUNS_AT_ONCE):
            fields[rows] = torch.from_numpy(self.heights(runs[rows]))
        return RunSample(fields)

    def _read_outs(self, latents: Tensor | None, sample: RunSample | None) -> list[Tensor]:
        """Each channel's, on the leader, which alone has the arguments and sends out a few cells at a time."""
        world = self.world
        sent: Arrays = {}
        pieces = [(c, cells) for c in (0, 1) for cells in sample.cells[c].split(READ_OUT_CELLS)] if sample else []
        channels = world.decide(lambda: [channel for channel, _ in pieces])
        shared = world.broadcast(None if latents is None else {"latents": latents.numpy()})
        codes = torch.from_numpy(shared["latents"])

        def fit(piece: int) -> Arrays:
            return {"fit": read_out(channels[piece], codes, torch.from_numpy(sent[str(piece)])).numpy()}

        parts: tuple[list[Tensor], ...] = ([], [])
        for start in range(0, len(channels), world.size):
            turn = range(start, min(start + world.size, len(channels)))
            sent = world.broadcast({str(i): sample.channel(*pieces[i]).numpy() for i in turn} if sample else None)
            for piece, result in enumerate(world.share(len(turn), fit, start), start):
                parts[channels[piece]].append(torch.from_numpy(result["fit"]))
        return [torch.cat(each, dim=1) for each in parts if each]

    def _fit_processes(self, shared: Arrays) -> list[Arrays]:
        runs = self.split.train[self.rows]
        targets = [
            shared[name][:, group] for name in ("value", "margin") for group in kriging.groups(shared[name].shape[1])
        ]
        return self.deal(
            # Other threads may round the patterns otherwise, and pieces kept for the old ones would not fit.
            f"process-{checksum(shared)[:12]}",
            len(targets),
            lambda i: kriging.fit_process(self.theta[runs], targets[i], self.split.blocks[runs]),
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

        data = world.broadcast(concatenate(world.share(len(pieces), pick)))

        def train_member(member: int) -> Arrays:
            rows, rng = self.folds != member, generator(self.seed, Purpose.BASIS, 1, member)
            return committee.train_member(
                self.theta[train[rows]], data["values"][rows], data["ice"][rows], self.settings.member_steps, rng
            )

        return concatenate(self.deal(f"member-{checksum(cells)[:12]}", self.settings.members, train_member))
