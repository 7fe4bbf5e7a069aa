"""Neural posterior estimation from `sbi`: on given features, or on fields through its own embedding network."""

import contextlib
import io
import tempfile

import numpy as np
import torch
from sbi.inference import NPE
from sbi.neural_nets import posterior_nn
from sbi.neural_nets.embedding_nets import FCEmbedding
from scipy.special import ndtr, ndtri

ESTIMATORS = ("maf", "mdn")
DRAWS = 500


def posteriors(theta, own, wanted, embedding=torch.nn.Identity):
    """Draws (target, draw, parameter) in the unit cube, from the estimator that does best on sbi's held-out runs.

    It learns the probits of the parameters, so that no draw leaves the prior.
    """
    probits, fits = torch.from_numpy(ndtri(theta.clip(1e-4, 1 - 1e-4))).float(), []
    for kind in ESTIMATORS:
        torch.manual_seed(0)
        # sbi writes logs into the working folder.
        with tempfile.TemporaryDirectory() as logs, contextlib.chdir(logs), contextlib.redirect_stdout(io.StringIO()):
            inference = NPE(density_estimator=posterior_nn(kind, embedding_net=embedding()), show_progress_bars=False)
            inference.append_simulations(probits, torch.from_numpy(own).float())
            fitted = inference.train(training_batch_size=50, learning_rate=1e-3)
        fits.append((inference.summary["best_validation_loss"][-1], fitted))
    with torch.no_grad():
        draws = min(fits, key=lambda fit: fit[0])[1].sample((DRAWS,), torch.from_numpy(wanted).float())
    return ndtr(draws.transpose(0, 1).double().numpy())


def on_fields(theta, fields, targets):
    """`fields` are (run, cell). sbi scales each cell, so values beyond the runs' are held to their range."""
    targets = np.clip(targets, fields.min(axis=0), fields.max(axis=0))
    return posteriors(theta, fields, targets, lambda: FCEmbedding(fields.shape[1], 2 * theta.shape[1], 2, 64))
