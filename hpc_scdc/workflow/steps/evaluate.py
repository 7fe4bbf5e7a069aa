"""`scdc evaluate`: score the emulator on the test runs, beside two baselines."""

from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.diagnostics.scores import as_arrays, draw_sums, field_sums, pooled_scores
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import in_pieces
from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log, track
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays, nest, unnest
from hpc_scdc.storage.formats import write_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results.maps import write_maps
from hpc_scdc.workflow.steps import train

_METHODS = ("emulator", "mean_field", "nearest_run")
DRAWS_AT_ONCE = 32
_EXAMPLES = 4
_SENSITIVITY_POINTS = 16


def plan(study: Study) -> Plan:
    settings = {
        "the emulator": train.description(study)["digest"],
        "evaluation": study.evaluation.model_dump(mode="json"),
    }
    return Plan("evaluate", study.folder, settings, (study.folder / "evaluation.json", study.folder / "evaluation.nc"))


def run(study: Study, world: World) -> None:
    train.require(study)
    split = train.trained_split(study)
    if not len(split.test):
        raise InputError(f"{study.file}: holdout.test is 0, so there is no run to score. Raise it, and train again.")
    planned = plan(study)
    perform(planned, lambda: _Evaluation(study, split, world).run(planned.scratch), world)


class _Evaluation:
    def __init__(self, study: Study, split: Split, world: World) -> None:
        from hpc_scdc.emulators.trained import Emulator
        from hpc_scdc.parallel import devices

        self.study, self.split, self.world = study, split, world
        self.ensemble = Ensemble.open(study.ensemble_store)
        self.model = Emulator.load(study.emulator_folder, devices.claim(world)).model
        self.theta = self.ensemble.space.to_unit(self.ensemble.parameters)
        self.baseline = world.broadcast(self._mean_field() if world.leads else None)

    def run(self, scratch: Path) -> None:
        count = len(self.split.test)
        with track("evaluate", count) as show:

            def score(number: int) -> Arrays:
                show(number)
                return self._score(number)

            scored = Parts("evaluate", scratch, self.world)("run", count, score)
        effects = concatenate(self.world.share(len(self.ensemble.space), self._effect))
        if self.world.leads:
            self._write(concatenate(scored), effects["effect"])

    def _working(self, fields: np.ndarray) -> np.ndarray:
        return self.model.scaling.to_working(fields)

    def _mean_field(self) -> Arrays:
        total, ice, known = (np.zeros(self.ensemble.grid.shape) for _ in range(3))
        for runs in in_pieces(self.split.train, 16):
            fields = self._working(self.ensemble.read(runs))
            total += np.nansum(fields, axis=0)
            ice += (fields > 0).sum(axis=0)
            known += np.isfinite(fields).sum(axis=0)
        return {"mean": total / known.clip(min=1), "ice": 2 * ice > known}

    def _draws(self, theta: np.ndarray, rng: np.random.Generator, count: int) -> np.ndarray:
        sizes = [min(DRAWS_AT_ONCE, count - start) for start in range(0, count, DRAWS_AT_ONCE)]
        draws = np.concatenate([self.model.draw(theta[None], rng, size).cpu().numpy() for size in sizes])
        if not np.isfinite(draws).all():
            raise ScdcError(f"{self.study.emulator_folder}: the emulator's fields are not finite. Train it again.")
        return draws

    def _score(self, number: int) -> Arrays:
        run, seen = self.split.test[number], self.split.train
        nearest = seen[np.square(self.theta[seen] - self.theta[run]).sum(axis=1).argmin()]
        fields = self.ensemble.read([run, nearest])
        rng = generator(self.study.seed, Purpose.EVALUATION, 0, run)
        draws = self._draws(self.theta[run], rng, self.study.evaluation.draws)
        truth, neighbour = self._working(fields)
        mean_field = field_sums(self.baseline["mean"], self.baseline["ice"], truth)
        sums = {
            "emulator": draw_sums(self._working(draws), truth),
            # The CRPS of a single map is its absolute error.
            "mean_field": mean_field | {"crps": mean_field["absolute"]},
            "nearest_run": draw_sums(np.where(np.isnan(neighbour), self.baseline["mean"], neighbour)[None], truth),
        }
        result = {key: value for name in _METHODS for key, value in nest(name, as_arrays(sums[name])).items()}
        mean = np.where(2 * (draws > 0).sum(axis=0) > len(draws), draws.mean(axis=0), 0)
        return result | {"emulated": mean[None].astype(np.float32)}

    def _effect(self, parameter: int) -> Arrays:
        """The mean absolute change of the field as one parameter goes from its 10 % to its 90 % point."""
        rng = generator(self.study.seed, Purpose.EVALUATION, 1)
        theta = rng.random((_SENSITIVITY_POINTS if self.model.path else 2, len(self.ensemble.space)))
        ends = []
        for value in (0.1, 0.9):
            theta[:, parameter] = value
            clean, _ = self.model.draw_parts(theta, generator(self.study.seed, Purpose.EVALUATION, 2), 1)
            ends.append(self._working(self.model.combine(clean, None, None).cpu().numpy()))
        return {"effect": np.abs(ends[1] - ends[0]).mean(axis=0, keepdims=True)}

    def _write(self, scored: Arrays, effects: np.ndarray) -> None:
        study, ensemble, test = self.study, self.ensemble, self.split.test
        own = unnest("emulator", scored)
        runs = [pooled_scores({name: sums[i] for name, sums in own.items()}) for i in range(len(test))]
        scores: dict[str, Any] = {name: pooled_scores(unnest(name, scored)) for name in _METHODS}
        self._write_maps(scored["emulated"], np.argsort([run["mae"] or 0 for run in runs]), effects)
        about = {"runs": len(test), "draws": study.evaluation.draws, "variable": ensemble.variable}
        about |= {"units": ensemble.units, "transform": study.ensemble.transform}
        each = {"each_run": [{"id": ensemble.ids[i]} | run for i, run in zip(test, runs, strict=True)]}
        write_json(study.folder / "evaluation.json", "evaluation", about | scores | each)
        for name in _METHODS:
            shown = ", ".join(f"{key} {value:.4g}" for key, value in scores[name].items() if value is not None)
            log(f"evaluate: {name.replace('_', ' ')}: {shown}")

    def _write_maps(self, emulated: np.ndarray, best_first: np.ndarray, effects: np.ndarray) -> None:
        ensemble, test = self.ensemble, self.split.test
        error = sum(
            np.abs(self._working(mean) - self._working(ensemble.read([run])[0]))
            for run, mean in zip(test, emulated, strict=True)
        )
        shown = best_first[np.unique(np.linspace(0, len(test) - 1, _EXAMPLES).round().astype(int))]
        physical, working = ensemble.units, ensemble.units if self.study.ensemble.transform == "none" else "1"
        maps = {
            "truth": (
                ("example",),
                ensemble.read(test[shown]),
                physical,
                "test runs, from best emulated to worst",
            ),
            "emulated": (
                ("example",),
                emulated[shown],
                physical,
                "mean of the draws, where over half have ice",
            ),
            "error": ((), error / len(test), working, "mean absolute error on the working scale"),
            "effect": (
                ("parameter",),
                effects,
                working,
                "mean absolute change from the prior's 10 % to 90 % point",
            ),
        }
        labels = {"example": [ensemble.ids[run] for run in test[shown]], "parameter": ensemble.space.names}
        write_maps(self.study.folder / "evaluation.nc", ensemble.grid, maps, labels)
