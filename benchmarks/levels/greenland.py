"""The emulator on real Greenland ensembles, under three scenarios and at two levels.

    python -m benchmarks.levels.greenland scenarios DATA/greenland_series [--repeats 2] [--seed 1]
    python -m benchmarks.levels.greenland meshes DATA/greenland_meshes [--repeats 20] [--best HOfine] [--few 8]

An error is the mean absolute error of the prediction over all years, on runs that the study was not given.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

import hpc_scdc
from benchmarks.scoreboard.scores import cover
from hpc_scdc.progress import silenced

SCENARIOS, CHOICES, DRAWS = ["rcp26", "rcp45", "rcp85"], ["GCM", "OCM", "OCS", "TCT"], 200


def emulated(table, series, wanted, parameters, controls):
    """The prediction (..., run, time) and draws (draw, ..., run, time) at `wanted`, by a study of these runs alone."""
    with tempfile.TemporaryDirectory() as name, silenced():
        folder = Path(name)
        table.reset_index(drop=True).to_csv(folder / "table.csv", index_label="id")
        series.reset_index(drop=True).to_csv(folder / "series.csv", index_label="id")
        study = {"output": "out", "ensemble": {"table": "table.csv"}, "holdout": {"test": 0}, "controls": controls}
        study |= {"parameters": parameters, "quantities": {"output": {"kind": "series", "files": "series.csv"}}}
        (folder / "study.toml").write_text(tomli_w.dumps(study))
        emulator = hpc_scdc.load_emulator([hpc_scdc.run(folder / "study.toml", s) for s in ("ingest", "train")][-1])
    theta, rng = emulator.space.to_unit(emulator.rows(wanted)), np.random.default_rng(0)
    predicted, drawn = emulator.joint.predict(theta, rng), emulator.joint.sample(theta, rng, DRAWS)
    draws = np.stack([each.unflatten(0, (-1, DRAWS)).transpose(0, 1) for each in drawn.values()], axis=1)
    return np.stack(list(predicted.values())), draws, emulator.fidelities


def ranges(table):
    return {
        name: {"choices": sorted(set(each))} if name in CHOICES else {"min": each.min(), "max": each.max()}
        for name, each in table.items()
    }


def scenarios(data, rng, _):
    """Each of four fifths of the parameter sets keeps one scenario. The last fifth keeps none."""
    series = [pd.read_csv(data / f"sea_level_{each}_cm.csv", index_col="id") for each in SCENARIOS]
    ids = series[0].index.intersection(series[1].index).intersection(series[2].index)
    table = pd.read_csv(data / "parameters.csv", index_col="id").loc[ids].astype(dict.fromkeys(CHOICES, int))
    truth, order = np.stack([each.loc[ids] for each in series]), rng.permutation(len(ids))
    kept = np.where(order < len(ids) // 5, -1, order % 3) == np.arange(3)[:, None]
    tables = [table[own].assign(scenario=label) for own, label in zip(kept, SCENARIOS, strict=True)]
    runs, given = [each.loc[ids[own]] for each, own in zip(series, kept, strict=True)], (table, ranges(table))
    together, draws, _ = emulated(pd.concat(tables), pd.concat(runs), *given, {"scenario": {"choices": SCENARIOS}})
    apart = np.concatenate([emulated(*each, *given, {})[0] for each in zip(tables, runs, strict=True)])
    found, new = {}, ~kept.any(axis=0)
    for case, left in {"other scenarios": ~kept & ~new, "new sets": ~kept & new}.items():
        found[f"{case}: together"], found[f"{case}: apart"] = (
            np.abs(p - truth)[left].mean() for p in (together, apart)
        )
    draws, truth = draws[:, :, new, 1:], truth[:, new, 1:]
    difference = cover(draws[:, 2] - draws[:, 0], truth[2] - truth[0])
    return found | {"cover": cover(draws, truth), "cover of rcp85 - rcp26": difference}


def meshes(data, rng, options):
    table, series = (pd.read_csv(data / name, index_col="id") for name in ("parameters.csv", "mass_Gt.csv"))
    best = rng.permutation(table.index[table.model == options.best][:32])
    few, others = np.sort(best[: options.few]), best[options.few :]
    both, truth = [*few, *table.index[table.model == "SSAcoarse"]], series.loc[others].values
    given = table.loc[others], ranges(table.filter(regex=r"^x\d$"))
    controls = {"model": {"choices": ["SSAcoarse", options.best], "best": options.best}}
    guided, draws, record = emulated(table.loc[both], series.loc[both], *given, controls)
    alone, own_draws, _ = emulated(table.loc[few], series.loc[few], *given, {})
    return {
        "with": np.abs(guided - truth).mean(),
        "alone": np.abs(alone - truth).mean(),
        "cover": cover(draws, truth),
        "cover alone": cover(own_draws, truth),
        "used": float(bool(record[f"output {options.best}"]["used"])),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", choices=["scenarios", "meshes"])
    parser.add_argument("data", type=Path)
    parser.add_argument("--best", default="HOfine")
    for option, default in {"repeats": 0, "seed": 1, "few": 8}.items():
        parser.add_argument(f"--{option}", type=int, default=default)
    options = parser.parse_args()
    case, repeats = {"scenarios": (scenarios, 2), "meshes": (meshes, 20)}[options.case]
    rows = [
        case(options.data, np.random.default_rng([options.seed, k]), options) for k in range(options.repeats or repeats)
    ]
    print(pd.DataFrame(rows).agg(["mean", "median", "min", "max"]).T.to_string(float_format="{:.3f}".format))
