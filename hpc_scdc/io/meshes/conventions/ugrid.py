"""The UGRID conventions, which Elmer/Ice follows through XIOS: a variable names the nodes and faces of a mesh."""

from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.meshes.cells import Mesh, Polygons
from hpc_scdc.io.meshes.conventions import arrays
from hpc_scdc.io.meshes.conventions.arrays import Found


def find(container: Container) -> Found:
    found = Found()
    topologies = [v for v in container.variables.values() if v.text("cf_role") == "mesh_topology"]
    for topology in (each for each in topologies if each.text("face_node_connectivity")):
        _add(found, container, topology, {other.name for other in topologies} - {topology.name})
    return found


def _named(container: Container, topology: Variable, attribute: str) -> list[Variable]:
    return [found for name in topology.text(attribute).split() if (found := container.beside(topology, name))]


def _add(found: Found, container: Container, topology: Variable, others: set[str]) -> None:
    nodes, faces = (_named(container, topology, key) for key in ("node_coordinates", "face_node_connectivity"))
    if len(nodes) < 2 or len(faces) != 1 or len(faces[0].shape) != 2 or {len(v.shape) for v in nodes} != {1}:
        # Only a field that needs the mesh is refused: the file's series can still be read.
        own = [v for v in container.variables.values() if v.dims and v.text("mesh") == topology.name]
        found.meshes |= {v.name: Mesh(v.dims[-1], partial(_refuse_lacking, container, topology)) for v in own}
        return
    x, y = _coordinates(container, nodes)
    along = _face_axis(container, topology, faces[0])
    read = partial(_read, container, x, y, faces[0], along)
    meshes = [Mesh(x.dims[0], partial(read, True)), Mesh(faces[0].dims[along], partial(read, False))]
    keys = [key for key in topology.attrs if key.endswith(("_coordinates", "_connectivity"))]
    helpers = [x, y, *(v for key in keys for v in _named(container, topology, key))]
    found.no_maps |= {v.name for v in helpers}
    edges = {topology.text("edge_dimension"), *(v.dims[0] for v in _named(container, topology, "edge_coordinates"))}
    for links in _named(container, topology, "edge_node_connectivity"):
        edges.add(links.dims[int(np.argmax(links.shape))])
    for name, variable in container.variables.items():
        if variable.text("location") == "edge" or (edges - {""}) & set(variable.dims):
            found.no_maps.add(name)
        elif not {v.name for v in _named(container, variable, "mesh")} & others:
            found.meshes.update((name, mesh) for mesh in meshes if mesh.dim in variable.dims)


def _refuse_lacking(container: Container, topology: Variable) -> NoReturn:
    raise InputError(
        f"{container.path}: the nodes or the faces that '{topology.name}' names are not in it "
        f"({topology.text('node_coordinates')}; {topology.text('face_node_connectivity')}). Add them (ncks -A)."
    )


def _at_first_step(variable: Variable) -> Variable:
    first = (0,) * (len(variable.shape) - 1)
    return replace(
        variable, dims=variable.dims[-1:], shape=variable.shape[-1:], load=lambda index: variable.load(first + index)
    )


def _coordinates(container: Container, nodes: list[Variable]) -> tuple[Variable, Variable]:
    """x and y, rather than longitude and latitude: XIOS names only those, and Elmer writes the others as fields."""
    lengths = [v for v in nodes if not arrays.is_angle(v)]
    if not lengths:
        on_nodes = [v for v in container.variables.values() if v.dims[-1:] == nodes[0].dims and len(v.dims) <= 2]
        lengths = [_at_first_step(v) for v in on_nodes if not arrays.is_angle(v)]
    for candidates in (lengths, nodes):
        by_axis = {arrays.axis_named(v) or v.name.rpartition("/")[2].lower(): v for v in reversed(candidates)}
        if {"x", "y"} <= by_axis.keys():
            return by_axis["x"], by_axis["y"]
    first, second = nodes[:2]
    swapped = arrays.axis_named(first) == "y" or (first.name[-1] + second.name[-1]).lower() == "yx"
    return (second, first) if swapped else (first, second)


def _face_axis(container: Container, topology: Variable, faces: Variable) -> int:
    """The conventions put faces first unless `face_dimension` says otherwise, but Fortran programs forget to."""
    on_faces = [v for v in container.variables.values() if v.text("location") == "face"]
    used = {dim for v in (*on_faces, *_named(container, topology, "face_coordinates")) for dim in v.dims}
    for clue in ({topology.text("face_dimension")}, used):
        if len(places := [place for place, dim in enumerate(faces.dims) if dim in clue]) == 1:
            return places[0]
    return int(faces.shape[0] <= 4 < faces.shape[1] or faces.shape[1] > max(faces.shape[0], 12))


def _read(container: Container, x: Variable, y: Variable, faces: Variable, along: int, on_nodes: bool) -> Polygons:
    path, nodes = container.path, x.shape[0]
    arrays.refuse_large(path, faces.shape[along], faces.shape[1 - along], nodes)
    listed = arrays.numbers(path, faces, gaps=True)
    listed = listed.T if along else listed
    if "start_index" in faces.attrs:
        first = int(float(faces.text("start_index")))
    else:  # It should then be 0, which leaves no node with the number `nodes`.
        first = int((listed == nodes).any() and not (listed[:, :3] == 0).any())
    corners = arrays.corner_lists(path, faces.name, listed, listed >= min(first, 1), nodes, first)
    *places, units = arrays.in_known_units(path, arrays.numbers(path, x), arrays.numbers(path, y), x, y)
    return Polygons(places[0], places[1], corners, units, on_nodes)
