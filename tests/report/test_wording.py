"""The opening must never sound surer than the results."""

from dataclasses import replace

import pytest

from hpc_scdc.report.results import Calibration, Results, Step
from hpc_scdc.report.wording import number, opening, warnings


def results(codes=(), faults=(), state="done"):
    def figures(contraction, truth):
        return {
            "median": 2.5,
            "intervals": {"90": [2, 3]},
            "units": "m",
            "contraction": contraction,
            "truth": truth,
        }

    summary = {
        "parameters": {"sharp": figures(0.9, 2.2), "vague": figures(0.3, 2.9), "flat": figures(-0.02, 3.1)},
        "warnings": [{"code": code, "message": f"about {code}"} for code in codes],
        "observation": {"run": "0"},
    }
    validation = {"verdict": "fails" if faults else "passes", "statement": "The check."}
    validation |= {"clean": {"faults": []}, "disturbed": {"faults": list(faults)}}
    steps = [Step("calibrate", state, "seed changed", None)]
    return Results("a", steps, calibration=Calibration(summary, None, None, [], None), validation=validation)


def test_each_parameter_is_told_as_what_it_is():
    told = opening(results())
    assert "1 of 3 parameters well" in told.learned
    assert "sharp is 2.5 m (2 to 3)." in told.learned
    assert "for 2 of 3" in told.learned
    assert "narrows vague only a little. It leaves flat about as uncertain" in told.not_learned


@pytest.mark.parametrize(
    ("given", "level"),
    [
        (results(), "good"),
        (results(codes=["uninformed_parameter"]), "good"),
        (results(codes=["mass_on_bound"]), "caution"),
        (results(faults=["too wide"]), "caution"),
        (replace(results(), validation=None), "caution"),
        (results(faults=["too narrow"]), "bad"),
        (results(codes=["not_converged"]), "bad"),
        (results(codes=["observation_unlike_ensemble"]), "bad"),
        (results(state="stale"), "bad"),
    ],
)
def test_trust_follows_the_worst_finding(given, level):
    told = opening(given)
    assert (told.level, told.trust.startswith("Do not rely")) == (level, level == "bad")


def test_the_warnings_of_every_step_are_listed():
    stale, *rest = warnings(results(["non_finite"], ["shifted"], "stale"))
    assert "calibrate (seed changed)" in stale
    assert rest == ["about non_finite", "The check."]


def test_numbers_keep_the_digits_that_tell_an_intervals_ends_apart():
    assert [
        number(917.0312, 0.05),
        number(917.0312, 300),
        number(12345.0),
        number(1.234e-8),
        number(0.0, 1),
    ] == [
        "917.031",
        "917",
        "12300",
        "1.23e-8",
        "0",
    ]
