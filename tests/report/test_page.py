"""What the page says, and which figures it holds."""

import re
from dataclasses import replace
from html import unescape

import numpy as np
import pytest
from matplotlib.text import Text

from hpc_scdc.quantities.members import along_labels
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report.catalogue import figures
from hpc_scdc.report.fonts import text_of
from hpc_scdc.report.page import page
from hpc_scdc.report.results import Evaluation
from hpc_scdc.report.warnings import notices
from hpc_scdc.storage.formats import write_netcdf
from hpc_scdc.workflow.gathering import _calibrated_maps, _read_map_files, with_maps
from tests.report.made import CUMULATIVE, LEVEL, MASS, YEARS, calibration, fitted_map, map_in_time, results


def html(given):
    return page(given, {entry.name: b"" for entry in figures(given)}, "figures")


def rows(text, table):
    body = re.search(rf'<table id="{table}">(.*?)</table>', text, re.DOTALL)[1]
    cells = (re.findall(r"<t[hd]\b.*?>(.*?)</t[hd]>", row, re.DOTALL) for row in body.split("</tr>")[:-1])
    return [[" ".join(unescape(re.sub("<.*?>", "", cell)).split()) for cell in row] for row in cells]


def shown(text):
    return re.findall(r'<figure id="figure-(.*?)"', text)


def test_the_page_opens_with_the_unobserved_forecast():
    text = html(results(calibration([MASS, LEVEL], {"mass": CUMULATIVE})))
    opening = text.partition("<main>")[2].partition("What was learned")[0]
    assert "level at year 2105 is 205 cm (196 to 214). Before calibration it was 205 cm (160 to 250)" in opening
    assert "mass" not in opening
    assert rows(text, "forecasts")[1:] == [
        ["level", "cm", "2105", "205", "160 to 250", "205", "196 to 214", "96 %"],
        ["mass (observed)", "Gt", "2100", "200", "155 to 245", "200", "191 to 209", "96 %"],
    ]
    assert shown(text) == ["forecast_level", "forecast_mass", "sobol", "marginals", "pairs", "stages"]


def test_each_observation_has_its_own_column_and_its_own_fit():
    text = html(results(calibration([MASS, Series("old", "m")], {"mass": CUMULATIVE, "old": {"range": [1, 3]}})))
    taught = rows(text, "taught")
    assert taught[0][1:] == ["old", "mass", "All together"]
    assert ["melt", "2 %", "1 %", "90 %"] in taught
    assert [row[2] for row in rows(text, "series-fit")[1:]] == ["2 times, 2010 to 2020", "1 to 3"]


def test_few_effective_runs_are_told_but_cast_no_doubt_on_the_posterior():
    given = results(calibration([MASS], {"mass": CUMULATIVE}))
    assert "effective size is 3.2" in html(given) and "Too few runs." in html(given)
    assert not notices(given)


def test_a_single_stage_is_compared_with_no_other():
    text = html(results(calibration([MASS], {"mass": CUMULATIVE}))).partition('<section id="sampler">')[2]
    assert "1 stage," in text and "agree" not in text and rows(text, "stages")[0][-1] == "Power"


def test_fifty_quantities_are_all_there_but_few_are_in_the_way():
    quantities = [Series(f"q{n}", "m", YEARS if n < 30 else None) for n in range(50)]
    given = results(calibration(quantities, {f"q{n}": {"value": 1} for n in range(35, 50)}))
    text, entries = html(given), list(figures(given))
    for kinds in (("forecast", "scalars"), ("sobol",)):
        assert sorted(q for e in entries if e.kind in kinds for q in e.quantities) == sorted(q.name for q in quantities)
    assert sorted(shown(text)) == sorted(entry.name for entry in entries)
    assert len(shown(re.sub("<details.*?</details>", "", text, flags=re.DOTALL))) < 10
    assert rows(text, "taught")[0][1:] == [*(f"q{n}" for n in range(49, 41, -1)), "All together"]


def test_names_stay_text_and_give_safe_files_that_differ():
    quantities = [Series(name, "<i>m</i>", YEARS) for name in ("a b", "a_b", "a.b", "å+b", "mass")]
    given = results(calibration(quantities, {"mass": CUMULATIVE | {"misfit_sd": 1}}, units="<i>"))
    names = [entry.name for entry in figures(given)]
    assert len(set(names)) == len(names) and all(re.fullmatch(r"[\w-]+", name, re.ASCII) for name in names)
    assert "<i>" not in html(given) and "&lt;i&gt;m" in html(given) and "&amp;lt;" not in html(given)


def test_a_poor_emulator_is_named_but_not_for_a_constant():
    def scores(error, baseline):
        return {"emulator": {"mae": error}, "mean_field": {"mae": baseline}, "nearest_run": {"mae": 9 * baseline}}

    evaluation = Evaluation({"quantities": {"good": scores(1, 2), "poor": scores(3, 2), "flat": scores(0, 0)}}, {})
    (notice,) = notices(replace(results(None), evaluation=evaluation))
    assert "test runs of poor, the emulator does no better" in notice.lines[0]


