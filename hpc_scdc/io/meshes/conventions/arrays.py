"""What the conventions share: a mesh's coordinates and its lists of corners, read and checked."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import DEGREES
from hpc_scdc.io.gridded.centres import LARGEST_KM
from hpc_scdc.io.gridded.containers import Variable
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.meshes.cells import Mesh
from hpc_scdc.io.units import axis_units, conversion_factor


@dataclass
class Found:
    """The meshes that one convention sees in a file."""

    meshes: dict[str, Mesh] = field(default_factory=dict)
    """By the name of each variable that lies on one."""
    no_maps: set[str] = field(default_factory=set)
    """Variables that describe a mesh, or lie on its edges."""
    added: list[Variable] = field(default_factory=list)


def refuse_large(path: Path, cells: int, corners: int = 0, nodes: int = 0) -> None:
    mend = "Put it on a grid with the model's own tools."
    limits.refuse_above(limits.MESH_CELLS, cells, "cells in its mesh", path, mend)
    limits.refuse_above(2 * limits.MESH_CELLS, nodes, "nodes in its mesh", path, mend)
    limits.refuse_above(limits.MESH_CORNERS, cells * corners, "corners of its mesh's cells", path, mend)
    if not cells:
        raise InputError(f"{path}: its mesh has no cells. Write it again.")


def numbers(path: Path, variable: Variable, gaps: bool = False) -> np.ndarray:
    """In float64. Only with `gaps` may some be NaN."""
    values = decode(variable, variable.read())
    if np.isinf(values).any() or (not gaps and np.isnan(values).any()):
        raise InputError(f"{path}: '{variable.name}' has gaps, so its mesh is incomplete. Copy or write it again.")
    return values


def axis_named(variable: Variable) -> str:
    """ "x" or "y" if a coordinate's attributes say so, and otherwise ""."""
    name, units = variable.text("standard_name"), variable.text("units").lower()
    if name in ("projection_x_coordinate", "longitude") or units.startswith(("degrees_e", "degree_e")):
        return "x"
    if name in ("projection_y_coordinate", "latitude") or units.startswith(("degrees_n", "degree_n")):
        return "y"
    return ""


def is_angle(variable: Variable) -> bool:
    units = variable.text("units")
    named = variable.text("standard_name") in ("longitude", "latitude") and not axis_units(units)
    return named or axis_units(units) == DEGREES or units.lower().startswith("rad")


def in_known_units(path: Path, x: np.ndarray, y: np.ndarray, *of: Variable) -> tuple[np.ndarray, np.ndarray, str]:
    """The coordinates, and their units as a `Grid` has them. `of` are the variables of x and y, which state them."""
    texts = [variable.text("units") for variable in (of[0], of[-1])]
    texts = [text if axis_units(text) != "" else max(texts) for text in texts]
    if all(map(is_angle, of)):
        x, y = (
            np.degrees(each) if text.lower().startswith("rad") else each
            for each, text in zip((x, y), texts, strict=True)
        )
        return x, y, DEGREES
    if all(axis_units(text) == "" for text in texts):
        return x, y, "m" if max(np.nanmax(np.abs(x)), np.nanmax(np.abs(y))) > LARGEST_KM else ""
    if all(axis_units(text) == "km" for text in texts):
        return x, y, "km"
    x_metres, y_metres = (conversion_factor(text, "m") for text in texts)
    if x_metres is None or y_metres is None:
        raise InputError(
            f"{path}: its mesh is in '{texts[0]}' and '{texts[1]}', which are not lengths. Mend its units."
        )
    return x * x_metres, y * y_metres, "m"


def corner_lists(path: Path, name: str, listed: np.ndarray, given: np.ndarray, nodes: int, first: int) -> np.ndarray:
    """The nodes (cell, corner) from 0, with short rows repeating their last. `given` marks the entries that count."""
    counts = given.sum(axis=1)
    wrong = given & ~((listed >= first) & (listed < nodes + first) & (listed % 1 == 0))
    if wrong.any():
        raise InputError(
            f"{path}: '{name}' names the node {listed[wrong][0]:.10g}, but the nodes count from {first} to "
            f"{nodes + first - 1}. If that marks no corner, declare it as _FillValue; otherwise mend the numbering."
        )
    if (short := (counts < 3) | (given[:, 1:] > given[:, :-1]).any(axis=1)).any():
        raise InputError(
            f"{path}: '{name}' lacks corners of cell {short.argmax() + first}, so its mesh is incomplete. Copy or "
            "write it again."
        )
    last = listed[np.arange(len(listed)), counts - 1]
    corners = np.where(given, listed, last[:, None])[:, : counts.max()].astype(np.int32)
    return np.asarray(corners - np.int32(first))
