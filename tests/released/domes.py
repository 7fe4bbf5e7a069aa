"""A model with a known answer: a dome of ice, whose map shows its height and radius and hides its friction."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import qmc

NAMES = ["height", "radius", "friction"]
LOW, HIGH = np.array([1000, 0.7, 0.01]), np.array([4000, 1.3, 100])
TRUTH = {"height": 3200.0, "radius": 0.9, "friction": 1.0}
SHAPE = (12, 10)
Y_KM, X_KM = 20.0 * np.arange(12) - 110, 20.0 * np.arange(10) - 90
YEARS = np.arange(2000, 2101, 20)


def dome(values, rng=None):
    # Off centre, so that a mirrored or transposed map differs.
    y, x = np.mgrid[-1.2:0.9:12j, -0.9:1:10j]
    return values["height"] * np.sqrt(np.clip(1 - (x**2 + y**2) / values["radius"] ** 2, 0, None))


def loss(values):
    """A series whose early part shows the height, and whose late part also shows the radius."""
    centuries = (YEARS - 2000) / 100
    return pd.Series(values["height"] * centuries + 1000 * values["radius"] ** 2 * centuries**3, YEARS)


def ensemble(runs):
    """A table of parameters, and its fields (run, y, x)."""
    unit = qmc.LatinHypercube(3, rng=np.random.default_rng(0)).random(runs)
    table = pd.DataFrame(LOW + unit * (HIGH - LOW), columns=NAMES).assign(friction=10 ** (4 * unit[:, 2] - 2))
    return table, np.stack([dome(row) for _, row in table.iterrows()])


def as_map(values, name="thk"):
    """Maps (y, x) or (run, y, x), with coordinates and units."""
    coordinates = {"y": ("y", 1000 * Y_KM, {"units": "m"}), "x": ("x", 1000 * X_KM, {"units": "m"})}
    dimensions = ("run", "y", "x")[-values.ndim :]
    return xr.DataArray(values.astype(np.float32), coordinates, dimensions, name, {"units": "m"})


def assert_within_prior(draws, count):
    assert list(draws.columns) == NAMES[: draws.shape[1]] and len(draws) == count
    width = draws.shape[1]
    assert ((draws >= 0.999 * LOW[:width]) & (draws <= 1.001 * HIGH[:width])).all(axis=None)
    assert draws.height.nunique() > 5


def assert_finds_the_truth(draws):
    """Loose enough for any sound sampler, and too tight for the prior, whose height is 2500 +- 870."""
    assert abs(draws.height.median() - TRUTH["height"]) < 450, draws.describe()
    assert draws.height.std() < 600, draws.describe()
    assert abs(draws.radius.median() - TRUTH["radius"]) < 0.1, draws.describe()
