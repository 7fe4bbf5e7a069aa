"""Forecasts under scenarios and over regions; joint priors; and what cheaper runs bought."""

from dataclasses import replace

import numpy as np

from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report import influence, wording
from hpc_scdc.report.catalogue import figures
from tests.report.made import CUMULATIVE, MASS, YEARS, calibration, results, with_labels
from tests.report.test_forecasts import drawn
from tests.report.test_page import html, rows, shown


def drawings(made):
    return {entry.name: entry.draw for entry in figures(results(made))}


def test_one_figure_has_every_scenario_and_their_differences_draw_by_draw():
    made = with_labels(MASS)
    levels, gaps = drawings(made)["forecast_mass"]().axes
    assert [drawn(levels, name).get_ydata()[-1] for name in ("low", "mid", "high")] == [200, 300, 500]
    np.testing.assert_allclose(drawn(gaps, "high \N{MINUS SIGN} mid").get_ydata(), 2 * (YEARS - 2000))
    # The draws differ by their level alone, which cancels only if they are paired.
    corners = gaps.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(corners[:, 1], corners[:, 0] - 2000, atol=1e-9)
    text = html(results(made))
    assert "Going from low to high changes mass at year 2100 by 300 Gt" in text.partition("<nav>")[0]
    assert [row[3] for row in rows(text, "differences")[1:]] == ["100", "300", "200"]
    assert [row[0] for row in rows(text, "forecasts")[1:]] == ["mass low (observed)", "mass mid", "mass high"]


def test_scenarios_open_the_page_though_one_of_them_is_observed():
    made, other = with_labels(MASS), calibration([Series("past", "m"), MASS], {"mass": CUMULATIVE})
    made.summary["forecasts"] = {"past": other.forecasts["past"]} | made.summary["forecasts"]
    quoted = wording.opening(results(made)).forecast[1:]
    assert [line.split()[1] for line in quoted] == ["low", "mid", "high", "from", "is"]


def test_many_regions_share_a_few_figures_and_each_panel_has_its_own():
    made = with_labels(MASS, {}, range(1, 15))
    assert [name for name in shown(html(results(made))) if "forecast" in name] == ["forecast_mass", "forecast_mass-2"]
    last = drawings(made)["forecast_mass-2"]().axes
    assert {panel.get_title(): drawn(panel, "posterior median").get_ydata()[0] for panel in last} == {
        "region 13": 13_100,
        "region 14": 14_100,
    }


def test_a_number_has_a_row_for_each_scenario_in_each_region():
    made = with_labels(Series("v", "m"), {"_low": 0, "<b>": 2}, (3, 7), {"value": 3100})
    *_, levels, gaps = drawings(made)["forecast_v"]().axes
    assert [text.get_text() for text in levels.get_yticklabels()] == ["_low", "<b>"]
    for panel, expected in ((levels, [[7100, 0], [7300, 1]]), (gaps, [[200, 0]])):
        assert [line.get_xydata()[0].tolist() for line in panel.lines if "median" in line.get_label()] == expected
    assert "v (&lt;b&gt; region 7)" in html(results(made)) and "v (<b>" not in html(results(made))


def test_a_prior_that_ties_parameters_is_named_and_has_no_total_index():
    made = calibration([MASS], {"mass": CUMULATIVE})
    made.summary["forecasts"]["mass"]["sobol"]["prior"] |= {"total": None, "note": "They are tied."}
    made.summary["parameters"]["melt"]["prior"] = {"min": 1, "max": 9, "scale": "log", "joint": ["draws"]}
    (panel,) = influence.sobol(made.forecasts).axes
    assert [bars.get_label() for bars in panel.containers] == ["prior, first order", "posterior, first order"]
    assert "They are tied." in (text := html(results(made)))
    assert rows(text, "estimates")[1][2] == "1 to 9from earlier draws"


def test_the_page_says_what_the_cheaper_runs_bought():
    levels = {"runs": {"coarse": 115, "fine": 8}, "error_without": 400.0}
    fidelities = {
        "mass fine": levels | {"used": ["coarse"], "error_with": 100.0},
        "area fine": levels | {"used": [], "error_with": 410.0},
    }
    used, aside = rows(html(replace(results(None), emulator={"fidelities": fidelities})), "fidelities")[1:]
    assert used == [
        "mass fine",
        "115 coarse, 8 fine",
        "400",
        "100",
        "the coarse runs are used, and leave 25 % of the error",
    ]
    assert "set aside" in aside[-1]
