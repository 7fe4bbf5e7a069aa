"""What each of the calibration's departures from the paper buys: `validate`'s short cut without it.

python -m benchmarks.departures configs/wais_coarse.toml
"""

import argparse
import copy
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.ndimage import binary_erosion

from benchmarks.trust_icesheet import figures
from hpc_scdc.inference.shortcut import make_pools, pool_posterior
from hpc_scdc.parallel.world import World
from hpc_scdc.study import load_study
from hpc_scdc.workflow.problem import Trained


def changed(original, **attributes):
    other = copy.copy(original)
    vars(other).update(attributes)
    return other


def trained(validation, observing, **siamese):
    problem = replace(validation.problem, siamese=validation.problem.siamese.model_copy(update=siamese))
    similarity = problem.similarity(observing, World(), None)
    similarity.train(0, None)
    return similarity


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One with a trained emulator.")
    study = load_study(parser.parse_args().study)
    loaded = Trained(study, World())
    validation, targets = loaded.validation(None)[0], loaded.split.test
    clean = validation.shared_model("clean")
    noisy = replace(validation.shared_model("disturbed"), misfits=None)
    whole = trained(validation, clean)
    similarities = {
        "whole": whole,
        "no bridge": changed(whole, features=replace(whole.features, bridge=None)),
        "no linear path": trained(validation, clean, linear_path=False),
        "no misfit": trained(validation, noisy),
        "margin": trained(validation, replace(noisy, error=replace(noisy.error, margin=1))),
    }
    sizes = (study.validation.proposals, study.calibration.batch, lambda: None)
    pools = dict(zip(similarities, make_pools(list(similarities.values()), *sizes), strict=True))
    similarities["no spread"] = changed(similarities["no bridge"], source=changed(whole.source, spread=None))
    [pools["no spread"]] = make_pools([similarities["no spread"]], *sizes)

    def target(case, run):
        if case != "retreated":
            return validation.target(case, run)
        field = validation.target("clean", run)
        field = field * binary_erosion(field > 0, border_value=1)
        return replace(validation.disturbance, bias=0).apply(field, np.random.default_rng(run))

    def without(name, case="clean", **calibration):
        settings, rng = study.calibration.model_copy(update=calibration), np.random.default_rng(0)
        draws = [
            pool_posterior(
                similarities[name], pools[name], target(case, run), settings, study.validation.particles, rng
            )
            for run in targets
        ]
        truths = loaded.ensemble.space.to_unit(loaded.ensemble.parameters[targets])
        return figures(np.stack(draws), truths)

    rows = {
        "nothing": without("whole"),
        "adjustment": without("whole", adjustment=False),
        "adjustment and tempering": without("whole", adjustment=False, sampler="published"),
        "the bridge": without("no bridge"),
        "the bridge and the spread": without("no spread"),
        "the linear path and the head": without("no linear path"),
        "disturbed: the misfit": without("no misfit", "disturbed"),
        "disturbed: the misfit and the stated error": without("whole", "disturbed"),
        "disturbed: the misfit, with a margin error stated": without("margin", "disturbed"),
        "noisy, margin a cell further in: nothing": without("margin", "retreated"),
        "noisy, margin a cell further in: the margin error": without("no misfit", "retreated"),
    }
    print(pd.DataFrame(rows).T.rename_axis("Left out").to_string(float_format="{:.3f}".format))


if __name__ == "__main__":
    main()
