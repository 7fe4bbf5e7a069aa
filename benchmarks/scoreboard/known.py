"""The cases whose posterior, or whose simulator's distribution, is known exactly. Each takes a seed."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, softmax

import hpc_scdc
from benchmarks.problems import bumps, five_quantities, noisy
from benchmarks.problems.tipping import BASINS, Tipping
from benchmarks.problems.toys import Toy
from benchmarks.scoreboard.scores import against_exact, against_truth, mean_of
from benchmarks.scoreboard.studies import Study, by_function

WHITE = {"observation.correlation": 0}
RIGHT = {"calibration.discrepancy": False, "calibration.particles": 1000}


def design(runs, parameters, rng):
    return stats.qmc.LatinHypercube(parameters, rng=rng).random(runs)


def function(name, seed):
    case, rng = bumps.CASES[name], np.random.default_rng(seed)
    observed, keys = case.observe(rng), WHITE | {"observation.error": case.error}
    found = by_function(lambda theta, _: case.fields(theta)[0], len(case.truth), observed, seed, keys)
    return against_exact(found.draws.to_numpy(), case.exact(observed, rng))


def mirror(runs, seed):
    """A dome whose radius is the same on either side of a parameter's middle. Its margin gives it many patterns.

    It is calibrated from so many `runs`, or without any from the function.
    """
    y, x = np.mgrid[-1:1:20j, -1:1:16j]

    def dome(theta):
        side, height = theta.T[..., None, None]
        radius = 0.45 + 2 * (side - 0.5) ** 2
        return 1000 + (300 + 600 * height) * expit((radius - np.hypot(x, y)) / 0.005)

    rng, error = np.random.default_rng(seed), 250
    observed = dome(np.array([0.2, 0.5])) + error * rng.standard_normal(x.shape)
    keys = WHITE | {"observation.error": error}
    if runs:
        found = Study(theta := design(runs, 2, rng), dome(theta), seed, RIGHT).observe(observed, keys).posterior()
    else:
        found = by_function(lambda theta, _: dome(theta), 2, observed.clip(0), seed, keys)
    exact = noisy.exact(lambda theta: -np.square((dome(theta) - observed) / error).sum(axis=(1, 2)) / 2, 2, rng)
    # Each mode by itself, and then their shares.
    draws, exact = (np.column_stack([abs(t[:, 0] - 0.5), t[:, 1], t[:, 0] < 0.5]) for t in (found.draws.values, exact))
    return against_exact(draws, exact)


def hidden_noise(seed):
    """A map from 300 runs, with noise that looks like the parameters' effects, and three inert parameters."""
    toy, rng, rows = Toy(), np.random.default_rng(seed), []
    study = Study(theta := design(300, 6, rng), toy.run(theta, rng), seed, RIGHT)
    for field in toy.run(rng.uniform(0.25, 0.75, (2, 6)), rng):
        draws = study.observe(field, {"observation.error": 0}).posterior().draws.to_numpy()
        mean, sd = toy.exact_moments(field)
        rows.append(against_exact(draws, np.hstack([rng.normal(mean, sd, (4000, 3)), rng.random((4000, 3))])))
    return mean_of(rows)


