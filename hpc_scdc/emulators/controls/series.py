"""Fitting a series or a scalar under controls."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hpc_scdc import decisions
from hpc_scdc.emulators.controls.family import Family
from hpc_scdc.emulators.controls.fidelities import fit_levels, usable_runs
from hpc_scdc.emulators.controls.record import Bought
from hpc_scdc.emulators.controls.scenarios import sections
from hpc_scdc.emulators.processes import Design
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.quantities.runs import JointRuns, Read
from hpc_scdc.quantities.series.kind import Series


@dataclass(frozen=True, eq=False)
class SeriesPart:
    """Of one scenario at the best level."""

    emulator: SeriesEmulator
    bought: Bought | None = None


def fit_series(
    family: Family,
    quantities: Mapping[str, Series],
    runs: JointRuns,
    space: ParameterSpace,
    most_runs: int,
    rng: np.random.Generator,
) -> tuple[SeriesPart, ...]:
    """A part for each scenario. They share one fit, unless separate ones err less on runs left out.

    All scenarios of the best level have the same times. No level is fitted to more than `most_runs`.
    """
    best = quantities[family.names[0]]
    if family.is_plain:
        runs = runs.only({best.name: runs.readers[best.name]})
        runs = runs.at_most(most_runs, space, rng, "runs", "emulator.process_runs")
        return (SeriesPart(SeriesEmulator.fit(runs.of(best.name), space, rng, best)),)
    readers = {n: _working(runs.readers[n], quantities[n], best) for each in family.levels for n in each.names}
    runs, donors = runs.only(readers), rng.integers(2**63)

    def fit(own: Family) -> list[SeriesPart]:
        kept = usable_runs(own, runs, space, most_runs, rng)
        fitted = fit_levels([(Design.of(each, own.beside(space), rng), each.whole()) for each in kept.values()])[-1]
        # Every quantity gets the same random numbers here, so that their made-up residuals go together too.
        parts = sections(fitted.emulator, own, runs.indices, np.random.default_rng(donors))
        return [
            SeriesPart(each, Bought.of(fitted, own, k, runs, np.array(list(kept))) if len(own.levels) > 1 else None)
            for k, each in enumerate(parts)
        ]

    parts = fit(family)
    if len(family) > 1:
        apart = [fit(family.only([k]))[0] for k in range(len(family))]
        errors = np.array([[each.emulator.error for each in own] for own in (parts, apart)]) + 1e-300
        ratio = np.exp(np.log(errors[0] / errors[1]).mean())
        choice = "they share one fit" if ratio <= 1 else "each has a fit of its own"
        decisions.decided("scenarios", choice, f"one fit has {ratio:.2f} of the held-out error of separate ones")
        parts = parts if ratio <= 1 else apart
    for k, name in enumerate(family.names):
        with decisions.about(" ".join(family.scenarios[k].values()) or family.levels[-1].label):
            values = readers[name](parts[k].emulator.residual_runs)
            parts[k] = replace(parts[k], emulator=parts[k].emulator.of_quantity(quantities[name], values))
    return tuple(parts)


def _working(read: Read, own: Series, best: Series) -> Read:
    """On the working scale, at the `best` level's times. Beyond its own times a run keeps its end's value."""

    def working(places: np.ndarray) -> np.ndarray:
        values = own.working(read(places))
        if own.time is None or best.time is None or np.array_equal(own.time, best.time):
            return values
        return np.stack([np.interp(best.time, own.time, each) for each in values])

    return working
