"""`scdc simulate`: draw a Latin hypercube, and run the study's simulator on it through Dask."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import listing
from hpc_scdc.parallel import stop
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log, track
from hpc_scdc.simulators.controls import as_values
from hpc_scdc.simulators.runs import FEWEST_TO_BLAME, HISTORY, RunFailed, Simulations, Simulator, Values
from hpc_scdc.storage.atomic import remove, write_bytes
from hpc_scdc.study import Study
from hpc_scdc.study.controls import settings_of
from hpc_scdc.study.simulator import SimulatorSettings
from hpc_scdc.workflow.plan import Plan, State, perform
from hpc_scdc.workflow.results.waves import wave_ends

# Raise this with any change to the built-in physics, so that old and new runs never share an ensemble.
_BUILT_IN_REVISION = 1
_FAILURES_TOLD = 5  # The rest are listed at the end.


@dataclass(frozen=True)
class _GrowingPlan(Plan):
    """The number of runs is no setting: asking for more leaves work to do, and makes nothing stale."""

    asked: tuple[Path, ...] = ()
    """Likewise for these files."""

    def state(self) -> State:
        state = super().state()
        simulations = Simulations(self.outputs[0])
        if state == "done" and not (simulations.complete(self.notes["runs"]) and all(map(Path.exists, self.asked))):
            return "stopped"
        return state


def plan(study: Study) -> Plan:
    settings = {
        "simulator": _identity(study),
        "parameters": [[p.name, p.min, p.max, p.scale, *p.choices] for p in _space(study).parameters],
        "seed": study.seed,
        **({"controls": sorted(study.controls)} if study.controls else {}),
        **({"first_run": first} if (first := _first_run(study)) else {}),
    }
    outputs, notes = (study.simulations_folder,), {"runs": wanted_runs(study)}
    return _GrowingPlan("simulate", study.folder, settings, outputs, costly=True, notes=notes, asked=_asked_for(study))


def run(study: Study) -> None:
    planned = plan(study)
    # A fault in the study is told before finished runs are set aside for it.
    set_up = None if planned.state() == "done" else checked_simulator(study)
    perform(planned, lambda: _simulate(study, (set_up or checked_simulator(study))()))


def wanted_runs(study: Study) -> int:
    """`simulator.runs`, and the rows that waves have added."""
    first = _settings(study).runs
    return Simulations(study.simulations_folder).wanted(first, study.waves.max_runs) if study.waves else first


def _asked_for(study: Study) -> tuple[Path, ...]:
    """What the built-in simulator writes only for a study that reads its history, or derives sea level."""
    simulations = Simulations(study.simulations_folder)
    if _settings(study).command is not None:
        return ()
    if any((each.settings.variable or "").casefold() == HISTORY for each in study.stated_quantities):
        return simulations.bed, simulations.history_mark
    return (simulations.bed,) * any(getattr(each, "bed", None) for each in study.quantities.values())


def _settings(study: Study) -> SimulatorSettings:
    if study.simulator is None:
        raise InputError(f"{study.file} has no [simulator]. Add one, or go on with `scdc ingest`.")
    return study.simulator


def _space(study: Study) -> ParameterSpace:
    stated = study.parameters or _settings(study).default_parameters
    if not stated:
        raise InputError(
            f"{study.file}: simulator.command has nothing to vary. Give each parameter's range under [parameters]."
        )
    return ParameterSpace.of(stated)


def _first_run(study: Study) -> dict[str, float]:
    """Of `simulator.first_run`, the values that the design can take. So it survives a change of `[parameters]`."""
    settings, varied = _settings(study), {each.name: each for each in _space(study).parameters}
    if unknown := settings.first_run.keys() - varied.keys() - settings.default_parameters.keys():
        raise InputError(
            f"{study.file}: simulator.first_run names `{min(unknown)}`, which is no parameter. Choose from "
            f"{', '.join(varied)}."
        )
    return {
        name: value
        for name, value in settings.first_run.items()
        if name in varied and not varied[name].choices and varied[name].min <= value <= varied[name].max
    }


def _identity(study: Study) -> dict[str, Any]:
    """What decides the field that a row of parameters gives."""
    settings = _settings(study)
    if settings.command is not None:
        return settings.model_dump(mode="json", include={"command", "result"})
    return settings.model_dump(mode="json", include={"coarsen", "shape", "region_x", "region_y"}) | {
        "geometry": None if settings.geometry is None else content_digest(study.resolve(settings.geometry)),
        "revision": _BUILT_IN_REVISION,
        **({"gives": "every quantity"} if study.quantities else {}),
        **({"ocean_noise": settings.ocean_noise} if settings.ocean_noise else {}),
    }


def checked_simulator(study: Study) -> Callable[[], Simulator]:
    """Check the simulator's inputs, and return the slower work of setting it up."""
    settings, space = _settings(study), _space(study)
    if settings.runs < (count := len(settings_of(study.controls))):
        raise InputError(
            f"{study.file}: simulator.runs = {settings.runs} is less than the {count} settings of [controls]. It "
            "counts the runs under all of them together, so raise it."
        )
    if settings.command is not None:
        from hpc_scdc.simulators.command import Command

        labels = {name: control.choices for name, control in study.controls.items()}
        command = Command.checked(settings, space, study.file, study.simulations_folder / "work", labels)
        return lambda: command
    from hpc_scdc.simulators.builtin import BuiltIn, Meshes, check_controls, check_space, load_geometry
    from hpc_scdc.simulators.icesheet.geometry import Geometry

    check_space(space, study.file)
    path = None if settings.geometry is None else study.resolve(settings.geometry)
    geometry, projection = load_geometry(settings, path)
    check_controls(study.controls, geometry, study.file)
    for each in study.stated_quantities:
        own = each.in_time and each.settings.files == study.simulated_files
        if own and (each.settings.variable or "").casefold() != HISTORY:
            raise InputError(
                f"{study.file}: {each.key} has `times`, and the built-in simulator's only map in time is its "
                f'thickness. For that, set variable = "{HISTORY}".'
            )
    simulations = Simulations(study.simulations_folder)
    history = simulations.history_mark in (asked := _asked_for(study))

    def at(own: Geometry) -> BuiltIn:
        return BuiltIn.set_up(settings, own, projection, bool(study.quantities), study.seed, history)

    def set_up() -> Simulator:
        simulator = Meshes.set_up(at, geometry, mesh) if (mesh := study.controls.get("mesh")) else at(geometry)
        if simulations.bed in asked and not simulations.bed.exists():
            (simulator.best if isinstance(simulator, Meshes) else simulator).write_bed(simulations.bed)
        return simulator

    return set_up


