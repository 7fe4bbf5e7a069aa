"""A posterior in numbers, and the warnings that go with it. Draws are (draw, parameter) in the unit cube."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from hpc_scdc.diagnostics.coverage import PRIOR_SD
from hpc_scdc.diagnostics.scores import LEVELS
from hpc_scdc.parameters.space import ParameterSpace

_EDGE = 0.05
_PILED = 0.3
_FEWEST_EFFECTIVE = 100
_LOWEST_ACCEPTANCE = 0.005
_LEAST_CONTRACTION = 0.1
_UNLIKE = 1.5


def describe(draws: np.ndarray, space: ParameterSpace, truth: np.ndarray | None) -> dict[str, dict[str, Any]]:
    """Each parameter's figures in physical units. Contraction is 1 - variance / the prior's, on the prior's scale."""
    described = {}
    for number, (parameter, unit) in enumerate(zip(space.parameters, draws.T, strict=True)):
        values = parameter.from_unit(unit)
        described[parameter.name] = {
            "units": parameter.units,
            "prior": {"min": parameter.min, "max": parameter.max, "scale": parameter.scale},
            "mean": float(values.mean()),
            "sd": float(values.std()),
            "median": float(np.median(values)),
            "intervals": {str(n): np.quantile(values, [0.5 - n / 200, 0.5 + n / 200]).tolist() for n in LEVELS},
            "contraction": float(1 - unit.var() / PRIOR_SD**2),
            "truth": None if truth is None else float(truth[number]),
        }
    return described


@dataclass(frozen=True)
class Findings:
    """What the warnings are drawn from."""

    names: list[str]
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


def warnings(evidence: Findings) -> list[dict[str, str]]:
    """Each has a fixed `code`, and a `message` that names the mend."""
    checks = (_observation, _sampling, _bounds, _design, _information)
    return [{"code": code, "message": message} for check in checks for code, message in check(evidence)]


Found = Iterator[tuple[str, str]]


def _observation(evidence: Findings) -> Found:
    if evidence.novelty > _UNLIKE:
        yield (
            "observation_unlike_ensemble",
            (
                f"The observation is unlike anything that the ensemble makes: {evidence.novelty:.1f} times as far from "
                "the runs as the most unusual run. Check its variable, units and orientation with `scdc check`; then "
                "raise observation.error, or add runs over wider ranges."
            ),
        )
    if evidence.weight_kept < 0.5:
        yield (
            "weights_discard_map",
            (
                f"The discrepancy weights keep only {evidence.weight_kept:.0%} of the ice-covered map. Check the "
                "observation's units and grid, or crop to where the model is apt with ensemble.window. No check on "
                "the model's own runs can vouch for intervals that rest on so little of the map."
            ),
        )


def _sampling(evidence: Findings) -> Found:
    if evidence.ending != "converged":
        key = "max_stages" if evidence.ending == "stage limit" else "max_proposals"
        yield (
            "not_converged",
            (f"The sampler did not converge: it reached its {evidence.ending}. Raise calibration.{key}."),
        )
    if evidence.acceptance < _LOWEST_ACCEPTANCE:
        yield (
            "low_acceptance",
            (
                f"Only {evidence.acceptance:.3%} of the last proposals were accepted. Use calibration.sampler = "
                '"weighted", raise observation.error, or raise calibration.max_proposals.'
            ),
        )
    if evidence.effective_size < _FEWEST_EFFECTIVE:
        yield (
            "small_effective_sample",
            (
                f"The effective sample size is only {evidence.effective_size:.0f}, so the intervals are rough. Raise "
                "calibration.particles, and calibration.max_proposals with it."
            ),
        )
    if evidence.non_finite:
        yield (
            "non_finite",
            (
                f"{evidence.non_finite} proposals gave a field or similarity that is not finite, and were rejected. "
                "Check the emulator with `scdc evaluate`, or narrow the prior to where the model works."
            ),
        )


def _bounds(evidence: Findings) -> Found:
    for name, draws in zip(evidence.names, evidence.draws.T, strict=True):
        for end, share in (("lower", (draws < _EDGE).mean()), ("upper", (draws > 1 - _EDGE).mean())):
            if share > _PILED:
                yield (
                    "mass_on_bound",
                    (
                        f"{name}: {share:.0%} of the posterior lies within {_EDGE:.0%} of the prior's {end} bound. "
                        "If values beyond it are plausible, widen the range and add runs there."
                    ),
                )


def _design(evidence: Findings) -> Found:
    for name, values in zip(evidence.names, evidence.design.T, strict=True):
        covered = np.ptp(values)
        # A random design leaves about one gap's width at each end.
        if 1 - covered > max(0.1, 8 / len(np.unique(values))):
            yield (
                "prior_wider_than_ensemble",
                (
                    f"{name}: the runs cover only {covered:.0%} of its prior, and the emulator guesses the rest. "
                    "Narrow its range under [parameters], or add runs."
                ),
            )
    if len(evidence.failed):
        rows = np.concatenate([evidence.failed, evidence.design])
        near = KDTree(rows).query(evidence.draws, k=[1, 2, 3])[1] < len(evidence.failed)
        usual = len(evidence.failed) / len(rows)
        if near.mean() > min(2 * usual + 0.1, (1 + usual) / 2):
            yield (
                "mass_where_runs_failed",
                (
                    f"Near the posterior, {near.mean():.0%} of the rows have no run, against {usual:.0%} overall, "
                    "so the emulator is guessing there. Repeat those runs, or narrow the prior if they must fail."
                ),
            )


def _information(evidence: Findings) -> Found:
    # A posterior with modes near both ends is as wide as the prior, but far from flat.
    ordered = np.sort(evidence.draws, axis=0)
    departure = np.abs(ordered - np.linspace(0, 1, len(ordered))[:, None]).max(axis=0)
    flat = (1 - evidence.draws.var(axis=0) / PRIOR_SD**2 < _LEAST_CONTRACTION) & (departure < 0.15)
    if uninformed := ", ".join(np.array(evidence.names)[flat]):
        yield (
            "uninformed_parameter",
            (
                f"The data do not inform {uninformed}: the posterior is the prior. Quote "
                "no estimate; to learn more, use an observation that responds to it, or one with less error."
            ),
        )
