"""The work of `scdc validate`: posteriors for every target, clean and disturbed, and their verdict."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch

from hpc_scdc import progress
from hpc_scdc.diagnostics.coverage import assess, verdict
from hpc_scdc.emulators.trained import Emulator
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.inference.calibration import Observing
from hpc_scdc.inference.sampler import Sampler, posterior_draws
from hpc_scdc.inference.shortcut import make_pools, pool_posterior
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.progress import log, track
from hpc_scdc.quantities.map.disturbance import Disturbance
from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.quantities.map.misfit import HELD_OUT_FOLDS
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_json
from hpc_scdc.study import Study
from hpc_scdc.workflow import observing
from hpc_scdc.workflow.pausing import Parts, Pauses
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import observation_file

CASES = ("clean", "disturbed")
_NOISE_SHARE = 0.02
_BIAS_SHARE = 0.2
_BIAS_WIDTH = 0.085
_RUNS_FOR_MISFIT = 24
_ALWAYS_UNCHECKED = "Errors of the simulator itself: every target is one of its own runs."
_SHORT_CUT_UNCHECKED = (
    "The stages after the first, and the retraining between them. Set validation.full = true to check them.",
    "Each target's own discrepancy weights and misfit: one misfit, sized on disturbed validation runs, serves all.",
)


class Validation:
    def __init__(self, study: Study, scratch: Path, world: World) -> None:
        self.study, self.scratch, self.world = study, scratch, world
        self.ensemble, self.split = Ensemble.open(study.ensemble_store), train.trained_split(study)
        self.emulator = Emulator.load(study.emulator_folder, devices.claim(world))
        self.all_runs = observing.real_runs(self.ensemble, self.split)
        self.runs = observing.affordable(self.all_runs, self.ensemble.grid, study.seed)
        self.targets = self.split.test[: study.validation.targets]
        observation = read_observation(observation_file(study)) if study.observes_a_file else None
        # Disturbed targets are known where the real observation is.
        self.known = self.emulator.known & (np.isfinite(observation.values) if observation else True)
        self.disturbance = self._disturbance(observation.error_map if observation else None)
        self.pauses = Pauses("validate", 0, world)

    def run(self) -> None:
        draws = self._in_full() if self.study.validation.full else self._by_short_cut()
        if self.world.leads:
            self._write(draws)

    def target(self, case: str, run: int) -> np.ndarray:
        """A run's field (y, x) as it is observed in one of the `CASES`."""
        field = self.ensemble.read([run])[0]
        if case == "clean":
            return field
        disturbed = self.disturbance.apply(field, generator(self.study.seed, Purpose.VALIDATION, 1, run))
        return np.where(self.known, disturbed, np.nan)

    def _disturbance(self, error_map: np.ndarray | None) -> Disturbance:
        settings, grid = self.study.validation, self.ensemble.grid
        error = observing.stated_error(self.study, grid, error_map)
        if settings.noise is not None:
            error = replace(error, sd=settings.noise, share=0)
        elif error.exact:
            error = replace(error, share=_NOISE_SHARE)
        bias = settings.bias
        if bias is None:
            fields = self.ensemble.read(self.split.train[:: 1 + len(self.split.train) // 16])
            bias = _BIAS_SHARE * float(np.median(fields[fields > 0])) if (fields > 0).any() else 0.0
        return Disturbance(error, bias, observing.in_cells(settings.bias_width, _BIAS_WIDTH, grid))

    def _allows_discrepancy(self, case: str) -> bool:
        return case == "disturbed" and self.study.calibration.discrepancy is not False

    def shared_observing(self, case: str) -> Observing:
        """How the short cut takes all targets of one case to be observed."""
        transform = self.study.ensemble.transform
        if case == "clean":
            return Observing(self.emulator.known.astype(np.float32), ObservationError(), transform)
        misfits = None
        if self._allows_discrepancy(case) and self.study.calibration.discrepancy_rule == "full":
            # Runs of the folds that the misfit's patterns leave out, and never the test runs.
            runs = self.runs.indices[self.runs.folds < HELD_OUT_FOLDS][:_RUNS_FOR_MISFIT]
            misfits = np.stack([self.target(case, run) for run in runs])
        return Observing(self.known.astype(np.float32), self.disturbance.error, transform, misfits)

    def _by_short_cut(self) -> Arrays:
        study, world, matchers = self.study, self.world, []
        for case in CASES:
            log(f"validate: training the network for {case} targets")
            matchers.append(
                SiameseSimilarity(
                    self.emulator.model,
                    self.runs,
                    self.shared_observing(case),
                    study.siamese,
                    study.seed,
                    world,
                )
            )
            matchers[-1].train(0, None)
            self.pauses(None)
        pools = make_pools(matchers, study.validation.proposals, study.calibration.batch, lambda: self.pauses(None))

        def posteriors(number: int) -> Arrays:
            run = self.targets[number]
            rng = generator(study.seed, Purpose.VALIDATION, 2, run)
            return {
                case: pool_posterior(
                    matcher, pool, self.target(case, run), study.calibration, study.validation.particles, rng
                )[None]
                for case, matcher, pool in zip(CASES, matchers, pools, strict=True)
            }

        return concatenate(world.share(len(self.targets), posteriors))

    def _in_full(self) -> Arrays:
        """Each rank calibrates targets of its own, alone. Finished targets are saved."""
        with track("validate", len(self.targets)) as show:

            def calibrate(number: int) -> Arrays:
                with progress.silenced():
                    draws = self._calibrate(number)
                show(min(number + self.world.size, len(self.targets)))
                return draws

            return concatenate(Parts("validate", self.scratch, self.world)("target", len(self.targets), calibrate))

    def _calibrate(self, number: int) -> Arrays:
        study, alone, draws = self.study, World(), {}
        alone.cores = torch.get_num_threads()
        for case in CASES:
            observed = self.target(case, self.targets[number])
            error = self.disturbance.error if case == "disturbed" else ObservationError()
            how = observing.observing(
                study, self.all_runs, observed, self.emulator.known, error, self._allows_discrepancy(case), alone
            )
            matcher = SiameseSimilarity(self.emulator.model, self.runs, how, study.siamese, study.seed, alone, observed)
            sampled = Sampler(matcher, len(self.ensemble.space), study.calibration, study.seed, alone).run()
            draws[case] = posterior_draws(sampled, study.calibration.particles, study.seed)[None]
        return draws

    def _write(self, draws: Arrays) -> None:
        study, space, targets = self.study, self.ensemble.space, self.targets
        truths, ids = self.ensemble.parameters[targets], [self.ensemble.ids[run] for run in targets]
        cases: dict[str, Any] = {}
        for case in CASES:
            cases[case] = assess(
                draws[case],
                space.to_unit(truths),
                self.split.blocks[targets],
                generator(study.seed, Purpose.VALIDATION, 3),
            )
            cases[case]["parameters"] = dict(zip(space.names, cases[case]["parameters"], strict=True))
        with atomic_path(study.folder / "validation.h5") as scratch, h5py.File(scratch, "w") as file:
            file.attrs.update(stamp("validation") | {"parameters": space.names})
            file["ids"], file["truths"] = ids, truths
            for case in CASES:
                file[case] = space.from_unit(draws[case])
        error, full = self.disturbance.error, study.validation.full
        disturbance = {
            "noise_sd": float(np.mean(error.sd)),
            "noise_share": error.share,
            "correlation_cells": error.lengths,
            "margin_cells": error.margin,
        }
        content = verdict(cases) | {
            "procedure": "full" if full else "short cut",
            "unchecked": [*(() if full else _SHORT_CUT_UNCHECKED), _ALWAYS_UNCHECKED],
            "disturbance": disturbance | {"bias": self.disturbance.bias, "bias_width_cells": self.disturbance.widths},
            "ids": ids,
        }
        write_json(study.folder / "validation.json", "validation", content | cases)
        _announce(content | cases)


def _announce(content: dict[str, Any]) -> None:
    for case in CASES:
        log(f"validate: {case} targets: error over the prior's sd, contraction, and coverage at 50, 80 and 90 %")
        rows = [*content[case]["parameters"].items(), ("all", content[case]["pooled"])]
        width = max(len(name) for name, _ in rows)
        for name, row in rows:
            coverage = "  ".join(
                f"{c['value']:4.0%} ({c['low']:.0%}-{c['high']:.0%})" for c in row["coverage"].values()
            )
            log(f"  {name:{width}}  {row['error']:.2f}  {row['contraction']:5.2f}  {coverage}")
    for line in content["unchecked"]:
        log(f"validate: not checked: {line}")
    log(f"validate: {content['statement']}")
