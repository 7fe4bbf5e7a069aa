"""The runs' outcomes, forecast under the prior and under the posterior."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpc_scdc.parameters.prior import Prior
from hpc_scdc.randomness import Purpose, generator
from hpc_scdc.storage.arrays import Arrays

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
        self, posterior: np.ndarray, prior: Prior, rows: int, seed: int
    ) -> tuple[dict[str, Any], Arrays, np.ndarray]:
        """The figures, each outcome for each draw of `posterior` (physical), and `rows` draws for the next runs."""
        from hpc_scdc.forecast import summary
        from hpc_scdc.forecast.process import OutcomeProcess
        from hpc_scdc.forecast.selection import representatives

        rng, count = generator(seed, Purpose.PROJECTION, 1), len(posterior)
        theta = np.tile(prior.space.to_unit(posterior), (-(-_FEWEST_DRAWS // count), 1))
        runs, before, after = map(prior.space.inputs, (self.theta, prior.sample(len(theta), rng), theta))
        described, columns, guesses = {}, {}, np.empty((count, len(self.names)))
        warnings: list[dict[str, str]] = []
        for place, name in enumerate(self.names):
            process = OutcomeProcess.fit(runs, self.values[:, place], self.blocks)
            guess = process.predict(after)
            draws = {
                "prior": process.predict(before) + process.errors(before, rng),
                "posterior": guess + process.errors(after, rng),
                "posterior_without_error": guess,
            }
            described[name] = summary.describe(process, draws, None if self.truth is None else float(self.truth[place]))
            warnings += summary.warnings(name, process, draws["posterior"])
            columns[name], guesses[:, place] = draws["posterior"][:count], guess[:count]
        # The outcomes together count as much as the parameters together.
        owners = prior.space.owners
        emphasis = np.r_[1 / np.bincount(owners)[owners] / len(prior.space), [1 / len(self.names)] * len(self.names)]
        labels = [column for column, owner in enumerate(owners) if prior.space.parameters[owner].choices]
        chosen = posterior[representatives(np.hstack([after[:count], guesses]), emphasis, rows, rng, labels)]
        return (
            {"runs": len(self.theta), "rows": len(chosen), "outcomes": described, "warnings": warnings},
            columns,
            chosen,
        )
