"""A trained emulator in its user's terms, and its folder, which holds all that is needed to load it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
import xarray as xr
from numpy.typing import ArrayLike

from hpc_scdc.emulators.model import Model
from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.io.grid import Grid
from hpc_scdc.parallel.world import DRAWS_AT_ONCE
from hpc_scdc.parameters.labels import find_label, listed
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import checksum, read_arrays, write_arrays
from hpc_scdc.storage.formats import read_json, stamp, write_json


@dataclass(frozen=True)
class Emulator:
    """Draws fields for parameter values. Get one from `load_emulator`; `names` and `draw` are its public part."""

    model: Model
    space: ParameterSpace
    quantity: Map
    known: np.ndarray
    """(y, x): the cells that some training run knows."""

    @property
    def names(self) -> list[str]:
        """The parameters, in the order that `draw` takes an array's columns."""
        return self.space.names

    def draw(
        self, parameters: pd.DataFrame | Mapping[str, ArrayLike] | np.ndarray, draws: int = 1, seed: int = 0
    ) -> xr.DataArray:
        """Fields (run, draw, y, x) in physical units, for rows of parameters in theirs; a choice by its label."""
        values = self.rows(parameters)
        fields = np.empty((len(values), draws, *self.quantity.grid.shape), dtype=np.float32)
        for row, start, some in self.stream(values, draws, seed):
            fields[row, start : start + len(some)] = some
        dataset = self.dataset(fields, values)
        return dataset.set_coords(set(dataset.data_vars) & {"mapping"})[self.quantity.name]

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

    def stream(self, values: np.ndarray, draws: int, seed: int) -> Iterator[tuple[int, int, np.ndarray]]:
        """(row, first draw, fields) a few draws at a time. Cells that no run knows are NaN."""
        for row, theta in enumerate(self.space.to_unit(values)):
            for start in range(0, draws, DRAWS_AT_ONCE):
                rng = generator(seed, Purpose.EMULATION, row, start)
                fields = self.model.draw(theta[None], rng, min(DRAWS_AT_ONCE, draws - start)).cpu().numpy()
                if not np.isfinite(fields).all():
                    raise ScdcError(f"the emulator gave a field that is not finite for row {row + 1}. Train it again.")
                yield row, start, np.where(self.known, fields, np.nan)

    def dataset(self, fields: Any, values: np.ndarray) -> xr.Dataset:
        """A CF dataset of `fields` (run, draw, y, x), with the parameters that they were drawn for."""
        name = self.quantity.name
        dataset = self.quantity.dataset({name: (("run", "draw"), fields, None, f"emulated {name}")})
        dataset["parameters"] = ("run", "parameter"), values, self.space.attributes()
        coordinates = {"run": np.arange(len(values)), "draw": np.arange(fields.shape[1]), "parameter": self.names}
        return dataset.assign_coords(coordinates).assign_attrs(stamp("fields"))

    def save(self, folder: Path, training: dict[str, Any]) -> None:
        arrays, notes = self.model.save()
        arrays["known"] = self.known
        if self.space.has_choices:  # Within the digest, so that no posterior outlives the labels that it shows.
            arrays["labels"] = np.frombuffer(self.space.attributes()["choices"].encode(), np.uint8)
        write_arrays(folder / "weights.safetensors", "emulator", arrays, {})
        described: dict[str, Any] = {
            "variable": self.quantity.name,
            "units": self.quantity.units,
            "digest": checksum(arrays)[:32],
            "model": notes,
        }
        described |= {"prior": self.space.to_json(), "training": training, "grid": self.quantity.grid.to_json()}
        write_json(
            folder / "emulator.json", "emulator", stamp("emulator", plain=not self.space.has_choices) | described
        )

    @classmethod
    def load(cls, folder: Path, device: torch.device) -> Self:
        described = read_json(folder / "emulator.json", "emulator")
        arrays, _ = read_arrays(folder / "weights.safetensors", "emulator")
        if checksum(arrays)[:32] != described["digest"]:
            raise InputError(f"{folder}: its two files come from different emulators. Copy the folder whole.")
        model = Model.restore(arrays, described["model"], device)
        quantity = Map(
            described["variable"], described["units"], Grid.from_json(described["grid"]), model.scaling.transform
        )
        return cls(model, ParameterSpace.from_json(described["prior"]), quantity, arrays["known"])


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
