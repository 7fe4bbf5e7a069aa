"""The runs of a design under controls: which settings each parameter set gets, and how a simulator reads a label."""

import heapq
import math
from collections import Counter
from collections.abc import Mapping, Sequence

from hpc_scdc.parameters.labels import Label
from hpc_scdc.study.controls import Control, Setting, label_text, settings_of

# Twice the fewest that an emulator trains on, so that some may fail, and a level can be judged by leaving one out.
_FEWEST_SETS = 8


def sets_under(controls: Mapping[str, Control], runs: int, earlier: Sequence[Setting] = ()) -> list[int]:
    """How many parameter sets to run under each of `settings_of(controls)`, for `runs` runs or just over.

    All scenarios get the same number. The levels of a fidelity get equal shares of the cost, once each has a few
    sets, with those of the `earlier` runs.
    """

    def level(setting: Setting) -> tuple[tuple[str, str], ...]:
        return tuple((name, setting[name]) for name, control in controls.items() if control.best is not None)

    settings, had = settings_of(controls), Counter(map(level, earlier))
    costs = {each: math.prod(controls[name].costs[label] for name, label in each) for each in map(level, settings)}
    scenarios = len(settings) // len(costs)
    total = math.ceil(runs / scenarios)
    sets = {each: min(max(_FEWEST_SETS - had[each] // scenarios, 0), total // len(costs)) for each in costs}
    queue = sorted(((sets[each] + 1) * cost, cost, each) for each, cost in costs.items())
    for _ in range(total - sum(sets.values())):
        spent, cost, each = queue[0]
        sets[each] += 1
        heapq.heapreplace(queue, (spent + cost, cost, each))
    return [sets[level(setting)] for setting in settings]


def as_values(control: Control) -> dict[str, Label]:
    """What a simulator is given for each label: a number if all of them are numbers, and otherwise the text."""
    try:
        numbers = {label: float(label) for label in control.choices}
    except ValueError:
        numbers = {}
    if numbers and all(math.isfinite(number) and label_text(number) == label for label, number in numbers.items()):
        return {label: int(label) if label.lstrip("-").isdecimal() else number for label, number in numbers.items()}
    return {label: label for label in control.choices}
