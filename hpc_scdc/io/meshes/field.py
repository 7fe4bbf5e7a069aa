"""A variable on a mesh, seen as a map: its dimensions, its place in the world, and its values on a grid."""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, Grid
from hpc_scdc.io.gridded.axes import Axes, axis_of
from hpc_scdc.io.gridded.containers import Container, Variable, reading
from hpc_scdc.io.meshes.averaging import Overlapping, average
from hpc_scdc.io.meshes.cells import Cells, Mesh, Polygons
from hpc_scdc.io.meshes.footprint import Footprint, default_resolution, grid_over
from hpc_scdc.io.meshes.voronoi import with_outlines
from hpc_scdc.io.regrid.crs import projected_crs, transform_between
from hpc_scdc.study.maps import MapSettings

_FARTHEST = 1.3e7  # Metres from a projection's origin. The equator of a polar one is just within.


def mesh_axes(container: Container, variable: Variable, section: str, stacked: bool) -> Axes:
    """The dimension along the mesh has the role "mesh"."""
    assert variable.mesh is not None
    roles, coordinates = ["mesh" if dim == variable.mesh.dim else "" for dim in variable.dims], dict[str, Variable]()
    for role in ("time", "run"):
        place, vector = axis_of(container, variable, role) or (None, None)
        if place is not None and not roles[place]:
            roles[place] = role
            if vector:
                coordinates[role] = vector
    if stacked and "run" not in roles:
        raise InputError(
            f"{container.path}: '{variable.name}' has no dimension of runs. With one file a run, put {{id}} in "
            "ensemble.files."
        )
    for role, dim, size in zip(roles, variable.dims, variable.shape, strict=True):
        if size != 1 and role not in ("mesh", "time", *["run"] * stacked):
            raise InputError(
                f"{container.path}: '{variable.name}' has {size} values along {dim} at each place of its mesh. Set "
                f"{section}.variable to a field with one."
            )
    return Axes(tuple(roles), coordinates, False)


class PlacedMesh:
    """A file's mesh with what the study says of it. One in degrees is put into `projection`, if that is a map's."""

    def __init__(self, path: Path, mesh: Mesh, settings: MapSettings, section: str, projection: dict[str, Any]) -> None:
        self.path, self.mesh, self.settings, self.section = path, mesh, settings, section
        self.projection = {"proj_params": settings.projection} if settings.projection else projection
        self.footprint = Footprint.of(_cells(self))
        self.min_coverage = 0.5

    def own_grid(self) -> Grid:
        """Until it is laid on the runs' common one. Only that has `resolution`, since it may have other units."""
        resolution = default_resolution(self.footprint)
        return replace(grid_over(self.footprint, resolution, self.path), projection=self.projection)

    def remarks(self, grid: Grid) -> list[str]:
        """On how the runs' mesh came to be on `grid`."""
        finer, step = (self.footprint.like(Footprint.of_grid(grid)) or self.footprint).finer, grid.spacing[0]
        sizes = f"the mesh's finer cells are {finer:.6g} {grid.units} across, and it is put on cells of {step:.6g}"
        on_sphere = "the mesh is on a sphere, so its grid is in degrees; ensemble.projection puts it on a map"
        return [
            f"{sizes}; ensemble.resolution changes that",
            *[on_sphere] * (grid.units == DEGREES),
        ]

    def fits(self, own: Grid, other: Grid) -> bool:
        """Whether the mesh's coordinates are those of `other`, and it covers some of that. `own` is its own grid."""
        return self.footprint.shared(Footprint.of_grid(other)) > 0 and not transform_between(own, other, self.path)

    def on_grid(self, values: np.ndarray, grid: Grid, rows: slice, columns: slice) -> np.ndarray:
        """The means (rows, columns) of `values`, which are (cell,) or (node,)."""
        cells = _cells(self)
        spans = (part.indices(size)[:2] for part, size in zip((rows, columns), grid.shape, strict=True))
        y, x = (e[start : stop + 1] for e, (start, stop) in zip(grid.in_units(cells.units).edges, spans, strict=True))
        try:
            return average(cells, values, (y, x), self.min_coverage)
        except Overlapping:
            raise InputError(
                f"{self.path}: the cells of its mesh lie on top of each other. Check which number its first node has "
                "(start_index), and the order of each cell's corners; or copy it again."
            ) from None


@lru_cache(maxsize=1)  # A mesh may be large, and many files' headers are held at once.
def _cells(placed: PlacedMesh) -> Cells:
    with reading(placed.path):
        cells = placed.mesh.read()
        cells = replace(cells, units=placed.settings.coordinate_units or cells.units)
        if isinstance(cells, Polygons):
            cells = _projected(cells, placed) if cells.units == DEGREES else cells
            cells = cells if cells.corners.size else _around_centres(cells, placed)
        return cells


def _projected(cells: Polygons, placed: PlacedMesh) -> Polygons:
    if np.nanmax(np.abs(cells.y)) > 90.001 or np.nanmax(np.abs(cells.x)) > 720:
        raise InputError(
            f"{placed.path}: its mesh is said to be in degrees, but reaches x = {np.nanmax(np.abs(cells.x)):.6g} and "
            f'y = {np.nanmax(np.abs(cells.y)):.6g}. Set {placed.section}.coordinate_units to "m" or "km".'
        )
    if (crs := projected_crs(placed.projection, placed.path)) is None:
        return cells
    import pyproj

    places = pyproj.Transformer.from_crs(crs.geodetic_crs, crs, always_xy=True).transform(cells.x, cells.y)
    x, y = (np.asarray(each) * crs.axis_info[0].unit_conversion_factor for each in places)
    if not (near := np.hypot(x, y) < _FARTHEST).any():
        raise InputError(f"{placed.path}: its mesh lies outside its projection. Mend {placed.section}.projection.")
    return replace(cells, x=np.where(near, x, np.nan), y=np.where(near, y, np.nan), units="m")


def _around_centres(cells: Polygons, placed: PlacedMesh) -> Polygons:
    if cells.units == DEGREES or not np.isfinite(cells.x + cells.y).all():
        raise InputError(
            f"{placed.path}: it gives only the centres of its cells, on a sphere. Add the mesh's vertices to it; or, "
            f'for a mesh of one region, set {placed.section}.projection, for example to "EPSG:3031".'
        )
    return with_outlines(cells)
