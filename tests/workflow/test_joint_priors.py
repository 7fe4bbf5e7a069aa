"""`[prior]` from the study file to the stored posterior."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc

import hpc_scdc
from benchmarks.priors import exact
from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.study.load import make_study
from hpc_scdc.workflow.commands import check
from hpc_scdc.workflow.prior import stated_prior
from hpc_scdc.workflow.results.posterior import read_prior, write_posterior
from hpc_scdc.workflow.steps import calibrate, train

PARAMETERS = exact.PARAMETERS | {"law": {"choices": ["weertman", "=budd"]}, "melt-rate": {"min": 0, "max": 1}}
LOSS = {"loss": 2.8}
QUICK = {"preset": "quick", "quantities.loss.observation.error": 0.1, "calibration.max_stages": 2, "siamese.steps": 30}


def study_with(folder, prior, parameters=PARAMETERS):
    return make_study({"output": "out", "parameters": parameters, "prior": prior}, folder / "study.toml")


def earlier(count=200):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"B": rng.normal(1, 0.1, count), "a": rng.normal(1, 0.1, count), "gone": rng.random(count)})


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"correlations": ["a", "b", 0.5]}, "a list of lists"),
        ({"correlations": [["a", "b", 1]]}, "above -1 and below 1"),
        ({"correlations": [["a", "a", 0.5]]}, "with itself"),
        ({"correlations": [["a", "b", 0.5], ["b", "a", 0.5]]}, "paired twice"),
        ({"correlations": [["a", "b", 0.9], ["b", "c", 0.9], ["a", "c", -0.9]]}, "not positive definite"),
        ({"correlations": [["a", "B", 0.5]]}, "'B', which is no parameter. Did you mean 'b'"),
        ({"correlations": [["a", "law", 0.5]]}, "law is a choice"),
        ({"correlations": [["a", "c", 0.5]], "draws": "draws.csv"}, "a follows `prior.draws`"),
        ({"constraints": ["a < bb"]}, "'bb', which is no parameter"),
        ({"constraints": ["melt-rate < a"]}, "Write `melt-rate` with the backticks"),
        ({"constraints": ["law < 1"]}, "labels are no numbers"),
        ({"constraints": ["a < b", "c < 0.5"]}, ": 'c < 0.5' leaves nothing"),
        ({"constraints": ["a < b", "a > 2 * b"]}, "'a < b' and 'a > 2 . b' together leave nothing"),
        ({"constraints": "b < 0.001"}, "leaves only 0.05 % of the prior"),
        ({"constraints": ["a > 3"], "draws": "draws.csv"}, "leaves nothing"),
        ({"draws": "none.csv"}, "`prior.draws`: .*none.csv: no such file"),
        ({"draws": "."}, "is a folder"),
        ({"draws": earlier()}, "save the draws"),
        ({"draws": "out/calibrations/main/posterior.csv"}, "own result"),
    ],
)
def test_bad_keys_get_one_message(tmp_path, prior, message):
    earlier().to_csv(tmp_path / "draws.csv", index=False)
    with pytest.raises(InputError, match=message):
        check.run(study_with(tmp_path, prior))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (earlier().assign(B=lambda own: own.B.mask(own.index == 7, 2.5)), "line 9.*b = 2.5 is outside .* 0 to 2"),
        (earlier().assign(law="coulomb"), "'coulomb', which is not one of its choices"),
        (earlier().assign(weight=1), "Resample them"),
        (earlier().assign(a=1), "a is the same in every draw"),
        (earlier()[["gone"]], "none is a parameter"),
        (pd.concat([earlier(10)] * 20), "only 10 different draws"),
    ],
)
def test_bad_draws_get_one_message(tmp_path, table, message):
    table.to_csv(tmp_path / "draws.csv", index=False)
    with pytest.raises(InputError, match=message):
        check.run(study_with(tmp_path, {"draws": "draws.csv"}))


@pytest.mark.parametrize("parameters", [PARAMETERS, {}])
def test_the_settings_follow_what_the_file_holds(tmp_path, parameters):
    def settings(name, table):
        table.to_csv(tmp_path / name, index=False)
        return stated_prior(study_with(tmp_path, {"draws": name}, parameters)).settings()

    assert settings("one.csv", earlier()) == settings("moved.csv", earlier()) != settings("one.csv", earlier(199))
    assert stated_prior(study_with(tmp_path, {}, parameters)).settings().keys() <= {"a"}


def test_a_stored_prior_needs_no_file_and_a_posterior_serves_as_draws(tmp_path):
    earlier().assign(law=["weertman", "=budd", "=budd", "=budd"] * 50).to_csv(tmp_path / "draws.csv")
    keys = {"draws": "draws.csv", "correlations": [["c", "melt-rate", 0.5]], "constraints": ["a < b"]}
    prior = stated_prior(study_with(tmp_path, keys))
    write_posterior(tmp_path, theta := prior.sample(500, np.random.default_rng(0)), prior)
    (tmp_path / "draws.csv").unlink()
    np.testing.assert_allclose(read_prior(tmp_path).sample(500, np.random.default_rng(0)), theta)
    assert xr.load_dataset(tmp_path / "posterior.nc").format_version == 3
    again = stated_prior(study_with(tmp_path, {"draws": "posterior.csv"}))
    assert not again.stated and again.chances(3)[1] == pytest.approx(0.75, abs=0.07)
    write_posterior(tmp_path, theta, prior.independent)
    assert xr.load_dataset(tmp_path / "posterior.nc").format_version == 2


def test_a_whole_study_under_a_joint_prior(tmp_path, capsys):
    table = pd.DataFrame(dict(zip("abc", exact.physical(qmc.LatinHypercube(3, rng=0).random(60).T), strict=True)))
    outputs = {"loss": exact.model(table.a, table.b, table.c)["loss"].to_numpy()}
    keys = {"prior.correlations": exact.CORRELATIONS, "prior.constraints": exact.CONSTRAINTS}
    path = hpc_scdc.create_study(tmp_path, outputs, table, LOSS, QUICK | keys | {"parameters": exact.PARAMETERS})
    check.run(study := load_study(path))
    assert "a and b have a correlation of 0.7" in capsys.readouterr().out
    for step in ("ingest", "train", "calibrate", "report"):
        hpc_scdc.run(path, step)
    draws = pd.read_csv(study.calibration_folder / "posterior.csv")
    assert exact.allowed(draws.a, draws.b, draws.c).all()
    assert exact.distance(draws, *exact.weighted(LOSS, [exact.copula, exact.allowed], 16)) < 0.12
    assert exact.distance(draws, *exact.weighted(LOSS, [exact.allowed], 16)) > 0.12
    weights = pd.read_csv(study.calibration_folder / "run_weights.csv").set_index("id").weight
    assert not weights[~exact.allowed(table.a, table.b, table.c)].any()
    summary = json.loads((study.calibration_folder / "summary.json").read_text())
    assert summary["parameters"]["a"]["prior"]["joint"] == ["correlations", "constraints"]
    assert summary["forecasts"]["loss"]["sobol"]["prior"]["total"] is None
    assert "does not split into Sobol indices" in (study.folder / "report.html").read_text()
    other = load_study(path, {"prior.constraints": []})
    assert (train.plan(other).state(), calibrate.plan(other).state()) == ("done", "stale")


def test_a_function_follows_draws_and_is_never_called_beyond_a_constraint(tmp_path):
    def function(values, rng):
        assert values["a"] < 2 * values["b"]
        return {"loss": exact.model(**values)["loss"]}

    points, weights = exact.weighted({"speed": 0.3}, power=16)
    drawn = np.random.default_rng(0).choice(points.T, 2000, p=weights)
    pd.DataFrame(drawn, columns=list("abc")).to_csv(tmp_path / "draws.csv", index=False)
    keys = QUICK | {"prior.draws": tmp_path / "draws.csv", "prior.constraints": ["a < 2 * b"]}
    found = hpc_scdc.calibrate_function(function, exact.PARAMETERS, LOSS, 100, keys)
    wanted = exact.weighted(LOSS | {"speed": 0.3}, [lambda a, b, c: a < 2 * b], 16)
    assert exact.distance(found.draws, *wanted) < 0.12
