"""A user's own function as an operation: one run's DataArray goes in, and a number or a DataArray comes out."""

from __future__ import annotations

import runpy
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from hpc_scdc.errors import InputError, ScdcError

if TYPE_CHECKING:
    import xarray as xr
    from torch import Tensor

_AXES = ("time", "y", "x", "region")


@dataclass(frozen=True, eq=False)
class UserFunction:
    call: Callable[[Any], Any]
    path: Path
    name: str
    argument: xr.DataArray
    """One run's, whose coordinates all calls share."""
    result: xr.DataArray
    """What that gave, with its dimensions in the order time, y, x, region."""

    @classmethod
    def load(cls, path: Path, name: str, argument: xr.DataArray) -> UserFunction:
        if not path.is_file():
            raise InputError(f"{path}: no such file. Paths in a study are relative to the study file.")
        with _explained(path, "running it"):
            found = runpy.run_path(str(path), run_name=f"scdc_{path.stem}")
        if not callable(call := found.get(name)):
            raise InputError(f"{path} has no function '{name}'. Define it there, or name another.")
        return cls(call, path, name, argument, _called(call, path, name, argument.copy()))

    def __call__(self, values: Tensor) -> Tensor:
        import torch

        is_map = "y" in self.result.dims
        results = np.empty((len(values), *self.result.shape), np.float32 if is_map else float)
        for row, own in enumerate(values):
            argument = self.argument.copy(data=own.cpu().numpy().astype(float))
            result = _called(self.call, self.path, self.name, argument)
            if not result.dims and np.isnan(result.values):  # One NaN stands for a whole result that is unknown.
                results[row] = np.nan
                continue
            if result.dims != self.result.dims or result.shape != self.result.shape or not self._same_axes(result):
                raise InputError(
                    f"{self.path}: {self.name} gave {_described(self.result)} for one run, and {_described(result)} "
                    "for another. Give the same shape and coordinates for all, with NaN where there is no value."
                )
            results[row] = result.values
        results[np.isinf(results)] = np.nan
        return torch.from_numpy(results).to(values.device if is_map else "cpu")

    def _same_axes(self, result: xr.DataArray) -> bool:
        return all(np.array_equal(result[axis].values, self.result[axis].values) for axis in result.dims)


def _called(call: Callable[[Any], Any], path: Path, name: str, argument: xr.DataArray) -> xr.DataArray:
    import xarray as xr

    with _explained(path, name):
        result = call(argument)
        values = np.asarray(result)
    if values.dtype.kind not in "biuf":
        raise InputError(f"{path}: {name} gave {result!r:.60}. Return a number or a DataArray of numbers.")
    if not isinstance(result, xr.DataArray):
        # A bare array has the only axes that its shape can mean.
        fitting = [
            axes
            for axes in ((), ("time",), ("y", "x"), argument.dims)
            if tuple(argument.sizes.get(axis) for axis in axes) == values.shape
        ]
        if not fitting:
            raise InputError(
                f"{path}: {name} gave an array of shape {values.shape}. Return a DataArray, with its axes."
            )
        return xr.DataArray(values, {axis: argument[axis] for axis in fitting[0]}, fitting[0])
    if set(result.dims) - set(_AXES) or ("y" in result.dims) != ("x" in result.dims):
        raise InputError(
            f"{path}: {name} gave {_described(result)}. Return a number, or a DataArray along time, along y and x, or "
            "along region."
        )
    return result.transpose(*_AXES, missing_dims="ignore") if result.ndim > 1 else result


def _described(result: xr.DataArray) -> str:
    sizes = ", ".join(f"{axis}: {size}" for axis, size in result.sizes.items())
    return f"values along ({sizes})" if sizes else "one number"


@contextmanager
def _explained(path: Path, doing: str) -> Iterator[None]:
    try:
        yield
    except ScdcError:
        raise
    except (Exception, SystemExit) as error:
        lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(path)]
        where = f"{path}, line {lines[-1]}" if lines else str(path)
        cause = " ".join(str(error).split())[:300]
        raise InputError(
            f"{where}: {doing} raised {type(error).__name__}{f' ({cause})' * bool(cause)}. Mend it; it may return NaN "
            "where it has no answer."
        ) from None
