"""How a map becomes an observation: its known cells, its error, its weights and its discrepancy."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hpc_scdc.arrays import Arrays
from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.observations.discrepancy import of_maps
from hpc_scdc.observations.discrepancy.kriging import krige
from hpc_scdc.observations.discrepancy.process import Discrepancy
from hpc_scdc.observations.discrepancy.sizes import with_sizes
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
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import ALONE, Workers

# So many cells give a distance between maps to about a per cent.
_CELLS_FOR_NOVELTY = 8000
_QUANTILES, _SURPRISING = (0.05, 0.5, 0.95), 3.0
# Of the discrepancy's mean variance. Without it, the emulator's error in a quiet cell would be magnified in the next.
_NUGGET = 0.01


@dataclass(frozen=True)
class MapObservationModel:
    quantity: Map
    weights: np.ndarray
    """delta (y, x); 0 where the observation is unknown."""
    error: ObservationError
    infers_discrepancy: bool = False
    stencil: np.ndarray | None = None
    """For scattered points, as in `Observation`."""
    model_error: float = 0.0
    discrepancy: Discrepancy | None = None

    is_picture = True
    half_width = 0.0

    @classmethod
    def of(
        cls, quantity: Map, known: np.ndarray, error: StatedError, infers: bool, observation: Observation | None
    ) -> Self:
        """`known` (y, x) marks the cells that the source can give."""
        stated = ObservationError.stated(error, quantity, observation)
        stencil = observation.stencil if observation else None
        model = cls(quantity, known.astype(np.float32), stated, infers, stencil, error.model_error)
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
        if self.model_error or not published:
            return replace(self, discrepancy=self._inferred(observations, runs, rng, workers))
        if self.quantity.signed:  # Equation 9 is a ratio of sizes, which says nothing where the sign changes.
            return self

        def weigh(number: int) -> Arrays:
            observed = observations[number]
            return {"weights": discrepancy_weights(observed, best_of(self.quantity, runs, observed)[0])[None]}

        weights = workers.rows(weigh, len(observations))["weights"].mean(axis=0)
        return replace(self, weights=weights * self.weights)

    def _inferred(
        self, observations: np.ndarray, runs: RealRuns, rng: np.random.Generator, workers: Workers
    ) -> Discrepancy | None:
        fields, seen = (torch.as_tensor(each, device=workers.device).float() for each in (runs.whole(), observations))
        scaled = self.preprocessor(fit_scaling(self.quantity.working(fields), 0, standardise=True), fields.device)
        usual = (2 * fields.count_nonzero(dim=0) > len(fields)).cpu().numpy()
        icy = usual | np.nan_to_num(observations).any(axis=0) | (not self.quantity.has_zeros)
        if not (found := of_maps.likelihoods(scaled, fields, runs.folds, seen, icy, rng, workers)):
            decided("model error", "none", "too few runs differ where it is observed")
            return None
        weights = self._in_units(np.abs(observations).mean(axis=0))
        sized = workers.once(lambda: with_sizes(*found, self.model_error, weights, rng), Discrepancy)
        decided("model error", *sized.in_words(weights, self.quantity.units))
        return sized

    def _counted(self, observed: np.ndarray) -> np.ndarray:
        """(y, x): weights for a mean over the observed ice, or over all that is observed if it has none."""
        icy = (self.weights > 0) & ((observed != 0) | (not self.quantity.has_zeros))
        return np.asarray((cells := icy if icy.any() else self.weights > 0) / cells.sum())

    def _in_units(self, observed: np.ndarray) -> np.ndarray:
        """(y, x): the same, for a mean in the quantity's units of variances on the working scale."""
        return np.asarray(self._counted(observed) * np.nan_to_num(self.quantity.slope(observed)) ** 2)

    def reality(
        self,
        simulated: np.ndarray,
        departures: np.ndarray,
        observed: np.ndarray,
        rng: np.random.Generator | None,
        workers: Workers = ALONE,
    ) -> np.ndarray:
        quantity, noise = self.quantity, torch_generator(rng) if rng else None
        if self.discrepancy is None or self.discrepancy.is_zero:
            return quantity.working(simulated)
        whole, errors = replace(self.discrepancy, departures=departures), np.zeros_like(simulated)
        if noise:
            errors = whole.added_to(torch.from_numpy(errors), noise).numpy()
        read = as_observed(self.measure(torch.from_numpy(simulated)), quantity, self.error, None, noise).numpy()
        residuals = (quantity.working(observed) - read - errors).reshape(len(read), -1)
        sd, variance = (self.error.sd_at(observed) / quantity.slope(observed)).ravel(), whole.sd.ravel() ** 2

        def covariance(cells: np.ndarray) -> np.ndarray:
            stated = np.outer(sd[cells], sd[cells]) * self.error.correlations(whole.places[cells])
            return np.asarray(stated + _NUGGET * variance[cells].mean() * np.eye(len(cells)))

        # Ice that no run has is missed whole, which says nothing of the error in the ice beside it.
        reached = simulated.any(axis=0).ravel() | departures.any(axis=0).ravel() | (not quantity.has_zeros)
        for wanted in (np.flatnonzero((variance > 0) & each) for each in (reached, ~reached)):
            if len(cells := wanted[self.weights.ravel()[wanted] > 0]):
                known = krige(whole, cells, residuals[:, cells], covariance, wanted, workers)
                errors.reshape(len(read), -1)[:, wanted] += known
        return np.asarray(quantity.working(simulated) + errors)

    def fit_preprocessor(self, runs: RealRuns, settings: SiameseSettings) -> Arrays:
        fields = torch.from_numpy(runs.whole())
        fitted = fit_scaling(self.quantity.working(fields), settings.cells, standardise=settings.linear_path)
        if settings.linear_path:
            fitted["view_cells"] = np.array(settings.most_cells)
        return fitted

    def preprocessor(self, fitted: Arrays, device: torch.device) -> MapPreprocessor:
        return MapPreprocessor(fitted, self.quantity, self.weights, self.error, self.discrepancy, device)

    def readings(self, values: Tensor, rng: torch.Generator | None = None) -> Tensor:
        maps = as_observed(values, self.quantity, self.error, self.discrepancy, rng)
        return maps.masked_fill(torch.as_tensor(self.weights == 0, device=maps.device), torch.nan).flatten(1)

    def parts(self, places: np.ndarray) -> dict[str, np.ndarray]:
        return regions(places, self.quantity.grid)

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
        icy = known & ((observed != 0) | (not self.quantity.has_zeros) | (prior is not None and prior["ice"] > 0.5))
        return self.quantity.describe() | {
            "known_share": float(known.mean()),
            "error_sd": float(np.broadcast_to(self.error.sd, known.shape)[known].mean()),
            "error_share": self.error.share,
            "correlation_cells": self.error.lengths,
            "margin_cells": self.error.margin,
            **self._discrepancy_notes(observed),
            "weight_kept": float(self.weights[icy].mean()) if icy.any() else 1.0,
        }

    def _discrepancy_notes(self, observed: np.ndarray) -> dict[str, Any]:
        if (found := self.discrepancy) is None or found.surprise is None:
            return {"misfit_sd": 0.0}
        counted, lengths = self._counted(observed), found.lengths * np.mean(self.quantity.cell_size)
        return ({} if self.model_error else {"reproduced": not found.is_evident}) | {
            "model_error": self.model_error or found.size(self._in_units(observed)),
            "misfit_sd": found.size(counted),
            "misfit_spreads": np.quantile(found.sizes(counted) / (found.envelope.max() or 1), _QUANTILES).tolist(),
            f"misfit_length_{'km' if self.quantity.grid.spacing_km else 'cells'}": np.quantile(
                lengths, _QUANTILES
            ).tolist(),
            "misfit_evidence": found.evidence,
            "surprising_share": float((counted * (np.abs(found.surprise) > _SURPRISING)).sum()),
        }

    def fit_scores(self, observed: np.ndarray, averages: Arrays) -> dict[str, Any]:
        """The scores of section 5.3: on the maps as they are, and multiplied by the weights."""
        mean, ice = self.measure(torch.from_numpy(averages["working"][None]))[0].numpy(), averages["ice"] > 0.5
        truth = np.where(np.isnan(mean), np.nan, self.quantity.working(observed))
        delta, signed = self.weights, self.quantity.signed
        return {
            "unweighted": pooled_scores(field_sums(mean, ice, truth, signed)),
            "weighted": pooled_scores(field_sums(delta * mean, ice & (delta > 0), delta * truth, signed)),
        }
