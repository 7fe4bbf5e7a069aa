"""All that a calibration takes from the real runs, once: the preprocessor, the linear path, and the bridge to it."""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, concatenate, in_pieces
from hpc_scdc.progress import log
from hpc_scdc.quantities.quantity import ObservationModel, Preprocessor
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity import regression
from hpc_scdc.similarity.bridge import Bridge, polynomials
from hpc_scdc.similarity.linear_path import LinearPath, choose_outputs
from hpc_scdc.similarity.pairs import PairedFields
from hpc_scdc.stopwatch import Stopwatch
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import torch_generator

_NOISY_COPIES = 6
_FEWEST_RUNS = 30
_LEAST_CORRELATION = 0.3
# The linear path costs the cube of its runs, and holds them in memory.
_FITTED_RUNS, _FITTED_BYTES = (128, 640), 512 << 20


def most_runs(run_bytes: int) -> int:
    return int(np.clip(_FITTED_BYTES // run_bytes, *_FITTED_RUNS))


@dataclass(frozen=True)
class RunFeatures:
    preprocessor: Preprocessor
    path: LinearPath | None = None
    bridge: Bridge | None = None
    real: PairedFields | None = None
    """Each real run (draw 0) beside emulated fields at its parameters. Only the leader has them."""
    real_folds: np.ndarray | None = None
    """The fold of each of those runs."""

    @property
    def outputs(self) -> int:
        return len(self.path.arrays["intercepts"]) if self.path else 0

    def linear_outputs(self, maps: Tensor) -> Tensor:
        return self.path(maps) if self.path else maps.new_empty(len(maps), 0)

    def arrays(self) -> Arrays:
        arrays = {("path/" if "/" in name else "lens/") + name: each for name, each in self.preprocessor.arrays.items()}
        if self.path and self.bridge and self.real is not None and self.real_folds is not None:
            final = self.path.arrays | {"weights": self.path.arrays["weights"][-1:]}
            arrays |= nest("path", final) | nest("bridge", vars(self.bridge)) | nest("real", vars(self.real))
            arrays["real_folds"] = self.real_folds
        return arrays

    @classmethod
    def from_arrays(cls, arrays: Arrays, model: ObservationModel, device: torch.device) -> Self:
        preprocessor = model.preprocessor(unnest("lens", arrays) | nest("views", unnest("path/views", arrays)), device)
        if not (path := {k: v for k, v in unnest("path", arrays).items() if "/" not in k}):
            return cls(preprocessor)
        return cls(
            preprocessor,
            LinearPath(path, preprocessor),
            Bridge(**unnest("bridge", arrays)),
            PairedFields(**unnest("real", arrays)),
            arrays["real_folds"],
        )


@dataclass
class RunFeatureFit:
    """Makes the `RunFeatures`. The leader does what needs all runs at once, and the ranks share the rest."""

    source: Source
    runs: RealRuns
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    world: World
    stopwatch: Stopwatch

    def run(self) -> RunFeatures:
        world, device = self.world, self.source.device
        rng = torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 0))
        with self.stopwatch.timing("retraining"), idle_cores(world):
            fitted = self.model.fit_preprocessor(self.runs, self.settings, rng) if world.leads else None
        preprocessor = self.model.preprocessor(world.broadcast(fitted), device)
        if not self.settings.linear_path:
            return RunFeatures(preprocessor)
        path = LinearPath(self._fit_path(preprocessor), preprocessor)
        met, fresh = self._meet_emulator(preprocessor, path), self._fresh_draws(preprocessor, path)
        with self.stopwatch.timing("retraining"):
            crossing = self._bridge(met, fresh) if met else None
        crossing = world.broadcast(crossing)
        kept = {name: path.arrays[name][..., crossing["kept"]] for name in ("weights", "intercepts")}
        real = PairedFields(met["theta"], met["images"], crossing["linear"]) if met else None
        bridge = Bridge(**unnest("bridge", crossing))
        return RunFeatures(preprocessor, LinearPath(path.arrays | kept, preprocessor), bridge, real, met.get("folds"))

    def _bridge(self, met: Arrays, fresh: Arrays) -> Arrays:
        """Which outputs to keep, the bridge between them, and `met["linear"]` with its draws taken across."""
        theta, true, emulated = met["theta"], met["linear"][:, 0], met["linear"][:, 1:].mean(axis=1)
        shared = ((true - true.mean(axis=0)) * emulated).mean(axis=0)
        # A pattern that the emulator cannot foretell is noise, and could only meet the parameters by chance.
        kept = shared > _LEAST_CORRELATION * true.std(axis=0) * emulated.std(axis=0)
        kept[: theta.shape[1]] = True
        linear = met["linear"][..., kept]
        bridge = Bridge.fit(linear[:, 0], met["twins"][..., kept], theta, met["folds"])
        rng = generator(self.seed, Purpose.LINEAR_PATH, 3)
        bridge = bridge.topped_up(linear[:, 0], theta, fresh["linear"][:, kept], fresh["theta"], rng)
        for draw in range(1, linear.shape[1]):
            linear[:, draw] = bridge.cross(linear[:, draw], theta, rng)
        return {"kept": kept, "linear": linear} | nest("bridge", vars(bridge))

    def _read(self, rows: np.ndarray) -> Tensor:
        return torch.from_numpy(self.runs.read(self.runs.indices[rows]))

    def _fit_path(self, preprocessor: Preprocessor) -> Arrays:
        world, device, folds = self.world, self.source.device, self.runs.folds
        pieces = in_pieces(np.arange(len(self.runs)), RUNS_AT_ONCE)

        def add_errors(piece: int) -> Arrays:
            rng = torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 1, piece))
            fields = self._read(pieces[piece]).to(device)
            copies = [
                preprocessor.products(preprocessor.prepare(fields, rng))
                for _ in range(1 if preprocessor.exact else _NOISY_COPIES)
            ]
            return {"products": torch.stack(copies).permute(2, 1, 0, 3).cpu().numpy()}

        def fit(number: int) -> Arrays:
            view, kernel = divmod(number, regression.KERNELS)
            return regression.fit_kernel(kernel, grams[view], products[:, view].swapaxes(0, 1), targets, folds)

        with self.stopwatch.timing("fitting"):
            grams, targets = (preprocessor.runs @ preprocessor.runs.mT).cpu().numpy(), polynomials(self.runs.theta)
            products = world.broadcast(concatenate(world.share(len(pieces), add_errors)))["products"]
            fits = world.share(len(grams) * regression.KERNELS, fit)
        chosen = choose_outputs(*regression.stack(fits, targets, folds), targets, grams, folds) if world.leads else None
        return world.broadcast(chosen)

    def _fresh_draws(self, preprocessor: Preprocessor, path: LinearPath) -> Arrays:
        """On the leader: the finite outputs of draws at random points, as proposals will have them."""

        def draw(piece: int) -> Arrays:
            rng = generator(self.seed, Purpose.LINEAR_PATH, 5, piece)
            theta = rng.random((2 * RUNS_AT_ONCE, self.runs.theta.shape[1]))
            with self.stopwatch.timing("emulating"):
                fields = self.source.draw(theta, rng)
            with self.stopwatch.timing("scoring"):
                linear = path(preprocessor.prepare(fields, torch_generator(rng))).cpu().numpy()
            finite = fields.sum(dim=(1, 2)).isfinite().cpu().numpy()
            return {"theta": theta[finite], "linear": linear[finite]}

        return concatenate(self.world.share(1 + len(self.runs) // RUNS_AT_ONCE, draw))

    def _meet_emulator(self, preprocessor: Preprocessor, path: LinearPath) -> Arrays:
        """Each real run and draws at its parameters, all seen by a linear path that was fitted without the run.

        On the leader: the arrays of `PairedFields`, the runs' `folds`, and `twins`, the draws' outputs under the very
        errors that their run got. From those the bridge learns the emulator's faults alone, and so passes the
        observation's error on as it is. A run with a draw that is not finite is left out.
        """
        runs, folds, draws = self.runs, self.runs.folds, self.settings.draws
        pieces = [rows for fold in np.unique(folds) for rows in in_pieces(np.flatnonzero(folds == fold), RUNS_AT_ONCE)]

        def meet(piece: int) -> Arrays:
            rows, rng = pieces[piece], generator(self.seed, Purpose.LINEAR_PATH, 2, piece)
            with self.stopwatch.timing("emulating"):
                emulated = self.source.draw(runs.theta[rows], rng, draws, runs.indices[rows]).unflatten(0, (-1, draws))

            def view(fields: Tensor, errors: int) -> Tensor:
                return preprocessor.prepare(
                    fields, torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 4, piece, errors))
                )

            outputs = partial(path, fold=folds[rows[0]], unseen=folds == folds[rows[0]])
            with self.stopwatch.timing("scoring"):
                fields = [self._read(rows).to(emulated), *emulated.unbind(1)]
                maps = [view(each, number) for number, each in enumerate(fields)]
                seen = {
                    "images": [preprocessor.image(each).half() for each in maps],
                    "linear": list(map(outputs, maps)),
                }
                seen["twins"] = (
                    seen["linear"][1:] if preprocessor.exact else [outputs(view(each, 0)) for each in fields[1:]]
                )
            arrays = {name: torch.stack(each, dim=1).cpu().numpy() for name, each in seen.items()}
            finite = emulated.sum(dim=(1, 2, 3)).isfinite().cpu().numpy()
            return {name: each[finite] for name, each in (arrays | {"rows": rows}).items()}

        met = concatenate(self.world.share(len(pieces), meet))
        if not met:
            return {}
        if lost := len(runs) - len(met["rows"]):
            log(f"at {lost} of {len(runs)} real runs a field was not finite, so the bridge leaves them out")
        if lost and len(met["rows"]) < min(_FEWEST_RUNS, len(runs) / 2):
            raise ScdcError("hardly any emulated field is finite. Check the emulator with `scdc evaluate`.")
        if not np.isfinite(met["linear"]).all():
            raise ScdcError(
                "the linear path is not finite. Check the runs' values, or set siamese.linear_path = false."
            )
        order = np.argsort(met["rows"])
        met = {name: each[order] for name, each in met.items()}
        return met | {"theta": runs.theta[met["rows"]], "folds": folds[met["rows"]]}
