"""netCDF of any version, through its own library."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.io.gridded.containers import Container, Variable


@contextmanager
def open_netcdf(path: Path) -> Iterator[Container]:
    import netCDF4

    with netCDF4.Dataset(path.absolute()) as root:
        root.set_auto_maskandscale(False)
        root.set_auto_chartostring(False)
        groups: list[Any] = [root]
        variables, unlimited = {}, set()
        for group in groups:
            groups.extend(group.groups.values())
            unlimited |= {name for name, dim in group.dimensions.items() if dim.isunlimited()}
            for name, array in group.variables.items():
                where = f"{group.path}/{name}".lstrip("/")
                chunks = array.chunking()
                variables[where] = Variable(
                    where,
                    tuple("" if dim.startswith("phony_dim") else dim for dim in array.dimensions),
                    array.shape,
                    np.dtype(array.dtype),
                    array.__getitem__,
                    array.__dict__,
                    tuple(chunks) if isinstance(chunks, list) else None,
                )
        yield Container(path, variables, root.__dict__, frozenset(unlimited))
