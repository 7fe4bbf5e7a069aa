"""How a map becomes an observation: its known cells, its error, its discrepancy weights and its misfit."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.arrays import Arrays
from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.observations.discrepancy.field_sizes import infer_misfit
from hpc_scdc.observations.discrepancy.fields import Misfit
from hpc_scdc.observations.discrepancy.weights import best_of, discrepancy_weights
from hpc_scdc.observations.noise.fields import ObservationError
from hpc_scdc.observations.novelty import novelty
from hpc_scdc.observations.preprocessor import MapPreprocessor, as_observed, fit_scaling
from hpc_scdc.observations.regions import regions
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.quantities.scores import field_sums, pooled_scores
from hpc_scdc.study.method import SiameseSettings
from hpc_scdc.study.observation import StatedError
from hpc_scdc.workers import Workers

# So many cells give a distance between maps to about a per cent.
_CELLS_FOR_NOVELTY = 8000
_QUANTILES, _SURPRISING = (0.05, 0.5, 0.95), 3.0


@dataclass(frozen=True)
class MapObservationModel:
    quantity: Map
    weights: np.ndarray
    """delta (y, x); 0 where the observation is unknown."""
    error: ObservationError
    infers_discrepancy: bool = False
    stencil: np.ndarray | None = None
    """For scattered points, as in `Observation`."""
    misfit: Misfit | None = None

    is_picture = True
    half_width = 0.0

    @classmethod
    def of(
        cls, quantity: Map, known: np.ndarray, error: StatedError, infers: bool, observation: Observation | None
    ) -> Self:
        """`known` (y, x) marks the cells that the source can give."""
        stated = ObservationError.stated(error, quantity, observation)
        model = cls(quantity, known.astype(np.float32), stated, infers, observation.stencil if observation else None)
        if observation is None:
            return model
        readable = model.measure(torch.from_numpy(np.where(known, 1, np.nan)[None])).numpy()
        return model.known_in(np.concatenate([readable, observation.values[None]]))

    def measure(self, values: Tensor) -> Tensor:
        if self.stencil is None:
            return values
        padded, (rows, columns) = functional.pad(values, (1, 1, 1, 1)), values.shape[1:]
        measured = torch.zeros_like(values)
        for place, weights in enumerate(torch.as_tensor(self.stencil).to(values)):
            top, left = divmod(place, 3)
            measured += torch.where(weights > 0, weights * padded[:, top : top + rows, left : left + columns], 0)
        return measured

    def known_in(self, observations: np.ndarray) -> Self:
        if not (weights := self.weights * np.isfinite(observations).all(axis=0)).any():
            raise InputError("the observation and the runs know no cell in common. Check it with `scdc check`.")
        return replace(self, weights=weights)

    def with_discrepancy(
        self, observations: np.ndarray, runs: RealRuns, published: bool, rng: np.random.Generator, workers: Workers
    ) -> Self:
        if not published:
            misfit = workers.once(lambda: self._inferred(observations, runs, rng), Misfit | None)
            return replace(self, misfit=misfit)
        if self.quantity.signed:  # Equation 9 is a ratio of sizes, which says nothing where the sign changes.
            return self

        def weigh(number: int) -> Arrays:
            observed = observations[number]
            return {"weights": discrepancy_weights(observed, best_of(self.quantity, runs, observed)[0])[None]}

        weights = workers.rows(weigh, len(observations))["weights"].mean(axis=0)
        return replace(self, weights=weights * self.weights)

    def _inferred(self, observations: np.ndarray, runs: RealRuns, rng: np.random.Generator) -> Misfit | None:
        fields = torch.from_numpy(runs.whole())
        scaled = self.preprocessor(fit_scaling(self.quantity.working(fields), 0, standardise=True), fields.device)
        misfit = infer_misfit(scaled, fields, runs.folds, torch.as_tensor(observations, dtype=torch.float32), rng)
        if misfit is None:
            decided("model error", "none", "too few runs differ where it is observed")
            return None
        size, evidence = np.median(np.linalg.norm(misfit.sizes, axis=1)), float(misfit.evidence)
        decided("model error", f"{size:.2g} of the runs' sd", f"its log Bayes factor against none is {evidence:.1f}")
        return misfit

    def fit_preprocessor(self, runs: RealRuns, settings: SiameseSettings) -> Arrays:
        fields = torch.from_numpy(runs.whole())
        fitted = fit_scaling(self.quantity.working(fields), settings.cells, standardise=settings.linear_path)
        if settings.linear_path:
            fitted["view_cells"] = np.array(settings.most_cells)
        return fitted

    def preprocessor(self, fitted: Arrays, device: torch.device) -> MapPreprocessor:
        return MapPreprocessor(fitted, self.quantity, self.weights, self.error, self.misfit, device)

    def readings(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        maps = as_observed(values, self.quantity, self.error, self.misfit, rng)
        return maps.masked_fill(torch.from_numpy(self.weights == 0), torch.nan).flatten(1)

    def parts(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return regions(places, self.quantity.grid)

    def widened(self, size: float) -> Self:
        return replace(self, misfit=self.misfit and self.misfit.widened(size))

    @property
    def relative_errors(self) -> np.ndarray:
        patchwork = self.misfit.patchwork if self.misfit else np.zeros(1)
        return np.asarray(np.sqrt((patchwork**2 - self.shifts**2).clip(min=0)))

    @property
    def shifts(self) -> np.ndarray:
        return self.misfit.shifts if self.misfit else np.zeros(1)

    def forecast_errors(self, shared: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return shared

    def novelty(self, observed: np.ndarray, runs: RealRuns, rng: torch.Generator) -> float:
        cells = np.flatnonzero(np.isfinite(observed))
        cells, clean, noisy = cells[:: 1 + len(cells) // _CELLS_FOR_NOVELTY], [], []
        for fields in map(torch.from_numpy, runs.pieces()):
            clean.append(fields.flatten(1)[:, cells])
            noisy.append(self.error.added_to(fields, rng).flatten(1)[:, cells])
        noisy.append(torch.from_numpy(observed.ravel()[cells])[None])
        first, second = (self.quantity.working(torch.cat(each)).double() for each in (noisy, clean))
        return novelty(first, second, runs.blocks)

    def notes(self, observed: np.ndarray, prior: Arrays | None) -> dict[str, Any]:
        known = np.isfinite(observed)
        icy = known & ((observed > 0) | self.quantity.signed | (prior is not None and prior["ice"] > 0.5))
        return self.quantity.describe() | {
            "known_share": float(known.mean()),
            "error_sd": float(np.broadcast_to(self.error.sd, known.shape)[known].mean()),
            "error_share": self.error.share,
            "correlation_cells": self.error.lengths,
            "margin_cells": self.error.margin,
            **self._misfit_notes(known & ((observed != 0) | self.quantity.signed)),
            **({"model_error": self.error.model_sd} if self.error.model_sd else {}),
            "weight_kept": float(self.weights[icy].mean()) if icy.any() else 1.0,
        }

    def _misfit_notes(self, icy: np.ndarray) -> dict[str, Any]:
        if (misfit := self.misfit) is None or not icy.any():
            return {"misfit_sd": 0.0}
        spacing, sizes = self.quantity.grid.spacing_km, np.linalg.norm(misfit.sizes, axis=1)
        lengths = misfit.lengths * np.mean(self.quantity.cell_size)
        return {
            "misfit_sd": float(np.sqrt(np.square(misfit.sd[icy]).mean())),
            "misfit_spreads": np.quantile(sizes, _QUANTILES).tolist(),
            f"misfit_length_{'km' if spacing else 'cells'}": np.quantile(lengths, _QUANTILES).tolist(),
            "misfit_evidence": float(misfit.evidence),
            "reproduced": bool(misfit.evidence <= 0),
            "surprising_share": float((np.abs(misfit.surprise[icy]) > _SURPRISING).mean()),
        }

    def fit_scores(self, observed: np.ndarray, averages: Arrays) -> dict[str, Any]:
        """The scores of section 5.3: on the maps as they are, and multiplied by the weights."""
        mean, ice = self.measure(torch.from_numpy(averages["working"][None]))[0].numpy(), averages["ice"] > 0.5
        truth, delta, signed = self.quantity.working(observed), self.weights, self.quantity.signed
        return {
            "unweighted": pooled_scores(field_sums(mean, ice, truth, signed)),
            "weighted": pooled_scores(field_sums(delta * mean, ice & (delta > 0), delta * truth, signed)),
        }
