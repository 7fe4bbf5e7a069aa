"""Runs whose output is whole, but shows that the model broke down. One of them would spoil an emulator."""

import numpy as np

from hpc_scdc.io.flags import far_from_the_rest

MEND = "If that is real, set ensemble.keep_odd_runs = true."
_BLOWN_UP = 100  # Times the size of any other run. A collapse is not so large.
_ABRUPT = 10  # Times any other step of that run, and the usual run's largest.
_FAR_FROM_ZERO = 0.25  # Of the usual size. If a run is smaller, others may well vanish.


def breakdowns(runs: np.ndarray, zeros: bool = True) -> dict[int, str]:
    """What befell some of the `runs` (run, time), by their places. They are at most a quarter of each kind."""
    sizes, found = np.abs(runs).max(axis=1), {}
    if (astray := far_from_the_rest(runs)) and (rest := np.delete(sizes, astray).max()):
        found = {
            place: f"blew up to {sizes[place]:.4g}, where the others reach {rest:.4g}"
            for place in astray
            if sizes[place] > _BLOWN_UP * rest
        }
    return found | (_dropped(runs, sizes) if zeros else {})


def _dropped(runs: np.ndarray, sizes: np.ndarray) -> dict[int, str]:
    ended, found = np.flatnonzero(runs[:, -1] == 0), {}
    if not 0 < 4 * len(ended) <= len(runs):
        return {}
    steps, others = np.abs(np.diff(runs, axis=1)), np.delete(np.abs(runs[:, -1]), ended)
    for place in ended.tolist():
        if not sizes[place]:
            if others.min() > _FAR_FROM_ZERO * np.median(others):
                found[place] = "is all zeros, and no other comes near that"
            continue
        last = np.flatnonzero(runs[place])[-1]
        usual = max(steps[place, :last].max(initial=0), np.median(steps.max(axis=1)))
        if steps[place, last] > _ABRUPT * usual:
            found[place] = f"drops from {runs[place, last]:.4g} to zeros in one step"
    return found
