"""A study in waves, of a shell script with a known posterior."""

import numpy as np
import tomli_w
from scipy.special import softmax

# It logs its calls, crashes where a + b > 1.7, and crashes everywhere while the file `broken` exists.
MODEL = """#!/bin/sh
echo "$1" >> "$4/calls"
[ -e "$4/broken" ] && { echo "no licence server"; exit 3; }
awk -v a="$2" -v b="$3" 'BEGIN { if (a + b > 1.7) exit 9
  printf "{\\"u\\": %.9g, \\"v\\": %.9g, \\"later\\": %.9g}", sin(5*a*b) + 3*a, exp(2*b) - cos(6*a), a*exp(b)
}' > outcomes.json || exit 9
echo done > output.nc
"""
TRUTH, ERROR = np.array([0.35, 0.6]), 0.02
SMALL = {
    "preset": "quick",
    "siamese": {"steps": 40, "points": 96, "retraining_points": 64},
    "calibration": {"particles": 300, "min_stages": 2, "discrepancy": False},
    "holdout": {"test": 0},
}


def model(theta):
    a, b = np.transpose(theta)
    return {"u": np.sin(5 * a * b) + 3 * a, "v": np.exp(2 * b) - np.cos(6 * a), "later": a * np.exp(b)}


def exact():
    """Draws (draw, parameter), from a fine grid."""
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 1001)] * 2), -1).reshape(-1, 2)
    logs = -sum(np.square((model(grid)[name] - model(TRUTH)[name]) / ERROR) for name in "uv") / 2
    return np.random.default_rng(0).choice(grid, 4000, p=softmax(logs))


def write_study(folder, max_runs=60):
    folder.mkdir(exist_ok=True)
    (folder / "model").write_text(MODEL)
    (folder / "model").chmod(0o755)
    observed = {name: {"observation": {"value": float(model(TRUTH)[name]), "error": ERROR}} for name in "uv"}
    settings = SMALL | {
        "output": "out",
        "dask": {"workers": 1},
        "simulator": {"runs": 20, "command": ["./model", "{id}", "{a}", "{b}", "{study}"]},
        "waves": {"runs": 8, "max_runs": max_runs},
        "parameters": {name: {"min": 0, "max": 1} for name in "ab"},
        "quantities": {name: {"kind": "scalar"} | observed.get(name, {}) for name in ("u", "v", "later")},
    }
    (folder / "study.toml").write_text(tomli_w.dumps(settings))
    return folder / "study.toml"


def calls(study):
    return [int(each) for each in (study.parent / "calls").read_text().split()]


def results(study):
    names = ("waves.csv", "simulations/parameters.csv", "calibrations/main/posterior.csv")
    return [(study.parent / "out" / name).read_text() for name in names]
