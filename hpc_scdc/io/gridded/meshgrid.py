"""Coordinates that were saved as two maps, as `numpy.meshgrid` gives them."""

import re
from dataclasses import replace

import numpy as np

from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.gridded.decoding import decode

_PLANE = r"(grid_?)?{0}{0}?(_?(2d|c|grid|mesh|k?m))?"
_SPHERE = {"y": r"lat(itude)?s?(_?2d)?", "x": r"lon(gitude)?s?(_?2d)?"}


def mesh_axes(container: Container, variable: Variable) -> dict[int, tuple[str, Variable]]:
    """The role and the vector of each of the last two dimensions; empty without a rectilinear mesh."""
    if max(variable.shape) > limits.AXIS_LENGTH or min(variable.shape[-2:]) < 2:
        return {}
    found: dict[int, tuple[str, Variable]] = {}
    for role in "yx":
        for mesh in _meshes(container, variable, _PLANE.format(role)):
            found |= {len(variable.shape) - 2 + axis: (role, v) for axis, v in _vectors(mesh).items()}
    if not found and not any(container.beside(variable, name) for name in (*variable.dims[-2:], "x")):
        for role, pattern in _SPHERE.items():
            for mesh in _meshes(container, variable, pattern):
                found |= {len(variable.shape) - 2 + axis: (role, v) for axis, v in _vectors(mesh).items()}
    return found if sorted(role for role, _ in found.values()) == ["x", "y"] else {}


def degrees_at(container: Container, variable: Variable, cells: list[tuple[int, int]]) -> np.ndarray | None:
    """The latitude and longitude (cell, 2) of `cells`, which index the last two dimensions; None if not given."""
    meshes = [next(iter(_meshes(container, variable, pattern)), None) for pattern in _SPHERE.values()]
    columns = []
    for mesh in meshes:
        if mesh is None or mesh.text("units").lower().startswith("rad"):
            return None
        columns.append(decode(mesh, np.array([mesh.read(cell) for cell in cells])))
    degrees = np.column_stack(columns)
    # Idealised set-ups fill them with zeros.
    return degrees if np.all(np.abs(degrees) <= (90, 360)) and np.ptp(degrees, axis=0).all() else None


def _meshes(container: Container, variable: Variable, pattern: str) -> list[Variable]:
    return [
        mesh
        for name, mesh in container.variables.items()
        if (mesh.dims, mesh.shape) == (variable.dims[-2:], variable.shape[-2:]) and mesh.is_numeric
        if re.fullmatch(pattern, own := name.rpartition("/")[2], re.I) and container.beside(variable, own) is mesh
    ]


def _vectors(mesh: Variable) -> dict[int, Variable]:
    """By axis: the values along it, if they are the same at both of the mesh's sides."""
    vectors = {}
    for axis in (0, 1):
        sides = [(slice(None), side) if axis == 0 else (side, slice(None)) for side in (0, -1)]
        near, far = map(mesh.read, sides)
        if np.array_equal(near, far):
            vectors[axis] = replace(mesh, dims=(mesh.dims[axis],), shape=near.shape, load=near.__getitem__)
    return vectors
