"""A series' forecast as FACTS takes it: a file for each scenario, in mm of sea-level rise."""

import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.forecast.export import facts_dataset, shuffled, whole_years
from hpc_scdc.io.equivalents import convert, equivalence
from hpc_scdc.io.units import are_stated, conversion_factor, measure
from hpc_scdc.progress import log
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.study import Study
from hpc_scdc.version import __version__
from hpc_scdc.workflow.results.posterior import read_predictions

_ICE_SHEETS = {
    "GIS": r"gr?is|greenland",
    "WAIS": r"wais|west.?antarctic\w*",
    "EAIS": r"eais|east.?antarctic\w*",
    "AIS": r"ais|(?<!st.)antarctic\w*",
}
_SEA_LEVEL = re.compile(r"sea.?level|(?<![a-z])(sl[rec]|gmsl[re]?)(?![a-z])", re.IGNORECASE)
_USUAL_BASE_YEAR = 2005


@dataclass(frozen=True)
class FactsOptions:
    """The command's options. Whatever is None is found from the study, and logged."""

    quantity: str | None = None
    region: str | None = None
    sheet: str | None = None
    base: int | None = None
    years: str | None = None
    samples: int | None = None
    factor: float | None = None
    id: str | None = None
    scenario: str | None = None


def write_facts(study: Study, folder: Path, options: FactsOptions) -> list[Path]:
    forecast = _in_region(_series(study, options.quantity), options.region)
    name, units = str(forecast.name), forecast.attrs.get("units", "")
    factor, why = (options.factor, "--factor") if options.factor is not None else _factor(study, name, units)
    if not factor or not np.isfinite(factor):
        raise InputError(
            f"--factor {factor:g} converts nothing. Give the mm of sea-level rise for each unit of {name}."
        )
    sheet, times = _ice_sheet(study, name, options), forecast["time"].values
    base, years = _years(name, times, options)
    files = dict(_files(study, forecast, sheet, options))
    whole = np.flatnonzero(
        np.isfinite(forecast.transpose("draw", ...).values).reshape(forecast.sizes["draw"], -1).all(axis=1)
    )
    if not len(whole):
        raise InputError(f"no draw of {name} has a value at every time and under every scenario. Export another.")
    samples = options.samples or len(whole)
    # By the seed alone, so that files of one calibration pair up sample by sample, whenever they are written.
    chosen = whole[shuffled(len(whole), samples, generator(study.seed, Purpose.EXPORT))]
    again = "; each is used more than once, and calibration.forecast_draws gives more" * (samples > len(whole))
    log(f"export: {name} as {sheet}, times {factor:.6g} ({why}), from the base year {base}")
    log(f"export: {samples} samples of {len(whole)} draws{again}")
    for file, (scenario, labels) in files.items():
        dataset = facts_dataset(times, factor * forecast.sel(labels).values[chosen], years, base)
        dataset.attrs |= {
            "description": f"Global sea-level contribution of the {sheet}: the forecast of {name}, times {factor:.6g}",
            "history": f"Created {time.strftime('%Y-%m-%dT%H:%M:%S%z')}",
            "source": f"hpc_scdc {__version__}: {study.file.name}, calibration {study.calibration.name}",
            "scenario": scenario,
        }
        with atomic_path(folder / file) as scratch:
            dataset.to_netcdf(scratch, engine="netcdf4", format="NETCDF4")
        low, median, high = np.quantile(dataset["sea_level_change"][:, -1], [0.05, 0.5, 0.95])
        log(f"export: wrote {folder / file}; the rise by {years[-1]} is {median:.3g} mm ({low:.3g} to {high:.3g})")
    return [folder / file for file in files]


def _series(study: Study, asked: str | None) -> xr.DataArray:
    """At its own times. By default the only one in sea level, or else the only one that converts to it."""
    predictions = read_predictions(study.calibration_folder) or xr.Dataset()
    series = {n: predictions[n] for n in study.quantities if n in predictions and "time" in predictions[n].dims}
    if not series:
        raise InputError(f"{study.file} forecasts no series, and FACTS needs one. Add one to [quantities].")
    units = {name: each.attrs.get("units", "") for name, each in series.items()}
    levels = [name for name in series if _is_sea_level(study, name, units[name])]
    masses = [name for name in series if (found := equivalence(units[name], "mm SLE")) and found[1]]
    candidates = [asked] if asked else levels or masses or list(series)
    if len(candidates) > 1 or candidates[0] not in series:
        fault = f"{asked!r} is none of the study's series" if asked else "several series could be the sea level"
        raise InputError(f"{study.file}: {fault}. Give --quantity, with one of {', '.join(series)}.")
    return series[candidates[0]].dropna("time", how="all").transpose(..., "draw", "time")


def _in_region(forecast: xr.DataArray, asked: str | None) -> xr.DataArray:
    if "region" not in forecast.dims:
        if asked is not None:
            raise InputError(f"{forecast.name} has no regions. Remove --region.")
        return forecast
    forecast = forecast.dropna("region", how="all")
    if asked not in (labels := list(map(str, forecast["region"].values))):
        raise InputError(
            f"{forecast.name} has a value for each region. Give --region, with one of {', '.join(labels)}; or export "
            "a quantity of the whole map."
        )
    return forecast.isel(region=labels.index(asked), drop=True)


