"""A trained emulator in its user's terms: parameters by name go in, and labelled arrays come out."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import ArrayLike

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.display import Card, Table
from hpc_scdc.emulators.chance.model import Chance
from hpc_scdc.emulators.controls.lifting import Lifting
from hpc_scdc.emulators.controls.maps import Section
from hpc_scdc.emulators.joint import JointEmulator
from hpc_scdc.emulators.maps import MapEmulator
from hpc_scdc.emulators.refined import RefinedEmulator
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parameters.labels import find_label, listed
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.members import Labels, Member, along_labels
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.formats import stamp
from hpc_scdc.workers import DRAWS_AT_ONCE, at_once


@dataclass(frozen=True)
class Emulated:
    """One quantity and its emulator."""

    quantity: AnyQuantity
    model: MapEmulator | RefinedEmulator | SeriesEmulator
    known: np.ndarray
    """In the quantity's shape: what some training run knows."""
    training: dict[str, Any] = field(default_factory=dict)
    """How its training went."""
    member: Member | None = None
    """Under controls: its quantity's name in the study file, and its scenario."""
    section: Section | None = None
    """What its `model` is made from, where the scenarios of a map share one fit."""

    @property
    def thinning(self) -> Thinning:
        """Of the grid that it was fitted to."""
        return self.model.thinning if isinstance(self.model, RefinedEmulator) else Thinning(self.quantity.shape)

    def at(self, cells: Thinning) -> Self:
        """The same on a thinned grid. Its own is the quickest."""
        if not (isinstance(self.model, RefinedEmulator) and isinstance(self.quantity, Map)):
            return self
        model = self.model.thinned if cells is self.thinning else replace(self.model, drawn=cells)
        known = np.isfinite(cells(np.where(self.known, np.float32(1), np.nan)))
        return replace(self, quantity=cells.quantity(self.quantity), model=model, known=known)


