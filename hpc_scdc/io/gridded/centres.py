"""The grid of a map: its cells' centres and their units, from its coordinates, their bounds, or GDAL's transform."""

import re
from dataclasses import dataclass, field

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.grid import DEGREES, INDEX, SAME_CELL, Grid
from hpc_scdc.io.gridded.axes import Axes
from hpc_scdc.io.gridded.containers import Container, Variable
from hpc_scdc.io.gridded.decoding import decode
from hpc_scdc.io.ids import listing
from hpc_scdc.io.units import axis_units, conversion_factor, hemisphere_sign

LARGEST_KM = 40_000  # Round the Earth: larger coordinates can only be metres.
_OF_POSITION = re.compile(
    r"[xy]_?(0|min|max|ll\w*|origin|start)?|d[xy]|lat(itude)?|lon(gitude)?|(geo)?transform|origin|extent|cell_?size",
    re.IGNORECASE,
)
_OFF_CENTRE = re.compile(r"^(?!.*cent(er|re)).*\b(corner|edge)s?\b", re.IGNORECASE)


@dataclass(frozen=True)
class StoredGrid:
    grid: Grid
    descending: tuple[bool, bool] = (False, False)
    """Whether the file stores (y, x) in descending order."""
    turn: int = 0
    """The grid's first column is this one of the sorted longitudes, if they lie on both sides of their seam."""
    remarks: list[str] = field(default_factory=list)


def read_grid(
    container: Container, variable: Variable, axes: Axes, section: str, stated_units: str | None
) -> StoredGrid:
    ny, nx = (variable.shape[axes.roles.index(role)] for role in "yx")
    if not ny * nx:
        raise InputError(f"{container.path}: '{variable.name}' has no cells. Write it again.")
    limits.refuse_above(limits.FILE_CELLS, ny * nx, "cells", container.path, "Crop or coarsen it.")
    limits.refuse_above(limits.AXIS_LENGTH, max(variable.shape), "entries along one axis", container.path, "Crop it.")
    pair = [axes.coordinates.get(role) for role in "yx"]
    vectors = [vector for vector in pair if vector and vector.is_numeric]
    if len(vectors) < 2 and not (vectors := _from_transform(container, variable, ny, nx)):
        return StoredGrid(Grid.of_shape((ny, nx)), remarks=_unused(container, variable))
    texts, remarks = [_units_text(vector) for vector in vectors], list[str]()
    named = [vector.name.rpartition("/")[2].lower() for vector in vectors]
    longitude = (stated_units or axis_units(texts[1]) or (DEGREES if named[1].startswith("lon") else "")) == DEGREES
    y, x = _centres(container, vectors[0], False, remarks), _centres(container, vectors[1], longitude, remarks)
    y, x = map(_signed, (y, x), texts)
    descending = (bool(y[0] > y[-1]), bool(x[0] > x[-1]))
    y, x = np.sort(y), np.sort(x)
    if turn := _seam(x) if longitude else 0:
        x = np.r_[x[turn:], x[:turn] + 360]
    if stated_units:
        grid = Grid(y, x, stated_units)
    elif any(texts):
        grid = _in_units(container, [text or max(texts) for text in texts], y, x, section)
    elif named[0].startswith("lat") and np.abs(y).max() <= 90:
        grid = Grid(y, x, DEGREES)
    elif all(np.array_equal(axis, np.arange(axis.size)) for axis in (y, x)):
        grid, remarks = Grid(y, x, INDEX), _unused(container, variable, named)
    else:
        grid = Grid(y, x, "m" if max(np.abs(y).max(), np.abs(x).max()) > LARGEST_KM else "")
    return StoredGrid(grid, descending, turn, remarks)


def _units_text(vector: Variable) -> str:
    """From its attributes, or from a name such as "x_km" or "Easting (km)". Empty if none states them."""
    names = f"{vector.name}\n{vector.text('long_name')}"
    in_name = re.findall(r"(?:[xy]_?|_|[(\[]| in )(k?m|(?:kilo)?met(?:er|re)s)[)\]]?$", names, re.I | re.M)
    return next((text for text in (vector.text("units"), vector.text("unit"), *in_name) if axis_units(text) != ""), "")


def _centres(container: Container, vector: Variable, longitude: bool, remarks: list[str]) -> np.ndarray:
    centres = decode(vector, vector.read())
    if longitude and not _in_order(centres):
        centres = np.unwrap(centres, period=360)
    if not _in_order(centres):
        raise InputError(
            f"{container.path}: the axis '{vector.name}' has gaps, repeats or values out of order. "
            "Write the file again with the cell centres in order."
        )
    own = vector.name.rpartition("/")[2]
    stated = vector.text("bounds") or vector.text("edges")  # The second is Ferret's and MOM's.
    names = filter(None, (stated, f"{own}_bnds", f"{own}_bounds"))
    if bounds := next(filter(None, (container.beside(vector, name) for name in names)), None):
        return _between(bounds, centres, longitude, remarks)
    if stated:
        remarks.append(f"the bounds '{stated}' are not in the file, so '{own}' is taken for the cells' centres")
    elif _OFF_CENTRE.search(words := f"{vector.text('long_name')} {vector.text('comment')}".strip()):
        remarks.append(f"Caution: '{own}' is taken for the cells' centres, though it is described as '{words[:80]}'")
    return centres


