"""The observation of any map, with or without time: from a file, or from a run that stands in."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.placing import place_observation
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.quantities.map.timed_placing import place_timed
from hpc_scdc.study.observation import ObservationSettings


def observed_map(
    quantity: Map,
    settings: ObservationSettings,
    variable: str,
    notes: dict[str, Any],
    typical: Callable[[], np.ndarray],
    read_run: Callable[[str], tuple[str, np.ndarray]],
    resolve: Callable[[str], Path],
) -> tuple[Observation | TimedObservation, list[str]]:
    """With remarks on what was done to it.

    `variable` and `notes` are the run files'. `typical` gives some runs' mean, and `read_run` a run's id and values.
    """
    if quantity.time is None and settings.times:
        raise InputError("observation.times is for a map in time. Remove it, or set ensemble.times.")
    if settings.file is None:
        run, values = read_run(str(settings.run))
        if quantity.time is None:
            return Observation(values, run=run), []
        return replace(TimedObservation.of_history(quantity, values, settings), run=run), []
    one_map = cache(typical if quantity.time is None else lambda: typical().mean(axis=0))
    target = Destination(quantity.grid, variable, quantity.units, notes, one_map, quantity.signed)
    if quantity.time is None:
        return place_observation(resolve(settings.file), settings, target, resolve)
    return place_timed(resolve(settings.file), settings, quantity, target, resolve)
