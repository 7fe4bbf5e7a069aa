"""An ice cap that melts away in a century. Only its middle is observed, so its posterior is known exactly."""

import numpy as np
import xarray as xr
from scipy.special import softmax

NAMES = ("height", "radius", "melt", "tilt")
YEARS, OBSERVED_YEARS, ERROR = np.arange(2000.0, 2101, 10), np.array([2000, 2007, 2013.5, 2020]), 60.0


def thickness(theta, years=YEARS, side=20):
    """(row, time, y, x) in m, for `theta` (row, 4) in the unit cube. Ice thins at a steady rate."""
    y, x = np.meshgrid(*[np.linspace(-1, 1, side, dtype=np.float32)] * 2, indexing="ij")
    height, radius, melt, tilt = np.float32(theta).T[..., None, None, None]
    start = (800 + 400 * height) * (1 - (x**2 + y**2) / (0.8 + 0.2 * radius) ** 2)
    return (start - (2 + 6 * melt) * (1 + (tilt - 0.5) * x) * np.float32(years - 2000)[:, None, None]).clip(min=0)


def labelled(values, years=YEARS):
    """With coordinates, on a square of 100 km."""
    axis = np.linspace(-50e3, 50e3, values.shape[-1])
    coordinates = {"time": years} | {name: (name, axis, {"units": "m"}) for name in "yx"}
    return xr.DataArray(values, coordinates, ("run", "time", "y", "x")[-values.ndim :], "thk", {"units": "m"})


def observe(theta, rng, side=20):
    """(time, y, x) at `OBSERVED_YEARS`, with white noise. Each time has gaps of its own."""
    values = thickness(theta[None], OBSERVED_YEARS, side)[0]
    inner = np.hypot(*np.meshgrid(*[np.linspace(-1, 1, side)] * 2)) < 0.55
    return np.where(
        inner & (rng.random(values.shape) < 0.7), values + ERROR * rng.standard_normal(values.shape), np.nan
    )


def exact(observed, rng, count=2000):
    """Draws (count, 4), by importance sampling from the prior and then from a box round what that finds."""
    low, high = np.zeros(4), np.ones(4)
    for _ in range(2):
        theta = rng.uniform(low, high, (40_000, 4))
        gaps = (thickness(some, OBSERVED_YEARS, observed.shape[-1]) - observed for some in np.split(theta, 20))
        logs = np.concatenate([-np.nansum(np.square(each / ERROR), axis=(1, 2, 3)) / 2 for each in gaps])
        kept = theta[logs > logs.max() - 14]
        low, high = (kept.min(axis=0) - 0.01).clip(0), (kept.max(axis=0) + 0.01).clip(max=1)
    return theta[rng.choice(len(theta), count, p=softmax(np.float64(logs)))]
