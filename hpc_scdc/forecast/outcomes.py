"""The runs' outcomes, forecast under the prior and under the posterior."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_scdc.arrays import Arrays
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.runs import RealRuns
from hpc_scdc.randomness import Purpose, generator

# Each posterior draw is used with several errors until there are so many, so that the intervals' ends are steady.
_FEWEST_DRAWS = 4000


@dataclass(frozen=True)
class Outcomes:
    names: list[str]
    theta: np.ndarray
    """(run, parameter) in the unit cube: the runs to fit to, which the observed run's block is not among."""
    values: np.ndarray
    """(run, outcome)."""
    blocks: np.ndarray
    truth: np.ndarray | None
    """(outcome,) of the observed run."""

    def forecast(
        self, posterior: np.ndarray, prior: Prior, rows: int, seed: int, relative_errors: Sequence[float] = (0,)
    ) -> tuple[dict[str, Any], Arrays, np.ndarray]:
        """The figures, each outcome for each draw of `posterior` (physical), and `rows` draws for the next runs.

        `relative_errors` are draws of the simulator's own error, in the runs' sds.
        """
        import torch

        from hpc_scdc.emulators.joint import JointEmulator
        from hpc_scdc.emulators.series import SeriesEmulator
        from hpc_scdc.forecast import summary
        from hpc_scdc.forecast.selection import representatives
        from hpc_scdc.observations.discrepancy.process import relative_error

        rng, count, places = generator(seed, Purpose.PROJECTION, 1), len(posterior), np.arange(len(self.theta))
        theta = np.tile(prior.space.to_unit(posterior), (-(-_FEWEST_DRAWS // count), 1))
        models = {
            name: SeriesEmulator.fit(
                RealRuns(places, self.theta, self.blocks, self.blocks, values.__getitem__), prior.space, rng
            )
            for name, values in zip(self.names, self.values.T, strict=True)
        }
        joint = JointEmulator(prior.space, models, torch.device("cpu"))
        before, after = (joint.sample(each, rng) for each in (prior.sample(len(theta), rng), theta))
        departures, wrong = self.values - self.values.mean(axis=0), generator(seed, Purpose.PROJECTION, 2)
        errors = relative_error(departures, np.array(relative_errors), len(theta), wrong)
        described, columns, guesses = {}, {}, np.empty((count, len(self.names)))
        warnings: list[dict[str, str]] = []
        for place, (name, model) in enumerate(models.items()):
            guess, fit = model.last(prior.space.inputs(theta)), (self.values[:, place], model.residuals.values)
            draws = {"prior": before[name].numpy(), "simulator": after[name].numpy(), "posterior_without_error": guess}
            draws["posterior"] = draws["simulator"] + errors[:, place]
            described[name] = summary.describe(*fit, draws, None if self.truth is None else float(self.truth[place]))
            warnings += summary.warnings(name, *fit, draws["simulator"], "Run the model on next_runs.csv.")
            columns[name], guesses[:, place] = draws["posterior"][:count], guess[:count]
        # The outcomes together count as much as the parameters together.
        owners = prior.space.owners
        emphasis = np.r_[1 / np.bincount(owners)[owners] / len(prior.space), [1 / len(self.names)] * len(self.names)]
        labels = [column for column, owner in enumerate(owners) if prior.space.parameters[owner].choices]
        chosen = posterior[
            representatives(np.hstack([prior.space.inputs(theta[:count]), guesses]), emphasis, rows, rng, labels)
        ]
        return (
            {"runs": len(self.theta), "rows": len(chosen), "outcomes": described, "warnings": warnings},
            columns,
            chosen,
        )