def _is_sea_level(study: Study, name: str, units: str) -> bool:
    named = _SEA_LEVEL.search(_names(study, name)) or _is_ice_as_sea_level(study, name)
    return are_stated(units) and bool(conversion_factor(units, "mm SLE")) and bool(named or measure(units)[1])


def _is_ice_as_sea_level(study: Study, name: str) -> bool:
    return getattr(study.quantities[name], "operation", None) == "sea_level"


def _names(study: Study, name: str) -> str:
    return f"{name} {study.quantities[name].variable or ''}"


def _factor(study: Study, name: str, units: str) -> tuple[float, str]:
    """The mm of sea-level rise for each unit of the quantity, and what that rests on."""
    mend = f"Give --factor: the mm of sea-level rise for each unit by which {name} grows"
    found, is_level = equivalence(units, "mm SLE"), _is_sea_level(study, name, units)
    if found is None or not (found[1] or is_level):
        fault = f"is in '{units}', which does not say" if are_stated(units) else "has no units that say"
        raise InputError(f"{name} {fault} that it is a sea level, or a mass or volume of ice. {mend}.")
    size, constants = found
    if _is_ice_as_sea_level(study, name):
        return -abs(size), "the sea rises as the ice above flotation is lost"
    try:  # Between mass and sea level, `convert` refuses the names that leave the sign open.
        pair = ("mm SLE", "Gt") if is_level else (units, "mm SLE")
        convert(name, pair, (_names(study, name), ""), None)
    except InputError:
        raise InputError(
            f"the name of {name} leaves open whether the sea rises or falls with it. {mend}, which is "
            f"{abs(size):.6g} if the sea rises with it, and {-abs(size):.6g} if not."
        ) from None
    if not constants:
        return size, f"from '{units}'"
    return size, f"from '{units}', with {' and '.join(constants)}; all of it is taken to be above flotation"


def _ice_sheet(study: Study, quantity: str, options: FactsOptions) -> str:
    """By default the one that the region, the quantity, the study file or its folder is named after."""
    if options.sheet is not None and options.sheet.upper() in _ICE_SHEETS:
        return options.sheet.upper()
    for name in (options.region or "", quantity, study.file.stem, study.file.parent.name) * (options.sheet is None):
        named = [s for s, words in _ICE_SHEETS.items() if re.search(rf"(?<![a-z])({words})(?![a-z])", name.lower())]
        if len(named) == 1:
            log(f"export: the name {name!r} says that this is the {named[0]}; --sheet changes that")
            return named[0]
    raise InputError(f"say which ice sheet this is: give --sheet, with one of {', '.join(_ICE_SHEETS)}.")


def _years(name: str, times: np.ndarray, options: FactsOptions) -> tuple[int, np.ndarray]:
    """The base year, and the years to write. Nothing is extrapolated."""
    span, years = f"{name} runs from {times[0]:g} to {times[-1]:g}", whole_years(times)
    if options.years is not None:
        match = re.fullmatch(r"(-?\d{1,6}):(-?\d{1,6}):([1-9]\d{0,5})", options.years)
        first, last, step = map(int, match.groups()) if match else (1, 0, 1)
        if not times[0] <= first <= last <= times[-1]:
            raise InputError(f"--years {options.years}: {span}. Give FIRST:LAST:STEP within that, as in 2020:2100:10.")
        years = np.arange(first, last + 1, step)
    if not len(years):
        raise InputError(f"{span}, which holds no whole year. Export a longer series.")
    usual = _USUAL_BASE_YEAR if times[0] <= _USUAL_BASE_YEAR <= times[-1] else int(np.ceil(times[0]))
    if not times[0] <= (base := usual if options.base is None else options.base) <= times[-1]:
        raise InputError(f"--base {base}: {span}. Give a year within that.")
    return base, years


def _files(
    study: Study, forecast: xr.DataArray, sheet: str, options: FactsOptions
) -> Iterator[tuple[str, tuple[str, dict[str, str]]]]:
    """Each file's name, with its scenario and the labels that select it."""
    controls, taken = [str(dim) for dim in forecast.dims[:-2]], set()
    if options.id is not None and not re.fullmatch(r"\w[\w.+-]*", options.id):
        raise InputError(f"--id {options.id} becomes part of a file's name. Use letters, digits and _.+- alone.")
    if controls and options.scenario:
        raise InputError(f"{forecast.name} takes its scenarios from controls.{controls[0]}. Remove --scenario.")
    for labels in product(*(forecast[name].values.tolist() for name in controls)):
        stem = ".".join([options.id or f"scdc.{study.calibration.name}", *labels])
        file = re.sub(r"[^\w.+-]", "-", f"{stem}_{sheet}_globalsl.nc")
        if file.casefold() in taken:
            raise InputError(f"two scenarios would both be written to {file}. Give them labels that differ more.")
        taken.add(file.casefold())
        yield file, (" ".join(labels) or options.scenario or "unspecified", dict(zip(controls, labels, strict=True)))