@dataclass(frozen=True, repr=False)
class Emulator:
    """Draws values for parameters. Get one from `load_emulator`; `names` and `draw` are its public part."""

    space: ParameterSpace
    parts: dict[str, Emulated]
    """By name, in the ensemble's order."""
    device: torch.device
    chance: Chance | None = None
    joining: type[JointEmulator] = JointEmulator
    """An earlier release's emulator keeps that release's way of drawing residuals."""
    liftings: dict[str, Lifting] = field(default_factory=dict)
    """By a map's name in the study file: how its lesser levels' runs stand for those of the best."""
    fidelities: dict[str, Any] = field(default_factory=dict)
    """By part: what the lesser levels bought."""

    @property
    def joint(self) -> JointEmulator:
        return self.joining(self.space, {name: p.model for name, p in self.parts.items()}, self.device, self.chance)

    @property
    def members(self) -> dict[str, Member]:
        """By part: the variable that holds its draws, and where."""
        return {name: part.member or Member(name) for name, part in self.parts.items()}

    @property
    def first(self) -> Emulated:
        return next(iter(self.parts.values()))

    @property
    def names(self) -> list[str]:
        """The parameters, in the order that `draw` takes an array's columns."""
        return self.space.names

    def draw(
        self, parameters: pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray, draws: int = 1, seed: int = 0
    ) -> xr.DataArray | xr.Dataset:
        """Values (run, draw, ...) in physical units, for rows of parameters in theirs; a choice by its label.

        For several quantities it gives a Dataset, in which the errors of one draw belong together.
        Each control that is no fidelity is a leading axis.
        """
        values = self.rows(parameters)
        found = {
            name: np.empty((len(values), draws, *part.quantity.shape), part.quantity.dtype)
            for name, part in self.parts.items()
        }
        for row, start, drawn in self.stream(values, draws, seed):
            for name, some in drawn.items():
                found[name][row, start : start + len(some)] = some
        dataset = self.dataset(found, values)
        names = {each.name for each in self.members.values()}
        dataset = dataset.set_coords(set(dataset.data_vars) - {*names, "parameters"})
        return dataset if len(names) > 1 else dataset[names.pop()]

    def rows(self, parameters: pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray) -> np.ndarray:
        """(row, parameter) in physical units, checked against their ranges. A label becomes its index."""
        if isinstance(parameters, pd.DataFrame | Mapping):
            if lacking := [name for name in self.names if name not in parameters]:
                raise InputError(f"no value is given for {', '.join(lacking)}. Give one for every parameter.")
            columns = (np.asarray(parameters[name], dtype=object) for name in self.names)
            parameters = np.stack(np.broadcast_arrays(*columns), -1)
        given = np.atleast_2d(np.asarray(parameters, dtype=object))
        if given.ndim != 2 or given.shape[1] != len(self.space):
            raise InputError(f"the parameters have shape {given.shape}. Give (row, {len(self.space)}).")
        values = np.stack(list(map(_numbers, self.space.parameters, given.T)), axis=1)
        for parameter, column in zip(self.space.parameters, values.T, strict=True):
            with np.errstate(all="ignore"):
                outside = np.flatnonzero(~(np.abs(parameter.to_unit(column) - 0.5) <= 0.5 + 1e-6))
            if outside.size:
                raise InputError(
                    f"{parameter.name} is {column[outside[0]]:g} in row {outside[0] + 1}, outside the emulator's "
                    f"range of {parameter.min:g} to {parameter.max:g}. Change the value, or train on a wider prior."
                )
        return values

    def stream(self, values: np.ndarray, draws: int, seed: int) -> Iterator[tuple[int, int, Arrays]]:
        """(row, first draw, each quantity's values) a few draws at a time. Cells that no run knows are NaN."""
        joint, size = self.joint, min(at_once(DRAWS_AT_ONCE, each.known.shape) for each in self.parts.values())
        for row, theta in enumerate(self.space.to_unit(values)):
            for start in range(0, draws, size):
                rng = generator(seed, Purpose.EMULATION, row, start)
                drawn = joint.sample(theta[None], rng, min(size, draws - start))
                if not all(each.isfinite().all() for each in drawn.values()):
                    raise ScdcError(f"the emulator gave a field that is not finite for row {row + 1}. Train it again.")
                yield row, start, {n: np.where(self.parts[n].known, v.cpu().numpy(), np.nan) for n, v in drawn.items()}

    def sums(self, name: str, theta: np.ndarray, rng: np.random.Generator) -> Arrays:
        """A large map's `summarise` of a draw at each row of `theta`. No whole map is ever put together."""
        quantity, model = self.parts[name].quantity, self.parts[name].model
        assert isinstance(model, RefinedEmulator)
        sums, joint = np.zeros((4, math.prod(quantity.shape))), self.joint.only([name])
        for rows in in_pieces(joint.inputs(theta, rng), DRAWS_AT_ONCE):
            for places, values in model.sample_in_pieces(rows, joint.weights(rows, rng)[name], rng):
                sums[:, places.cpu().numpy()] += quantity.summarise([values.cpu().numpy()])["sums"]
        return {"sums": sums.reshape(-1, *quantity.shape), "count": np.array(len(theta))}

    def dataset(self, drawn: Mapping[str, Any], values: np.ndarray) -> xr.Dataset:
        """A CF dataset of each quantity's draws (run, draw, ...), with the parameters that they were drawn for."""
        variables: dict[str, list[tuple[Labels, xr.Dataset]]] = {}
        for name, member in self.members.items():
            own, quantity = variables.setdefault(member.name, []), replace(self.parts[name].quantity, name=member.name)
            given = ("run", "draw"), drawn[name], f"emulated {member.name}"
            own.append((member.labels, quantity.variable(*given, own_axes=member.name != next(iter(variables)))))
        dataset = xr.merge(map(along_labels, variables.values()), compat="override")
        dataset["parameters"] = ("run", "parameter"), values, self.space.attributes()
        coordinates = {axis: np.arange(dataset.sizes[axis]) for axis in ("run", "draw")} | {"parameter": self.names}
        return dataset.assign_coords(coordinates).assign_attrs(stamp("fields"))

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        parameters = [[each.name, _span(each)] for each in self.space.parameters]
        quantities = {each.name: _extent(self.parts[name].quantity) for name, each in self.members.items()}
        controls: dict[str, dict[Any, None]] = {}
        for axis, label in (pair for each in self.members.values() for pair in each.labels.items()):
            controls.setdefault(axis, {})[label] = None
        tables: list[Table] = [
            [["Parameter", "Range"], *parameters],
            [["Quantity", "Holds"], *quantities.items()],
            [["Control", "Labels"], *([axis, listed(list(labels))] for axis, labels in controls.items())],
        ]
        return Card("Emulator", tables, ["Call .draw(parameters) for its values at any parameters in these ranges."])


def _span(parameter: Parameter) -> str:
    if parameter.choices:
        return f"one of {listed(parameter.choices)}"
    span = f"{parameter.min:g} to {parameter.max:g} {parameter.units}".strip()
    return f"{span}, on a log scale" if parameter.scale == "log" else span


def _extent(quantity: AnyQuantity) -> str:
    if not isinstance(quantity, Map):
        return quantity.in_words()
    cells = "a map of {} x {} cells".format(*quantity.grid.shape)
    return (
        cells
        + ("" if quantity.time is None else f" at {len(quantity.time)} times")
        + f", in {quantity.units}" * bool(quantity.units)
    )


def _numbers(parameter: Parameter, given: np.ndarray) -> np.ndarray:
    if not parameter.choices:
        try:
            return given.astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{parameter.name} is not a choice ({error}). Give it numbers.") from None
    indices = [find_label(parameter.choices, value) for value in given]
    if None in indices:
        row = indices.index(None)
        raise InputError(
            f"{parameter.name} is '{given[row]}' in row {row + 1}, which the emulator does not know. Give one of "
            f"its choices: {listed(parameter.choices)}."
        )
    return np.array(indices, dtype=np.float64)
