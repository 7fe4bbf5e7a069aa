"""Whether an observed map lies where the runs do. Each takes maps (y, x) on the model grid, NaN where unknown."""

import numpy as np

from hpc_scdc.quantities.map.kind import to_working

_CLEARLY_BETTER = 0.1
"""A gain in correlation with the runs that marks a mirrored map as the likelier reading."""
_SLIVER = 0.1  # Of the modelled ice. An observation of less may be meant so, but is more often misplaced.


def clearly_better(other: np.ndarray, values: np.ndarray, typical: np.ndarray) -> str:
    """How the correlation with the `typical` run rises from `values` to `other`; empty unless it is by much."""
    before, after = (_correlation(candidate, typical) for candidate in (values, other))
    return f"rises from {before:.2f} to {after:.2f}" if after > max(before + _CLEARLY_BETTER, 0.5) else ""


def _correlation(first: np.ndarray, second: np.ndarray) -> float:
    known = ~np.isnan(first + second)
    if known.sum() < 16 or not np.ptp(first[known]) or not np.ptp(second[known]):
        return 0.0
    unit = float(np.abs(second[known]).max()) / 1000
    return float(np.corrcoef(*(to_working(each[known], "log1p", True, unit) for each in (first, second)))[0, 1])


def overlap_remarks(values: np.ndarray, runs: np.ndarray, sparse: bool) -> list[str]:
    """`runs` are (run, y, x). A `sparse` observation is of points, which are not expected to cover much."""
    observed, share = np.nan_to_num(values) != 0, (np.nan_to_num(runs) != 0).mean(axis=0)
    modelled = share >= min(0.5, share.max()) if share.any() else share > 0
    # Runs may differ widely in extent, and one that reaches the observed ice is enough.
    on_runs = (observed & (share > 0)).sum() / max(observed.sum(), 1)
    covered = (observed & modelled).sum() / max(modelled.sum(), 1)
    shares = f"{on_runs:.0%} of the observed ice lies on a run's"
    shares += "" if sparse else f", and it covers {covered:.0%} of the typical run's"
    mend = "Check the projection, the coordinates' units and the order of the axes."
    if (on_runs < 0.5 and (sparse or covered < 0.5)) or (covered < _SLIVER and not sparse):
        return [shares, f"Caution: the observed and modelled ice barely overlap. {mend}"]
    typical = np.nan_to_num(runs).mean(axis=0)
    turned = {"mirrored in y": values[::-1], "mirrored in x": values[:, ::-1], "with x and y swapped": values.T}
    for how, other in turned.items():
        if not sparse and other.shape == values.shape and (gain := clearly_better(other, values, typical)):
            return [shares, f"Caution: {how}, the observation's correlation with the runs {gain}. {mend}"]
    return [shares]
