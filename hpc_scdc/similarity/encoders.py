"""The Siamese network's encoders, one for each observed quantity. Both of its branches pass through the same one."""

import copy
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays, as_arrays, from_arrays, in_pieces, nest, unnest
from hpc_scdc.decisions import decided
from hpc_scdc.observations.model import ObservationModel, PicturePreprocessor, Preprocessor
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import RealRuns, Source
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.convolutions import Convolutions
from hpc_scdc.similarity.estimates import Estimates
from hpc_scdc.similarity.pairs import Pairs
from hpc_scdc.similarity.projections import Projections, most_summaries
from hpc_scdc.similarity.views import Views
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

_NOISY_COPIES = 6  # Each real run is seen with so many draws of the observation's error. More were no more accurate.
_ALL_OF_THE_SIGNAL = 0.99  # The share of its variance that projections must hold, to stand for a map.


@dataclass
class Encoder:
    """Of a series or a number, whose values are its features. It is fitted by `start`, and by `learn` at each stage."""

    source: Source
    runs: RealRuns
    space: ParameterSpace
    model: ObservationModel
    settings: SiameseSettings
    seed: int
    crowded: np.ndarray
    """The places of the runs that lie in clusters."""
    preprocessor: Preprocessor = field(init=False)

    @property
    def wants_pairs(self) -> bool:
        """Whether it has any use for more of an emulator's pairs."""
        return False

    def start(self, workers: Workers) -> None:
        fitted = workers.once(lambda: self.model.fit_preprocessor(self.runs, self.settings))
        self.preprocessor = self.model.preprocessor(fitted, self.source.device)

    def learn(self, pairs: Pairs, weights: np.ndarray, stage: int, workers: Workers) -> None:
        """Go on from the present weights. The pairs count by their `weights` (point,)."""

    def features(self, values: Tensor, errors: torch.Generator | None = None) -> Tensor:
        """(row, feature) of measured values; with `errors`, as they might be observed."""
        return self.preprocessor.prepare(values, errors)

    def __call__(self, values: Tensor, errors: torch.Generator | None = None) -> np.ndarray:
        """The same, on the host."""
        return self.features(values, errors).cpu().numpy().astype(np.float64)

    def look(self, prediction: Tensor, draws: list[Tensor], errors: torch.Generator, fold: int | None) -> Arrays:
        """As the pair maker's `Look`."""
        own = self.preprocessor
        prepared = torch.stack([own.prepare(prediction), *(own.prepare(each, errors) for each in draws)], dim=1)
        seen = self._look(prepared.flatten(0, 1), fold)
        return {name: each.unflatten(0, prepared.shape[:2]).cpu().numpy() for name, each in seen.items()}

    def held_out(self, pairs: Pairs) -> np.ndarray:
        """The pairs' features (point, draw, feature), from parts that did not learn from the point."""
        return pairs.features.astype(np.float64)

    def without_discrepancy(self) -> Self:
        """The same, but adding only the stated errors."""
        other, model = copy.copy(self), replace(self.model, discrepancy=None)  # type: ignore[type-var]
        other.preprocessor = model.preprocessor(self.preprocessor.arrays, self.source.device)
        return other

    def fixed(self) -> Arrays:
        """What `start` fitted."""
        return nest("preprocessor", self.preprocessor.arrays)

    def learned(self) -> Arrays:
        """What `learn` fitted."""
        return {}

    def restore(self, fixed: Arrays, learned: Arrays) -> None:
        self.preprocessor = self.model.preprocessor(unnest("preprocessor", fixed), self.source.device)

    def _look(self, prepared: Tensor, fold: int | None) -> dict[str, Tensor]:
        return {"features": prepared, "images": prepared[:, :0]}


@dataclass(frozen=True)
class Regressions:
    """The features of a map that are fitted to the real runs by linear algebra."""

    projections: Projections | None = None
    estimates: Estimates | None = None