def _signed(axis: np.ndarray, units: str) -> np.ndarray:
    """Degrees west and south count as negative, unless the file has given them their sign already."""
    return -axis if axis_units(units) == DEGREES and hemisphere_sign(units) < 0 and axis.min() >= 0 else axis


def _in_order(centres: np.ndarray) -> bool:
    steps = np.diff(centres)
    return bool(np.isfinite(centres).all() and (np.all(steps > 0) or np.all(steps < 0)))


def _between(bounds: Variable, points: np.ndarray, longitude: bool, remarks: list[str]) -> np.ndarray:
    """The middles of CF's bounds, since a coordinate may be any point of its cell."""
    if bounds.is_numeric and bounds.shape in ((points.size, 2), (2, points.size), (points.size + 1,)):
        edges = decode(bounds, bounds.read())
        edges = np.c_[edges[:-1], edges[1:]] if edges.ndim == 1 else edges
        offsets = (edges if edges.shape[1] == 2 else edges.T) - points[:, None]
        offsets = np.sort((offsets + 180) % 360 - 180 if longitude else offsets, axis=1)
        shift, slack = offsets.mean(axis=1), SAME_CELL * np.ptp(offsets, axis=1)
        if np.all((offsets[:, 0] <= slack) & (offsets[:, 1] >= -slack)) and _in_order(points + shift):
            if np.all(np.abs(shift) <= slack):
                return points
            remarks.append(f"the cells' centres are taken from the bounds '{bounds.name}'")
            return np.asarray(points + shift)
    remarks.append(f"the bounds '{bounds.name}' do not enclose their coordinates, and are not used")
    return points


def _seam(longitudes: np.ndarray) -> int:
    """Where a crop across the seam begins, once it has been sorted, as -180, -179, 178, 179. Else 0."""
    steps, around = np.diff(longitudes), longitudes[0] + 360 - longitudes[-1]
    if steps.size < 2 or not 0 < around <= 1.5 * steps.min() < steps.max() / 2:
        return 0
    return int(steps.argmax()) + 1 if np.sort(steps)[-2] < steps.max() / 2 else 0


def _in_units(container: Container, texts: list[str], y: np.ndarray, x: np.ndarray, section: str) -> Grid:
    y_units, x_units = map(axis_units, texts)
    if y_units and y_units == x_units:
        return Grid(y, x, y_units)
    y_metres, x_metres = (conversion_factor(text, "m") for text in texts)
    if y_metres is None or x_metres is None:
        if all(re.fullmatch(r"rad(ians?)?", text, re.IGNORECASE) for text in texts):
            return Grid(np.degrees(y), np.degrees(x), DEGREES)
        raise InputError(
            f"{container.path}: the axes are in '{texts[0]}' and '{texts[1]}', which are not "
            f'lengths. Set {section}.coordinate_units to "m", "km" or "degrees".'
        )
    return Grid(y * y_metres, x * x_metres, "m")


def _from_transform(container: Container, variable: Variable, ny: int, nx: int) -> list[Variable]:
    """y and x from the GeoTransform that GDAL and rioxarray keep beside the projection."""
    stated = {text for other in container.variables.values() if (text := other.text("GeoTransform"))}
    if len(stated) != 1 or not re.fullmatch(r"([-+]?[\d.]+(e[-+]?\d+)?\s*){6}", text := stated.pop(), re.I):
        return []
    west, dx, skew_x, north, skew_y, dy = map(float, text.split())
    if skew_x or skew_y:
        raise InputError(f"{container.path}: the raster is rotated. Make it north-up with gdalwarp.")
    axes = {"y": north + dy * (np.arange(ny) + 0.5), "x": west + dx * (np.arange(nx) + 0.5)}
    return [Variable(name, (name,), axis.shape, axis.dtype, axis.__getitem__) for name, axis in axes.items()]


def _unused(container: Container, variable: Variable, used: list[str] | None = None) -> list[str]:
    names = [*(name.rpartition("/")[2] for name in container.variables), *container.attrs, *variable.attrs]
    found = [f"'{name}'" for name in dict.fromkeys(names) if _OF_POSITION.fullmatch(name) and name not in (used or ())]
    if not found:
        return []
    return [f"{listing(found)} may place the map, but are not understood, so it is read as having no coordinates"]
