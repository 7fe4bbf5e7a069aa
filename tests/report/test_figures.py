"""What the figures show, read back from their pixels and their numbers."""

from itertools import combinations

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from scipy.stats import norm

from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.report import distributions, maps
from hpc_scdc.report.fonts import text_of
from hpc_scdc.report.results import Calibration, MapFile
from hpc_scdc.report.style import WIDTH, finished, ticks
from tests.report.made import fitted_map


def colour_at(figure, place=0):
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1]

    def look(x, y):
        column, row = figure.axes[place].transData.transform((x, y)).astype(int)
        return tuple(pixels[row, column, :3].tolist())

    return look


@pytest.mark.parametrize("x", [[0, 10, 20, 30], [0, 4, 20, 30]], ids=["even", "uneven"])
def test_a_map_is_upright_and_true_to_shape_and_tells_no_ice_from_unknown(x):
    values = np.array([[0, 1, 1, 1], [1, 1, 1, 1], [np.nan, 1, 1, 9]])
    dataset = Grid(1e3 * np.array([0, 30, 60]), 1e3 * np.array(x), "m").dataset({"error": (("y", "x"), values, {})})
    figure = maps.errors(MapFile({"variable": "h", "units": "m", "transform": "none"}, dataset))
    look, panel = colour_at(figure), figure.axes[0]
    origin, corner = panel.transData.transform([(0, 0), (10, 10)])
    assert corner[0] - origin[0] == pytest.approx(corner[1] - origin[1], rel=0.01)
    assert corner[1] > origin[1]
    assert (look(0, 0), look(0, 60)) == ((255, 255, 255), (170, 170, 170))
    assert sum(look(30, 60)) < sum(look(30, 0)) < 3 * 240
    assert (panel.get_xlabel(), figure.axes[1].get_xlabel()) == ("x (km)", "m")


def titles(figure):
    return [panel.get_title() for panel in figure.axes if panel.get_title()]


def test_a_signed_map_diverges_on_a_signed_log_and_has_no_ice():
    values = np.tile([-1000.0, -10, 0, 10, 1000], (4, 1))
    figure = maps.fit(fitted_map(values, values + 1, signed=True, transform="log1p"))
    colours = np.array([colour_at(figure, 1)(x, 1) for x in range(5)])
    warmth = colours[:, 0] - colours[:, 2]
    assert warmth[:2].max() < -20 and warmth[3:].min() > 20 and abs(warmth[2]) < 5
    assert tuple(colours[2]) != (255, 255, 255)
    assert "ice" not in text_of(figure)


@pytest.mark.parametrize("cells", [(304, 176), (50, 50), (37, 86), (41, 401), (4, 600), (600, 4)])
def test_maps_of_any_shape_are_large_enough_and_nothing_overlaps_or_leaves_the_page(cells):
    values = np.arange(np.prod(cells), dtype=float).reshape(cells)
    figure = finished(lambda: maps.fit(fitted_map(values, values + 1)))
    canvas, inches = FigureCanvasAgg(figure), figure.dpi_scale_trans.inverted()
    width, height = figure.axes[0].bbox.transformed(inches).size
    assert figure.get_figwidth() <= WIDTH and min(width, height) > 0.6 and max(width, height) > 2
    true = cells[0] / cells[1]
    assert ("stretched" in text_of(figure)) == (not 0.1 < true < 6) == (height / width != pytest.approx(true, rel=0.01))
    boxes = [panel.get_tightbbox(canvas.get_renderer()) for panel in figure.axes]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.get_points())


def test_an_unobserved_map_is_compared_with_its_prior():
    figure = maps.fit(fitted_map(np.ones((4, 4)), np.full((4, 4), np.nan)))
    assert titles(figure)[0] == "Prior mean"
    assert not any("bservation" in text or "weight" in text for text in titles(figure))


def test_a_lone_point_on_a_fine_grid_is_visible():
    observed = np.full((600, 600), np.nan)
    observed[100, 400] = 5
    look = colour_at(maps.fit(fitted_map(np.ones((600, 600)), observed)))
    assert look(400, 100) == look(403, 100) != look(100, 400) == (170, 170, 170)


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
