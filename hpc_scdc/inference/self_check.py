"""The observations check themselves. Where their parts conflict, the error model is widened until they do not."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.decisions import decided
from hpc_scdc.diagnostics.conflict import LEVEL, Comparison, Estimate, Part
from hpc_scdc.observations.discrepancy.shift import shift_errors
from hpc_scdc.observations.measured import Models
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import RUNS_AT_ONCE, Workers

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
        first = self._chances(noisy)

        free = [name for name, model in models.items() if model.infers_discrepancy]
        at_odds = {name for (name, _), chance in zip(labels, first, strict=True) if chance < LEVEL}
        # If a value with a stated error disagrees, the error must lie with the rest.
        names = ([name for name in free if name in at_odds] or free) if at_odds else []
        found: dict[str, Any] = {"widened": names, "widened_by": 0.0}
        last, sizes = first, iter(_WIDENINGS)
        while names and min(last) < LEVEL and (size := next(sizes, None)):
            found["widened_by"] = size
            noisy |= {name: self._noisy(name, widened(models, found)) for name in names}
            last = self._chances(noisy)
        as_stated = noisy | {name: self._noisy(name, stated) for name in free}
        choice = f"the error of {', '.join(names)} is widened by {found['widened_by']:g}" if names else "no widening"
        decided("self-check", choice, f"the least chance of a part's gap from the others is {min(first):.2g}")

        def described() -> dict[str, Any]:
            comparison = self._comparison
            before = self._compare(as_stated) if free else comparison
            parts = [
                {"quantity": name, "part": label, "chance": first[number], "conflicts": first[number] < LEVEL}
                | comparison.predicted(number)
                | {"intervals": self._intervals(comparison.alone[number])}
                for number, (name, label) in enumerate(labels)
            ]
            wider = self._ratios(comparison.together(), before.together())
            return found | {"resolved": min(last) >= LEVEL, "parts": parts, "wider": wider}

        return self.workers.decide(described)

    def _parts(self, name: str, models: Models) -> dict[str, list[int]]:
        model, own = models[name], self.runs.of(name)
        pieces, start = (
            in_pieces(own.indices, RUNS_AT_ONCE),
            model.readings(torch.from_numpy(own.read(own.indices[:1]))),
        )

        def differing(piece: int) -> Arrays:
            gaps = (model.readings(torch.from_numpy(own.read(pieces[piece]))) - start).abs_().amax(dim=0, keepdim=True)
            return {"differs": (gaps > 0).numpy(), "lacks": gaps.isnan().numpy()}

        def chosen() -> dict[str, list[int]]:
            known = model.readings(torch.as_tensor(self.observed[name][None]))[0].isfinite().numpy()
            useful = np.flatnonzero(known & seen["differs"].any(axis=0) & ~seen["lacks"].any(axis=0))
            rng, parts = generator(self.seed, Purpose.SELF_CHECK), model.parts(useful) if len(useful) else {}
            return {label: np.sort(rng.permutation(each)[:_MOST_VALUES]).tolist() for label, each in parts.items()}

        seen = self.workers.rows(differing, len(pieces))
        return self.workers.decide(chosen)

    def _taken(self, name: str, readings: torch.Tensor) -> Arrays:
        return {
            str(n): readings.numpy()[:, own].astype(np.float64) for n, own in enumerate(self._places[name].values())
        }

    def _read(self, name: str, models: Models, copies: int) -> list[np.ndarray]:
        """(row, value) for each part of a quantity: of the runs, or of `copies` with errors added."""
        own, place = self.runs.of(name), list(models).index(name)
        pieces = in_pieces(own.indices, RUNS_AT_ONCE) * max(copies, 1)

        def read(piece: int) -> Arrays:
            # The same numbers for every width, so that widths differ by nothing else.
            rng = torch_generator(generator(self.seed, Purpose.SELF_CHECK, place, piece)) if copies else None
            return self._taken(name, models[name].readings(torch.from_numpy(own.read(pieces[piece])), rng))

        joined = self.workers.rows(read, len(pieces))
        return [joined[str(number)] for number in range(len(joined))]

    def _noisy(self, name: str, models: Models) -> list[np.ndarray]:
        if not (parts := self._read(name, models, _COPIES)):
            return []
        clean, rng = self._clean[name], generator(self.seed, Purpose.SELF_CHECK, list(models).index(name))
        errors = shift_errors(np.hstack(clean), models[name].shifts, len(parts[0]), rng)
        shifts = np.split(errors, np.cumsum([each.shape[1] for each in clean[:-1]], dtype=int), axis=1)
        observed = self._taken(name, models[name].readings(torch.as_tensor(self.observed[name][None])))
        return [
            np.vstack([part + shift, last]) for part, shift, last in zip(parts, shifts, observed.values(), strict=True)
        ]

    def _chances(self, noisy: Mapping[str, list[np.ndarray]]) -> list[float]:
        def compared() -> list[float]:
            self._comparison = self._compare(noisy)  # Only the rank that decides needs it again.
            return self._comparison.chances().tolist()

        return self.workers.decide(compared)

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