def priors(seed):
    """A normal prior and a three-way choice, from a design that follows neither."""
    rng, laws, weights = np.random.default_rng(seed), np.array(["coulomb", "power", "budd"]), [0.5, 0.2, 0.3]
    # The laws act in no order, and so weakly that each keeps some chance.
    effects = np.array([[0.5, 0.5], [0.62, 0.5], [0.5, 0.62]])
    case = bumps.Case((0.45, 0.6, 0), lambda t: np.hstack([t[:, :2], effects[t[:, 2].astype(int)]]), error=90)
    theta = np.column_stack([rng.beta(1.6, 1, 200), rng.beta(1, 1.6, 200), rng.choice(3, 200, p=[0.2, 0.5, 0.3])])
    table = pd.DataFrame({"p0": theta[:, 0], "p1": theta[:, 1], "law": laws[theta[:, 2].astype(int)]})
    stated = {
        "p0": {"min": 0, "max": 1, "prior": {"distribution": "norm", "loc": 0.3, "scale": 0.1}},
        "p1": {"min": 0, "max": 1},
        "law": {"choices": laws.tolist(), "weights": weights},
    }
    study, observed = Study(table, case.fields(theta), seed, RIGHT | {"parameters": stated}), case.observe(rng)
    draws = study.observe(observed, WHITE | {"observation.error": case.error}).posterior().draws
    first = stats.truncnorm.rvs(-3, 7, 0.3, 0.1, count := 400_000, random_state=rng)
    prior = np.column_stack([first, rng.random(count), rng.choice(3, count, p=weights)])
    exact = prior[rng.choice(count, 4000, p=softmax(case.log_likelihood(prior, observed)))]
    gaps = [abs((draws["law"] == law).mean() - (exact[:, 2] == place).mean()) for place, law in enumerate(laws)]
    return against_exact(draws[["p0", "p1"]].to_numpy(), exact[:, :2]) | {"error of the chances": np.mean(gaps)}


def five(seed):
    """Two maps, a series and two scalars from 100 runs; with the forecast of the series."""
    rng = np.random.default_rng(seed)
    observed, theta = five_quantities.observe(rng), design(100, 5, rng)
    study = Study(theta, five_quantities.ensemble(theta, rng), seed, RIGHT)
    found = study.observe(observed, five_quantities.SETTINGS).posterior()
    ours = np.column_stack([found.draws.to_numpy(), found.predictions.mass.sel(time=2050)])
    return against_exact(ours, five_quantities.with_forecast(five_quantities.exact(observed, rng)[:4000]))


def tipping(seed):
    """Two basins that collapse by chance: the emulator's draws, and the posterior given that one has."""
    model, rng = Tipping(2), np.random.default_rng(seed)
    theta = design(400, 6, rng)
    fields = model.fields(theta, rng.random((400, 2)) < model.chances(theta))
    study = Study(theta, {"thickness": fields, "volume": fields.sum(axis=(1, 2), dtype=float)}, seed, RIGHT)
    found = model.judge(hpc_scdc.load_emulator(study.run()), 60, 200)
    observed = model.fields(np.full(6, 0.5), np.array([True, False]))
    keys = {f"quantities.thickness.observation.{key}": value for key, value in (("error", 30), ("margin", 0))}
    draws = study.observe({"thickness": observed}, keys).posterior().draws.to_numpy()[:, : len(BASINS)]
    chances = model.chances(prior := rng.random((40_000, 2)))
    exact = prior[rng.random(len(prior)) < chances[:, 0] * (1 - chances[:, 1])]
    return found | against_exact(draws, exact)


def noise_grows(model, seed):
    """A series from 1,000 noisy runs, observed without further error."""
    rng, rows = np.random.default_rng(seed), []
    theta = design(1000, model.parameters, rng)
    study = Study(theta, {"s": pd.DataFrame(model.run(theta, rng), columns=model.times)}, seed, RIGHT)
    for observed in model.run(rng.uniform(0.15, 0.85, (3, model.parameters)), rng):
        found = study.observe({"s": observed}, {"quantities.s.observation.error": 0}).posterior()
        exact = noisy.exact(partial(model.log_likelihood, observed=observed), model.parameters, rng)
        rows.append(against_exact(found.draws.to_numpy(), exact))
    truth, drawn = model.run(new := rng.random((200, model.parameters)), rng), study.draws(new)
    return mean_of(rows) | against_truth(drawn.values.swapaxes(0, 1), truth, truth.std(), "emulator: ")


