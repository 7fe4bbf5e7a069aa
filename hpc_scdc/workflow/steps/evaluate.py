"""`scdc evaluate`: score the emulator on the test runs, beside two baselines."""

from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World, concatenate
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Parts
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import train


def plan(study: Study) -> Plan:
    settings = {
        "the emulator": train.description(study)["digest"],
        "evaluation": study.evaluation.model_dump(mode="json"),
    }
    return Plan("evaluate", study.folder, settings, (study.folder / "evaluation.json", study.folder / "evaluation.nc"))


def run(study: Study, world: World) -> None:
    train.require(study)
    if not len(train.trained_split(study).test):
        raise InputError(f"{study.file}: holdout.test is 0, so there is no run to score. Raise it, and train again.")
    planned = plan(study)
    perform(planned, lambda: _evaluate(study, planned.scratch, world), world)


def _evaluate(study: Study, scratch: Path, world: World) -> None:
    from hpc_scdc.diagnostics.evaluation import Evaluation
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.evaluation import write_evaluation

    trained, draws = TrainedStudy(study, world), study.evaluation.draws
    ensemble, quantity, split = trained.ensemble, trained.quantity, trained.split
    seen, test = ensemble.runs(split.train, split), ensemble.runs(split.test, split)
    baseline = world.broadcast(quantity.baseline(seen.pieces()) if world.leads else None)
    evaluation = Evaluation(trained.emulator.model, ensemble.space, quantity, seen, baseline, draws, study.seed)
    parts = Parts("evaluate", scratch, world)
    scores = parts.tracked("run", len(test), lambda number: evaluation.score(test.indices[number], test.theta[number]))
    effects = world.share(len(ensemble.space), evaluation.effect)
    if world.leads:
        write_evaluation(
            study.folder, ensemble, quantity, split.test, concatenate(scores) | concatenate(effects), draws
        )