def test_without_its_emulator_a_calibration_still_pairs_each_map_with_its_own_file(tmp_path):
    observed, unobserved = (fitted_map(np.ones((3, 3)), np.full((3, 3), value)) for value in (5.0, np.nan))
    summary = {"quantities": {"rate": {"observation": observed.about}}}

    def found(first, named):
        write_netcdf(tmp_path / "fields.nc", "fields", first.fields)
        write_netcdf(tmp_path / "fields_rate.nc", "fields", named.fields)
        maps = _read_map_files(tmp_path, "fields", _calibrated_maps(tmp_path, summary, None))
        return {name: float(each.fields["observation"].max()) for name, each in maps.items()}

    # In the second, the named file is left from an earlier calibration.
    assert found(unobserved, observed) == found(observed, unobserved) == {"rate": 5}


def test_a_scenario_that_is_not_observed_has_no_map_of_the_model_error_or_of_points(tmp_path):
    ones = np.ones((3, 3))
    seen, unseen = fitted_map(ones, ones), fitted_map(ones, np.nan * ones)
    own = dict.fromkeys(("model_error", "unexplained", "mean_at_points"), seen.fields["posterior_sd"])
    parts = [({"scenario": "low"}, seen.fields.assign(own)), ({"scenario": "high"}, unseen.fields)]
    write_netcdf(tmp_path / "fields.nc", "fields", along_labels(parts))
    made = calibration([MASS], {"mass": CUMULATIVE})
    made.summary["maps"] = {
        f"rate {labels['scenario']}": seen.about | {"file": "fields.nc", "labels": labels} for labels, _ in parts
    }
    entries = [each for each in figures(results(with_maps(made, tmp_path, None))) if "rate" in str(each.quantities)]
    drawn = {(each.kind, *each.quantities): each.draw() for each in entries}
    assert list(drawn) == [("fit", "rate low"), ("model_error", "rate low"), ("fit", "rate high")]
    assert "unknown" not in text_of(drawn["fit", "rate high"])


@pytest.mark.parametrize(
    ("name", "signed", "is_ice"),
    [("thk", False, True), ("wave_height", False, False), ("ice_speed", False, False), ("thickness", True, False)],
)
def test_only_a_thickness_is_spoken_of_as_ice(name, signed, is_ice):
    values = np.array([[0.0, 1], [2, 3]])
    single = fitted_map(values, values, name, signed=signed)
    made = calibration([MASS], {"mass": CUMULATIVE})
    fit = {"posterior": {"unweighted": {"mae": 1, "rmse": 1, "binary_accuracy": 0.9}}}
    notes = single.about | {"run": None, "weight_kept": 1, "known_share": 1}
    made.summary["quantities"][name] = {"observation": notes, "fit": fit}
    timed = map_in_time(np.stack([values + 1, values]), variable=name, signed=signed)
    given = results(replace(made, maps={name: single, "later": timed}))
    of_maps = (each for each in figures(given) if each.quantities[:1] in ((name,), ("later",)))
    texts = [re.sub("<[^>]*>", " ", html(given).partition("<body>")[2].partition("<footer>")[0])]
    texts += [" ".join(text.get_text() for text in each.draw().findobj(Text)) for each in of_maps]
    assert len(texts) > 2 and [bool(re.search(r"\bice\b", text, re.I)) for text in texts] == [is_ice] * len(texts)


def test_a_study_without_maps_never_speaks_of_ice():
    text = html(results(calibration([MASS], {"mass": CUMULATIVE}))).partition("<footer>")[0]
    assert not re.search(r"\bice\b", text, re.I)


def test_a_name_from_the_right_keeps_its_place_among_numbers():
    name = "\u0643\u062a\u0644\u0629"
    assert f"<bdi>{name}</bdi> at year 2100" in html(
        results(calibration([Series(name, "m", YEARS)], {name: CUMULATIVE}))
    )


def test_the_verdict_on_the_simulator_is_told_and_its_labels_stay_text():
    made = calibration(
        [MASS, LEVEL], {"mass": CUMULATIVE | {"misfit_sd": 690, "misfit_years": 3.5, "reproduced": False}}
    )
    part = {"quantity": "mass", "part": "<b>early", "chance": 0.004, "conflicts": True, "covered": 0.5}
    part |= {"error": 3.0, "prior_error": 2.0, "intervals": {"melt": [0.1, 0.3], "slip": [0.2, 0.9]}}
    check = {
        "widened": ["mass"],
        "widened_by": 0.5,
        "resolved": True,
        "parts": [part],
        "wider": {"melt": 2.5, "slip": 1},
    }
    matching = {"cutoff": 3.0, "points": 100, "not_ruled_out": 0.0, "least": 4.2, "ranges": {}}
    made.summary.update(self_check=check, history_matching=matching)
    text = html(results(made))
    assert "cannot reproduce mass" in text.partition("<nav>")[0] and "up to 2.5 times as wide" in text
    assert rows(text, "model-error")[1] == ["mass", "no", "690 Gt", "", "3.5 years", ""]
    assert rows(text, "self-check")[1] == ["mass <b>early", "no", "0.4 %", "50 %", "3", "2"]
    assert rows(text, "wider")[1] == ["melt", "2.5 times"]
    assert "<b>early" not in text and "every setting is ruled out" in text
