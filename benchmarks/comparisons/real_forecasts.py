"""Forecasts from two real ensembles, beside methods that share no code with ours.

    python jobs/greenland_series.py; python jobs/antarctica_scalars.py; python -m benchmarks.comparisons.real_forecasts

Greenland's peer weights the runs by one observed change. Antarctica's is scikit-learn's Gaussian process with
rejection sampling.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

import hpc_scdc
from hpc_scdc.study import load_study

CONFIGS = Path(__file__).parents[2] / "configs"
SHARES = (0.05, 0.5, 0.95)


def weighted_quantiles(values, weights):
    return np.quantile(values, SHARES, weights=weights, method="inverted_cdf")


def show(title, rows):
    print(f"\n{title}\n{pd.DataFrame(rows, ['5 %', '50 %', '95 %']).T.to_string(float_format='{:.3g}'.format)}")


def greenland(rng):
    study = load_study(CONFIGS / "greenland_series.toml")
    mass = pd.read_csv(study.resolve(study.quantities["mass"].files)).query("Year == 2020").set_index("id")["Mass (Gt)"]
    rise = pd.read_csv(study.resolve(study.quantities["sea_level"].files), index_col="id")["2100"]
    observed = study.quantities["change"].observation
    weights = np.exp(-0.5 * ((mass - observed.value) / observed.error) ** 2).reindex(rise.index).dropna()
    values, weights = rise[weights.index].to_numpy(), weights.to_numpy()
    resampled = [
        weighted_quantiles(values[rows], weights[rows]) for rows in rng.integers(len(values), size=(2000, len(values)))
    ]
    change, series = (hpc_scdc.load_posterior(study.folder / "calibrations" / name) for name in ("change", "main"))
    rows = {
        "the runs": np.quantile(rise, SHARES),
        "our prior": change.predictions.sea_level_prior.sel(time=2100).quantile(SHARES).values,
        "plain weighting": weighted_quantiles(values, weights),
        "its standard error": np.std(resampled, axis=0),
    }
    for name, found in (("the change", change), ("the series", series)):
        rows[f"ours, on {name}"] = found.predictions.sea_level.sel(time=2100).quantile(SHARES).values
        size = found.summary["run_weights"]["effective_size"]
        rows[f"  its run weights, worth {size:.1f}"] = weighted_quantiles(rise, found.run_weights[rise.index])
    show("Greenland: sea level in 2100 under RCP8.5, cm", rows)
    notes = series.summary["quantities"]["mass"]["observation"]
    print(f"Model error: {notes['model_error']:.0f} Gt by 2020, correlated over {notes['misfit_years']:.1f} years")


def antarctica(rng, count=100_000):
    study = load_study(CONFIGS / "antarctica_scalars.toml")
    table = pd.read_csv(study.resolve(study.ensemble.table), skipinitialspace=True)
    runs = np.column_stack([np.log10(table.OCFAC * 10) / 2, table.CREVLIQ / 150, table.VCLIF / 5, table.BIAS])
    prior = np.column_stack([rng.random((count, 3)), rng.integers(2, size=count)])
    draws, kept = {}, np.ones(count, bool)
    for name, quantity in study.quantities.items():
        # No length below the gap between the design's levels, which the runs could not support.
        kernel = ConstantKernel() * Matern([1.0] * 4, (0.3, 100), nu=2.5) + WhiteKernel(1e-4, (1e-8, 1))
        with warnings.catch_warnings(action="ignore"):
            process = GaussianProcessRegressor(kernel, normalize_y=True).fit(runs, table[name])
        draws[name] = rng.normal(*process.predict(prior, return_std=True))
        if observed := quantity.observation:
            real = draws[name] + observed.model_error * rng.standard_normal(count)
            kept &= (real >= observed.range[0]) & (real <= observed.range[1])
    draws |= {"OCFAC": 10 ** (2 * prior[:, 0] - 1), "CREVLIQ": 150 * prior[:, 1], "VCLIF": 5 * prior[:, 2]}
    found, rows = hpc_scdc.load_posterior(study.folder), {}
    for name, theirs in draws.items():
        ours = found.draws[name] if name in found.draws else found.predictions[f"{name}_simulator"].values
        rows |= {
            f"{name}, {label}": np.quantile(each, SHARES)
            for label, each in (("peer's prior", theirs), ("peer", theirs[kept]), ("ours", ours))
        }
    show("Antarctica: sea level in m, and the parameters", rows)
    print(f"Chance of BIAS = 1: peer {prior[kept, 3].mean():.2f}, ours {found.draws.BIAS.mean():.2f}")


if __name__ == "__main__":
    greenland(np.random.default_rng(0))
    antarctica(np.random.default_rng(0))
