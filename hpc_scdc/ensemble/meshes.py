"""The one regular grid on which runs with different meshes all land."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import DEGREES, Grid
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.meshes.footprint import Footprint, combined, default_resolution, grid_over
from hpc_scdc.study.ensemble import EnsembleSettings

_VALUES_SURVEYED = 2_000_000  # A few seconds of reading meshes.
_LEAST_SHARED = 0.01  # Of the grid. A mesh that covers less is in other units, or of another place.


def share_a_grid(
    fields: Sequence[StoredMap], others: Sequence[Path], settings: EnsembleSettings, stacked_runs: int | None
) -> None:
    """Lay those of `fields` that are meshes on a grid that covers them, and as many of `others` as is quick."""
    if not (meshes := [field for field in fields if field.mesh]):
        if settings.resolution is not None:
            raise InputError(
                f"{fields[0].source} is on a grid already, and ensemble.resolution is for meshes. Remove it; "
                "ensemble.coarsen makes a grid's cells larger."
            )
        return
    footprints = {field.path: field.mesh.footprint for field in meshes if field.mesh}
    size = max(meshes[0].variable.shape)
    for path in others[:: len(others) * size // _VALUES_SURVEYED + 1]:
        if path not in footprints:
            with suppress(InputError), open_container(path) as container:  # Its fault is told when it is read.
                mesh = StoredMap(container, settings, "ensemble", stacked_runs).mesh
                footprints |= {path: mesh.footprint} if mesh else {}
    whole = combined(list(footprints.values()))
    model = max(meshes, key=lambda field: round(footprints[field.path].shared(whole), 1))
    window = (settings.window.y, settings.window.x) if settings.window else (None, None)
    resolution = settings.resolution or default_resolution(whole, window, settings.coarsen)
    grid = replace(grid_over(whole, resolution, model.path), projection=model.grid.projection)
    for field in meshes:
        field.lay_on(grid)


def lay_run_on(grid: Grid, field: StoredMap, settings: EnsembleSettings) -> None:
    """Refuses a mesh of which a part would be lost unasked. One that does not fit at all keeps its own grid."""
    whole = Footprint.of_grid(grid)
    if not field.mesh or not (own := field.mesh.footprint.like(whole)) or own.shared(whole) < _LEAST_SHARED:
        return
    for axis, step in zip("yx", grid.spacing, strict=True):
        (low, high), (first, last) = getattr(own, axis), getattr(whole, axis)
        round_the_earth = grid.units == DEGREES and last - first > 360 - step
        if (low < first - step or high > last + step) and not (round_the_earth or getattr(settings.window, axis, None)):
            raise InputError(
                f"{field.path}: its mesh ({own.describe()}) reaches beyond the other runs' ({whole.describe()}). "
                "Set ensemble.window to the region that is wanted."
            )
    field.lay_on(grid)
