"""What the settings of one quantity share: its units, and at each level of a fidelity one grid and one time axis."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from hpc_scdc.ensemble.steps import positions
from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.times import TimeStep
from hpc_scdc.io.series.aligning import slack
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.io.units import are_stated, conversion_factor
from hpc_scdc.study.controls import Control
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.quantities import Stated


def by_level(settings: Sequence[Stated], controls: Mapping[str, Control]) -> list[list[Stated]]:
    """The `settings` of one quantity, together where they differ only in their scenarios."""
    levels: dict[tuple[str, ...], list[Stated]] = {}
    for each in settings:
        levels.setdefault(tuple(label for n, label in each.setting.items() if controls[n].best), []).append(each)
    return list(levels.values())


def shared_units(units: Mapping[str, str]) -> str:
    """Those of the first setting that states any. `units` are by the name under each setting."""
    first, shared = next(((name, own) for name, own in units.items() if are_stated(own)), next(iter(units.items())))
    for name, own in units.items():
        if conversion_factor(own, shared) is None:
            raise InputError(
                f"{name} is in '{own}', which cannot be converted to the '{shared}' of {first}. Mend its files; or, "
                "if only the label is wrong, set the quantity's `units`."
            )
    return shared


def shared_axis(axes: Mapping[str, np.ndarray]) -> tuple[np.ndarray, dict[str, list[str]]]:
    """The finest of the years `axes`, within the span that all have; and remarks. Both are by name."""
    first, last = max(own[0] for own in axes.values()), min(own[-1] for own in axes.values())
    axis = max((own[(own >= first - slack(own)) & (own <= last + slack(own))] for own in axes.values()), key=len)
    if axis.size < min(2, *map(len, axes.values())):
        spans = "; ".join(f"{name} goes from {own[0]:.10g} to {own[-1]:.10g}" for name, own in axes.items())
        raise InputError(f"{spans}. Give them times in common, or make each a quantity of its own.")
    remarks: dict[str, list[str]] = {name: [] for name in axes}
    for name, own in axes.items():
        at = positions(own, axis)
        if at[0] >= 1 or at[-1] <= own.size - 2:
            remarks[name].append(f"Caution: it is cut to {axis[0]:.10g} to {axis[-1]:.10g}, which all settings share")
        if (at % 1).any():
            remarks[name].append("its times are not those of the other settings, and it is interpolated to theirs")
    return axis, remarks


def refuse_other_steps(steps: Mapping[str, TimeStep], settings: EnsembleSettings) -> None:
    """A single map is by default each run's last, so scenarios of different length would be compared at two times."""
    (first, usual), *others = steps.items()
    for name, step in others if settings.same_time and usual.moment is not None else ():
        if step.moment is not None and abs(step.moment - (usual.moment or 0)) > max(usual.tolerance, 1e-9):
            raise InputError(
                f"{first} is read at {usual.label}, and {name} at {step.label}. Choose one step with `time`, or set "
                "`same_time = false` if they are meant to differ."
            )


def series_in_one_unit(found: Mapping[str, RunValues]) -> dict[str, RunValues]:
    units, converted = shared_units({name: each.units for name, each in found.items()}), {}
    for name, each in found.items():
        factor = conversion_factor(each.units, units) or 1.0
        remarks = [f"it is converted from '{each.units}' to the other settings' '{units}'"] * (factor != 1)
        converted[name] = replace(each, values=each.values * factor, units=units, remarks=each.remarks + remarks)
    return converted


def series_on_one_axis(found: Mapping[str, RunValues]) -> dict[str, RunValues]:
    if len(axes := {name: each.time for name, each in found.items() if each.time is not None}) < 2:
        return dict(found)
    axis, remarks = shared_axis(axes)
    aligned = {}
    for name, each in found.items():
        at, steps = positions(axes[name], axis), np.arange(len(axes[name]))
        values = np.array([np.interp(at, steps, run) for run in each.values])
        aligned[name] = replace(each, values=values, time=axis, remarks=each.remarks + remarks[name])
    return aligned
