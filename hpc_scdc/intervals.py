"""The central intervals that every result is quoted with."""

from typing import Any

import numpy as np

LEVELS = (50, 80, 90)


def figures(values: np.ndarray) -> dict[str, Any]:
    return {
        "mean": float(values.mean()),
        "sd": float(values.std()),
        "median": float(np.median(values)),
        "intervals": {str(n): np.quantile(values, [0.5 - n / 200, 0.5 + n / 200]).tolist() for n in LEVELS},
    }
