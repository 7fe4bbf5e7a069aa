"""CF's list of cells, whose coordinates have the corners as `bounds`. BISICLES' `amrtocf` and CDO write it."""

from functools import partial
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.meshes.cells import Mesh, Polygons
from hpc_scdc.io.meshes.conventions import arrays
from hpc_scdc.io.meshes.conventions.arrays import Found

Coordinate = tuple[Variable, Variable]
"""The centres (cell,), and the corners (cell, corner)."""


def find(container: Container) -> Found:
    found = Found()
    pairs: dict[tuple[bool, str], dict[str, Coordinate]] = {}
    for centres in (v for v in container.variables.values() if len(v.shape) == 1 and v.text("bounds")):
        corners = container.beside(centres, centres.text("bounds"))
        if corners and len(corners.shape) == 2 and corners.dims[0] == centres.dims[0] != "" and corners.shape[1] > 2:
            axis = arrays.axis_named(centres) or centres.name.lower()
            pairs.setdefault((not arrays.is_angle(centres), centres.dims[0]), {})[axis] = centres, corners
            found.no_maps |= {centres.name, corners.name}
    for (_, dim), pair in sorted(pairs.items()):  # x and y come last, and so outrank longitude and latitude.
        if {"x", "y"} <= pair.keys():
            mesh = Mesh(dim, partial(_read, container.path, pair["x"], pair["y"]))
            found.meshes |= {name: mesh for name, variable in container.variables.items() if dim in variable.dims}
    found.no_maps |= {name for name in found.meshes if name.startswith("amr_")}
    return found if found.meshes else Found()


def _read(path: Path, x: Coordinate, y: Coordinate) -> Polygons:
    arrays.refuse_large(path, *x[1].shape)
    xs, ys = (arrays.numbers(path, corners, gaps=True) for _, corners in (x, y))
    given = ~(np.isnan(xs) | np.isnan(ys))
    if not given[:, :3].all():
        raise InputError(f"{path}: '{x[1].name}' or '{y[1].name}' has gaps, so its mesh is incomplete. Write it again.")
    for corner in range(3, xs.shape[1]):  # A cell with fewer corners repeats its last.
        for each in (xs, ys):
            np.copyto(each[:, corner], each[:, corner - 1], where=~given[:, corner])
    return Polygons.of_outlines(*arrays.in_known_units(path, xs, ys, x[0], y[0]))
