"""The built-in ice sheet as a simulator: a geometry file in, one netCDF file a run out."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from zlib import crc32

import netCDF4
import numpy as np
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.io.gridded.containers import reading
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.regrid.crs import with_cf_projection
from hpc_scdc.io.regrid.statements import stated_projection
from hpc_scdc.parameters.labels import Label
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.simulators.controls import as_values
from hpc_scdc.simulators.icesheet.geometry import Geometry, synthetic_geometry
from hpc_scdc.simulators.icesheet.model import FUTURE_MELT, INTERVAL, REFERENCE, YEARS, IceSheet, Result, prepare
from hpc_scdc.simulators.icesheet.ocean import melt_factors
from hpc_scdc.simulators.runs import HISTORY, RunFailed, Values
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_netcdf
from hpc_scdc.study.controls import Control
from hpc_scdc.study.simulator import FEWEST_CELLS, SimulatorSettings

_OUTCOME = "outcome_"
_CONTROLS = {
    "scenario": "numbers from 0 (factors on the future's ocean melt)",
    "mesh": "whole numbers from 1 (further coarsenings of the geometry)",
}
_POSITIVE = ("CALV", "CRH", "CRHASE", "TAU")
# Each map's units, and the span that its largest magnitude must lie in if those are its units.
_MAPS = {
    "bed": ("metres", 20.0, 12000.0),
    "thickness": ("metres", 20.0, 6000.0),
    "accumulation": ("metres of ice a year", 0.001, 30.0),
}

_GIVEN = {
    "thickness": (("y", "x"), {"units": "m", "standard_name": "land_ice_thickness"}),
    "speed": (("y", "x"), {"units": "m year-1", "long_name": "depth-averaged speed"}),
    "thinning": (("y", "x"), {"units": "m year-1", "long_name": "loss of thickness over the last 50 years"}),
    "volume": (("time",), {"units": "km3", "long_name": "ice volume"}),
    "sea_level": (("time",), {"units": "m", "long_name": "sea level above the present"}),
}
_HISTORY = (("time", "y", "x"), {"units": "m", "standard_name": "land_ice_thickness"})


@dataclass(frozen=True)
class BuiltIn:
    sheet: IceSheet
    grid: Grid
    every_quantity: bool = False
    """Whether a run's file holds more than the thickness."""
    ocean_noise: float = 0.0
    seed: int = 0
    history: bool = False
    """Whether it holds the thickness at each of `YEARS` too."""

    @classmethod
    def set_up(
        cls,
        settings: SimulatorSettings,
        geometry: Geometry,
        projection: dict[str, Any],
        every_quantity: bool = False,
        seed: int = 0,
        history: bool = False,
    ) -> Self:
        """Fit the model to its geometry. This also compiles it, once, for all workers."""
        grid = with_cf_projection(Grid(geometry.y, geometry.x, "m", projection))
        sheet = prepare(geometry, geometry.box(settings.region_x, settings.region_y))
        return cls(sheet, grid, every_quantity, settings.ocean_noise, seed, history)

    def result(self, run_id: int, values: Values) -> Result:
        parameters = {name: float(value) for name, value in values.items() if name not in _CONTROLS}
        # The runs of one parameter set share their ocean, so that its scenarios share their past.
        stream = crc32(repr(sorted(parameters.items())).encode()) if len(parameters) < len(values) else run_id
        rng = generator(self.seed, Purpose.OCEAN, stream)
        ocean = melt_factors(self.sheet.geometry, self.ocean_noise, INTERVAL, rng) if self.ocean_noise else None
        return self.sheet.run(parameters, ocean, float(values.get("scenario", FUTURE_MELT)))

    def run(self, run_id: int, values: Values, target: Path) -> None:
        result = self.result(run_id, values)
        if not np.isfinite([result.thickness.sum(), *result.outcomes.values()]).all():
            raise RunFailed("the model overflowed; its parameters are far outside their usual ranges")
        given = _GIVEN if self.every_quantity else {"thickness": _GIVEN["thickness"]}
        given = given | ({HISTORY: _HISTORY} if self.history else {})
        run = self.grid.dataset({name: (axes, getattr(result, name), about) for name, (axes, about) in given.items()})
        if "time" in run.dims:
            run.coords["time"] = ("time", YEARS, {"units": "years", "long_name": "time from the present"})
        run.attrs |= stamp("simulation") | {_OUTCOME + name: value for name, value in result.outcomes.items()}
        with atomic_path(target) as scratch:
            run.to_netcdf(scratch, engine="netcdf4", encoding={name: {"zlib": True} for name in given})

    def is_whole(self, target: Path) -> bool:
        if not self.history:
            return True
        with reading(target), netCDF4.Dataset(target) as run:
            return HISTORY in run.variables

    def write_bed(self, path: Path) -> None:
        """Today's. In a run, it sinks and rebounds."""
        about = {"units": "m", "standard_name": "bedrock_altitude"}
        write_netcdf(path, "simulation", self.grid.dataset({"bed": (("y", "x"), self.sheet.geometry.bed, about)}))

    def outcomes(self, run_id: int, target: Path) -> dict[str, float]:
        with reading(target), netCDF4.Dataset(target) as run:
            names = [name for name in run.ncattrs() if name.startswith(_OUTCOME)]
            return {name.removeprefix(_OUTCOME): float(run.getncattr(name)) for name in names}


