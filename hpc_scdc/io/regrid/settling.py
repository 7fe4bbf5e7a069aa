"""Weigh a file's statements of its projection against each other, and against its longitudes and latitudes."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import GLOBE, METRES_PER_UNIT, Grid
from hpc_scdc.io.regrid.crs import is_understood, transform_between, wrong_hemisphere
from hpc_scdc.io.regrid.statements import Statement, crs_texts

# Antarctica; Greenland, in ISMIP6 and in SeaRISE; NSIDC's south; the Arctic.
_CUSTOMARY = (
    *("EPSG:3031", "EPSG:3413", "+proj=stere +lat_0=90 +lat_ts=71 +lon_0=-39 +datum=WGS84"),
    *("EPSG:3976", "EPSG:3995"),
)
_OTHER_EARTH = 0.005  # Of the distance from the origin: a sphere in place of the ellipsoid moves a point by less.


@dataclass(frozen=True)
class Settled:
    projection: dict[str, Any]
    remarks: list[str] = field(default_factory=list)
    conflict: str = ""
    """What in the file contradicts `projection`."""


def settle(grid: Grid, stated: list[Statement], landmarks: np.ndarray | None) -> Settled:
    """`landmarks` (point, 4) are the y, x, latitude and longitude of a few cells."""
    understood = [each for each in stated if is_understood(each.attrs)]
    if grid.units not in METRES_PER_UNIT:
        return Settled(grid.projection, _not_understood(stated) if not understood else [])
    if not understood:
        fitting = [] if landmarks is None else _fitting(grid, landmarks)
        if fitting:
            return Settled({"proj_params": fitting[0]}, [f"its longitudes and latitudes show it to be {fitting[0]}"])
        unused = [] if landmarks is None else ["its longitudes and latitudes fit no usual projection, and are not used"]
        return Settled(grid.projection, [*_not_understood(stated), *unused])
    first = understood[0]
    remarks = [f"the standard parallel of {first.where} is taken to be in its pole's hemisphere"]
    own = replace(grid, projection=first.attrs)
    rivals = [*understood[1:], *_parameters_alone(first)]
    apart = {each.where: _apart(own, replace(grid, projection=each.attrs)) for each in rivals}
    if landmarks is not None:
        apart["its longitudes and latitudes"] = _misfit(own, landmarks)
    allowed = max(*grid.spacing, _OTHER_EARTH * max(np.abs(grid.y).max(), np.abs(grid.x).max()))
    conflicts = [
        f"{first.where} and {where} put its cells up to {distance:.4g} {grid.units} apart"
        for where, distance in apart.items()
        if distance > allowed
    ]
    return Settled(first.attrs, remarks * wrong_hemisphere(first.attrs), "".join(conflicts[:1]))


def _not_understood(stated: list[Statement]) -> list[str]:
    return [f"{each.where} is not understood as a projection" for each in stated]


def _parameters_alone(mapping: Statement) -> list[Statement]:
    """A grid mapping may give its projection twice, as text and as CF's parameters."""
    texts = crs_texts(mapping.attrs)
    rest = {name: value for name, value in mapping.attrs.items() if name not in texts}
    complete = texts and "latitude_of_projection_origin" in rest and "standard_parallel" in rest
    return [Statement("its CF parameters", rest)] if complete and is_understood(rest) else []


def _apart(first: Grid, second: Grid) -> float:
    try:
        transform = transform_between(first, second, "")
    except InputError:  # One is of longitudes and latitudes, and so not about x and y.
        return 0.0
    y, x = np.meshgrid(first.y[[0, -1]], first.x[[0, -1]])
    return 0.0 if transform is None else float(np.hypot(*(np.array(transform(y, x)) - (y, x))).max())


def _misfit(grid: Grid, landmarks: np.ndarray) -> float:
    try:
        transform = transform_between(GLOBE, grid, "")
    except InputError:
        return 0.0
    assert transform is not None
    return float(np.hypot(*(np.array(transform(*landmarks.T[2:])) - landmarks.T[:2])).max())


def _fitting(grid: Grid, landmarks: np.ndarray) -> list[str]:
    misfits = {text: _misfit(replace(grid, projection={"proj_params": text}), landmarks) for text in _CUSTOMARY}
    return [text for text in sorted(misfits, key=misfits.__getitem__) if misfits[text] <= min(grid.spacing) / 4]
