"""What the forecast's figures draw."""

import numpy as np
import pytest

from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report import curves, forecasts, influence
from hpc_scdc.report.style import render
from tests.report.made import CUMULATIVE, LEVEL, MASS, YEARS, calibration


def drawn(panel, text):
    return next(each for each in panel.get_children() if each.get_label() == text)


def band(panel, text, time):
    corners = drawn(panel, text).get_paths()[0].vertices
    at = corners[corners[:, 0] == time, 1]
    return pytest.approx([at.min(), at.max()])


def test_a_fan_has_the_bands_that_it_names_at_the_series_own_times():
    (panel,) = forecasts.fan(calibration([MASS, LEVEL], {"mass": CUMULATIVE}), "level").axes
    assert band(panel, "prior 90 %", 2105) == [160, 250]
    assert band(panel, "prior 50 %", 2105) == [180, 230]
    assert band(panel, "posterior 90 %", 2105) == [196, 214]
    assert band(panel, "posterior 50 %", 2055) == [150, 160]
    np.testing.assert_allclose(drawn(panel, "posterior median").get_data(), [LEVEL.time, LEVEL.time - 1900])


def test_a_cumulative_observation_lies_on_the_median_and_its_zoom_counts_from_its_start():
    whole, zoom = forecasts.fan(calibration([MASS, LEVEL], {"mass": CUMULATIVE}), "mass").axes
    assert drawn(whole, "observed").get_ydata() == pytest.approx([114, 126])
    assert drawn(zoom, "observed").get_ydata() == pytest.approx([9, 21])
    assert drawn(zoom, "its error (90 %)").get_segments()[1][:, 1] == pytest.approx([17.71, 24.29])
    # The draws differ only in their level, which a change does not see.
    assert band(zoom, "prior 90 %", 2020) == [15, 15]
    assert zoom.get_ylabel() == "change since 2005 (Gt)"


@pytest.mark.parametrize(("times", "panels"), [([2010], 2), (YEARS[:3], 2), (YEARS[:9], 1)])
def test_only_a_short_observed_period_gets_a_zoom(times, panels):
    observed = {"times": list(times), "values": [7] * len(times), "sd": [0] * len(times), "counted_from": None}
    axes = forecasts.fan(calibration([MASS], {"mass": observed}), "mass").axes
    assert len(axes) == panels
    assert all(set(drawn(panel, "observed").get_ydata()) == {7} for panel in axes)


def test_a_scalar_shows_its_observation_and_truth_however_far_off():
    quantities = [Series(name, "m") for name in ("range", "value")]
    made = calibration(quantities, {"range": {"range": [90, 95]}, "value": {"value": 400, "misfit_sd": 1.5}})
    made.forecasts["range"]["truth"] = -30
    ranged, valued = forecasts.scalars(made, ["range", "value"]).axes
    assert drawn(ranged, "truth").get_xdata()[0] == -30 > ranged.get_xlim()[0]
    assert drawn(valued, "observed").get_xdata()[0] == 400 < valued.get_xlim()[1]
    assert drawn(valued, "with the model's error").get_xdata() == pytest.approx([395.89, 404.11], abs=0.01)
    heights = [drawn(valued, case).get_paths()[0].vertices[:, 1].max() for case in ("prior", "posterior")]
    assert heights == pytest.approx([1 / 100, 1 / 20], rel=0.1)


def test_a_constant_and_a_name_like_a_formula_are_drawn():
    made = calibration([Series("a_b", r"$\nosuch$ <m>")], {"a_b": {"value": 1}})
    made.predictions["a_b"][:] = 1
    assert render(lambda: forecasts.scalars(made, ["a_b"])).png


def test_sobol_bars_are_beside_their_parameters_with_the_strongest_on_top():
    (panel,) = influence.sobol(calibration([MASS], {"mass": CUMULATIVE}).forecasts).axes
    assert [text.get_text() for text in panel.get_yticklabels()] == ["slip", "melt"] and panel.yaxis_inverted()
    assert {bars.get_label(): list(bars.datavalues) for bars in panel.containers} == {
        "prior, total": [0.8, 0.3],
        "prior, first order": [0.6, 0.1],
        "posterior, first order": [0.7, 0.5],
    }


def test_test_runs_have_the_truth_across_and_the_emulation_up():
    runs = [{"truth": 1, "emulated": 2, "sd": 1}, {"truth": 3, "emulated": 5, "sd": 0}]
    (panel,) = curves.predicted([MASS.describe() | {"each_run": runs}]).axes
    assert drawn(panel, "mean of the draws").get_xydata().tolist() == [[1, 2], [3, 5]]
    assert panel.get_title() == "mass at year 2100 (Gt)"
