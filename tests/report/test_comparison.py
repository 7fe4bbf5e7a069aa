"""Calibrations side by side, and their table for a paper."""

import csv
from copy import deepcopy
from dataclasses import replace

import pytest

from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report import comparison, tables
from hpc_scdc.report.results import Compared, Step
from tests.report.made import CUMULATIVE, MASS, calibration, results
from tests.report.test_page import html, rows

DONE, STALE = (Step("calibrate", state, "", None) for state in ("done", "stale"))


@pytest.fixture
def compared():
    first = calibration([MASS], {"mass": CUMULATIVE})
    second = calibration([MASS, Series("rise", "m")], {"mass": CUMULATIVE})
    second = replace(second, draws=second.draws - 0.2, predictions=second.predictions + 7)
    parameters = second.summary["parameters"]
    parameters["=β_1 & [$x$]"] = deepcopy(parameters["melt"]) | {"units": "%\n<i>", "median": -1.5e-9}
    parameters["=β_1 & [$x$]"]["intervals"]["90"] = [-2e-9, 1e-9]
    parameters["law"] = {"choices": [{"label": "a#", "posterior": 0.25}, {"label": 3, "posterior": 0.75}]}
    return [Compared("main", "", DONE, first), Compared("no_speed", "a = '<b>'", STALE, second, "other.html")]


def medians(panel):
    return [line.get_xydata()[0].tolist() for line in panel.lines if line.get_label() == "median"]


def test_each_calibration_has_its_own_row_in_each_panel(compared):
    melt, _ = comparison.posteriors(compared).axes
    assert [text.get_text() for text in melt.get_yticklabels()] == ["main", "no_speed (out of\ndate)"]
    assert medians(melt) == [[0.5, 0], [pytest.approx(0.3), 1]]
    mass, rise = comparison.forecasts(compared, ["mass", "rise"]).axes
    assert (medians(mass), medians(rise)) == ([[200, 0], [207, 1]], [[107, 1]])


def test_the_latex_keeps_text_as_text_and_numbers_as_mathematics(compared):
    lines = tables.as_latex(compared).splitlines()
    assert r"{} & main & no\_speed (out of date) \\" in lines
    assert r"{mass in 2100 (Gt)} & $200$ ($191$ to $209$) & $200$ ($191$ to $209$) \\" in lines
    assert r"{law = a\#} &  & $25$\,\% \\" in lines
    assert (
        r"{=$\beta$\_1 \& [\$x\$] (\% \textless{}i\textgreater{})} &  & "
        r"$-1.5\times10^{-9}$ ($-2\times10^{-9}$ to $1\times10^{-9}$) \\"
    ) in lines


def test_the_csv_has_numbers_and_no_formula(compared, tmp_path):
    write_csv(tmp_path / "table.csv", tables.as_frame(compared))
    with (tmp_path / "table.csv").open(newline="") as file:
        found = {row["name"]: row for row in csv.DictReader(file)}
    assert [float(found["mass"][key]) for key in ("year", "main: 5 %", "main: median")] == [2100, 191, 200]
    assert (found["rise"]["main: median"], found["law = 3"]["no_speed (out of date): median"]) == ("", "0.75")
    assert found["'=β_1 & [$x$]"]["no_speed (out of date): median"] == "-1.5e-09"


def test_the_page_lists_one_that_is_not_made_and_one_that_is_not_to_be_trusted(compared):
    compared[1].calibration.summary["warnings"] = [{"code": "not_converged", "message": "It did not."}]
    waiting = Compared("later", "", Step("calibrate", "new", "", None), None)
    text = html(replace(results(compared[0].calibration), compared=[*compared, waiting]))
    _, _, other, later = rows(text, "calibrations")
    assert other[3:] == ["1; do not rely on it: the sampler did not converge", "a = '<b>'"]
    assert later[:2] == ["later", "not run"] and "<i>" not in text
    assert ["rise", "m", "", "", "100 (91 to 109)"] in rows(text, "compared")
