"""One quantity under all of its settings, and the runs of several scenarios as those of one fit."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.study.controls import Control, Setting


@dataclass(frozen=True)
class Level:
    label: str
    """Empty if there is no fidelity."""
    names: tuple[str, ...]
    """The quantity's, under each scenario."""


@dataclass(frozen=True)
class Family:
    """In a pooled fit, the run at `place` under scenario k of S is a run of its own, numbered place * S + k."""

    levels: tuple[Level, ...]
    """The cheapest first, and the best last."""
    scenarios: tuple[Setting, ...]
    """Of the controls that are no fidelity."""

    @classmethod
    def of(cls, settings: Mapping[str, Setting], controls: Mapping[str, Control], counts: Mapping[str, int]) -> Self:
        """From the setting and the number of runs of each name. Of levels that cost the same, the most run is first."""
        by_level: dict[tuple[tuple[str, str], ...], list[str]] = {}
        for name, setting in settings.items():
            by_level.setdefault(tuple(each for each in setting.items() if controls[each[0]].best), []).append(name)

        def rank(level: tuple[tuple[str, str], ...]) -> tuple[bool, float, int]:
            best = all(controls[name].best == label for name, label in level)
            cost = math.prod(controls[name].costs[label] for name, label in level)
            return best, cost, -sum(counts[name] for name in by_level[level])

        levels = [Level(" ".join(dict(each).values()), tuple(by_level[each])) for each in sorted(by_level, key=rank)]
        scenarios = ({c: label for c, label in settings[n].items() if not controls[c].best} for n in levels[-1].names)
        return cls(tuple(levels), tuple(scenarios))

    def __len__(self) -> int:
        return len(self.scenarios)

    @property
    def names(self) -> tuple[str, ...]:
        """Those of the best level."""
        return self.levels[-1].names

    @property
    def is_plain(self) -> bool:
        return len(self) == len(self.levels) == 1

    def only(self, scenarios: Sequence[int]) -> Self:
        levels = (replace(each, names=tuple(each.names[k] for k in scenarios)) for each in self.levels)
        return type(self)(tuple(levels), tuple(self.scenarios[k] for k in scenarios))

    def beside(self, space: ParameterSpace) -> ParameterSpace:
        """The space of a pooled fit: the parameters, and then each control that varies, as a choice."""
        return ParameterSpace((*space.parameters, *self._choices))

    @property
    def inputs(self) -> np.ndarray:
        """(scenario, input): the further inputs of a pooled fit."""
        return ParameterSpace(self._choices).inputs(self._theta)

    def places(self, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The places in the ensemble of some pooled runs, and their scenarios."""
        return np.divmod(numbers, len(self))

    def pooled(self, runs: JointRuns, level: Level) -> JointRuns:
        """The level's `runs` under any scenario, as runs of one quantity that is named by its label."""
        rows, scenarios = np.column_stack([runs.present[name] for name in level.names]).nonzero()
        theta = np.hstack([runs.theta[rows], self._theta[scenarios]])
        read, present = self.reader([runs.readers[name] for name in level.names]), np.ones(len(rows), bool)
        numbers = runs.indices[rows] * len(self) + scenarios
        return JointRuns(numbers, theta, runs.blocks[rows], {level.label: read}, {level.label: present})

    def reader(self, readers: Sequence[Callable[..., np.ndarray]]) -> Callable[..., np.ndarray]:
        """Of pooled runs, from one for each scenario. It passes on any steps that it is given."""

        def read(numbers: np.ndarray, *steps: np.ndarray | None) -> np.ndarray:
            places, scenarios = self.places(np.asarray(numbers))
            found = np.concatenate([readers[k](places[scenarios == k], *steps) for k in np.unique(scenarios)])
            return found[np.argsort(scenarios, kind="stable").argsort()]

        return readers[0] if len(self) == 1 else read

    @property
    def _choices(self) -> tuple[Parameter, ...]:
        labels = {name: list(dict.fromkeys(each[name] for each in self.scenarios)) for name in self.scenarios[0]}
        return tuple(Parameter.choice(name, own) for name, own in labels.items() if len(own) > 1)

    @property
    def _theta(self) -> np.ndarray:
        indices = [[c.choices.index(each[c.name]) for c in self._choices] for each in self.scenarios]
        return (np.array(indices) + 0.5) / np.array([len(each.choices) for each in self._choices])
