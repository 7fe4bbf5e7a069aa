"""The observations check themselves. Where their parts conflict, the error model is widened until they do not."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hpc_scdc.diagnostics.conflict import LEVEL, Comparison, Estimate, Part
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.measured import Models
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.quantities.shift import shift_errors
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.tensors import torch_generator

# In the runs' spreads. Beyond the last, a quantity says next to nothing.
_WIDENINGS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)
_COPIES = 2
_FEWEST_RUNS = 30  # With fewer, no gap could be rare enough to count.
_MOST_VALUES = 400  # Of a part. Neighbours say much the same.


def widened(models: Models, check: Mapping[str, Any] | None) -> Models:
    """As `SelfCheck.run` found that they must be."""
    names = check["widened"] if check else ()
    return {
        name: each.widened(check["widened_by"]) if check and name in names else each for name, each in models.items()
    }


@dataclass
class SelfCheck:
    observed: Mapping[str, np.ndarray]
    runs: JointRuns
    """Measured."""
    space: ParameterSpace
    seed: int

    def run(self, stated: Models, models: Models) -> dict[str, Any] | None:
        """`models` are the `stated` ones with their inferred errors. None where there is nothing to compare."""
        self.runs = self.runs[self.runs.complete]
        if len(self.runs) < _FEWEST_RUNS or len(np.unique(self.runs.folds)) < 3:
            return None
        self._places = {name: self._parts(name, models) for name in models}
        labels = [(name, label) for name, places in self._places.items() for label in places]
        if len(labels) < 2:
            return None
        self._clean = {name: self._read(name, models, None) for name in models}
        noisy = {name: self._noisy(name, models) for name in models}
        first = (comparison := self._compare(noisy)).chances()

        free = [name for name, model in models.items() if model.infers_discrepancy]
        at_odds = {name for (name, _), chance in zip(labels, first, strict=True) if chance < LEVEL}
        # If a value with a stated error disagrees, the error must lie with the rest.
        names = ([name for name in free if name in at_odds] or free) if at_odds else []
        found: dict[str, Any] = {"widened": names, "widened_by": 0.0}
        last, sizes = first, iter(_WIDENINGS)
        while names and last.min() < LEVEL and (size := next(sizes, None)):
            found["widened_by"] = size
            noisy |= {name: self._noisy(name, widened(models, found)) for name in names}
            last = (comparison := self._compare(noisy)).chances()

        before = self._compare(noisy | {name: self._noisy(name, stated) for name in free}) if free else comparison
        parts = [
            {"quantity": name, "part": label, "chance": float(first[number]), "conflicts": bool(first[number] < LEVEL)}
            | comparison.predicted(number)
            | {"intervals": self._intervals(comparison.alone[number])}
            for number, (name, label) in enumerate(labels)
        ]
        return found | {
            "resolved": bool(last.min() >= LEVEL),
            "parts": parts,
            "wider": self._ratios(comparison.together(), before.together()),
        }

    def _parts(self, name: str, models: Models) -> dict[str, np.ndarray]:
        model, first = models[name], models[name].readings(torch.as_tensor(self.observed[name][None]))
        low, high = torch.full_like(first[0], torch.inf), torch.full_like(first[0], -torch.inf)
        for piece in self.runs.of(name).pieces():
            values = model.readings(torch.from_numpy(piece))
            low, high = low.minimum(values.amin(dim=0)), high.maximum(values.amax(dim=0))
        useful = np.flatnonzero((first[0].isfinite() & (high > low)).numpy())
        rng = generator(self.seed, Purpose.SELF_CHECK)
        parts = model.parts(useful) if len(useful) else {}
        return {label: np.sort(rng.permutation(each)[:_MOST_VALUES]) for label, each in parts.items()}

    def _read(
        self, name: str, models: Models, rng: torch.Generator | None, pieces: Iterable[np.ndarray] | None = None
    ) -> list[np.ndarray]:
        """(row, value) for each part of a quantity; of the runs, unless `pieces` are given."""
        read = (
            models[name].readings(torch.as_tensor(each), rng).numpy() for each in pieces or self.runs.of(name).pieces()
        )
        taken = [[each[:, places] for places in self._places[name].values()] for each in read]
        return [np.concatenate(part, dtype=np.float64) for part in zip(*taken, strict=True)]

    def _noisy(self, name: str, models: Models) -> list[np.ndarray]:
        # The same numbers for every width, so that widths differ by nothing else.
        rng = torch_generator(source := generator(self.seed, Purpose.SELF_CHECK, list(models).index(name)))
        rows, clean = [self._read(name, models, rng) for _ in range(_COPIES)], self._clean[name]
        for copy in rows if clean else ():
            errors = shift_errors(np.hstack(clean), models[name].shifts, len(self.runs), source)
            for part, own in zip(copy, np.split(errors, np.cumsum([each.shape[1] for each in clean]), 1), strict=False):
                part += own
        rows.append(self._read(name, models, None, [self.observed[name][None]]))
        return [np.concatenate(part) for part in zip(*rows, strict=True)]

    def _compare(self, noisy: Mapping[str, list[np.ndarray]]) -> Comparison:
        parts = [Part(*each) for name in noisy for each in zip(self._clean[name], noisy[name], strict=True)]
        return Comparison(parts, self.space.inputs(self.runs.theta), self.runs.folds)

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
