"""What each part of the emulator buys, on a study's test runs.

    python -m benchmarks.ablation configs/wais_coarse.toml

The study's own low-rank path is kept, and the U-Net is trained again where a part of it is taken out.
"""

import argparse
import copy
from unittest.mock import patch

import numpy as np
import pandas as pd

from hpc_scdc import load_emulator
from hpc_scdc.emulators.diffusion.blocks import AdaGN
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.model import Model
from hpc_scdc.emulators.start import start_model
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.parallel.devices import claim
from hpc_scdc.parallel.world import World
from hpc_scdc.quantities.scores import draw_sums, pooled_scores
from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps.train import trained_split


def changed(model, **attributes):
    other = copy.copy(model)
    vars(other).update(attributes)
    return other


class Ablation:
    def __init__(self, study):
        self.study, self.ensemble, self.split = study, Ensemble.open(study.ensemble_store), trained_split(study)
        self.theta = self.ensemble.space.to_unit(self.ensemble.parameters)
        self.whole = load_emulator(study.folder).first.model

    def untrained(self, **changes):
        whole, settings = self.whole, self.whole.settings.model_copy(update=changes)
        path = whole.path if settings.components else None
        model = Model(whole.tiling, whole.parameters, settings, whole.scaling, path, whole.device, self.study.seed)
        model.spread = path and whole.spread
        return model

    def without_adagn(self):
        model = self.untrained()
        for block in model.denoiser.modules():
            if isinstance(block, AdaGN):
                block.register_forward_pre_hook(lambda _, given: (given[0], 0 * given[1]))
        return model

    def without_likeness(self):
        whole, given = self.whole, (self.ensemble.first.read, self.theta, self.split, self.whole.scaling.transform)
        with patch("hpc_scdc.emulators.lowrank.blending._LIKENESS_SHARES", (0.0,)):
            model = start_model(*given, whole.settings, self.study.seed, whole.device, World())[0]
        return changed(model, spread=whole.spread)

    def trained(self, model):
        trainer = Trainer(model, self.theta, self.study.training, self.study.seed, World())
        stream = RunStream(self.ensemble.first.read, self.study.training.cache_mb << 20)
        trainer.review(self.split.validation, stream)
        for runs, fields in stream.batches(trainer.remaining_batches(self.split.train)):
            trainer.update(runs, fields)
            if trainer.review_due():
                trainer.review(self.split.validation, stream)
            if trainer.stalled():
                break
        trainer.finish()
        return model

    def scores(self, model):
        each = []
        for run in self.split.test:
            draws = model.draw(self.theta[[run]], np.random.default_rng(run), self.study.evaluation.draws)
            each.append(draw_sums(*map(model.scaling.to_working, (draws.numpy(), self.ensemble.first.read([run])[0]))))
        pooled = pooled_scores({name: np.array([sums[name] for sums in each]) for name in each[0]})
        row = {key: pooled[key] for key in ("mae", "crps", "spread_over_error")}
        return row | {"mask_error": 1 - pooled["binary_accuracy"]}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", help="One with a trained emulator.")
    claim(World())
    ablation = Ablation(load_study(parser.parse_args().study))
    whole = ablation.whole
    models = {
        "default": whole,
        "two DDIM steps": changed(whole, settings=whole.settings.model_copy(update={"sampling_steps": 2})),
        "no spread": changed(whole, spread=None),
        "with attention": ablation.trained(ablation.untrained(attention=(1,))),
        "no AdaGN": ablation.trained(ablation.without_adagn()),
        # Its last layer starts at zero, so untrained it adds nothing.
        "no U-Net": ablation.untrained(),
        "nor a process on the latents": ablation.without_likeness(),
        "no low-rank path": ablation.trained(ablation.untrained(components=0, spread=False)),
    }
    rows = {name: ablation.scores(model) for name, model in models.items()}
    print(pd.DataFrame(rows).T.to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()
