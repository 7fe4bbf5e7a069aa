"""Neural posterior estimation from `sbi`, on the leading principal components of the fields."""

import contextlib
import io
import tempfile
from itertools import product

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from scipy.special import ndtr, ndtri
from sklearn.decomposition import PCA

COUNTS = (12, 32, 80)
ESTIMATORS = ("maf", "mdn")
DRAWS = 500


def estimator(kind, theta, scores):
    """It learns the probits of the parameters, so that no draw leaves the prior."""
    probits = torch.from_numpy(ndtri(theta.clip(1e-4, 1 - 1e-4))).float()
    torch.manual_seed(0)
    # sbi writes logs into the working folder.
    with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs), contextlib.redirect_stdout(io.StringIO()):
        inference = NPE(density_estimator=posterior_nn(kind), show_progress_bars=False)
        return inference.append_simulations(probits, scores).train(training_batch_size=50, learning_rate=1e-3)


@torch.no_grad()
def draws_of(fitted, scores):
    return ndtr(fitted.sample((DRAWS,), scores).transpose(0, 1).double().numpy())


def posteriors(fields, theta, training, observed, targets):
    """Draws (target, draw, parameter) in the unit cube.

    `fields` (run, cell) teach. Of `observed`, the same runs as targets look, those after the first `training`
    choose the estimator and the number of components; then it learns again from all runs.
    """
    sd = fields.std(axis=0)
    scale = sd + 0.1 * np.sqrt(np.square(sd).mean())
    pca = PCA(min(max(COUNTS), training - 1, fields.shape[1]), random_state=0).fit(fields / scale)
    own, seen, wanted = (torch.from_numpy(pca.transform(m / scale)).float() for m in (fields, observed, targets))

    def error(choice):
        kind, count = choice
        draws = draws_of(estimator(kind, theta[:training], own[:training, :count]), seen[training:, :count])
        return np.sqrt(np.square(draws.mean(axis=1) - theta[training:]).mean(axis=0)).mean()

    kind, count = min(product(ESTIMATORS, COUNTS), key=error)
    return draws_of(estimator(kind, theta, own[:, :count]), wanted[:, :count])
