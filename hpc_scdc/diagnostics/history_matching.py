"""History matching: the parameters that the observations rule out, whatever the prior makes of the rest."""

from typing import Any

import numpy as np

from hpc_scdc.parameters.space import ParameterSpace

CUTOFF = 3.0  # Any unimodal error stays within three sds nineteen times in twenty (Pukelsheim 1994).
POINTS = 10_000


def describe_matching(
    space: ParameterSpace, theta: np.ndarray, implausibility: np.ndarray, of_posterior: np.ndarray
) -> dict[str, Any]:
    """`theta` (point, parameter) are draws from the prior. Each implausibility is the largest over the features."""
    kept = space.from_unit(theta[implausibility < CUTOFF])
    return {
        "cutoff": CUTOFF,
        "points": len(theta),
        "not_ruled_out": len(kept) / len(theta),
        "least": float(min(implausibility.min(), of_posterior.min())),
        "posterior_median": float(np.median(of_posterior)),
        "ranges": {
            each.name: [float(values.min()), float(values.max())]
            for each, values in zip(space.parameters, kept.T, strict=True)
            if len(values) and not each.choices
        },
    }
