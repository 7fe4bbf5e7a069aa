"""All that is fitted before the U-Net trains: the scaling, and the low-rank path."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.emulators.diffusion.tiling import Tiling
from hpc_scdc.emulators.lowrank import committee, kriging
from hpc_scdc.emulators.lowrank.blending import Fits, assemble, coefficients, read_out
from hpc_scdc.emulators.lowrank.path import LowRankPath
from hpc_scdc.emulators.lowrank.run_sample import RunSample
from hpc_scdc.emulators.model import Model
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.stream import in_pieces
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.scale import Scaling, Transform
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, checksum, unnest
from hpc_scdc.study.method import EmulatorSettings

Read = Callable[[np.ndarray], np.ndarray]
Deal = Callable[[str, int, Callable[[int], Arrays]], list[Arrays]]
"""`World.share` for named work, so that the caller may keep finished pieces and stop between them."""
# The patterns come from a sample of the runs, held in memory. The committee learns from all of them.
_SAMPLED_RUNS = (128, 512)
_SAMPLE_BYTES = 256 << 20
_MOST_CHECKED_RUNS = 64
_COMMITTEE_CELLS = 384
_READ_OUT_CELLS = 512
_RUNS_AT_ONCE = 16


def start_model(
    read: Read,
    theta: np.ndarray,
    split: Split,
    transform: Transform,
    settings: EmulatorSettings,
    seed: int,
    device: torch.device,
    world: World,
    deal: Deal | None = None,
) -> tuple[Model, np.ndarray]:
    """An untrained model, the same on every rank, and the cells (y, x) that some training run knows."""
    scaling, known, ice = _survey(read, split.train, transform, world)
    tiling, path = Tiling.covering(ice, settings.patches), None
    if settings.components:
        log("train: fitting the low-rank path")

        def heights(runs: np.ndarray) -> np.ndarray:
            """Y* + 1 (run, *tiled), in which no ice is still exactly 0."""
            working = scaling.to_working(read(runs)) * np.float32(2 / scaling.largest)
            return tiling.cut(torch.from_numpy(working)).numpy()

        deal = deal or (lambda _name, count, work: world.share(count, work))
        arrays = _PathFit(heights, theta, split, settings, seed, world, deal).run()
        path = LowRankPath.from_arrays(arrays, device)
    return Model(tiling, theta.shape[1], settings, scaling, path, device, seed), known


def sampled_runs(field_bytes: int) -> int:
    """The most runs that the patterns are taken from."""
    return int(np.clip(_SAMPLE_BYTES // field_bytes, *_SAMPLED_RUNS))


def _survey(read: Read, runs: np.ndarray, transform: Transform, world: World) -> tuple[Scaling, np.ndarray, np.ndarray]:
    """The scaling, the cells (y, x) that some run knows, and those where some run has ice."""
    seen, largest, smallest = np.zeros((2, *read(runs[:1]).shape[1:]), dtype=bool), 0.0, np.inf
    for piece in in_pieces(runs[world.rank :: world.size], _RUNS_AT_ONCE):
        fields = read(piece)
        seen |= np.stack([np.isfinite(fields).any(axis=0), (fields > 0).any(axis=0)])
        largest = fields.max(initial=largest, where=fields > 0)
        smallest = fields.min(initial=smallest, where=fields > 0)
    shares = concatenate(world.gather({"seen": seen[None], "ends": np.array([[largest, smallest]], dtype=float)}))
    shares = world.broadcast(shares and {"seen": shares["seen"].max(axis=0), "ends": shares["ends"]})
    ends = np.array([shares["ends"][:, 0].max(), shares["ends"][:, 1].min()])
    if ends[0] == 0:
        raise InputError("no training run has a value above 0. Check ensemble.variable and ensemble.window.")
    largest, smallest = Scaling(transform, 1, 1).to_working(ends).tolist()
    known, ice = shares["seen"]
    return Scaling(transform, largest, smallest), known, ice


class _PathFit:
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
        count = sampled_runs(heights(split.train[:1]).nbytes)
        self.rows = np.sort(rng.permutation(len(split.train))[:count])
        blocks = np.unique(split.blocks[split.train], return_inverse=True)[1]
        self.folds = rng.permutation(blocks.max() + 1)[blocks] % settings.members

    def run(self) -> Arrays:
        world, sample, shared = self.world, None, None
        if world.leads:
            with idle_cores(world):
                sample = self._sample(self.split.train[self.rows])
                count = self.settings.components
                shared = {
                    "value": sample.scores(0, count).numpy(),
                    "margin": sample.scores(1, count // 4).numpy(),
                }
                shared |= sample.committee_cells(_COMMITTEE_CELLS, generator(self.seed, Purpose.BASIS, 0))
        shared = world.broadcast(shared)
        processes = self._fit_processes(shared)
        members = self._train_members(unnest("cells", shared))
        if sample is None:
            self._read_outs(None, None)
            return world.broadcast(None)
        train, checks = self.split.train, self.split.validation[:_MOST_CHECKED_RUNS]
        scores = shared["value"], shared["margin"]
        fits = Fits(train, self.theta[train], self.folds, self.rows, scores, processes, members)
        regression, fitted, _ = coefficients(fits)
        read_outs = self._read_outs(fitted[self.rows, -regression.latents :], sample)
        with idle_cores(world):
            checked = (self.theta[checks], self._sample(checks)) if len(checks) else None
            path = assemble(fits, read_outs, sample, checked)
        return world.broadcast(path.arrays())

    def _sample(self, runs: np.ndarray) -> RunSample:
        fields = torch.empty(len(runs), *self.heights(runs[:1]).shape[1:])
        for rows in in_pieces(np.arange(len(runs)), _RUNS_AT_ONCE):
            fields[rows] = torch.from_numpy(self.heights(runs[rows]))
        return RunSample(fields)

    def _read_outs(self, latents: Tensor | None, sample: RunSample | None) -> list[Tensor]:
        """Each channel's, on the leader, which alone has the arguments and sends out a few cells at a time."""
        world = self.world
        sent: Arrays = {}
        pieces = [(c, cells) for c in (0, 1) for cells in sample.cells[c].split(_READ_OUT_CELLS)] if sample else []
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
        pieces = in_pieces(train, _RUNS_AT_ONCE)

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
                self.theta[train[rows]],
                data["values"][rows],
                data["ice"][rows],
                self.settings.member_steps,
                rng,
            )

        return concatenate(self.deal(f"member-{checksum(cells)[:12]}", self.settings.members, train_member))
