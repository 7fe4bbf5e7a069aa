"""`scdc validate`: calibrate against test runs, whose truth is known, and judge the posteriors."""

from functools import partial
from pathlib import Path

import numpy as np

from hpc_scdc.arrays import concatenate
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.released.split import is_released
from hpc_scdc.study import Study
from hpc_scdc.workflow.deriving import derived_inputs
from hpc_scdc.workflow.pausing import Parts, Pauses
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.results.waves import first_wave
from hpc_scdc.workflow.steps import calibrate, train
from hpc_scdc.workflow.steps.observe import ensure_observations, observation_inputs

_UNCHECKED = (
    "The stages after the first, and the retraining between them. Set validation.full = true to check them.",
    "Each test run's own model error and self-check. One error, pooled from several, serves all.",
    "Errors of the simulator itself: every test run is one of its own runs.",
)


def plan(study: Study) -> Plan:
    settings = calibrate.method_settings(study) | {"validation": study.validation.model_dump(mode="json")}
    # Of the observation, only where it is known and how large its error is matter here.
    settings["the observation"] = observation_inputs(study, files_only=True)
    settings |= {"the derived quantities": derived} if (derived := derived_inputs(study)) else {}
    outputs = (study.folder / "validation.json", study.folder / "validation.h5")
    return Plan("validate", study.folder, settings, outputs, costly=True)


def run(study: Study, world: World) -> None:
    train.require(study)
    if not (study.observed or study.has_map):
        observation_inputs(study)
    if not len(train.trained_split(study).test):
        raise InputError(f"{study.file}: holdout.test is 0, so there is no run to try. Raise it, and train again.")
    planned = plan(study)
    earlier = bool((record := planned.own_record()) and is_released(record) and not record["done"])
    perform(planned, lambda: _validate(study, planned.scratch, earlier, world), world)


def _validate(study: Study, scratch: Path, earlier: bool, world: World) -> None:
    from hpc_scdc.diagnostics.coverage import judge
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.validation import write_validation

    world.decide(lambda: ensure_observations(study, files_only=True))
    trained, full = TrainedStudy(study, world), study.validation.full
    validation, ensemble = trained.validation(), trained.ensemble
    test = trained.runs(trained.split.test, {}, derived=True)
    targets = test.indices[np.all([test.present[name] for name in validation.exact], axis=0)]
    design = ensemble.space.to_unit(ensemble.parameters)
    if not (drawn := first_wave(study, ensemble)).all():
        log(f"validate: only the first wave's {drawn[targets].sum()} test runs are targets, as later runs were picked")
        targets = targets[drawn[targets]]
    if (most := study.validation.targets) and most < len(targets):
        # A plain random sample, since coverage is an average over the design. Its order is not the table's.
        log(f"validate: a random {most} of the {len(targets)} test runs are the targets (validation.targets)")
        by_value = targets[np.lexsort(ensemble.parameters[targets].T)]
        sample = np.sort(generator(study.seed, Purpose.VALIDATION, 3).permutation(by_value)[:most])
        # An earlier release that began this validation has done some of the first.
        targets = targets[:most] if earlier else sample
    if not len(targets):
        raise InputError(
            f"{study.file}: no test run has all of {', '.join(validation.exact)}, so there is none to try. Raise "
            "holdout.test, or name fewer in calibration.quantities."
        )
    if full:
        draws = concatenate(
            Parts("validate", scratch, world).tracked("target", len(targets), lambda n: validation.in_full(targets[n]))
        )
    else:
        draws = validation.by_short_cut(targets, world, partial(Pauses("validate", 0, world), None))
    if world.leads:
        runs = {name: trained.problem.spread_runs.of(name) for name in trained.problem.forecasts}
        spreads = {name: np.atleast_1d(own.read(own.indices).std(axis=0)) for name, own in runs.items()}
        notes = {name: each.notes() for name, each in validation.disturbances.items()}
        given = (
            design[targets],
            trained.split.blocks[targets],
            trained.problem.prior,
            study.seed,
            design[drawn],
            spreads,
        )
        found = judge(draws, *given) | {
            "procedure": "full" if full else "short cut",
            "unchecked": _UNCHECKED[-1:] if full else _UNCHECKED,
            "disturbance": next(iter(notes.values())),
            "disturbances": notes,
            "ids": [ensemble.ids[run] for run in targets],
        }
        write_validation(study.folder, found, draws, ensemble.parameters[targets], ensemble.space)