def short_series(seed):
    """A bent response at 40 times from 80 runs. Half of it is observed with correlated errors, and its end forecast."""
    rng, times, rows = np.random.default_rng(seed), np.arange(40.0), []

    def model(theta):
        drift, bend, swing, late = theta.T[..., None]
        return drift * times / 20 + np.exp(bend * times / 25) + swing * np.sin(times / 3) + late * (times / 40) ** 4

    covariance = 0.1**2 * np.exp(-np.abs(times[:20, None] - times[:20]) / 2)
    study = Study(theta := design(80, 4, rng), {"s": pd.DataFrame(model(theta), columns=times)}, seed, RIGHT)
    for truth in model(rng.uniform(0.15, 0.85, (3, 4))):
        errors = stats.multivariate_normal(rng.multivariate_normal(truth[:20], covariance), covariance)
        keys = {"quantities.s.observation.error": 0.1, "quantities.s.observation.correlation": 2}
        found = study.observe({"s": pd.Series(errors.mean, times[:20])}, keys).posterior()
        exact = noisy.exact(lambda theta, errors=errors: errors.logpdf(model(theta)[:, :20]), 4, rng)
        ours = np.column_stack([found.draws.to_numpy(), found.predictions.s[:, -1]])
        rows.append(against_exact(ours, np.column_stack([exact, model(exact)[:, -1]])))
    return mean_of(rows)


def uneven_noise(seed):
    """A function whose noise grows fiftyfold across the prior, observed where it is small."""

    def noise(theta):
        return 0.002 * 50**theta

    def function(theta, rng):
        return {"v": theta[0] + noise(theta[0]) * rng.standard_normal()}

    found = by_function(function, 1, {"v": 0.1}, seed, {"preset": "quick", "quantities.v.observation.error": 0})
    exact = noisy.exact(lambda theta: stats.norm.logpdf(0.1, theta, noise(theta))[:, 0], 1, np.random.default_rng(seed))
    return against_exact(found.draws.to_numpy(), exact)


def scalars(seed):
    """The emulator of the Ishigami function and of a step, from 200 runs."""

    def model(theta):
        x = 2 * np.pi * theta.T - np.pi
        wavy = np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])
        return {"wavy": wavy, "step": np.tanh(4 * (x[0] + x[1] / 2)) + x[2] / 6}

    rng, found = np.random.default_rng(seed), {}
    theta, new = design(200, 3, rng), rng.random((300, 3))
    drawn = Study(theta, model(theta), seed).draws(new)
    for name, truth in model(new).items():
        found |= against_truth(drawn[name].values.T, truth, truth.std(), f"{name}: ")
    return found


def table_order(seed):
    """The emulator's error from 900 runs: sorted by a parameter, with one label's runs first, and shuffled."""

    def model(table):
        x, y, z = table[["p0", "p1", "p2"]].to_numpy().T
        return 3 * np.sin(9 * y) * (x - 0.55).clip(min=0) + x + (table.law == "b").to_numpy() * np.cos(7 * z)

    rng, found = np.random.default_rng(seed), {}
    table, new = (
        pd.DataFrame(design(count, 3, rng)).add_prefix("p").assign(law=np.tile(["a", "b"], count // 2))
        for count in (900, 200)
    )
    stated = {"parameters": {f"p{i}": {"min": 0, "max": 1} for i in range(3)} | {"law": {"choices": ["a", "b"]}}}
    orders = {"shuffled": table, "sorted": table.sort_values("p0"), "by label": table.sort_values("law")}
    for label, rows in orders.items():
        drawn = Study(rows.reset_index(drop=True), {"v": model(rows)}, seed, stated).draws(new, 16)
        found[f"{label}: RMSE"] = np.sqrt(np.mean((drawn.mean("draw").values - model(new)) ** 2))
    return found


CASES = {
    name: partial(function, name) for name in ("inside", "two bounds", "curved ridge", "two modes", "thirty, tight")
}
CASES |= {
    "mirror": partial(mirror, 0),
    "mirror, emulated": partial(mirror, 200),
    "hidden noise": hidden_noise,
    "priors": priors,
    "five quantities": five,
    "tipping": tipping,
    "epidemic": partial(noise_grows, noisy.Epidemic()),
    "growth": partial(noise_grows, noisy.Growth()),
    "uneven noise": uneven_noise,
    "short series": short_series,
    "scalars": scalars,
    "table order": table_order,
}
