"""Coordinates that were saved as two maps, as `numpy.meshgrid` gives them."""

from dataclasses import replace

import numpy as np

from hpc_scdc.io import limits
from hpc_scdc.io.gridded.containers import Container, Variable


def mesh_axes(container: Container, variable: Variable) -> dict[int, tuple[str, Variable]]:
    """The role and the vector of each of the last two dimensions; empty without a rectilinear mesh."""
    if max(variable.shape) > limits.AXIS_LENGTH or min(variable.shape[-2:]) < 2:
        return {}
    found: dict[int, tuple[str, Variable]] = {}
    for role in "yx":
        names = (role, role.upper(), 2 * role, f"{role}2d", f"{role}2D")
        for mesh in filter(None, (container.beside(variable, name) for name in names)):
            if mesh.is_numeric and (mesh.dims, mesh.shape) == (variable.dims[-2:], variable.shape[-2:]):
                found |= {len(variable.shape) - 2 + axis: (role, v) for axis, v in _vectors(mesh).items()}
    return found if sorted(role for role, _ in found.values()) == ["x", "y"] else {}


def _vectors(mesh: Variable) -> dict[int, Variable]:
    """By axis: the values along it, if they are the same at both of the mesh's sides."""
    vectors = {}
    for axis in (0, 1):
        sides = [(slice(None), side) if axis == 0 else (side, slice(None)) for side in (0, -1)]
        near, far = map(mesh.read, sides)
        if np.array_equal(near, far):
            vectors[axis] = replace(mesh, dims=(mesh.dims[axis],), shape=near.shape, load=near.__getitem__)
    return vectors
