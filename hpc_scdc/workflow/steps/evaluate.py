"""`scdc evaluate`: score the emulator on the test runs, beside two baselines."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from hpc_scdc.arrays import concatenate
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import map_files

_STEPS = 5  # Of a map in time. All of a run's draws are held at once.


def plan(study: Study) -> Plan:
    settings = {
        "the emulator": train.description(study)["digest"],
        "evaluation": study.evaluation.model_dump(mode="json"),
    }
    outputs = tuple(study.folder / name for name in ("evaluation.json", *map_files(study, "evaluation")))
    return Plan("evaluate", study.folder, settings, outputs)


def run(study: Study, world: World) -> None:
    train.require(study)
    if not len(train.trained_split(study).test):
        raise InputError(f"{study.file}: holdout.test is 0, so there is no run to score. Raise it, and train again.")
    planned = plan(study)
    perform(planned, lambda: _evaluate(study, planned.scratch, world), world)


def _evaluate(study: Study, scratch: Path, world: World) -> None:
    from hpc_scdc.diagnostics.evaluation import Evaluation
    from hpc_scdc.emulators.history import HistoryEmulator
    from hpc_scdc.emulators.trained import Emulated
    from hpc_scdc.observations.measured import OneOf
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.evaluation import describe_scores, write_scores

    trained, draws, parts = TrainedStudy(study, world), study.evaluation.draws, Parts("evaluate", scratch, world)
    ensemble, split, files, found = trained.ensemble, trained.split, map_files(study, "evaluation"), {}
    for place, (name, part) in enumerate(trained.emulator.parts.items()):
        if cells := part.thinning.between():
            log(f"evaluate: {name} is scored at {cells.describe()}, between those that its networks learned from")
        scored = part.at(cells)
        seen, test = (trained.runs(each, {name: cells}).of(name) for each in (split.train, split.test))
        if isinstance(part.model, HistoryEmulator) and isinstance(part.quantity, Map):
            steps = np.unique(np.linspace(0, len(part.known) - 1, _STEPS).round().astype(int))
            log(f"evaluate: {name} is scored at {len(steps)} of its {len(part.known)} times")
            scored = Emulated(part.quantity.at(steps), part.model.at(steps), part.known[steps])
            seen, test = (replace(each, read=partial(ensemble.arrays[name].read, steps=steps)) for each in (seen, test))
        quantity, source = scored.quantity, OneOf(replace(trained.emulator, parts={name: scored}).joint, name)
        if not len(test):
            raise InputError(f"{study.file}: no test run has {name}. Raise holdout.test, and train again.")
        baseline = world.broadcast(quantity.baseline(seen.pieces()) if world.leads else None)
        dear = not len(part.model.residual_runs)
        evaluation = Evaluation(source, ensemble.space, quantity, seen, baseline, draws, study.seed, dear)
        scores = parts.tracked(f"scores{place or ''}", len(test), partial(evaluation.score, test))
        effects = world.share(len(ensemble.space), evaluation.effect)
        if world.leads:
            file = study.folder / files[place] if place < len(files) else None
            own = concatenate(scores) | concatenate(effects)
            own |= {key: np.where(scored.known, own[key], np.nan) for key in ("emulated", "effect")}
            found[name] = describe_scores(ensemble, quantity, test, own, draws, file)
    if world.leads:
        for path in set(study.folder.glob("evaluation_*.nc")) - {study.folder / name for name in files}:
            path.unlink()  # Of a map that the study no longer has.
        write_scores(study.folder / "evaluation.json", found)
