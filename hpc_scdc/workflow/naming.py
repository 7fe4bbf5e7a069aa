"""How the quantities that the statistics see belong to those of the study file: as modes, regions and scenarios."""

from collections.abc import Mapping

import numpy as np

from hpc_scdc import decisions
from hpc_scdc.observations.modes import Modes
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import thinning_for
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.members import REGION, Labels, Member
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated

Entries = Mapping[str, tuple[Stated, str | int | None]]
"""By name: each quantity's entry in the study, and its region."""


def modes_of(study: Study, stated: Stated, history: AnyQuantity, known: np.ndarray, seen: TimedObservation) -> Modes:
    assert isinstance(history, Map)
    cells = thinning_for(history.grid.shape, study.emulator)
    with stated.named(), decisions.about(history.name):
        return Modes.of(
            history, known, seen, study.map_error(stated), cells, stated.key if stated.setting else history.name
        )


def members_of(entries: Entries, modes: Mapping[str, Modes]) -> dict[str, Member]:
    found = {}
    for name, (stated, region) in entries.items():
        labels: Labels = {**stated.scenario, **({} if region is None else {REGION: region})}
        found[name] = Member(stated.key if stated.setting or labels else name, labels)
    return found | {name: Member(name) for own in modes.values() for name in own.observations}


def groups_of(observed: Entries, modes: Mapping[str, Modes]) -> dict[str, str]:
    regions = {name: stated.name for name, (stated, region) in observed.items() if region is not None}
    return regions | {name: history for history, own in modes.items() for name in own.observations}
