"""`validate`'s posterior means against a tuned ridge regression of the parameters on the cells.

    python -m benchmarks.trust_ridge configs/wais_coarse.toml

The ridge gets the same runs and the same targets. For disturbed targets it learns from copies of the runs with
the stated noise. Each parameter's penalty and scaling are those that do best on held-out runs disturbed like the
targets, the bias included, which the calibration is never told of.
"""

import argparse
import json
from itertools import product

import numpy as np
import torch

from hpc_scdc.diagnostics.coverage import PRIOR_SD
from hpc_scdc.emulator.scaling import to_working
from hpc_scdc.parallel.world import World
from hpc_scdc.steps.pipeline import run_step
from hpc_scdc.steps.validation_loop import CASES, Validation
from hpc_scdc.study import load_study

FLOORS = (0.01, 0.1, 1.0)
"""Added to each cell's sd before dividing by it, as shares of the typical sd."""
PENALTIES = np.geomspace(1e-5, 100, 22)
NOISY_COPIES = 3
FOLDS = 5


def ridge_path(gram, cross, theta):
    """Predictions (penalty, target, parameter) from the training and the target-by-training inner products."""
    variances, axes = np.linalg.eigh(gram)
    moments, rows = axes.T @ (theta - 0.5), cross @ axes
    return np.stack([0.5 + rows @ (moments / (variances + p * variances.mean())[:, None]) for p in PENALTIES])


def tuned_ridge(copies, theta, folds, tuning, targets):
    """`copies` (copy, run, cell) teach, `tuning` (run, cell) are the same runs as targets look, by `folds`."""
    mean, sd = copies.mean(axis=(0, 1)), copies.std(axis=(0, 1))
    labels, copy_folds = np.tile(theta, (len(copies), 1)), np.tile(folds, len(copies))
    errors, predictions = [], []
    for floor in FLOORS:
        scale = sd + floor * np.sqrt(np.square(sd).mean())
        design, tuned_on, wanted = ((x - mean) / scale for x in (np.concatenate(copies), tuning, targets))
        gram, cross, held_out = np.float64(design @ design.T), tuned_on @ design.T, 0
        for fold in np.unique(folds):
            seen, unseen = copy_folds != fold, folds == fold
            path = ridge_path(gram[seen][:, seen], cross[unseen][:, seen], labels[seen])
            held_out = held_out + np.square(path - theta[unseen]).sum(axis=1)
        errors.append(held_out)
        predictions.append(ridge_path(gram, wanted @ design.T, labels))
    best = np.concatenate(errors).argmin(axis=0)
    return np.concatenate(predictions)[best, :, np.arange(theta.shape[1])].T.clip(0, 1)


def ridge_error(validation, case):
    runs, ensemble, generator = validation.all_runs, validation.ensemble, torch.Generator().manual_seed(0)
    fields = ensemble.read(runs.indices)
    cells = (np.nanstd(fields, axis=0) > 0) & (validation.known if case == "disturbed" else True)

    def flat(maps):
        return np.nan_to_num(to_working(np.asarray(maps)[:, cells], validation.study.ensemble.transform))

    copies = [flat(fields)]
    if case == "disturbed":
        error = validation.disturbance.error
        copies = [flat(error.added_to(torch.from_numpy(fields), generator)) for _ in range(NOISY_COPIES)]
    tuning, targets = (flat([validation.target(case, i) for i in ids]) for ids in (runs.indices, validation.targets))
    estimates = tuned_ridge(np.stack(copies), runs.theta, runs.folds % FOLDS, tuning, targets)
    truths = ensemble.prior.to_unit(ensemble.parameters[validation.targets])
    return float(np.sqrt(np.square(estimates - truths).mean(axis=0)).mean() / PRIOR_SD)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", nargs="+")
    for path, case in product(parser.parse_args().study, CASES):
        study = load_study(path)
        run_step(study, "validate")
        ours = json.loads((study.folder / "validation.json").read_text())[case]["pooled"]["error"]
        ridge = ridge_error(Validation(study, study.folder, World()), case)
        print(f"{path}, {case}: error {ours:.3f}, ridge {ridge:.3f}, ratio {ours / ridge:.2f}")


if __name__ == "__main__":
    main()
