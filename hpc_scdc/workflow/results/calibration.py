"""What a finished calibration leaves behind: stages, draws, maps, and the summary with its warnings."""

import math
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from hpc_scdc.diagnostics.posterior import Findings, describe, warnings
from hpc_scdc.diagnostics.scores import field_sums, pooled_scores
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import ScdcError
from hpc_scdc.inference.acceptance import effective_size
from hpc_scdc.inference.sampler import final_stage, posterior_draws
from hpc_scdc.inference.stages import SamplerState, Stage
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.scale import to_working
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.results.maps import write_maps
from hpc_scdc.workflow.results.posterior import write_posterior

_MOST_FIELDS = {"posterior": 1000, "prior": 256}
_FIELDS_IN_A_SUM = 128


class Results:
    def __init__(
        self,
        study: Study,
        ensemble: Ensemble,
        observation: Observation,
        matcher: SiameseSimilarity,
        progress: SamplerState,
        world: World,
    ) -> None:
        self.study, self.ensemble, self.observation, self.matcher = study, ensemble, observation, matcher
        self.progress, self.world = progress, world
        drawn = {"draws": posterior_draws(progress, study.calibration.particles, study.seed)} if world.leads else None
        self.draws = world.broadcast(drawn)["draws"]
        self.maps: dict[str, Arrays] = {}

    def emulate(self) -> None:
        """On every rank: one field for each posterior draw, as in section 5, and some from the prior."""
        space = generator(self.study.seed, Purpose.FIT).random(self.draws.shape)
        for number, (name, theta) in enumerate({"posterior": self.draws, "prior": space}.items()):
            self.maps[name] = self._mean_maps(theta[: _MOST_FIELDS[name]], number)

    def write(self, design: np.ndarray, novelty: float, seconds: Mapping[str, float]) -> None:
        folder, space, stages = self.study.calibration_folder, self.ensemble.space, self.progress.stages
        self._write_stages()
        self._write_maps()
        write_posterior(folder, space.from_unit(self.draws), space)
        run, evidence = self.observation.run, self._evidence(design, novelty)
        summary = {
            "name": self.study.calibration.name,
            "parameters": describe(
                self.draws, space, None if run is None else self.ensemble.parameters[self.ensemble.index(run)]
            ),
            "particles": len(self.draws),
            "effective_sample_size": evidence.effective_size,
            "converged": self.progress.ending == "converged",
            "stopped_because": self.progress.ending,
            "proposals": sum(stage.proposals for stage in stages),
            "stages": [_counts(stage) for stage in stages],
            "warnings": warnings(evidence),
            "observation": self._observation_notes(novelty, evidence.weight_kept),
            "fit": {name: self._fit(maps) for name, maps in self.maps.items()},
            "seconds": dict(seconds),
            "ranks": self.world.size,
        }
        write_json(folder / "summary.json", "summary", summary)
        _announce(summary)

    def _mean_maps(self, theta: np.ndarray, number: int) -> Arrays:
        size = self.study.calibration.batch

        def sums(piece: int) -> Arrays:
            rng, totals = generator(self.study.seed, Purpose.FIT, number, piece), 0.0
            rows = theta[piece * _FIELDS_IN_A_SUM : (piece + 1) * _FIELDS_IN_A_SUM]
            for start in range(0, len(rows), size):
                with self.matcher.stopwatch.timing("emulating"):
                    fields = self.matcher.source.draw(rows[start : start + size], rng).cpu().numpy()
                parts = (
                    fields,
                    np.square(fields, dtype=float),
                    to_working(fields, self.study.ensemble.transform),
                    fields > 0,
                )
                totals = totals + np.stack([part.sum(axis=0, dtype=float) for part in parts])
            return {"sums": np.asarray(totals)}

        pieces = self.world.share(math.ceil(len(theta) / _FIELDS_IN_A_SUM), sums)
        if not pieces:
            return {}
        mean, squares, working, ice = np.sum([piece["sums"] for piece in pieces], axis=0) / len(theta)
        if not np.isfinite(mean).all():
            raise ScdcError(
                f"{self.study.emulator_folder}: the emulator gives fields that are not finite. Train it again."
            )
        return {"mean": mean, "sd": np.sqrt((squares - mean**2).clip(min=0)), "working": working, "ice": ice}

    def _fit(self, maps: Arrays) -> dict[str, Any]:
        """The scores of section 5.3: on the maps as they are, and multiplied by the weights."""
        observed, weights = (
            to_working(self.observation.values, self.study.ensemble.transform),
            self.matcher.observing.weights,
        )
        return {
            "unweighted": pooled_scores(field_sums(maps["working"], maps["ice"] > 0.5, observed)),
            "weighted": pooled_scores(
                field_sums(weights * maps["working"], (maps["ice"] > 0.5) & (weights > 0), weights * observed)
            ),
        }

    def _evidence(self, design: np.ndarray, novelty: float) -> Findings:
        stages, observed, space = self.progress.stages, self.observation.values, self.ensemble.space
        icy = np.isfinite(observed) & ((observed > 0) | (self.maps["prior"]["ice"] > 0.5))
        return Findings(
            names=space.names,
            draws=self.draws,
            effective_size=effective_size(final_stage(stages).log_weights),
            ending=str(self.progress.ending),
            acceptance=len(stages[-1].particles) / stages[-1].proposals,
            non_finite=sum(stage.rejected_non_finite for stage in stages),
            novelty=novelty,
            weight_kept=float(self.matcher.observing.weights[icy].mean()) if icy.any() else 1.0,
            design=design,
            failed=space.to_unit(self.ensemble.absent_parameters),
        )

    def _observation_notes(self, novelty: float, weight_kept: float) -> dict[str, Any]:
        error, known = self.matcher.observing.error, np.isfinite(self.observation.values)
        return {
            "run": self.observation.run,
            "variable": self.ensemble.variable,
            "units": self.ensemble.units,
            "transform": self.study.ensemble.transform,
            "known_share": float(known.mean()),
            "error_sd": float(np.broadcast_to(error.sd, known.shape)[known].mean()),
            "error_share": error.share,
            "correlation_cells": error.lengths,
            "margin_cells": error.margin,
            "misfit_sd": float(np.sqrt(np.square(self._misfit()[known]).mean())),
            "novelty": novelty,
            "weight_kept": weight_kept,
        }

    def _misfit(self) -> np.ndarray:
        return np.linalg.norm(self.matcher.grounding.lens.arrays["misfit"], axis=0)

    def _write_maps(self) -> None:
        units, posterior = self.ensemble.units, self.maps["posterior"]
        maps = {
            "observation": ((), self.observation.values, units, "the observation on the model grid"),
            "posterior_mean": ((), posterior["mean"], units, "mean of fields emulated from the posterior"),
            "posterior_sd": ((), posterior["sd"], units, "their standard deviation"),
            "ice_probability": ((), posterior["ice"], "1", "the share of them with ice"),
            "prior_mean": ((), self.maps["prior"]["mean"], units, "mean of fields emulated from the prior"),
            "weights": ((), self.matcher.observing.weights, "1", "discrepancy weights"),
        }
        write_maps(self.study.calibration_folder / "fields.nc", self.ensemble.grid, maps, {})

    def _write_stages(self) -> None:
        space = self.ensemble.space
        with (
            atomic_path(self.study.calibration_folder / "stages.h5") as scratch,
            h5py.File(scratch, "w") as file,
        ):
            file.attrs.update(stamp("stages") | {"parameters": space.names, "stopped_because": self.progress.ending})
            for number, stage in enumerate(self.progress.stages):
                group = file.create_group(f"stage_{number}")
                group.attrs.update({name: value for name, value in _counts(stage).items() if value is not None})
                weights = np.exp(stage.log_weights - stage.log_weights.max(initial=0))
                arrays = {
                    "particles": space.from_unit(stage.particles),
                    "adjusted": space.from_unit(stage.adjusted),
                    "weights": weights / max(weights.sum(), 1),
                    "similarities": np.exp(stage.log_similarity),
                    "log_similarities": stage.log_similarity,
                    "proposal_indices": stage.indices,
                }
                for name, values in arrays.items():
                    group.create_dataset(name, data=values, track_times=False)


def _counts(stage: Stage) -> dict[str, Any]:
    return {
        "accepted": len(stage.particles),
        "proposals": stage.proposals,
        "non_finite": stage.rejected_non_finite,
        "effective_sample_size": effective_size(stage.log_weights),
        "power": stage.power,
        "distance": stage.distance,
        "allowed": stage.allowed,
    }


def _announce(summary: dict[str, Any]) -> None:
    ending = "converged" if summary["converged"] else f"did not converge ({summary['stopped_because']})"
    stages, size = len(summary["stages"]), summary["effective_sample_size"]
    log(f"calibrate: {ending} after {stages} stages; effective sample size {size:.0f}")
    width = max(map(len, summary["parameters"]))
    for name, figures in summary["parameters"].items():
        low, high = figures["intervals"]["90"]
        truth = "" if figures["truth"] is None else f", truth {figures['truth']:.4g}"
        interval = f"{figures['median']:.4g} (90 %: {low:.4g} to {high:.4g})"
        log(f"  {name:{width}}  {interval}{truth} {figures['units']}".rstrip())
    for warning in summary["warnings"]:
        log(f"warning: {warning['message']}")
