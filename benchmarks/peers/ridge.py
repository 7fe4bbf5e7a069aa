"""Ridge regression of the parameters on the cells, with leave-one-out residuals as its posterior."""

import numpy as np

FLOORS = (0.01, 0.1, 1.0)
"""Added to each cell's sd before dividing by it, as shares of the typical sd."""
PENALTIES = np.geomspace(1e-5, 100, 15)


def ridge_path(design, labels, groups, observed, blocks, targets):
    """For each penalty: predictions for `observed`, each without its own block's rows, and for `targets`."""
    variances, axes = np.linalg.eigh((design @ design.T).astype(np.float64))
    moments, own, wanted = axes.T @ labels, observed @ design.T @ axes, targets @ design.T @ axes
    for penalty in PENALTIES:
        gains = 1 / (variances.clip(min=0) + penalty * variances.mean())
        weights = gains[:, None] * moments
        held_out = own @ weights
        for block in np.unique(blocks):
            rows, runs = axes[groups == block], blocks == block
            scaled = (rows * gains).T
            held_out[runs] -= own[runs] @ scaled @ np.linalg.solve(rows @ scaled, rows @ weights)
        yield held_out, wanted @ weights


def posteriors(copies, theta, blocks, observed, targets):
    """Draws (target, run, parameter) in the unit cube.

    `copies` (copy, run, cell) of the runs at `theta` teach. `observed` (run, cell) are those runs as targets
    look: their held-out errors choose each parameter's scaling and penalty, and are the posterior's scatter.
    """
    mean, sd = copies.mean(axis=(0, 1)), copies.std(axis=(0, 1))
    labels, groups = np.tile(theta - 0.5, (len(copies), 1)), np.tile(blocks, len(copies))
    fits = []
    for floor in FLOORS:
        scale = sd + np.float32(floor) * np.sqrt(np.square(sd).mean())
        design, own, wanted = ((maps - mean) / scale for maps in (np.concatenate(copies), observed, targets))
        fits += ridge_path(design, labels, groups, own, blocks, wanted)
    held_out, estimates = ((np.stack(part) + 0.5).clip(0, 1) for part in zip(*fits, strict=True))
    best, each = np.square(theta - held_out).mean(axis=1).argmin(axis=0), np.arange(theta.shape[1])
    return (estimates[best, :, each].T[:, None] + theta - held_out[best, :, each].T).clip(0, 1)
