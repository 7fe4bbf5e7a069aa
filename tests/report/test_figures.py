"""What the figures show, read back from their pixels and their numbers."""

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.stats import norm

from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.report import distributions, maps
from hpc_scdc.report.results import Calibration, Evaluation
from hpc_scdc.report.style import ticks


def colour_at(figure):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def look(x, y):
        column, row = figure.axes[0].transData.transform((x, y)).astype(int)
        return tuple(pixels[row, column, :3].tolist())

    return look


@pytest.mark.parametrize("x", [[0, 10, 20, 30], [0, 4, 20, 30]], ids=["even", "uneven"])
def test_a_map_is_upright_and_true_to_shape_and_tells_no_ice_from_unknown(x):
    values = np.array([[0, 1, 1, 1], [1, 1, 1, 1], [np.nan, 1, 1, 9]])
    dataset = Grid(1e3 * np.array([0, 30, 60]), 1e3 * np.array(x), "m").dataset({"error": (("y", "x"), values, {})})
    figure = maps.errors(Evaluation({"units": "m", "transform": "none"}, dataset))
    look, panel = colour_at(figure), figure.axes[0]
    origin, corner = panel.transData.transform([(0, 0), (10, 10)])
    assert corner[0] - origin[0] == pytest.approx(corner[1] - origin[1], rel=0.01)
    assert corner[1] > origin[1]
    assert (look(0, 0), look(0, 60)) == ((255, 255, 255), (170, 170, 170))
    assert sum(look(30, 60)) < sum(look(30, 0)) < 3 * 240
    assert (panel.get_xlabel(), figure.axes[1].get_ylabel()) == ("x (km)", "m")


def test_the_pairs_put_each_parameter_on_its_own_axis():
    prior = ParameterSpace((Parameter("a", 0, 1), Parameter("b", 100, 200), Parameter("c", 0, 1)))
    rng = np.random.default_rng(0)
    draws = np.stack([rng.beta(1.5, 8, 2000), rng.normal(0.3, 0.01, 2000), rng.beta(8, 1.5, 2000)], axis=1)
    summary = {"parameters": {name: {"truth": None} for name in "abc"}}
    figure = distributions.pairs(Calibration(summary, Prior(prior), draws, [], None))
    look, panel = colour_at(figure), figure.axes[0]
    assert [text.get_text() for text in panel.get_xticklabels(minor=True)] == ["a", "b"]
    assert [text.get_text() for text in panel.get_yticklabels(minor=True)] == ["c", "b"]
    b = next(text.get_position()[0] for text in panel.get_xticklabels() if text.get_text() == "130")
    blue, white = (0, 114, 178), (255, 255, 255)
    assert [look(0.12, 0.8), look(b, 0.8), look(0.12, b), look(0.8, 0.12)] == [blue] * 3 + [white]


def test_a_contour_holds_the_share_that_it_says():
    draws = np.random.default_rng(0).normal(0.5, 0.1, (20_000, 2))
    heights = distributions.density(draws)
    # A Gaussian's 90 % contour is a circle of area 2 pi sd^2 ln(10).
    area = (heights >= distributions.level_holding(heights, 0.9)).mean()
    assert area == pytest.approx(2 * np.pi * 0.01 * np.log(10), rel=0.07)


def test_a_density_does_not_fall_off_at_the_priors_bounds():
    rng = np.random.default_rng(0)
    np.testing.assert_allclose(distributions.density(rng.random((50_000, 1))), 1, atol=0.06)
    piled = distributions.density(np.abs(rng.normal(0, 0.2, (50_000, 1))))
    assert piled[0] == pytest.approx(2 * norm.pdf(0, scale=0.2), rel=0.03)


@pytest.mark.parametrize(
    ("parameter", "places", "labels"),
    [
        (Parameter("a", 1e-9, 1e-5, "log"), [0, 0.5, 1], ["1e-09", "1e-07", "1e-05"]),
        (Parameter("a", -0.010, -0.005), [0, 0.4, 0.8], ["-0.01", "-0.008", "-0.006"]),
        (Parameter("a", 0.5, 4, "log"), [0, 1 / 3, 2 / 3], ["0.5", "1", "2"]),
    ],
)
def test_ticks_are_round_physical_values_in_their_places(parameter, places, labels):
    found = ticks(parameter)
    assert (found[0].tolist(), found[1]) == (pytest.approx(places, abs=1e-9), labels)