@dataclass(frozen=True)
class Meshes:
    """The built-in simulator under the control `mesh`, set up once for each coarsening."""

    levels: dict[Label, BuiltIn]
    """By the label, the best first."""

    @classmethod
    def set_up(cls, at: Callable[[Geometry], BuiltIn], geometry: Geometry, mesh: Control) -> Self:
        labels = sorted(mesh.choices, key=lambda label: label != mesh.best)
        return cls({int(label): at(geometry.coarsened(int(label))) for label in labels})

    @property
    def best(self) -> BuiltIn:
        return next(iter(self.levels.values()))

    def run(self, run_id: int, values: Values, target: Path) -> None:
        self.levels[values["mesh"]].run(run_id, values, target)

    def is_whole(self, target: Path) -> bool:
        return self.best.is_whole(target)

    def outcomes(self, run_id: int, target: Path) -> dict[str, float]:
        return self.best.outcomes(run_id, target)


def check_controls(controls: Mapping[str, Control], geometry: Geometry, study_file: Path) -> None:
    """Refuse controls that the model lacks, and labels that it cannot read."""
    for name, control in controls.items():
        if name not in _CONTROLS:
            known = " and ".join(f"`{each}`, whose labels are {meaning}" for each, meaning in _CONTROLS.items())
            raise InputError(
                f"{study_file}: the built-in simulator has no control `{name}`. It has {known}. Use those, or give "
                "your own simulator.command."
            )
        kind, least = (int, 1) if name == "mesh" else (int | float, 0)
        if not all(isinstance(value, kind) and float(value) >= least for value in as_values(control).values()):
            raise InputError(
                f"{study_file}: for the built-in simulator, the labels of controls.{name} are {_CONTROLS[name]}. "
                "Write its `choices` as such, as in [1, 4]."
            )
    if mesh := controls.get("mesh"):
        if mesh.best is None and len(mesh.choices) > 1:
            raise InputError(f"{study_file}: controls.mesh is a fidelity. Give its `best`, the lowest of its labels.")
        if min(geometry.bed.shape) // (coarsest := max(map(int, mesh.choices))) < FEWEST_CELLS:
            raise InputError(
                f"{study_file}: controls.mesh = {coarsest} leaves fewer than {FEWEST_CELLS} of the "
                f"{min(geometry.bed.shape)} cells along a side. Remove that label, or use a finer geometry."
            )


def check_space(space: ParameterSpace, study_file: Path) -> None:
    """Refuse parameters that the model lacks, and ranges that have no physical meaning."""
    for parameter in space.parameters:
        name = parameter.name
        if name not in REFERENCE:
            raise InputError(
                f"{study_file}: the built-in simulator has no parameter `{name}`. Choose from "
                f"{', '.join(REFERENCE)}, or give your own simulator.command."
            )
        if any(isinstance(label, str | bool) for label in parameter.choices):
            raise InputError(f"{study_file}: the built-in simulator takes {name} as a number. List only numbers.")
        lowest = min(map(float, parameter.choices), default=parameter.min)
        if name != "LAPSE" and (lowest < 0 or (lowest == 0 and name in _POSITIVE)):
            mend = "Remove that from its choices" if parameter.choices else "Raise its min above 0"
            raise InputError(f"{study_file}: {name} cannot be {lowest:g}. {mend}.")


def load_geometry(settings: SimulatorSettings, path: Path | None) -> tuple[Geometry, dict[str, Any]]:
    """The geometry in the file at `path`, or else the synthetic one, and its projection."""
    if path is None:
        return synthetic_geometry(*settings.shape), {}
    with reading(path), xr.open_dataset(path, engine="netcdf4", decode_times=False) as file:
        maps = {name: _read_map(file, name, path) for name in _MAPS}
        y, x = (_read_axis(file, name, path) for name in "yx")
    if min(y.size, x.size) < FEWEST_CELLS * settings.coarsen:
        raise InputError(
            f"{path}: {y.size} x {x.size} cells, coarsened {settings.coarsen} times, leave fewer than "
            f"{FEWEST_CELLS} along a side. Lower simulator.coarsen, or use a larger geometry."
        )
    if not np.allclose(np.concatenate([np.diff(y), np.diff(x)]), x[1] - x[0], rtol=1e-3) or x[1] == x[0]:
        raise InputError(f"{path}: the cells are not equal squares. Regrid it to one spacing in x and y.")
    with open_container(path) as container:
        projection = stated_projection(container, container.find("thickness", "simulator.geometry"))
    maps["thickness"] = np.maximum(maps["thickness"], 0)
    return Geometry(x=x, y=y, **maps).coarsened(settings.coarsen), projection


def _read_map(file: xr.Dataset, name: str, path: Path) -> np.ndarray:
    if name not in file or not {"x", "y"} <= file.coords.keys() or set(file[name].squeeze().dims) != {"x", "y"}:
        raise InputError(
            f"{path} has no `{name}(y, x)`. A geometry needs bed, thickness and accumulation, on "
            "coordinates named x and y."
        )
    values = file[name].squeeze().sortby(["y", "x"]).transpose("y", "x").to_numpy().astype(np.float32)
    if not np.isfinite(values).all():
        raise InputError(f"{path}: `{name}` has missing cells. Fill them; no ice is a thickness of 0.")
    units, least, most = _MAPS[name]
    if not least <= (peak := np.abs(values).max()) <= most:
        raise InputError(f"{path}: `{name}` reaches {peak:g}, which cannot be in {units}. Convert it.")
    return np.ascontiguousarray(values)


def _read_axis(file: xr.Dataset, name: str, path: Path) -> np.ndarray:
    units = str(file[name].attrs.get("units", "m")).lower()
    if not units.startswith(("km", "kilomet", "met")) and units != "m":
        raise InputError(f"{path}: {name} is in {units}. Project the geometry onto a grid in m or km.")
    return np.sort(file[name].to_numpy().astype(np.float64)) * (1000 if units.startswith("k") else 1)
