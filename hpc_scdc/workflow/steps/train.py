"""`scdc train`: fit the emulator to the ensemble's training runs."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from hpc_scdc import decisions
from hpc_scdc.ensemble.split import Split
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.released.split import is_released, released_split, stored_sides
from hpc_scdc.storage.formats import read_json
from hpc_scdc.study import Study
from hpc_scdc.study.method import UNSEEN_IN_RESULT
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import ingest

_KEPT_OUT = "the run kept out"
# A default that has changed makes no emulator stale. Each entry holds those of some earlier releases.
_EARLIER_DEFAULTS: list[dict[str, dict[str, Any]]] = [
    {"training": {"steps": 300}},
    {"training": {"steps": 300}, "emulator": {"attention": [1]}},
]


def plan(study: Study, force: bool = False) -> Plan:
    """With `force`, it trains anew even if it is up to date."""
    ensemble = Ensemble.open(study.ensemble_store)
    settings: dict[str, Any] = {
        "the ensemble": ensemble.digest,
        "seed": study.seed,
        "ensemble": {"transform": study.ensemble.transform},
        "holdout": study.holdout.model_dump(mode="json"),
        "emulator": study.emulator.model_dump(mode="json", exclude_none=True),
        "training": study.training.model_dump(mode="json", exclude=UNSEEN_IN_RESULT),
    }
    settings["training"] |= {"anew": True} if study.training.anew else {}
    keys = {
        n: {"transform": q.transform} if q.kind == "map" else q.emulator_keys() for n, q in study.quantities.items()
    }
    if any(keys.values()):
        settings["quantities"] = {name: each for name, each in keys.items() if each}
    # The costs shape the result only by the order in which levels may guide each other.
    several = {name: each.costs for name, each in study.controls.items() if len(each.cost or ()) > 2}
    if several:
        settings["controls"] = {name: sorted(costs, key=costs.__getitem__) for name, costs in several.items()}
    planned = Plan("train", study.folder, settings, (study.emulator_folder,), costly=True)
    notes = stored_sides(planned.record(), settings, study.emulator_folder, ensemble.ids)
    planned = replace(planned, notes=notes, forced=force)
    for defaults in () if force else _EARLIER_DEFAULTS:
        before = dict(settings)
        for section, keys in defaults.items():
            stated = getattr(study, section).model_fields_set
            before[section] = settings[section] | {key: old for key, old in keys.items() if key not in stated}
        if (as_before := _keeping_out(replace(planned, settings=before), study, ensemble)).state() in (
            "done",
            "stopped",
        ):
            return as_before
    return _keeping_out(planned, study, ensemble)


def run(study: Study, world: World, force: bool = False) -> None:
    ingest.plan(study).require()
    if world.size > study.training.batch and study.has_map:
        raise InputError(
            f"{study.file}: {world.size} ranks cannot share a batch of {study.training.batch} runs. "
            "Raise training.batch, or start fewer ranks."
        )
    planned = plan(study, force)

    def work() -> None:
        from hpc_scdc.workflow.training import train_emulator

        ensemble, record = Ensemble.open(study.ensemble_store), planned.own_record()
        assert record
        # A training goes on with the number of steps that it began with.
        training = study.training.model_copy(update={"steps": planned.settings["training"]["steps"]})
        anew = study.training.anew or record.get("forced")
        others = [] if anew else [each / study.emulator_folder.name for each in planned.superseded()]
        with decisions.recording():
            split = _split(planned, study, ensemble)
            if record["notes"].get("sides"):
                decisions.decided("split", "runs keep the sides that they had", "an earlier release dealt them")
            as_begun = study.model_copy(update={"training": training})
            train_emulator(as_begun, ensemble, split, planned.scratch, others, world)

    perform(planned, work, world)


def require(study: Study) -> None:
    """Refuse to go on without an emulator that is up to date."""
    ingest.plan(study).require()
    plan(study).require()


def description(study: Study) -> dict[str, Any]:
    return read_json(study.emulator_folder / "emulator.json", "emulator")


def trained_split(study: Study) -> Split:
    return Split.from_json(description(study)["training"]["split"])


def untested(study: Study) -> str | None:
    """Why there is nothing to evaluate or validate, where a trained best level has too few runs to spare a test run."""
    if not any(each.best for each in study.controls.values()):
        return None
    with suppress(InputError):  # Nothing is known before training.
        test, arrays = trained_split(study).test, Ensemble.open(study.ensemble_store).arrays
        for name in description(study).get("fidelities", ()):
            if name in arrays and not np.isin(np.flatnonzero(arrays[name].present), test).any():
                return f"no run of {name} is kept for tests. Training gave its error on runs left out"
    return None


def _split(planned: Plan, study: Study, ensemble: Ensemble) -> Split:
    kept_out, record = planned.settings[_KEPT_OUT], planned.own_record()
    given = study.holdout, study.seed, None if kept_out is None else ensemble.index(kept_out)
    if record and is_released(record):
        return released_split(ensemble.ids, *given)
    return ensemble.split(*given, (record["notes"] if record else planned.notes).get("sides"))


def _keeping_out(planned: Plan, study: Study, ensemble: Ensemble) -> Plan:
    """With the run that the split is bent to keep out. That stays as it was for as long as it serves the study."""
    earlier = (planned.record() or {}).get("settings", {}).get(_KEPT_OUT)
    observed = None if study.observed_run is None else ensemble.index(study.observed_run)
    for run in (earlier if earlier in ensemble.ids else None, None):
        candidate = replace(planned, settings=planned.settings | {_KEPT_OUT: run})
        with decisions.recording(aloud=False):
            if observed is None or observed not in _split(candidate, study, ensemble).seen:
                return candidate
    return replace(planned, settings=planned.settings | {_KEPT_OUT: ensemble.ids[observed or 0]})
