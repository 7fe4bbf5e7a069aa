"""What ties the parameters together: correlations, an earlier posterior's draws, and constraints."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.constraints import Constraint
from hpc_scdc.parameters.draws import Draws
from hpc_scdc.parameters.rosenblatt import JointDensity
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.stats.mixture import GaussianMixture

_LEAST_EIGENVALUE = 1e-9  # Below it, rounding decides whether a matrix is positive definite.


@dataclass(frozen=True)
class Joint:
    """It knows the parameters by name. It is false if it ties nothing."""

    correlations: tuple[tuple[str, str, float], ...] = ()
    """Of the normal scores of two parameters."""
    draws: Draws | None = None
    constraints: tuple[Constraint, ...] = ()

    def __post_init__(self) -> None:
        _refuse_indefinite(self.correlated, self._matrix)

    @classmethod
    def of(cls, correlations: Iterable[Sequence[Any]], draws: Draws | None, constraints: Iterable[str]) -> Self:
        """From the keys of `[prior]`."""
        pairs = tuple((first, second, float(value)) for first, second, value in correlations)
        return cls(pairs, draws, tuple(map(Constraint.parse, constraints)))

    def __bool__(self) -> bool:
        return bool(self.correlations or self.draws or self.constraints)

    @property
    def correlated(self) -> list[str]:
        return _once(name for pair in self.correlations for name in pair[:2])

    @property
    def drawn(self) -> list[str]:
        return self.draws.names if self.draws else []

    @property
    def constrained(self) -> list[str]:
        return _once(name for each in self.constraints for name in each.names)

    @property
    def dependent(self) -> list[str]:
        """The parameters that are not independent of the others. A bound on one alone leaves it so."""
        groups = [*(pair[:2] for pair in self.correlations if pair[2]), self.drawn]
        return _once(name for each in (*groups, *(c.names for c in self.constraints)) if len(each) > 1 for name in each)

    @property
    def reshaped(self) -> list[str]:
        """The parameters whose marginals are not the stated ones. A constraint acts on through the correlations."""
        names = {*self.drawn, *self.constrained}
        for _ in self.correlated:
            names |= {name for pair in self.correlations if names & {*pair[:2]} for name in pair[:2]}
        return sorted(names)

    def keys_of(self, name: str) -> list[str]:
        """The keys of `[prior]` that name a parameter."""
        named = {"correlations": self.correlated, "draws": self.drawn, "constraints": self.constrained}
        return [key for key, names in named.items() if name in names]

    @cached_property
    def densities(self) -> list[JointDensity]:
        """Of groups of parameters that have none in common."""
        found = [self.draws.density] if self.draws and self.drawn else []
        if names := tuple(self.correlated):
            copula = GaussianMixture(np.ones(1), np.zeros((1, len(names))), np.linalg.cholesky(self._matrix)[None])
            found.append(JointDensity(names, copula))
        return found

    @property
    def cuts(self) -> bool:
        """Whether some points are ruled out."""
        return bool(self.constraints or any(each.ridges for each in self.densities))

    def obeyed(self, space: ParameterSpace, theta: np.ndarray) -> np.ndarray:
        """(row,): whether all constraints hold at `theta` (row, parameter), and the draws' ridges are in range."""
        values, kept = self.values(space, theta), np.ones(len(theta), bool)
        for constraint in self.constraints:
            kept &= constraint.holds(values)
        for density in (each for each in self.densities if each.ridges):
            kept &= density.in_range(theta[:, [space.names.index(name) for name in density.names]])
        return kept

    def settings(self) -> dict[str, Any]:
        """For JSON. The draws are known by their file's content."""
        found = {
            "correlations": [list(each) for each in self.correlations],
            "draws": self.draws and self.draws.digest,
            "constraints": [each.text for each in self.constraints],
        }
        return {key: each for key, each in found.items() if each}

    def values(self, space: ParameterSpace, theta: np.ndarray) -> dict[str, np.ndarray]:
        """What the constraints see of `theta` (row, parameter): physical values, and a label's own number."""
        names = self.constrained
        return {
            p.name: np.array(p.choices, float)[p.indices(unit)] if p.choices else p.from_unit(unit.astype(np.float64))
            for p, unit in zip(space.parameters, theta.T, strict=False)
            if p.name in names
        }

    def refuse_unsuited(self, space: ParameterSpace) -> None:
        """Raise an InputError for the first name that `space` lacks, or that cannot be used as it is."""
        for name in self.correlated:
            _refuse_unknown("`prior.correlations`", name, space)
            if name in space.choices:
                raise InputError(
                    f"`prior.correlations`: {name} is a choice, whose labels have no order. Remove that pair; "
                    "`prior.draws` can tie a choice to other parameters."
                )
            if name in self.drawn:
                raise InputError(
                    f"`prior.correlations`: {name} follows `prior.draws`, which has correlations of its own. Remove "
                    "that pair, or that column."
                )
        for each in self.constraints:
            for name in each.names:
                odd = [own for own in space.names if name in own and own in each.text and own not in each.names]
                hint = f" Write `{odd[0]}` with the backticks." if odd else ""
                _refuse_unknown(f"`prior.constraints`: {each.text!r}", name, space, hint)
                if any(isinstance(label, str) for label in space.choices.get(name, ())):
                    raise InputError(
                        f"`prior.constraints`: in {each.text!r}, {name} is a choice whose labels are no numbers. "
                        "Rule a label out with a 0 in its `weights`."
                    )

    @cached_property
    def _matrix(self) -> np.ndarray:
        matrix = np.eye(len(names := self.correlated))
        for first, second, value in self.correlations:
            matrix[names.index(first), names.index(second)] = matrix[names.index(second), names.index(first)] = value
        return matrix


def _once(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(names))


def _refuse_unknown(where: str, name: str, space: ParameterSpace, hint: str = "") -> None:
    if name not in space.names:
        spellings = {each.casefold(): each for each in space.names}
        nearest = spellings[get_close_matches(name.casefold(), spellings, 1, 0)[0]]
        raise InputError(f"{where} names {name!r}, which is no parameter.{hint or f' Did you mean {nearest!r}?'}")


def _refuse_indefinite(names: list[str], matrix: np.ndarray) -> None:
    def least(places: list[int]) -> float:
        return float(np.linalg.eigvalsh(matrix[np.ix_(places, places)]).min(initial=1))

    if (lowest := least(places := list(range(len(names))))) > _LEAST_EIGENVALUE:
        return
    for place in range(len(names)):  # Down to a set in which every one has a part in the fault.
        if least(fewer := [each for each in places if each != place]) <= _LEAST_EIGENVALUE:
            places = fewer
    unlisted = " A pair that is not listed counts as 0." * (not matrix[np.ix_(places, places)].all())
    raise InputError(
        f"`prior.correlations` are not positive definite: no distribution has those among "
        f"{', '.join(names[place] for place in places)}.{unlisted} Mend them, or multiply all by "
        f"{np.floor(99 / (1 - lowest)) / 100:g} or less."
    )
