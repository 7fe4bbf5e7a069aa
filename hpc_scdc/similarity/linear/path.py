"""The linear path's outputs for a quantity, and their fit to the real runs, shared among the ranks."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.parallel.devices import idle_cores
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World, in_pieces
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.quantity import PicturePreprocessor
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.linear import filters, kernels
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.tensors import torch_generator

# Each real run is seen with so many draws of the observation's error. More were no more accurate.
_NOISY_COPIES = 6
# An estimate that explains less than this share of its target's variance may owe it to chance.
_LEAST_SKILL = 0.02


class LinearPath:
    """First the kernel estimates of the parameters, then the filters' amplitudes.

    `arrays["targets"]` gives the input column that each output estimates, or -1. `arrays["squares"]` marks those
    that estimate its square.
    """

    def __init__(self, arrays: Arrays, preprocessor: PicturePreprocessor) -> None:
        self.arrays, self._preprocessor = arrays, preprocessor
        weights, self._filters, self._centre, self._folds = (
            torch.tensor(arrays[name], device=preprocessor.runs.device)
            for name in ("weights", "filters", "centre", "folds")
        )
        self._lengths, self.estimates = preprocessor.runs.square().sum(dim=2).double(), weights.shape[-1]
        # A linear kernel's weights on the runs are weights on the features, which spares the products with every run.
        self._weights = [
            own if gaussian else (preprocessor.runs[view].T.double() @ own).float()
            for (view, gaussian), own in zip(preprocessor.kernels, weights.unbind(1), strict=False)
        ]

    def __call__(self, prepared: Tensor, fold: int | None = None) -> Tensor:
        """(row, output). With `fold`, from the fits that left its runs out."""
        parts = [self._estimated(prepared, fold) if self.estimates else prepared.new_empty(len(prepared), 0)]
        if self._filters.shape[-1]:
            own = self._filters[-1 if fold is None else fold % filters.FOLDS]
            parts.append((self._preprocessor.cells(prepared) - self._centre) @ own)
        return torch.cat(parts, dim=1)

    def _estimated(self, prepared: Tensor, fold: int | None) -> Tensor:
        own, total = self._preprocessor, prepared.new_zeros(len(prepared), self.estimates)
        lengths = self._lengths if fold is None else self._lengths.masked_fill(self._folds == fold, torch.inf)
        views = own.views(prepared)
        for (view, gaussian), weights in zip(own.kernels, self._weights, strict=True):
            rows = views[view]
            if gaussian:
                rows = kernels.gaussian_rows((rows @ own.runs[view].T).double(), lengths[view])
            total += rows @ weights[-1 if fold is None else min(fold, len(weights) - 1)]
        return total

    def keeping(self, outputs: np.ndarray) -> Arrays:
        """The arrays of a path with just these outputs, fitted to all runs."""
        own, estimates = self.arrays, self.estimates
        # In C order, as a checkpoint gives them back: another would round otherwise.
        kept = {
            "weights": own["weights"][-1:].compress(outputs[:estimates], axis=-1),
            "filters": own["filters"][-1:].compress(outputs[estimates:], axis=-1),
        }
        return own | kept | {name: own[name][outputs] for name in ("targets", "squares")}


@dataclass(frozen=True)
class PathFit:
    preprocessor: PicturePreprocessor
    source: Source
    runs: RealRuns
    space: ParameterSpace
    seed: int
    world: World

    def run(self) -> LinearPath:
        world, pieces = self.world, in_pieces(np.arange(len(self.runs)), RUNS_AT_ONCE)
        seen = world.joined(len(pieces), lambda piece: self._observe(pieces[piece], piece))
        with idle_cores(world):
            arrays = self._filters(seen) if world.leads else None
        arrays = world.broadcast(arrays)
        # Estimates would then only repeat the filters, in a form that suits no density.
        arrays |= (
            {"weights": np.empty((1, 0, 0, 0)), "targets": np.arange(0), "squares": np.zeros(0, bool)}
            if arrays["complete"]
            else self._estimates(seen)
        )
        arrays["targets"] = np.pad(arrays["targets"], (0, arrays["filters"].shape[-1]), constant_values=-1)
        arrays["squares"] = np.pad(arrays["squares"], (0, arrays["filters"].shape[-1]))
        return LinearPath(arrays | {"folds": self.runs.folds}, self.preprocessor)

    def _estimates(self, seen: Arrays) -> Arrays:
        world, folds, known = self.world, self.runs.folds, self.preprocessor.runs
        products = world.broadcast({"products": seen["products"]} if seen else None)["products"]
        grams, (targets, columns) = (known @ known.mT).cpu().numpy(), self._targets()
        kinds, each = self.preprocessor.kernels, int(folds.max()) + 2

        def fit(number: int) -> Arrays:
            view, gaussian = kinds[number // each]
            return kernels.fit_fold(gaussian, grams[view], products[:, view], targets, folds == number % each)

        if not (fits := world.share(len(kinds) * each, fit)):
            return world.broadcast(None)
        best = [kernels.at_best_penalties(fits[i : i + each], targets, folds) for i in range(0, len(fits), each)]
        return world.broadcast(_skilful(*kernels.stack(best, targets, folds), targets, columns))

    def _observe(self, rows: np.ndarray, piece: int) -> Arrays:
        """Some real runs as they might be observed, beside the source's noise-free values for them."""
        rng, own, runs = generator(self.seed, Purpose.LINEAR_PATH, 1, piece), self.preprocessor, self.runs
        prepare = partial(own.prepare, rng=torch_generator(rng))
        real = torch.from_numpy(runs.read(runs.indices[rows])).to(self.source.device)
        copies = [prepare(real) for _ in range(1 if own.exact else _NOISY_COPIES)]
        reference = self.source.reference(runs.theta[rows], rng, runs.indices[rows])
        seen = {
            "products": torch.stack([own.views(each) @ own.runs.mT for each in copies]).permute(2, 1, 0, 3),
            "references": own.cells(own.prepare(reference)),
            "finite": reference.flatten(1).sum(dim=1).isfinite(),
        }
        if self.source.is_simulator:
            # Fresh calls, so that the function's own scatter is sampled as often as the observation's.
            calls = [self.source.draw(runs.theta[rows], rng) for _ in range(_NOISY_COPIES)]
            copies = [prepare(each.where(each.isfinite(), real)) for each in calls]
        seen["cells"] = torch.stack([own.cells(each) for each in copies], dim=1)
        return {name: each.cpu().numpy() for name, each in seen.items()}

    def _targets(self) -> tuple[np.ndarray, np.ndarray]:
        """(run, target): each input and then its square, standardised; and the input that each is of."""
        inputs = self.space.inputs(self.runs.theta)
        targets = np.hstack([inputs, np.square(inputs - 0.5)])
        spread = targets.std(axis=0)
        return (targets - targets.mean(axis=0)) / np.where(spread > 1e-9, spread, np.inf), np.tile(
            np.arange(inputs.shape[1]), 2
        )

    def _filters(self, seen: Arrays) -> Arrays:
        finite = seen["finite"] if seen["finite"].sum() > filters.FOLDS else slice(None)
        references, cells = (torch.from_numpy(seen[name][finite]) for name in ("references", "cells"))
        count, rng = (
            filters.most_patterns(len(self.space.owners)),
            torch_generator(generator(self.seed, Purpose.FILTERS)),
        )
        return filters.fit_filters(
            references,
            cells - references[:, None],
            self.space.inputs(self.runs.theta[finite]),
            self.preprocessor.trust.cpu(),
            self.runs.folds[finite],
            count,
            rng,
            np.isin(self.runs.indices[finite], self.runs.unfitted),
        )


def _skilful(weights: np.ndarray, held_out: np.ndarray, targets: np.ndarray, columns: np.ndarray) -> Arrays:
    linear, square = np.split(targets.var(axis=0) - np.square(held_out - targets).mean(axis=(0, 1)), 2)
    # A square that is known better than its parameter is the mark of two modes.
    kept = np.concatenate([linear > _LEAST_SKILL, square > linear.clip(min=0) + 2 * _LEAST_SKILL])
    return {
        "weights": weights[..., kept],
        "targets": columns[kept],
        "squares": (np.arange(len(kept)) >= len(linear))[kept],
    }
