"""Series and scalars in netCDF, HDF5 and Zarr: which variable it is, and which dimensions are time and run."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.axes import axis_of, is_coordinate
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.gridded.timeline import vector_years
from hpc_scdc.io.ids import listing
from hpc_scdc.io.series.records import Column, Request


def long_dimensions(variable: Variable) -> list[int]:
    return [place for place, size in enumerate(variable.shape) if size != 1]


def value_variable(container: Container, request: Request, ranks: Collection[int]) -> Variable:
    """The one that is stated, or has the hinted name, or is the only one with one of `ranks` long dimensions."""
    key = f"{request.section}.variable"
    aside = {v.text(name) for v in container.variables.values() for name in ("bounds", "grid_mapping")}
    aside = {name.casefold() for name in (*aside, request.error, request.time_column) if name}
    usable = {
        name: name.rpartition("/")[2].casefold()
        for name, variable in container.variables.items()
        if variable.is_numeric and len(long_dimensions(variable)) in ranks
    }
    offered = [name for name in usable if usable[name] not in aside and not is_coordinate(container.variables[name])]
    name = request.variable or (request.hint if request.hint.casefold() in usable.values() else None)
    if name is None:
        if len(offered) != 1:
            raise InputError(
                f"{container.path}: it is not clear which variable to read. Set {key} to one of its variables: "
                f"{listing(offered, 20) or '(none has a fitting shape)'}."
            )
        name = offered[0]
        request.remark(f"the values are taken from the variable '{name}'")
    variable = container.find(name, key, offered)
    if not variable.is_numeric:
        raise InputError(
            f"{container.path}: '{variable.name}' holds no numbers. Set {key} to one of {listing(offered)}."
        )
    return variable


def described(container: Container, variable: Variable) -> str:
    sizes = (f"{dim}: {size}" if dim else str(size) for dim, size in zip(variable.dims, variable.shape, strict=True))
    return f"{container.path}: '{variable.name}' has the dimensions ({', '.join(sizes)})"


def read_variable(container: Container, variable: Variable, request: Request) -> Column:
    """Its values in the stored shape."""
    limits.refuse_above(limits.SERIES_VALUES, math.prod(variable.shape), "values", container.path, "Thin it out.")
    with reading(container.path):
        values = decode(variable, variable.read().ravel(), request.fill_values).reshape(variable.shape)
    return Column(variable.name, values, variable.text("units") or variable.text("unit"), variable.text("long_name"))


def read_errors(container: Container, variable: Variable, request: Request) -> Column | None:
    if request.error is None:
        return None
    alike = [name for name, other in container.variables.items() if other.shape == variable.shape]
    errors = container.find(request.error, "observation.error", alike)
    if not errors.is_numeric or errors.shape not in (variable.shape, ()):
        raise InputError(
            f"{described(container, errors)}, and so gives no error for each value of '{variable.name}'. Set "
            "observation.error to a variable of the same shape, or to a number."
        )
    column = read_variable(container, errors, request)
    return replace(column, values=np.broadcast_to(column.values, variable.shape).ravel())


def time_axis(container: Container, variable: Variable, request: Request) -> tuple[int, np.ndarray] | None:
    """The place of the time dimension, and its years: NaN where a step was never written."""
    key = f"{request.section}.time_column"
    with reading(container.path):
        place, vector = axis_of(container, variable, "time") or (0, None)
        if request.time_column is not None:
            vectors = [name for name, other in container.variables.items() if len(other.shape) == 1]
            vector = container.find(request.time_column, key, vectors)
            along = [p for p, size in enumerate(variable.shape) if (size,) == vector.shape[:1]]
            along = [p for p in along if variable.dims[p] in ("", vector.dims[0])]
            if len(along) != 1:
                raise InputError(f"{described(container, variable)}, and '{vector.name}' lies along none. Mend {key}.")
            place = along[0]
        if vector is None or (vector.is_numeric and len(vector.shape) != 1):
            return None
        return place, vector_years(container, variable, vector, request)


def no_times(container: Container, variable: Variable, request: Request) -> InputError:
    return InputError(
        f"{described(container, variable)}, and no times along any of them. Choose a series with "
        f"{request.section}.variable, or name its variable of times with {request.section}.time_column."
    )


def refuse_other_dimensions(
    container: Container, variable: Variable, known: Collection[int | None], request: Request
) -> None:
    if others := [place for place in long_dimensions(variable) if place not in known]:
        name = variable.dims[others[0]] or f"number {others[0] + 1}"
        raise InputError(
            f"{described(container, variable)}, and so has several values along {name}. Set {request.section}.variable "
            "to one with a single number for each time, or save the part that is wanted."
        )