def _simulate(study: Study, simulator: Simulator) -> None:
    from hpc_scdc.simulators.design import extend_design, write_table

    simulations, runs = Simulations(study.simulations_folder), wanted_runs(study)
    first = _first_run(study)
    if unused := [name for name in _settings(study).first_run if name not in first]:
        log(f"simulate: Caution: simulator.first_run is not used for {', '.join(unused)}: no range holds its value")
    design = extend_design(simulations.design, _space(study), runs, study.seed, study.controls, first)
    remove(simulations.outcomes)  # Written last, it marks the tables and the runs as matching.
    remove(simulations.history_mark)
    write_table(simulations.table, design)
    values: Any = design.to_dict("index")  # Column by column, so that the label 1 does not become 1.0.
    labels = {name: as_values(control) for name, control in study.controls.items()}
    rows = [
        (run_id, values[run_id] | {name: own[values[run_id][name]] for name, own in labels.items()})
        for run_id in simulations.waiting(runs, simulator)
    ]
    again = len(rows) - len(simulations.pending(runs))
    log(f"simulate: {len(rows)} of {runs} runs to make" + f"; {again} of them again, for their history" * bool(again))
    for name in study.controls:
        counts = Counter(design[name])
        log(f"simulate: runs by {name}: " + ", ".join(f"{counts[label]} with {label}" for label in labels[name]))
    if rows and not stop.requested():
        _make_runs(study, simulations, simulator, rows)
    if simulations.waiting(runs, simulator):
        raise stop.stopped("simulate")
    _account_for_failures(study, simulations)
    if simulations.history_mark in _asked_for(study):
        write_bytes(simulations.history_mark, b"")
    _write_outcomes(simulations, simulator, runs)


def _make_runs(study: Study, simulations: Simulations, simulator: Simulator, rows: list[tuple[int, Values]]) -> None:
    from hpc_scdc.parallel.clusters import completed, dask_workers
    from hpc_scdc.parallel.jobs import Ranks

    settings = _settings(study)
    runs, failures = wanted_runs(study), 0
    before = runs - len(rows)
    with (
        dask_workers(study.dask, study.folder / "logs", len(rows), Ranks(settings.ranks, settings.nodes)) as client,
        track("simulate", runs, before) as advance,
    ):
        results = completed(client, partial(simulations.attempt, simulator), rows)
        for count, ((run_id, _), fault) in enumerate(results, before + 1):
            failures += fault is not None
            if fault is not None and failures <= _FAILURES_TOLD:
                log(f"simulate: run {run_id} failed: {fault}")
            advance(count)


def _account_for_failures(study: Study, simulations: Simulations) -> None:
    runs = wanted_runs(study)
    failed = sorted(set(range(runs)) - set(simulations.finished(runs)))
    start = max((rows for rows in wave_ends(study) if rows + FEWEST_TO_BLAME <= runs), default=0) if study.waves else 0
    if (wave := list(range(start, runs))) == failed[-len(wave) :]:
        first = simulations.failure_file(start).read_text().strip()
        for run_id in wave:  # The fault is the set-up's, so each deserves another try.
            simulations.failure_file(run_id).unlink()
        raise InputError(
            f"{study.file}: every run {'of the last wave ' * bool(start)}failed. In run {start}, {first}. "
            "Mend that and repeat."
        )
    if failed:
        log(
            f"simulate: {len(failed)} of {runs} runs failed, and are left out: "
            f"{listing([str(run_id) for run_id in failed], 20)}. The reasons are in "
            f"{simulations.failures}; delete that folder to try them again."
        )


def _write_outcomes(simulations: Simulations, simulator: Simulator, runs: int) -> None:
    import pandas as pd

    from hpc_scdc.simulators.design import write_table

    finished = simulations.finished(runs)
    try:
        outcomes = [simulator.outcomes(run_id, simulations.run_file(run_id)) for run_id in finished]
    except RunFailed as fault:
        raise InputError(f"{fault}. Mend or delete that file.") from None
    write_table(simulations.outcomes, pd.DataFrame(outcomes, index=finished))
