"""The observations check themselves: each part is predicted from the others. It changes no result."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.diagnostics.conflict import LEVEL, Comparison, Estimate, Part
from hpc_scdc.observations.measured import Models
from hpc_scdc.observations.model import ObservationModel
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

_COPIES = 2
_FEWEST_RUNS = 30  # With fewer, no gap could be rare enough to count.
_MOST_VALUES = 400  # Of a part. Neighbours say much the same.


@dataclass
class SelfCheck:
    observed: Mapping[str, np.ndarray]
    runs: JointRuns
    """Measured."""
    space: ParameterSpace
    seed: int
    workers: Workers

    def run(self, stated: Models, models: Models) -> dict[str, Any] | None:
        """`models` are the `stated` ones with their inferred errors. None if nothing can be compared."""
        self.runs = self.runs[self.runs.complete]
        if len(self.runs) < _FEWEST_RUNS or len(np.unique(self.runs.folds)) < 3:
            decided("self-check", "skipped", f"it takes {_FEWEST_RUNS} runs in 3 blocks that have every quantity")
            return None
        self._places = {name: self._parts(name, models) for name in models}
        labels = [(name, label) for name, places in self._places.items() for label in places]
        if len(labels) < 2:
            return None
        self._clean = {name: self._read(name, models, 0) for name in models}
        noisy = {name: self._noisy(name, models) for name in models}
        free = [name for name, model in models.items() if model.infers_discrepancy]
        as_stated = noisy | {name: self._noisy(name, stated) for name in free}

        comparison = self._compare(noisy)
        chances, before = comparison.chances().tolist(), self._compare(as_stated) if free else comparison
        predicted = self.workers.map(comparison.predicted, len(labels))

        def described() -> dict[str, Any]:
            parts = [
                {"quantity": name, "part": label, "chance": chances[number], "conflicts": chances[number] < LEVEL}
                | {key: float(each) for key, each in predicted[number].items()}
                | {"intervals": self._intervals(comparison.alone[number])}
                for number, (name, label) in enumerate(labels)
            ]
            wider = self._ratios(comparison.together(), before.together())
            # Nothing is widened, but the format has the names.
            return {"resolved": min(chances) >= LEVEL, "parts": parts, "wider": wider, "widened": [], "widened_by": 0.0}

        return self.workers.decide(described)

    def _parts(self, name: str, models: Models) -> dict[str, list[int]]:
        model, own = models[name], self.runs.of(name)
        pieces, start = (
            in_pieces(own.indices, RUNS_AT_ONCE),
            self._readings(model, own.read(own.indices[:1])),
        )

        def differing(piece: int) -> Arrays:
            gaps = (self._readings(model, own.read(pieces[piece])) - start).abs_().amax(dim=0, keepdim=True).cpu()
            return {"differs": (gaps > 0).numpy(), "lacks": gaps.isnan().numpy()}

        def chosen() -> dict[str, list[int]]:
            known = model.readings(torch.as_tensor(self.observed[name][None]))[0].isfinite().numpy()
            useful = np.flatnonzero(known & seen["differs"].any(axis=0) & ~seen["lacks"].any(axis=0))
            rng, parts = generator(self.seed, Purpose.SELF_CHECK), model.parts(useful) if len(useful) else {}
            return {label: np.sort(rng.permutation(each)[:_MOST_VALUES]).tolist() for label, each in parts.items()}

        seen = self.workers.rows(differing, len(pieces))
        return self.workers.decide(chosen)

    def _taken(self, name: str, readings: torch.Tensor) -> Arrays:
        return {str(n): readings[:, own].double().cpu().numpy() for n, own in enumerate(self._places[name].values())}

    def _readings(
        self, model: ObservationModel, values: np.ndarray, rng: torch.Generator | None = None
    ) -> torch.Tensor:
        return model.readings(torch.as_tensor(values, device=self.workers.device if model.is_picture else "cpu"), rng)

    def _read(self, name: str, models: Models, copies: int) -> list[np.ndarray]:
        """(row, value) for each part of a quantity: of the runs, or of `copies` with errors added."""
        own, place = self.runs.of(name), list(models).index(name)
        pieces = in_pieces(own.indices, RUNS_AT_ONCE) * max(copies, 1)

        def read(piece: int) -> Arrays:
            rng = torch_generator(generator(self.seed, Purpose.SELF_CHECK, place, piece)) if copies else None
            return self._taken(name, self._readings(models[name], own.read(pieces[piece]), rng))

        joined = self.workers.rows(read, len(pieces))
        return [joined[str(number)] for number in range(len(joined))]

    def _noisy(self, name: str, models: Models) -> list[np.ndarray]:
        if not (parts := self._read(name, models, _COPIES)):
            return []
        observed = self._taken(name, models[name].readings(torch.as_tensor(self.observed[name][None])))
        return list(map(np.vstack, zip(parts, observed.values(), strict=True)))

    def _compare(self, noisy: Mapping[str, list[np.ndarray]]) -> Comparison:
        parts = [Part(*each) for name in noisy for each in zip(self._clean[name], noisy[name], strict=True)]
        return Comparison(parts, self.space.inputs(self.runs.theta), self.runs.folds, self.workers)

    def _intervals(self, estimate: Estimate) -> dict[str, list[float]]:
        """Of the parameters that are not choices, in their own units."""
        ends, owners = estimate.interval.clip(0, 1), list(self.space.owners)
        return {
            each.name: each.from_unit(ends[:, owners.index(place)]).tolist()
            for place, each in enumerate(self.space.parameters)
            if not each.choices
        }

    def _ratios(self, after: Estimate, before: Estimate) -> dict[str, float]:
        sums = [np.bincount(self.space.owners, np.square(each.errors).mean(axis=0)) + 1e-12 for each in (after, before)]
        return dict(zip(self.space.names, np.sqrt(sums[0] / sums[1]).tolist(), strict=True))
