"""ABC-SMC from `pyabc`, on any function from parameters to flat fields."""

import contextlib
import logging
import tempfile
import time

import numpy as np
import pyabc
from scipy.spatial.distance import cdist
from sklearn.decomposition import PCA
from sklearn.linear_model import RidgeCV

POOL, NEAREST = 3000, 30
COUNTS = (8, 24)


class OutOfTime(Exception):
    pass


def best_summary(emulate, theta, fields, training, rng):
    """From fields to statistics: leading components, or the parameters as a ridge regression estimates them.

    The real runs after the first `training` choose, as the targets of rejection ABC on one pool of fields.
    """
    points = rng.random((POOL, theta.shape[1]))
    pool = np.concatenate([emulate(some) for some in np.array_split(points, POOL // 50)])
    sd = fields.std(axis=0)
    scale = sd + 0.1 * np.sqrt(np.square(sd).mean())
    maps = {}
    for count in COUNTS:
        pca = PCA(count, whiten=True, random_state=0).fit(fields[:training] / scale)
        maps[f"{count} components"] = pca.components_.T / np.sqrt(pca.explained_variance_)
    for source, (x, y) in {"real": (fields[:training], theta[:training]), "emulated": (pool, points)}.items():
        ridge = RidgeCV(np.geomspace(1e-2, 1e6, 17), alpha_per_target=True).fit(x / scale, y)
        maps[f"ridge on {source} runs"] = ridge.coef_.T
    maps = {name: np.float32(matrix / scale[:, None]) for name, matrix in maps.items()}

    def error(name):
        nearest = cdist(fields[training:] @ maps[name], pool @ maps[name]).argsort(axis=1)[:, :NEAREST]
        return np.sqrt(np.square(points[nearest].mean(axis=1) - theta[training:]).mean(axis=0)).mean()

    name = min(maps, key=error)
    return name, lambda flat: flat @ maps[name]


def generations(emulate, summary, observed, parameters, particles, seconds):
    """For each generation finished within `seconds`: when, after how many fields, its ESS, and its mean."""
    logging.getLogger("ABC").setLevel(logging.ERROR)
    names, calls, start = [f"p{i:02}" for i in range(parameters)], [], time.process_time()

    def model(values):
        calls.append(time.process_time() - start)
        if calls[-1] > seconds:
            raise OutOfTime
        return {"summary": summary(emulate(np.array([[values[name] for name in names]])))[0]}

    prior = pyabc.Distribution(**{name: pyabc.RV("uniform", 0, 1) for name in names})
    smc = pyabc.ABCSMC(model, prior, pyabc.PNormDistance(p=2), particles, sampler=pyabc.SingleCoreSampler())
    with tempfile.TemporaryDirectory() as folder:
        smc.new(f"sqlite:///{folder}/history.db", {"summary": summary(observed)})
        with contextlib.suppress(OutOfTime):
            smc.run()
        table, rows = smc.history.get_all_populations(), []
        for number, fields in zip(table["t"], table["samples"].cumsum(), strict=True):
            if number >= 0:
                draws, weights = smc.history.get_distribution(t=number)
                mean, size = weights @ draws[names].to_numpy(), 1 / (weights @ weights)
                rows.append({"seconds": calls[fields - 1], "fields": fields, "effective_size": size, "mean": mean})
    return rows