class MapEncoder(Encoder):
    """Projections, if the parameters move only a few patterns; or else estimates of the parameters.

    A function gives pairs enough for a density of both. Where waves crowd the runs together, the projections are of the
    patterns there, and are always kept. Convolutions add whatever they can tell beyond those.
    """

    preprocessor: PicturePreprocessor
    regressions = Regressions()
    convolutions: Convolutions | None = None

    @property
    def wants_pairs(self) -> bool:
        return self.convolutions is None or bool(self.convolutions.learning)

    def start(self, workers: Workers) -> None:
        super().start(workers)
        if not self.settings.linear_path:
            return
        device, own, inputs = self.source.device, self.preprocessor, self.space.inputs(self.runs.theta)
        pieces = in_pieces(np.arange(len(self.runs)), RUNS_AT_ONCE)
        views = workers.once(self._views, Views, device)
        seen = workers.rows(lambda piece: self._observe(pieces[piece], piece, views), len(pieces))
        products, most = seen.pop("products"), most_summaries(inputs.shape[1])
        crowded = np.isin(self.runs.indices, self.crowded)

        def project() -> Projections:
            finite = seen["finite"] if seen["finite"].sum() > 2 else slice(None)
            signal, noisy = (torch.from_numpy(seen[name][finite]).nan_to_num() for name in ("signal", "noisy"))
            weights = _nearness(signal, crowded[finite]) if crowded[finite].any() else None
            signal, folds = signal.to(device), self.runs.folds[finite]
            return Projections.fit(signal, noisy.to(device) - signal[:, None], folds, most, weights, own.trust)

        projections = workers.once(project, Projections, device)
        evidence = f"{len(projections)} patterns, of at most {most}, hold {projections.captured:.1%} of the signal"
        if _suffice(projections, most + int(crowded.any())):
            decided("summaries", "projections", evidence)
            self.regressions = Regressions(projections=projections)
        else:
            both = self.source.is_simulator or bool(crowded.any())
            decided("summaries", f"{'projections and ' * both}estimates of the parameters", evidence)
            estimates = Estimates.fit(views, products, inputs, self.runs.folds, workers)
            self.regressions = Regressions(projections if both else None, estimates if len(estimates) else None)

    def learn(self, pairs: Pairs, weights: np.ndarray, stage: int, workers: Workers) -> None:
        if not self.wants_pairs:
            return
        steps = self.settings.retraining_steps
        if self.convolutions is None:
            self.convolutions, steps = self._untrained(pairs.images.shape[2:]), self.settings.steps
            self.convolutions.standardise(pairs)
        self.convolutions.learn(pairs, self.space.inputs(pairs.theta), weights, steps, stage, workers)

    @torch.no_grad()
    def features(self, values: Tensor, errors: torch.Generator | None = None) -> Tensor:
        prepared = self.preprocessor.prepare(values.to(self.source.device), errors)
        features = self._regressed(prepared, None)
        if self.convolutions and self.convolutions.outputs:
            learned = self.convolutions(self.preprocessor.image(prepared, detail=True))[:, self.convolutions.outputs]
            features = torch.cat([features, learned], dim=1)
        return features

    def held_out(self, pairs: Pairs) -> np.ndarray:
        if not (self.convolutions and self.convolutions.outputs):
            return super().held_out(pairs)
        return np.dstack([super().held_out(pairs), self.convolutions.held_out(pairs)[..., self.convolutions.outputs]])

    def fixed(self) -> Arrays:
        return super().fixed() | nest("regressions", as_arrays(self.regressions))

    def learned(self) -> Arrays:
        return self.convolutions.save() if self.convolutions else {}

    def restore(self, fixed: Arrays, learned: Arrays) -> None:
        super().restore(fixed, learned)
        self.regressions = from_arrays(Regressions, unnest("regressions", fixed), self.source.device)
        self.convolutions = self._untrained(learned["centre"].shape)
        self.convolutions.restore(learned)

    def _look(self, prepared: Tensor, fold: int | None) -> dict[str, Tensor]:
        return {"features": self._regressed(prepared, fold), "images": self.preprocessor.image(prepared, True).half()}

    def _regressed(self, prepared: Tensor, fold: int | None) -> Tensor:
        parts = [prepared.new_empty(len(prepared), 0)]
        if (projections := self.regressions.projections) is not None:
            parts.append(projections(self.preprocessor.cells(prepared), fold))
        if (estimates := self.regressions.estimates) is not None:
            parts.append(estimates(prepared, fold))
        return torch.cat(parts, dim=1)

    def _untrained(self, shape: tuple[int, ...]) -> Convolutions:
        return Convolutions(shape, len(self.space.owners), self.settings, self.seed).to(self.source.device)

    def _views(self) -> Views:
        maps, rng = torch.from_numpy(self.runs.whole()), torch_generator(generator(self.seed, Purpose.LINEAR_PATH, 0))
        return Views.fit(maps.to(self.source.device), self.preprocessor, self.settings.most_cells, rng)

    def _observe(self, rows: np.ndarray, piece: int, views: Views) -> Arrays:
        """Some real runs as they might be observed, beside the source's noise-free values for them."""
        rng, own, runs = generator(self.seed, Purpose.LINEAR_PATH, 1, piece), self.preprocessor, self.runs
        real, errors = torch.from_numpy(runs.read(runs.indices[rows])).to(self.source.device), torch_generator(rng)
        copies = [own.prepare(real, errors) for _ in range(1 if own.exact else _NOISY_COPIES)]
        products = torch.stack([views(each) @ views.runs.mT for each in copies]).permute(2, 1, 0, 3)
        prediction = self.source.predict(runs.theta[rows], rng, runs.indices[rows])
        if self.source.is_simulator:
            # Fresh calls, so that the function's own scatter is sampled as often as the observation's.
            calls = [self.source.sample(runs.theta[rows], rng) for _ in range(_NOISY_COPIES)]
            copies = [own.prepare(each.where(each.isfinite(), real), errors) for each in calls]
        seen = {
            "products": products,
            "signal": own.cells(own.prepare(prediction)),
            "noisy": torch.stack([own.cells(each) for each in copies], dim=1),
            "finite": prediction.flatten(1).sum(dim=1).isfinite(),
        }
        return {name: each.cpu().numpy() for name, each in seen.items()}


def _nearness(signal: Tensor, crowded: np.ndarray) -> np.ndarray:
    """Weights (run,) under which a run far from the `crowded` ones adds no more to the patterns than they do."""
    distances = (signal - signal[crowded].mean(dim=0)).norm(dim=1).double().numpy()
    return np.asarray(1 / (distances + np.median(distances[crowded]) + 1e-30) ** 2)


def _suffice(projections: Projections, most: int) -> bool:
    """Whether they leave no pattern over that matters."""
    return len(projections) < most and projections.captured > _ALL_OF_THE_SIGNAL
