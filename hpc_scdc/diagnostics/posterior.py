"""A posterior in numbers. Draws are (draw, parameter) in the unit cube."""

from typing import Any

import numpy as np

from hpc_scdc.intervals import figures
from hpc_scdc.parameters.prior import UNIFORM_SD, Prior


def describe(draws: np.ndarray, prior: Prior, truth: np.ndarray | None) -> dict[str, dict[str, Any]]:
    """Each parameter's figures in physical units. Contraction is 1 - variance / the prior's, on the prior's scale."""
    return {
        parameter.name: {
            "units": parameter.units,
            "prior": {"min": parameter.min, "max": parameter.max, "scale": parameter.scale},
            **figures(parameter.from_unit(unit)),
            "contraction": float(1 - unit.var() / UNIFORM_SD**2),
            "truth": None if truth is None else float(truth[number]),
        }
        for number, (parameter, unit) in enumerate(zip(prior.space.parameters, draws.T, strict=True))
    }
