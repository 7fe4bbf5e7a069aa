"""What may be wrong with a posterior. A new warning is one more check in `warnings`."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from hpc_scdc.parameters.prior import UNIFORM_SD, Prior

# Six times a flat posterior's share, so near a bound, is a pile.
_EDGE, _PILED = 0.05, 0.3
# With fewer, only five draws lie beyond each end of a 90 % interval.
_FEWEST_EFFECTIVE = 100
# Below this rate, the default budget cannot fill half a stage.
_LOWEST_ACCEPTANCE = 0.005
# Less than this may be chance.
_LEAST_CONTRACTION = 0.1
# An unseen run is seldom half as far again from the others as the furthest of them is.
_UNLIKE = 1.5


@dataclass(frozen=True)
class Findings:
    """What the warnings are drawn from."""

    prior: Prior
    draws: np.ndarray
    effective_size: float
    ending: str
    acceptance: float
    """In the last stage."""
    non_finite: int
    novelty: float
    """The observation's distance from what the ensemble makes, over the largest such distance of a run."""
    weight_kept: float
    """The mean weight of the known cells that have ice."""
    design: np.ndarray
    """(run, parameter): the runs that were learned from."""
    failed: np.ndarray
    """(row, parameter): the rows of the table that have no run."""


def warnings(found: Findings) -> list[dict[str, str]]:
    """Each has a fixed `code`, and a `message` that names the mend."""
    checks = (_observation, _sampling, _bounds, _design, _information)
    return [{"code": code, "message": message} for check in checks for code, message in check(found)]


Found = Iterator[tuple[str, str]]


def _observation(found: Findings) -> Found:
    if found.novelty > _UNLIKE:
        yield (
            "observation_unlike_ensemble",
            f"The observation is unlike anything that the ensemble makes: {found.novelty:.1f} times as far from "
            "the runs as the most unusual run. Check its variable, units and orientation with `scdc check`; then "
            "raise observation.error, or add runs over wider ranges.",
        )
    if found.weight_kept < 0.5:
        yield (
            "weights_discard_map",
            f"The discrepancy weights keep only {found.weight_kept:.0%} of the ice-covered map. Check the "
            "observation's units and grid, or crop to where the model is apt with ensemble.window. No check on "
            "the model's own runs can vouch for intervals that rest on so little of the map.",
        )


def _sampling(found: Findings) -> Found:
    if found.ending != "converged":
        key = "max_stages" if found.ending == "stage limit" else "max_proposals"
        yield (
            "not_converged",
            (f"The sampler did not converge: it reached its {found.ending}. Raise calibration.{key}."),
        )
    if found.acceptance < _LOWEST_ACCEPTANCE:
        yield (
            "low_acceptance",
            (
                f"Only {found.acceptance:.3%} of the last proposals were accepted. Use calibration.sampler = "
                '"weighted", raise observation.error, or raise calibration.max_proposals.'
            ),
        )
    if found.effective_size < _FEWEST_EFFECTIVE:
        yield (
            "small_effective_sample",
            f"The effective sample size is only {found.effective_size:.0f}, so the intervals are rough. Raise "
            "calibration.particles, and calibration.max_proposals with it.",
        )
    if found.non_finite:
        yield (
            "non_finite",
            f"{found.non_finite} proposals gave a field or similarity that is not finite, and were rejected. "
            "Check the emulator with `scdc evaluate`, or narrow the prior to where the model works.",
        )


def _bounds(found: Findings) -> Found:
    for name, draws in zip(found.prior.space.names, found.draws.T, strict=True):
        for end, share in (("lower", (draws < _EDGE).mean()), ("upper", (draws > 1 - _EDGE).mean())):
            if share > _PILED:
                yield (
                    "mass_on_bound",
                    f"{name}: {share:.0%} of the posterior lies within {_EDGE:.0%} of the prior's {end} bound. "
                    "If values beyond it are plausible, widen the range and add runs there.",
                )


def _design(found: Findings) -> Found:
    for name, values in zip(found.prior.space.names, found.design.T, strict=True):
        covered = np.ptp(values)
        # A random design leaves about one gap's width at each end.
        if 1 - covered > max(0.1, 8 / len(np.unique(values))):
            yield (
                "prior_wider_than_ensemble",
                f"{name}: the runs cover only {covered:.0%} of its prior, and the emulator guesses the rest. "
                "Narrow its range under [parameters], or add runs.",
            )
    if len(found.failed):
        rows = np.concatenate([found.failed, found.design])
        near = KDTree(rows).query(found.draws, k=[1, 2, 3])[1] < len(found.failed)
        usual = len(found.failed) / len(rows)
        if near.mean() > min(2 * usual + 0.1, (1 + usual) / 2):
            yield (
                "mass_where_runs_failed",
                f"Near the posterior, {near.mean():.0%} of the rows have no run, against {usual:.0%} overall, "
                "so the emulator is guessing there. Repeat those runs, or narrow the prior if they must fail.",
            )


def _information(found: Findings) -> Found:
    # A posterior with modes near both ends is as wide as the prior, but far from flat.
    ordered = np.sort(found.draws, axis=0)
    departure = np.abs(ordered - np.linspace(0, 1, len(ordered))[:, None]).max(axis=0)
    flat = (1 - found.draws.var(axis=0) / UNIFORM_SD**2 < _LEAST_CONTRACTION) & (departure < 0.15)
    if uninformed := ", ".join(np.array(found.prior.space.names)[flat]):
        yield (
            "uninformed_parameter",
            f"The data do not inform {uninformed}: the posterior is the prior. Quote "
            "no estimate; to learn more, use an observation that responds to it, or one with less error.",
        )
