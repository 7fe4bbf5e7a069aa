"""A whole study of series and numbers alone. It is linear and Gaussian, so its posterior is known."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.stats import qmc
from typer.testing import CliRunner

import hpc_scdc
from hpc_scdc import InputError
from hpc_scdc.cli import app

pytestmark = pytest.mark.xdist_group("without maps")
YEARS = np.arange(2000.0, 2101, 10)
THETA = pd.DataFrame(qmc.LatinHypercube(3, rng=np.random.default_rng(0)).random(150), columns=["melt", "slip", "idle"])
SETTINGS = {
    "parameters": {name: {"min": 0, "max": 1} for name in THETA},
    "quantities.loss.observation.error": 2,
    "quantities.loss.observation.model_error": 0,
    "calibration.particles": 1000,
    "validation.particles": 100,
    "dask.workers": 1,
}


def loss(melt, slip):
    return np.outer(melt, YEARS - 2000) + np.outer(slip, np.clip(YEARS - 2050, 0, None))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The loss of 2020 gives melt as 0.5 +- 0.1, and the range leaves slip uniform from 0.2 to 0.6."""
    fields = {"loss": pd.DataFrame(loss(THETA["melt"], THETA.slip), columns=YEARS), "past": 10 * THETA.slip}
    fields["rise"] = (fields["loss"][2100.0] / 100).where(THETA.index % 10 > 0)
    observed = {"loss": pd.Series([10.0], [2020]), "past": (2, 6)}
    path = hpc_scdc.create_study(tmp_path_factory.mktemp("numbers"), fields, THETA, observed, SETTINGS)
    hpc_scdc.run(path)
    return path


@pytest.fixture(scope="module")
def found(study):
    return hpc_scdc.load_posterior(study.parent / "out")


def test_the_posterior_and_the_forecast_are_the_exact_ones(found):
    assert found.draws.mean().tolist() == pytest.approx([0.5, 0.4, 0.5], abs=0.04)
    assert found.draws.std().tolist() == pytest.approx([0.1, 0.4 / 12**0.5, 12**-0.5], rel=0.15)
    assert found.predictions.rise.std() == pytest.approx(np.hypot(0.1, 0.2 / 12**0.5), rel=0.15)
    assert found.predictions.rise_prior.std() == pytest.approx((1.25 / 12) ** 0.5, rel=0.1)


def test_a_draw_is_coherent_with_its_parameters_and_across_quantities(study, found):
    stored = xr.load_dataset(study.parent / "out/calibrations/main/predictions.nc")
    assert stored.time.values.tolist() == YEARS.tolist()
    np.testing.assert_allclose(stored.loss, loss(found.draws["melt"], found.draws.slip), atol=1)
    for ending in ("", "_prior"):
        np.testing.assert_allclose(stored["rise" + ending], stored["loss" + ending].sel(time=2100) / 100, atol=0.01)


def test_the_run_weights_are_the_likelihood(study, found):
    exact = np.exp(-50 * (THETA["melt"] - 0.5) ** 2) * THETA.slip.between(0.2, 0.6)
    table = pd.read_csv(study.parent / "out/calibrations/main/run_weights.csv", index_col="id")
    assert np.abs(table.weight - exact / exact.sum()).sum() / 2 < 0.15
    size = found.summary["run_weights"]["effective_size"]
    assert size == pytest.approx(exact.sum() ** 2 / (exact**2).sum(), rel=0.2)
    assert bool(found.summary["run_weights"]["warnings"]) == (size < 20)


def test_the_summary_says_what_matters_and_what_taught_it(found):
    sobol, taught = found.summary["forecasts"]["rise"]["sobol"], found.summary["taught_by"]
    assert list(sobol["prior"]["total"].values()) == pytest.approx([0.8, 0.2, 0], abs=0.02)
    assert list(sobol["posterior"]["first_order"].values()) == pytest.approx([0.75, 0.25, 0], abs=0.1)
    assert list(taught["loss"]["parameters"].values()) == pytest.approx([0.88, 0, 0], abs=0.2)
    assert list(taught["past"]["parameters"].values()) == pytest.approx([0, 0.84, 0], abs=0.2)
    assert taught["loss"]["forecasts"]["rise"] == pytest.approx(0.8 * 0.88, abs=0.1)


def test_validate_checks_each_forecast_and_the_report_opens_with_them(study):
    checked = json.loads((study.parent / "out/validation.json").read_text())["disturbed"]["forecasts"]
    assert checked.keys() == {"loss", "past", "rise"}
    assert all(each["coverage"]["90"] >= 0.7 and each["error"] < 0.7 for each in checked.values())
    page = (study.parent / "out/report.html").read_text()
    assert page.index('id="figure-forecast_loss"') < page.index('id="figure-marginals"')


def test_emulate_writes_every_quantity(study, tmp_path):
    (tmp_path / "rows.csv").write_text("id,melt,slip,idle\n0,0.3,0.8,0.5\n")
    done = CliRunner().invoke(app, ["emulate", str(study), str(tmp_path / "rows.csv"), str(tmp_path / "out.nc")])
    assert done.exit_code == 0, done.output
    drawn = xr.load_dataset(tmp_path / "out.nc").squeeze()
    np.testing.assert_allclose(drawn.loss, loss([0.3], [0.8])[0], atol=0.5)
    assert [drawn.past, drawn.rise] == pytest.approx([8, 0.7], rel=0.01)


def test_a_calibration_may_use_some_observations_and_an_unknown_name_is_refused(study):
    settings = {"calibration.name": "past", "calibration.particles": 300}
    out = hpc_scdc.run(study, "calibrate", settings | {"calibration.quantities": ["past"]})
    draws = hpc_scdc.load_posterior(out / "calibrations/past").draws
    assert [draws["melt"].std(), draws.slip.std()] == pytest.approx([12**-0.5, 0.4 / 12**0.5], rel=0.15)
    with pytest.raises(InputError, match=r"calibration\.quantities.*pats.*past"):
        hpc_scdc.run(study, "calibrate", settings | {"calibration.quantities": ["pats"]})
