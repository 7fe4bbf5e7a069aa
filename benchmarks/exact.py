"""Posteriors against ones that are known exactly.

    python -m benchmarks.exact [CASE]... [--seeds 3]

A field is a level plus a Gaussian bump for each of some responses to the parameters, and is observed with
independent Gaussian errors. So the likelihood is known, and the exact posterior is the prior's draws weighted by it.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import softmax

import hpc_scdc
from hpc_scdc.progress import silenced

SHAPE = (12, 10)
LAWS = ["coulomb", "power", "budd"]


def bumps(count, shape=SHAPE):
    """(response, cell), of height 300, on an even lattice."""
    y, x = np.indices(shape).reshape(2, 1, -1)
    columns = int(np.ceil(np.sqrt(count * shape[1] / shape[0])))
    row, column = np.divmod(np.arange(count), columns)
    rows = row.max() + 1
    gaps = ((y + 0.5) / shape[0] * rows - row[:, None] - 0.5) ** 2 + (
        (x + 0.5) / shape[1] * columns - column[:, None] - 0.5
    ) ** 2
    return 300 * np.exp(-2 * gaps)


@dataclass(frozen=True)
class Case:
    truth: tuple
    respond: Callable = lambda theta: theta
    """From (row, parameter) to (row, response)."""
    error: float = 20.0
    shape: tuple = SHAPE
    priors: dict = field(default_factory=dict)

    @property
    def names(self):
        return [f"p{i}" for i in range(len(self.truth))]

    def fields(self, theta):
        response = self.respond(np.atleast_2d(np.asarray(theta, float)))
        return (1500 + response @ bumps(response.shape[1], self.shape)).reshape(-1, *self.shape)

    def observe(self, rng):
        return self.fields(self.truth)[0] + self.error * rng.standard_normal(self.shape)

    def log_likelihood(self, theta, observed):
        response = self.respond(theta)
        patterns = bumps(response.shape[1], self.shape) / self.error
        return (
            response @ (patterns @ (observed.ravel() - 1500) / self.error)
            - (response @ (patterns @ patterns.T) * response).sum(axis=1) / 2
        )

    def exact(self, observed, rng, count=4000):
        """Draws (draw, parameter). Each parameter in turn is drawn from its conditional, on a fine grid."""
        if len(self.truth) <= 2:
            axis = (np.arange(1500) + 0.5) / 1500
            points = np.stack(np.meshgrid(*[axis] * len(self.truth)), axis=-1).reshape(-1, len(self.truth))
            return points[rng.choice(len(points), count, p=softmax(self.log_likelihood(points, observed)))]
        # More than two parameters act linearly, so the conditionals are truncated normals, and Gibbs mixes well.
        patterns = bumps(len(self.truth), self.shape) / self.error
        precision, pull = patterns @ patterns.T, patterns @ (observed.ravel() - 1500) / self.error
        theta = np.full((count, len(self.truth)), 0.5)
        for i in np.tile(np.arange(len(self.truth)), 40):
            sd, mean = precision[i, i] ** -0.5, theta[:, i] + (pull[i] - theta @ precision[i]) / precision[i, i]
            theta[:, i] = stats.truncnorm.ppf(rng.random(count), -mean / sd, (1 - mean) / sd, mean, sd)
        return theta

    def calibrate(self, observed, seed, runs=300, **overrides):
        settings = {"observation.error": self.error, "observation.correlation": 0, "seed": seed} | overrides
        ranges = dict.fromkeys(self.names, (0, 1))
        with silenced():
            return hpc_scdc.calibrate_function(
                lambda values, rng: self.fields(list(values.values()))[0], ranges, observed, runs, settings
            )


MIDDLE = (0.4, 0.6, 0.3, 0.7, 0.5, 0.45, 0.65, 0.35)
CASES = {
    "inside": Case(MIDDLE),
    "one bound": Case((1.2, *MIDDLE[1:]), error=35),
    "one bound, far": Case((1.2, *MIDDLE[1:])),
    "two bounds": Case((1.1, -0.08, *MIDDLE[2:])),
    "curved ridge": Case((0.3, 0.4), lambda t: t[:, 1:] - 3 * (t[:, :1] - 0.5) ** 2, error=40),
    "skewed": Case((0.55, 0.5), lambda t: np.column_stack([np.exp(-6 * t[:, 0]), t[:, 1]]), error=30),
    # The slope is 1 left of the fold and 3 right of it, so the left mode has three times the mass.
    "two modes": Case(
        (0.2, 0.5), lambda t: np.column_stack([np.maximum(0.6 - t[:, 0], 3 * (t[:, 0] - 0.6)), t[:, 1]]), error=30
    ),
    "thirty, tight": Case(tuple(np.linspace(0.2, 0.8, 30)), error=1, shape=(24, 20)),
}


def distances(draws, exact):
    return np.array([stats.ks_2samp(ours, theirs).statistic for ours, theirs in zip(draws.T, exact.T, strict=True)])


def measure(name, seed):
    case, rng = CASES[name], np.random.default_rng(seed)
    observed, start = case.observe(rng), time.process_time()
    found = case.calibrate(observed, seed)
    seconds, draws, exact = time.process_time() - start, found.draws.to_numpy(), case.exact(observed, rng)
    row = {"largest distance": distances(draws, exact).max()}
    if name == "two modes":
        row["mode's error"] = (draws[:, 0] < 0.6).mean() - (exact[:, 0] < 0.6).mean()
    ratios = draws.std(axis=0) / exact.std(axis=0)
    effort = {key: found.summary[key] for key in ("stopped_because", "proposals", "effective_sample_size")}
    return (
        row
        | {
            "least sd": ratios.min(),
            "most sd": ratios.max(),
            "stages": len(found.summary["stages"]),
            "seconds": seconds,
        }
        | effort
    )


def with_priors(seed, runs=300, factorial=False, **overrides):
    """The whole pipeline with a normal prior and a three-way choice, from a design that follows neither."""
    rng, weights, normal = (
        np.random.default_rng(seed),
        [0.5, 0.2, 0.3],
        {"distribution": "norm", "loc": 0.3, "scale": 0.1},
    )
    # The laws act in no order, and so weakly that each keeps some chance.
    effects = np.array([[0.5, 0.5], [0.62, 0.5], [0.5, 0.62]])
    case = Case((0.45, 0.6, 0), lambda t: np.hstack([t[:, :2], effects[t[:, 2].astype(int)]]), error=90)
    if factorial:
        design = np.stack(np.meshgrid(np.linspace(0, 1, 7), np.linspace(0, 1, 7), range(3)), axis=-1).reshape(-1, 3)
    else:
        design = np.column_stack(
            [rng.beta(1.6, 1, runs), rng.beta(1, 1.6, runs), rng.choice(3, runs, p=[0.2, 0.5, 0.3])]
        )
    table = pd.DataFrame({"p0": design[:, 0], "p1": design[:, 1], "law": np.take(LAWS, design[:, 2].astype(int))})
    observed = case.observe(rng)
    stated = {
        "p0": {"min": 0, "max": 1, "prior": normal},
        "p1": {"min": 0, "max": 1},
        "law": {"choices": LAWS, "weights": weights},
    }
    settings = {"parameters": stated, "observation.error": case.error, "observation.correlation": 0, "seed": seed}
    settings |= {"calibration.discrepancy": False, "dask.workers": 1, "preset": "quick", "calibration.particles": 1000}
    with tempfile.TemporaryDirectory() as folder, silenced():
        study = hpc_scdc.create_study(folder, case.fields(design), table, observed, settings | overrides)
        draws = hpc_scdc.load_posterior(
            [hpc_scdc.run(study, step) for step in ("ingest", "train", "calibrate")][-1]
        ).draws

    count = 1_000_000
    first = stats.truncnorm.rvs(-3, 7, 0.3, 0.1, count, random_state=rng)
    prior = np.column_stack([first, rng.random(count), rng.choice(3, count, p=weights)])
    shares = softmax(case.log_likelihood(prior, observed))
    mean = shares @ prior[:, :2]
    sd, ours = np.sqrt(shares @ (prior[:, :2] - mean) ** 2), draws[["p0", "p1"]].to_numpy()
    chances = np.bincount(prior[:, 2].astype(int), shares)
    return {
        "least sd": (ours.std(axis=0) / sd).min(),
        "most sd": (ours.std(axis=0) / sd).max(),
        "mean's error": (np.abs(ours.mean(axis=0) - mean) / sd).max(),
        "chance's error": max(
            abs((draws["law"] == law).mean() - chance) for law, chance in zip(LAWS, chances, strict=True)
        ),
    }


def main():
    others = {"priors": with_priors, "factorial": lambda seed: with_priors(seed, factorial=True)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="*", default=[*CASES, *others])
    parser.add_argument("--seeds", type=int, nargs="+", default=[1, 2, 3])
    arguments = parser.parse_args()
    for name in arguments.case:
        for seed in arguments.seeds:
            row = others[name](seed) if name in others else measure(name, seed)
            shown = (
                f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}" for key, value in row.items()
            )
            print(f"{name}, seed {seed}: {', '.join(shown)}", flush=True)


if __name__ == "__main__":
    main()
