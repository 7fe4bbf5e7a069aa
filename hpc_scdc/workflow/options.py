"""From a study's controls to the plain values that `design` chooses a run's setting by."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from hpc_scdc.design.levels import BEST, GUIDE, Guide, Option
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.study.controls import Setting, settings_of
from hpc_scdc.workflow.deriving import lineage
from hpc_scdc.workflow.levels import families_of
from hpc_scdc.workflow.problem import TrainedStudy


@dataclass(frozen=True)
class Options:
    settings: list[Setting]
    """Those of the best levels first. A scenario that is no column of the table is in none: a row runs under all."""
    options: list[Option]
    guides: dict[str, Guide]
    sources: dict[str, Stored]
    """By quantity: the real runs that it is read or derived from."""

    @classmethod
    def of(cls, trained: TrainedStudy, names: list[str]) -> Self:
        study, ensemble = trained.study, Ensemble.open(trained.study.ensemble_store)
        stored = dict(zip((each.name for each in study.stated_quantities), ensemble.arrays.values(), strict=True))
        sources = {name: stored[lineage(study, trained.stated(name))[0].name] for name in names}
        families, runs = families_of(study, ensemble), ensemble.runs(trained.split.seen, trained.split)
        guides, lesser = {}, {}
        for name, source in sources.items():
            if (record := trained.emulator.fidelities.get(part := source.quantity.name)) and record["used"]:
                family = families[source.key]
                level = next(each for each in family.levels if each.label == record["used"][-1])
                lesser[name] = own = ensemble.arrays[level.names[family.names.index(part)]]
                share = float(np.clip((record["error_of_guide"] / (record["error_with"] + 1e-300)) ** 2, 0.01, 0.99))
                guides[name] = Guide(own.quantity, runs.of(own.quantity.name), runs.of(part).theta, share)
        controls = {name: each for name, each in study.controls.items() if each.best or name in study.control_columns}

        def option(setting: Setting) -> Option:
            levels = {
                name: level
                for level, given in ((GUIDE, lesser), (BEST, sources))
                for name, each in given.items()
                if all(setting.get(control, label) == label for control, label in each.setting.items())
            }
            return Option(math.prod(controls[name].costs[label] for name, label in setting.items()), levels)

        return cls(settings := settings_of(controls), list(map(option, settings)), guides, sources)
