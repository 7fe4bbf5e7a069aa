"""UFEMISM's own layout: vertices `V(two, vi)`, and triangles `Tri(three, ti)` that count them from 1."""

from functools import partial
from pathlib import Path

import numpy as np

from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.meshes.cells import Mesh, Polygons
from hpc_scdc.io.meshes.conventions import arrays
from hpc_scdc.io.meshes.conventions.arrays import Found

_DESCRIBING = ("V", "Tri", "nC", "niTri", "VBI", "TriBI", "edge_index", "Tri_edge_index", "nVVor", "lon", "lat")
_OTHER_PLACES = {"ei", "aci", "vori"}  # Edges, and the corners of Voronoi cells.
_UNUSED_PROJECTION = "the mesh's own projection (lambda_M, phi_M, beta_stereo) is not used; `projection` states one"


def find(container: Container) -> Found:
    vertices, triangles = container.variables.get("V"), container.variables.get("Tri")
    if not (vertices and triangles and len(vertices.shape) == len(triangles.shape) == 2):
        return Found()
    if 2 not in vertices.shape or 3 not in triangles.shape or not all(vertices.dims + triangles.dims):
        return Found()
    read = partial(_read, container.path, vertices, triangles)
    remarks = (_UNUSED_PROJECTION,) * ("lambda_M" in container.variables)
    meshes = [
        Mesh(vertices.dims[vertices.shape[0] == 2], partial(read, True), remarks),
        Mesh(triangles.dims[triangles.shape[0] == 3], partial(read, False), remarks),
    ]
    on_meshes = {name: mesh for name, v in container.variables.items() for mesh in meshes if mesh.dim in v.dims}
    elsewhere = {name for name, variable in container.variables.items() if _OTHER_PLACES & set(variable.dims)}
    return Found(on_meshes, {*_DESCRIBING, *elsewhere})


def _read(path: Path, vertices: Variable, triangles: Variable, on_nodes: bool) -> Polygons:
    arrays.refuse_large(path, max(triangles.shape), 3, max(vertices.shape))
    places, listed = arrays.numbers(path, vertices), arrays.numbers(path, triangles)
    places, listed = places if len(places) == 2 else places.T, listed.T if len(listed) == 3 else listed
    x, y, units = arrays.in_known_units(path, places[0], places[1], vertices)
    corners = arrays.corner_lists(path, triangles.name, listed, np.ones(listed.shape, bool), len(x), 1)
    return Polygons(x, y, corners, units or "m", on_nodes)
