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
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.study import load_study
from hpc_scdc.workflow.validation_loop import Validation


def changed(original, **attributes):
    other = copy.copy(original)
    vars(other).update(attributes)
    return other


def trained(validation, observing, **siamese):
    study = validation.study
    settings = study.siamese.model_copy(update=siamese)
    matcher = SiameseSimilarity(validation.emulator.model, validation.runs, observing, settings, study.seed, World())
    matcher.train(0, None)
    return matcher


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One with a trained emulator.")
    study = load_study(parser.parse_args().study)
    validation = Validation(study, study.folder, World())
    clean = validation.shared_observing("clean")
    noisy = replace(validation.shared_observing("disturbed"), misfits=None)
    whole = trained(validation, clean)
    matchers = {
        "whole": whole,
        "no bridge": changed(whole, grounding=replace(whole.grounding, bridge=None)),
        "no linear path": trained(validation, clean, linear_path=False),
        "no misfit": trained(validation, noisy),
        "margin": trained(validation, replace(noisy, error=replace(noisy.error, margin=1))),
    }
    sizes = (study.validation.proposals, study.calibration.batch, lambda: None)
    pools = dict(zip(matchers, make_pools(list(matchers.values()), *sizes), strict=True))
    matchers["no spread"] = changed(matchers["no bridge"], source=changed(whole.source, spread=None))
    [pools["no spread"]] = make_pools([matchers["no spread"]], *sizes)

    def target(case, run):
        if case != "retreated":
            return validation.target(case, run)
        field = validation.target("clean", run)
        field = field * binary_erosion(field > 0, border_value=1)
        return replace(validation.disturbance, bias=0).apply(field, np.random.default_rng(run))

    def without(name, case="clean", **calibration):
        settings, rng = study.calibration.model_copy(update=calibration), np.random.default_rng(0)
        draws = [
            pool_posterior(matchers[name], pools[name], target(case, run), settings, study.validation.particles, rng)
            for run in validation.targets
        ]
        truths = validation.ensemble.space.to_unit(validation.ensemble.parameters[validation.targets])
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
