"""A user's function in the emulator's place."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike

from hpc_scdc.errors import InputError
from hpc_scdc.observations.measured import all_finite
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.runs import JointRuns, Values
from hpc_scdc.randomness import Purpose, generator

Function = Callable[[dict[str, Any], np.random.Generator], ArrayLike | Mapping[str, ArrayLike]]
LONE_MAP = "field"
"""The name of what a function gives, if it gives no names."""
_FEWEST_RUNS = 20  # Two for each fold.


def refuse_too_few(runs: int) -> None:
    if runs < _FEWEST_RUNS:
        raise InputError(f"runs = {runs} is too few to learn from. Give at least {_FEWEST_RUNS}.")


def rows(space: ParameterSpace, theta: np.ndarray) -> list[dict[str, Any]]:
    """The function's first argument for each row of `theta`."""
    columns = map(Parameter.shown, space.parameters, np.asarray(theta, dtype=np.float64).T)
    return [dict(zip(space.names, row, strict=True)) for row in zip(*columns, strict=True)]


@dataclass(frozen=True)
class FunctionSource:
    """Implements the calibration's `JointSource`."""

    function: Function
    space: ParameterSpace
    quantities: Mapping[str, AnyQuantity]
    known: Mapping[str, np.ndarray]
    """For each observed map, where it is observed. What the function gives elsewhere does not count."""
    device: torch.device
    seed: int
    derived: Mapping[str, Derivation] = field(default_factory=dict)
    """By name, what it computes from each call."""
    hidden: frozenset[str] = frozenset()
    """The quantities that are taken only for that."""
    is_simulator = True

    def only(self, names: Iterable[str]) -> "FunctionSource":
        names = list(names)
        derived = {name: self.derived[name] for name in names if name in self.derived}
        hidden = frozenset(each.source for each in derived.values()).difference(names)
        taken = {name: self.quantities[name] for name in (*names, *sorted(hidden)) if name not in derived}
        return replace(self, quantities=taken, derived=derived, hidden=hidden)

    def predict(self, theta: np.ndarray, rng: np.random.Generator, runs: np.ndarray | None = None) -> Values:
        """Always with the same random numbers, so that it depends on the parameters alone."""
        values = self._stacked(
            [self._call(row, generator(self.seed, Purpose.REFERENCE)) for row in rows(self.space, theta)]
        )
        # A failure may be those numbers' fault.
        if (failed := ~all_finite(values.values(), len(theta))).any():
            for name, again in self.sample(theta[failed], rng).items():
                values[name][np.flatnonzero(failed).tolist()] = again
        return values

    def sample(
        self, theta: np.ndarray, rng: np.random.Generator, repeats: int = 1, runs: np.ndarray | None = None
    ) -> Values:
        return self._stacked([self._call(row, rng) for row in rows(self.space, np.repeat(theta, repeats, axis=0))])

    def first_runs(self, count: int, prior: Prior) -> tuple[JointRuns, np.ndarray]:
        """The function on a Latin hypercube, and the points (row, parameter) where it was not finite."""
        refuse_too_few(count)
        rng = generator(self.seed, Purpose.EMULATION)
        theta = prior.uniform.latin_hypercube(count, rng)
        values = self.sample(theta, rng)
        if len(kept := np.flatnonzero(finite := all_finite(values.values(), count))) < _FEWEST_RUNS:
            raise InputError(
                f"only {len(kept)} of {count} calls of the function gave a finite field. Narrow the ranges to "
                "where it works, or raise `runs`."
            )
        readers = {name: each.cpu().numpy().__getitem__ for name, each in values.items()}
        present = dict.fromkeys(values, np.ones(len(kept), bool))
        return JointRuns(kept, theta[kept], np.arange(len(kept)), readers, present), theta[~finite]

    def _stacked(self, calls: list[dict[str, np.ndarray]]) -> Values:
        values = {
            name: torch.from_numpy(np.stack([each[name] for each in calls])).to(
                "cpu" if own.is_forecast else self.device
            )
            for name, own in self.quantities.items()
        }
        for each in dict.fromkeys(self.derived.values()):
            values |= {name: own for name, own in each.apply(values[each.source]).items() if name in self.derived}
        return {name: each for name, each in values.items() if name not in self.hidden}

    def _call(self, values: dict[str, Any], rng: np.random.Generator) -> dict[str, np.ndarray]:
        given = self.function(values, rng)
        named, found = given if isinstance(given, Mapping) else {LONE_MAP: given}, {}
        for name, quantity in self.quantities.items():
            if name not in named:
                raise InputError(f"the function gave no {name!r} for {values}. Return the same names every time.")
            own, label = np.asarray(named[name], dtype=quantity.dtype), f"{name} of " if named is given else ""
            if own.shape != quantity.shape:
                mend = "the same shape every time" if label else "one field of the observation's shape"
                raise InputError(
                    f"the function gave {label}shape {own.shape} for {values}. Return {mend}, {quantity.shape}."
                )
            found[name] = own = np.where(self.known[name], own, 0) if name in self.known else own
            if not isinstance(quantity, Map) and (fault := quantity.fault(own[np.isfinite(own)])):
                raise InputError(f"for {values} the function gave {label}{fault}")
            if isinstance(quantity, Map) and not quantity.signed and np.less(own, 0).any():
                key = f"quantities.{name}" if label else "ensemble"
                raise InputError(
                    f"the function gave {label}{own.min():g} for {values}, but nothing lies below 0, no ice. "
                    f"Clip the field at 0, or set {key}.signed in `overrides`."
                )
        return found
