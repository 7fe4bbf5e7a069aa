"""Simulators on the unit cube, each with one observation whose noise is independent and Gaussian."""

import tomllib
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from hpc_scdc.simulators.builtin import BuiltIn, load_geometry
from hpc_scdc.study.simulator import BUILT_IN_PARAMETERS, SimulatorSettings


@dataclass
class Problem:
    simulate: Callable
    """From theta (row, parameter) to each output (row, ...)."""
    truth: np.ndarray
    errors: dict
    """The noise's sd, for each output that is observed."""
    first: int
    """The runs of the first wave."""
    later: int
    most: int
    keys: dict = field(default_factory=dict)
    cheap: bool = True
    """Whether a million runs can be had."""

    @cached_property
    def observed(self):
        rng, true = np.random.default_rng(0), self.simulate(self.truth[None])
        return {name: true[name][0] + sd * rng.standard_normal(true[name][0].shape) for name, sd in self.errors.items()}

    def residuals(self, theta):
        """(row, reading), in sds of the noise."""
        given = self.simulate(theta)
        own = [((given[name] - self.observed[name]) / sd).reshape(len(theta), -1) for name, sd in self.errors.items()]
        return np.hstack(own)

    def log_likelihood(self, theta):
        return -np.square(self.residuals(theta)).sum(axis=1) / 2

    @property
    def settings(self):
        errors = {f"quantities.{name}.observation.error": sd for name, sd in self.errors.items()}
        return {"preset": "quick", "calibration.discrepancy": False} | errors | self.keys


def _integrated(rates, state, step, steps, every):
    """(row, variable, time), by the midpoint rule."""
    kept = []
    for number in range(1, steps + 1):
        state = state + step * rates(state + step / 2 * rates(state, number * step), number * step)
        kept += [state] * (number % every == 0)
    return np.transpose(kept)


def lotka_volterra(theta):
    """The logarithms of prey and predators. Each of the four rates spans a factor of three."""
    growth, predation, death, feeding = (np.array([0.8, 0.06, 0.8, 0.05]) * 3 ** (theta - 0.5)).T

    def rates(logs, _):
        return np.array([growth - predation * np.exp(logs[1]), feeding * np.exp(logs[0]) - death])

    logs = _integrated(rates, np.outer(np.log([30, 5]), np.ones(len(theta))), 0.1, 130, 10)
    return {"prey": logs[:, 0, :10], "predators": logs[:, 1, :10], "later": logs[:, 0, -1]}


def two_modes(theta):
    """A damped swing. Its frequency is the same at two values of the first parameter, and its future is not."""
    times, (first, damping, phase) = np.arange(1, 13) / 12, theta.T[..., None]
    swing = np.exp(-2 * damping * times) * np.sin((4 + 60 * (first - 0.45) ** 2) * times + 3 * phase)
    return {"swing": swing, "later": (first + damping * phase)[:, 0]}


def tipping_point(theta):
    """A state that is forced past a fold, and then falls to another branch at a time that is hard to emulate."""
    forcing, speed, stiffness, start = theta.T

    def rates(state, time):
        return (1 + speed) * ((0.8 + 0.4 * stiffness) * state - state**3 - (0.1 + 0.7 * forcing) * time / 8)

    state = _integrated(rates, 0.7 + 0.6 * start[None], 0.1, 120, 8)[:, 0]
    return {"state": state[:, :12], "later": state[:, -1]}


_MIXING = np.random.default_rng(1).standard_normal((16, 24)) / 4 * 0.85 ** np.arange(16)[:, None]


def sixteen(theta):
    """Twenty-four curved responses to sixteen parameters, whose effects fall by 15 % from each to the next."""
    sums = 6 * (theta - 0.5) @ _MIXING
    return {"response": np.tanh(sums) + 0.2 * np.roll(sums, 1, axis=1) ** 2, "later": np.exp(sums[:, :4].mean(axis=1))}


def oggm(theta):
    from configs.oggm_ice_cap import BOREHOLES, YEARS, simulate

    ranges = tomllib.loads((Path(__file__).parents[2] / "configs" / "oggm_ice_cap.toml").read_text())["parameters"]
    runs = xr.concat([simulate(**_physical(ranges, row)) for row in theta], "run")
    past = {"volume": runs.volume.values[:, YEARS <= 0], "later": runs.volume.values[:, -1]}
    return past | {name: runs[name].values for name in BOREHOLES}


def ice_sheet(theta):
    """The built-in one on a coarse grid, with four of its parameters."""
    ranges = {name: vars(BUILT_IN_PARAMETERS[name]) for name in ("OCFAC", "CRH", "GEO", "USCH")}
    runs = [_ice_sheet().result(0, _physical(ranges, row)) for row in theta]
    return {
        "thickness": np.array([run.thickness for run in runs]),
        "later": np.array([run.sea_level[-1] for run in runs]),
    }


@cache
def _ice_sheet():
    settings = SimulatorSettings(shape=(24, 16))
    return BuiltIn.set_up(settings, *load_geometry(settings, None), True)


def _physical(ranges, row):
    def value(own, unit):
        low, high = own["min"], own["max"]
        return low * (high / low) ** unit if own.get("scale") == "log" else low + (high - low) * unit

    return {name: value(own, unit) for (name, own), unit in zip(ranges.items(), row, strict=True)}


PROBLEMS = {
    "Lotka-Volterra": Problem(
        lotka_volterra, np.array([0.35, 0.6, 0.7, 0.4]), {"prey": 0.1, "predators": 0.1}, 40, 20, 160
    ),
    "two modes": Problem(two_modes, np.array([0.75, 0.4, 0.6]), {"swing": 0.03}, 30, 15, 120),
    "tipping point": Problem(tipping_point, np.array([0.72, 0.4, 0.45, 0.6]), {"state": 0.02}, 40, 20, 160),
    "sixteen": Problem(sixteen, np.random.default_rng(2).uniform(0.15, 0.85, 16), {"response": 0.04}, 100, 50, 400),
    "OGGM": Problem(
        oggm,
        np.array([0.45, 0.4, 0.65, 0.55, 0.35]),
        {"volume": 2, "west": 5, "summit": 5, "east": 5},
        30,
        15,
        120,
        cheap=False,
    ),
    "ice sheet": Problem(
        ice_sheet,
        np.array([0.45, 0.6, 0.4, 0.55]),
        {"thickness": 100},
        40,
        20,
        160,
        {"quantities.thickness.observation.correlation": 0, "quantities.thickness.signed": True},
        cheap=False,
    ),
}
