"""A job's steps, and its results as the tables of the paper's section 5, or its forecasts."""

import json
import tomllib
from pathlib import Path

import pandas as pd

import hpc_scdc


def steps(study):
    simulated = "simulator" in tomllib.loads(Path(study).read_text())
    return ["simulate"] * simulated + ["ingest", "train", "evaluate", "calibrate", "report"]


def print_tables(folder, calibration="main"):
    evaluation = json.loads((folder / "evaluation.json").read_text())
    summary = hpc_scdc.load_posterior(folder / "calibrations" / calibration).summary
    effort = {key: summary[key] for key in ("particles", "proposals", "effective_sample_size")}
    effort |= {"stages": len(summary["stages"]), "seconds": summary["seconds"]["total"]}
    tables = {
        "Emulator, on the test runs": {name: evaluation[name] for name in ("emulator", "mean_field", "nearest_run")},
        "Calibration": {summary["stopped_because"]: effort},
        "Fit to the observation": {
            f"{source}, {kind}": scores for source, fits in summary["fit"].items() for kind, scores in fits.items()
        },
        "Posterior": {name: _interval(parameter) for name, parameter in summary["parameters"].items()},
    }
    _print(tables, summary, folder)


def print_forecasts(folder, calibration="main"):
    summary = hpc_scdc.load_posterior(folder / "calibrations" / calibration).summary
    rows = {}
    for name, each in summary["forecasts"].items():
        when = "" if each["time"] is None else f" in {each['time']:g}"
        units = f" ({each['units']})" if each["units"] else ""
        rows |= {f"{name}{when}{units}, {case}": _interval(each[case]) for case in ("prior", "posterior")}
    _print({f"Forecasts, given {' and '.join(summary['quantities'])}": rows}, summary, folder)


def print_waves(folder):
    waves = hpc_scdc.load_posterior(folder).waves
    print(f"\n{waves[['total_runs', 'failed', 'cover', 'moved', 'gain', 'verdict']].round(2)}\n{waves.reason.iloc[-1]}")


def _print(tables, summary, folder):
    for title, rows in tables.items():
        print(f"\n{title}\n{pd.DataFrame(rows).T.to_string(float_format='{:.5g}'.format, na_rep='')}")
    for warning in summary["warnings"]:
        print(f"\nWarning: {warning['message']}")
    print(f"\nFigures: {folder / 'report.html'}")


def _interval(parameter):
    low, high = parameter["intervals"]["90"]
    row = {"median": parameter["median"], "5 %": low, "95 %": high}
    return row if parameter.get("truth") is None else row | {"truth": parameter["truth"]}
