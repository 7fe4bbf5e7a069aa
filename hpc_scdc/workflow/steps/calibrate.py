"""`scdc calibrate`: the sequential calibration against the study's observations, and the forecast."""

import tempfile
import time
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.workflow.deriving import derived_inputs
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.prior import stated_prior
from hpc_scdc.workflow.results.posterior import IMPLAUSIBILITY, PREDICTIONS, RUN_WEIGHTS
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import ensure_observations, observation_inputs

OUTPUTS = ("stages.h5", "posterior.csv", "posterior.nc", "summary.json")
_NOT_OF_THE_METHOD = {"name", "checkpoint_seconds", "quantities", "forecast_draws"}


def method_settings(study: Study) -> dict[str, Any]:
    """All but the observations themselves that shapes a posterior."""
    errors = {each.name: each.observation.error_keys() for each in study.observed if each.observation}
    prior = stated_prior(study).settings()
    # Released records hold these two as numbers, and must stay up to date.
    as_released = {"batch": study.calibration.batch_size, "min_stages": study.calibration.agreeing_stages}
    settings = {
        "the emulator": train.description(study)["digest"],
        "seed": study.seed,
        "calibration": study.calibration.model_dump(mode="json", exclude=_NOT_OF_THE_METHOD) | as_released,
        "siamese": study.siamese.model_dump(mode="json", exclude_none=True),
        "observation": errors if study.quantities else next(iter(errors.values()), None),
    }
    if study.ensemble.failed == "impossible":
        settings["the failed runs"] = fingerprint(Ensemble.open(study.ensemble_store).failed.tolist())
    return settings | ({"the prior": prior} if prior else {})


def plan(study: Study) -> Plan:
    settings, folder = method_settings(study) | {"the observation": observation_inputs(study)}, study.calibration_folder
    forecasts = {name: list(q.thresholds) for name, q in study.quantities.items() if q.kind != "map" and q.thresholds}
    asked = {"the thresholds": forecasts, "the forecasts' draws": study.calibration.forecast_draws}
    settings |= {name: each for name, each in asked.items() if each}
    settings |= {"the derived quantities": derived} if (derived := derived_inputs(study)) else {}
    every = (*study.stated_quantities, *study.derived_quantities)
    maps = list(dict.fromkeys(each.key for each in every if each.settings.kind == "map"))
    needed = [*OUTPUTS, *(f"fields_{name}.nc" if place else "fields.nc" for place, name in enumerate(maps))]
    if study.quantities:  # Earlier releases wrote no weights, and their calibrations stay whole.
        needed += [RUN_WEIGHTS, *([PREDICTIONS] if any(each.settings.kind != "map" for each in every) else [])]
    others = (IMPLAUSIBILITY, PREDICTIONS, RUN_WEIGHTS, *(path.name for path in folder.glob("fields_*.nc")))
    extras = tuple(folder / name for name in others if name not in needed)
    outputs = tuple(folder / name for name in needed)
    return Plan(f"calibrate/{study.calibration.name}", study.folder, settings, outputs, costly=True, extras=extras)


def run(study: Study, world: World) -> None:
    train.require(study)
    planned = plan(study)
    if world.leads:
        # Not while another job is calibrating against the file; and a bad one is told before work is set aside.
        with planned.locked():
            ensure_observations(study)
    perform(planned, lambda: _calibrate(study, planned.scratch, world), world)


def _calibrate(study: Study, scratch: Path, world: World) -> None:
    from hpc_scdc.emulators.series import SeriesEmulator
    from hpc_scdc.forecast.predictions import Forecast
    from hpc_scdc.forecast.run_weights import run_weights
    from hpc_scdc.inference.calibration import calibrate
    from hpc_scdc.parallel.devices import describe
    from hpc_scdc.workflow.forecasting import map_forecasts
    from hpc_scdc.workflow.problem import TrainedStudy
    from hpc_scdc.workflow.results.calibration import write_results, write_summary
    from hpc_scdc.workflow.results.checkpoints import CalibrationCheckpoints
    from hpc_scdc.workflow.results.fields import single_quantiles, write_fields

    start, waited, talked = time.perf_counter(), world.seconds_waiting, world.seconds_communicating
    trained, keeper = TrainedStudy(study, world), CalibrationCheckpoints(scratch, study, world)
    log(f"calibrate: {describe(world, trained.problem.source.device)}")
    if study.quantities:
        log(f"calibrate: on {', '.join(each.name for each in study.observed)}")
    found = calibrate(trained.problem, *trained.observations(), world, keeper)
    ensemble, blocks = trained.ensemble, trained.split.blocks
    run = None if study.observed_run is None else ensemble.index(study.observed_run)
    maps, source = trained.whole_maps, trained.whole_source
    streams = map_forecasts(found, maps, source, trained.derivations, trained.modes, trained.thinnings)
    with ExitStack() as held:
        table = partial(_on_disk, held, scratch)
        forecast = Forecast.of(found, ((replace(each, table=table), to_reality) for each, to_reality in streams))
    streamed, parts = forecast.averages(), trained.emulator.parts
    single = [name for name, each in maps.items() if name in parts and each.time is None]
    large = {name: partial(trained.emulator.sums, name) for name in trained.thinnings}
    whole = streamed | found.emulated(single, large)
    for name, cases in whole.items():  # The emulator has numbers even where every run is masked.
        known = trained.known(name)
        whole[name] = {case: {k: np.where(known, v, np.nan) for k, v in each.items()} for case, each in cases.items()}
    emulated = whole | {
        name: {case: {key: cells(each) for key, each in averages.items()} for case, averages in whole[name].items()}
        for name, cells in trained.thinnings.items()
    }
    emulators = {name: each.model for name, each in parts.items() if isinstance(each.model, SeriesEmulator)}
    emulators |= forecast.stand_ins([name for name in found.problem.forecasts if name not in emulators])
    as_fitted = trained.runs(trained.split.seen, {name: each.thinning for name, each in trained.emulator.parts.items()})
    # The observed run would take all the weight.
    excluded = blocks == (-1 if run is None else blocks[run])
    weights = run_weights(found, ensemble.space.to_unit(ensemble.parameters), excluded, as_fitted)
    reality = {name: each for _, drawn in forecast.streams for name, each in drawn.reality_maps.items()}
    reality |= single_quantiles(found, world.decide(lambda: [name for name in maps if name not in reality]))
    if not world.leads:
        return
    folder = study.calibration_folder
    files = write_fields(folder, trained, found, whole, reality)
    summary = write_results(folder, trained, forecast, emulated, emulators, weights, run) | {"maps": files}
    seconds = found.similarity.stopwatch.seconds | {"total": time.perf_counter() - start}
    seconds |= {"waiting": world.seconds_waiting - waited, "communicating": world.seconds_communicating - talked}
    write_summary(
        folder / "summary.json", {"name": study.calibration.name, **summary, "seconds": seconds, "ranks": world.size}
    )


def _on_disk(held: ExitStack, folder: Path, shape: tuple[int, int]) -> Any:
    """An array in a file without a name, which no kill can leave behind."""
    import h5py

    nameless = held.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115 (`held` closes it)
    file = held.enter_context(h5py.File(nameless, "w"))
    return file.create_dataset("draws", shape, np.float32)
