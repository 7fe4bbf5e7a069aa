"""Read an output folder as docs/formats.md of commit 08ee703 describes it, and check that it is whole."""

import json

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import hpc_scdc


def stamped(path, kind):
    """A JSON or netCDF file's content, if it names its format."""
    content = json.loads(path.read_text()) if path.suffix == ".json" else xr.load_dataset(path)
    marks = content if path.suffix == ".json" else content.attrs
    assert marks["format"] == f"hpc_scdc/{kind}" and marks["format_version"] >= 1
    return content


def summary(content, draws):
    assert content["particles"] == len(draws) and content["proposals"] >= len(draws)
    assert content["effective_sample_size"] >= 1
    assert isinstance(content["converged"], bool) and content["stopped_because"]
    assert all(warning["code"] and warning["message"] for warning in content["warnings"])
    assert list(content["parameters"]) == list(draws.columns)
    for name, described in content["parameters"].items():
        assert {"mean", "sd", "median", "intervals", "contraction"} <= described.keys()
        assert described["mean"] == pytest.approx(draws[name].mean(), rel=1e-4)


def calibration(folder, particles, shape):
    """The posterior's draws."""
    posterior = hpc_scdc.load_posterior(folder)
    draws = posterior.draws
    assert len(draws) == particles and np.isfinite(draws).all(axis=None)
    np.testing.assert_allclose(pd.read_csv(folder / "posterior.csv")[draws.columns], draws)
    for_arviz = xr.load_dataset(folder / "posterior.nc", group="posterior")
    for name in draws:
        assert for_arviz[name].dims == ("chain", "draw")
        np.testing.assert_allclose(for_arviz[name].values.ravel(), draws[name])
    assert stamped(folder / "summary.json", "summary") == posterior.summary
    summary(posterior.summary, draws)
    assert {"stages", "fit", "seconds"} <= posterior.summary.keys()
    with h5py.File(folder / "stages.h5") as file:
        assert set(file) >= {f"stage_{number}" for number in range(len(posterior.summary["stages"]))}
        first = file["stage_0"]
        assert first["particles"].shape[1] == draws.shape[1]
        for name in ("adjusted", "weights", "similarities", "log_similarities", "proposal_indices"):
            assert len(first[name]) == len(first["particles"])
    maps = stamped(folder / "fields.nc", "fields")
    for name in ("observation", "posterior_mean", "posterior_sd", "ice_probability", "prior_mean", "weights"):
        assert maps[name].dims == ("y", "x") and maps[name].shape == shape
    assert 0 < maps.ice_probability.max() <= 1
    stamped(folder / "observation.nc", "observation")
    return draws


def evaluation(out, shape):
    scores = stamped(out / "evaluation.json", "evaluation")
    for method in ("emulator", "mean_field", "nearest_run"):
        assert 0 < scores[method]["mae"] <= scores[method]["rmse"] and scores[method]["crps"] > 0
    assert len({run["id"] for run in scores["each_run"]}) == scores["runs"]
    maps = stamped(out / "evaluation.nc", "fields")
    assert maps.truth.dims == maps.emulated.dims == ("example", "y", "x")
    assert maps["error"].shape == shape and maps.effect.dims == ("parameter", "y", "x")
    return scores


def validation(out, targets):
    content = stamped(out / "validation.json", "validation")
    assert content["verdict"]
    with h5py.File(out / "validation.h5") as file:
        assert len(file["ids"]) == len(file["truths"]) == targets
        for case in ("clean", "disturbed"):
            assert {"error", "contraction", "coverage", "mean_rank"} <= content[case]["pooled"].keys()
            assert file[case].shape[::2] == file["truths"].shape and np.isfinite(file[case]).all()
    return content


def projection(folder, particles, rows):
    """Each outcome's figures."""
    outcomes = stamped(folder / "projection.json", "projection")["outcomes"]
    for outcome in outcomes.values():
        assert {"prior", "posterior", "histogram", "cross_validation"} <= outcome.keys()
    drawn = pd.read_csv(folder / "projection.csv")
    assert list(drawn.columns) == list(outcomes) and len(drawn) == particles
    following = pd.read_csv(folder / "next_runs.csv")
    assert list(following.columns) == ["id", *pd.read_csv(folder / "posterior.csv").columns]
    assert list(following["id"]) == list(range(rows))
    return outcomes


def report(out):
    assert "</html>" in (out / "report.html").read_text()
    pdf, png = ({path.stem for path in (out / "report_figures").glob(f"*.{kind}")} for kind in ("pdf", "png"))
    assert pdf and pdf == png
