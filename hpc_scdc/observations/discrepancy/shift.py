"""The part of a simulator's error that looks exactly like a change of parameters, and so can never be seen."""

import numpy as np


def shift_errors(clean: np.ndarray, sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """(count, value): each is one of `sizes` times some run's departure from the mean of `clean` (run, value)."""
    shares = rng.choice(sizes, count) * rng.choice([-1, 1], count)
    return np.asarray(shares[:, None] * (clean - clean.mean(axis=0))[rng.integers(len(clean), size=count)])
