"""`scdc train`: fit the emulator to the ensemble's training runs."""

from dataclasses import replace
from typing import Any

from hpc_scdc.ensemble.split import Split, split_runs
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.parallel.world import World
from hpc_scdc.storage.formats import read_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.plan import Plan, perform
from hpc_scdc.workflow.steps import ingest

# These change how long training takes, and not what it gives.
_UNSEEN_IN_RESULT = {"cache_mb", "checkpoint_seconds", "micro_batch"}
# A default that has changed makes no emulator stale.
_EARLIER_DEFAULTS = {"attention": [1]}


def plan(study: Study) -> Plan:
    ensemble = Ensemble.open(study.ensemble_store)
    settings: dict[str, Any] = {
        "the ensemble": ensemble.digest,
        "seed": study.seed,
        "ensemble": {"transform": study.ensemble.transform},
        "holdout": study.holdout.model_dump(mode="json"),
        "emulator": study.emulator.model_dump(mode="json", exclude_none=True),
        "training": study.training.model_dump(mode="json", exclude=_UNSEEN_IN_RESULT),
    }
    if transforms := {name: each.transform for name, each in study.quantities.items() if each.kind == "map"}:
        settings["quantities"] = {name: {"transform": each} for name, each in transforms.items()}
    planned = Plan("train", study.folder, settings, (study.emulator_folder,), costly=True)
    earlier = (planned.record() or {}).get("settings", {}).get("the run kept out")
    planned = replace(planned, settings=settings | {"the run kept out": _kept_out(study, ensemble, earlier)})
    unset = {key: old for key, old in _EARLIER_DEFAULTS.items() if key not in study.emulator.model_fields_set}
    as_before = replace(planned, settings=planned.settings | {"emulator": settings["emulator"] | unset})
    return as_before if as_before.state() in ("done", "stopped") else planned


def run(study: Study, world: World) -> None:
    ingest.plan(study).require()
    if world.size > study.training.batch and study.has_map:
        raise InputError(
            f"{study.file}: {world.size} ranks cannot share a batch of {study.training.batch} runs. "
            "Raise training.batch, or start fewer ranks."
        )
    planned = plan(study)

    def work() -> None:
        from hpc_scdc.workflow.training import train_emulator

        ensemble = Ensemble.open(study.ensemble_store)
        split = _split(study, ensemble, planned.settings["the run kept out"])
        train_emulator(study, ensemble, split, planned.scratch, world)

    perform(planned, work, world)


def require(study: Study) -> None:
    """Refuse to go on without an emulator that is up to date."""
    ingest.plan(study).require()
    plan(study).require()


def description(study: Study) -> dict[str, Any]:
    return read_json(study.emulator_folder / "emulator.json", "emulator")


def trained_split(study: Study) -> Split:
    return Split.from_json(description(study)["training"]["split"])


def _split(study: Study, ensemble: Ensemble, kept_out: str | None) -> Split:
    return split_runs(ensemble.ids, study.holdout, study.seed, None if kept_out is None else ensemble.index(kept_out))


def _kept_out(study: Study, ensemble: Ensemble, earlier: str | None) -> str | None:
    """The run that the split is bent to keep out. It stays as it was for as long as it serves the study."""
    earlier = earlier if earlier in ensemble.ids else None
    if study.observed_run is None:
        return earlier
    observed = ensemble.index(study.observed_run)
    for candidate in (earlier, None):
        if observed not in _split(study, ensemble, candidate).seen:
            return candidate
    return ensemble.ids[observed]
