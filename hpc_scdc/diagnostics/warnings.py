"""What may be wrong with a posterior. A new warning is one more check in `warnings`."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hpc_scdc.diagnostics.design import departure, factorial_levels, unsupported_pairs
from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.posterior import contraction
from hpc_scdc.diagnostics.ties import against_ties
from hpc_scdc.parameters.labels import listed
from hpc_scdc.parameters.marginals import Marginal
from hpc_scdc.parameters.prior import UNIFORM_SD, Prior
from hpc_scdc.parameters.space import Parameter

# Six times a flat posterior's share, so near a bound, is a pile.
_EDGE, _PILED = 0.05, 0.3
# With fewer, only five draws lie beyond each end of a 90 % interval.
_FEWEST_EFFECTIVE = 100
# Below this rate, the default budget cannot fill half a stage.
_LOWEST_ACCEPTANCE = 0.005
# Less than these may be chance.
_LEAST_CONTRACTION, _LEAST_MOVE = 0.1, 0.15
# A truth drawn from the prior lies so far out once in five hundred times.
_FAR_TAIL = 0.001
# A lost mode of this mass would move the end of a 90 % interval.
MOST_MISSED = 0.05
# Fewer runs of a label cannot show how the other parameters act under it.
_FEWEST_RUNS = 3
# An unseen run is seldom half as far again from the others as the furthest of them is.
_UNLIKE = 1.5
# Of the posterior. So much would move the end of a 90 % interval well beyond its noise.
_UNSUPPORTED, _DRAWS_FOR_PAIRS = 0.25, 200


@dataclass(frozen=True)
class Keys:
    """How this study names the things that advice refers to."""

    observations: Mapping[str, str] = field(default_factory=dict)
    """By quantity: the section of its observation."""
    more_runs: str = "add runs near the posterior"

    def of(self, name: str, key: str) -> str:
        return f"{self.observations.get(name, 'observation')}.{key}"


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
    observations: Mapping[str, Mapping[str, Any]]
    """By quantity. `novelty` is its distance from what the ensemble makes, over the largest such distance of a run;
    `weight_kept` is the mean weight of the known cells that have ice."""
    design: np.ndarray
    """(run, parameter): the runs that were learned from."""
    failures: Failures | None
    """Where the rows of the table have no run, or one that lacks a quantity."""
    missed: float = 0.0
    """The posterior's share that seems to lie where no particle is."""
    check: Mapping[str, Any] | None = None
    """What the self-check found."""
    keys: Keys = Keys()


def warnings(found: Findings) -> list[dict[str, str]]:
    """Each has a fixed `code`, and a `message` that names the mend.

    A message about one quantity or parameter begins with its name and a colon, and ends with the advice that holds
    for all. The report can then list those of one kind together.
    """
    checks = (_observations, _model_error, _conflicts, _sampling, _bounds, _design, _failures, _information)
    return [{"code": code, "message": message} for check in checks for code, message in check(found)]


Found = Iterator[tuple[str, str]]


def _observations(found: Findings) -> Found:
    for name, notes in found.observations.items():
        if notes["novelty"] > _UNLIKE:
            yield (
                "observation_unlike_ensemble",
                f"{name}: the observation is unlike every run, and {notes['novelty']:.1f} times as far from them as "
                "the most unusual run is. Check the variable, units and orientation with `scdc check`. If they are "
                "right, raise the observation's `error`, or add runs over wider ranges.",
            )
        if notes["weight_kept"] < 0.5:
            yield (
                "weights_discard_map",
                f"{name}: the discrepancy weights keep only {notes['weight_kept']:.0%} of the observed map. Check "
                "the observation's units and grid, or crop to where the model is apt with ensemble.window. No check "
                "on the model's own runs can vouch for intervals that rest on so little of a map.",
            )


def _missed(found: Findings) -> list[str]:
    return [name for name, notes in found.observations.items() if not notes.get("reproduced", True)]


def _model_error(found: Findings) -> Found:
    for name in _missed(found):
        notes = found.observations[name]
        size = f"{notes['model_error']:.3g} {notes['units']}".strip()
        yield (
            "model_error",
            f"{name}: no parameters reproduce it within its stated error, and the simulator is off by about {size} "
            f"(sd); raise {found.keys.of(name, 'error')} if the fault is the observation's. The intervals and "
            "forecasts allow for the simulator's error. To narrow them, mend the model where the report shows that "
            "it misses.",
        )


def _conflicts(found: Findings) -> Found:
    if not (parts := [each for each in found.check["parts"] if each["conflicts"]] if found.check else []):
        return
    labels = "; ".join(f"{each['quantity']} {each['part']}".strip() for each in parts)
    keys = " or ".join(dict.fromkeys(found.keys.of(each["quantity"], "model_error") for each in parts))
    yield (
        "conflict_remains",
        f"These observations disagree with the rest about the parameters: {labels}. So the posterior is a "
        f"compromise that may suit none. Check their units and errors, or state a larger {keys}"
        f"{', or leave one out of calibration.quantities' * (len(found.observations) > 1)}.",
    )


def _sampling(found: Findings) -> Found:
    if found.missed > MOST_MISSED:
        yield (
            "mode_missed",
            f"Some {found.missed:.0%} of the posterior seems to lie where the sampler has no draw. "
            "Raise calibration.particles and siamese.points.",
        )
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
                f'"weighted", raise {found.keys.of(next(iter(found.observations), ""), "error")}, or raise '
                "calibration.max_proposals."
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
    prior, piled = found.prior, []
    for parameter, marginal, draws in zip(prior.space.parameters, prior.marginals, found.draws.T, strict=True):
        if not parameter.choices:
            for message in _piles(marginal, draws):
                yield "mass_on_bound", f"{parameter.name}: {message}"
                piled.append(parameter.name)
    for message in against_ties(prior, found.draws, piled, _EDGE, _PILED, _FAR_TAIL):
        yield "mass_on_bound", message
    if piled and (_missed(found) or (found.check and not found.check["resolved"])):
        yield (
            "bound_hides_model_error",
            f"{', '.join(piled)}: the posterior presses on a bound while the model misses the observations, so it "
            "probably makes up for the model's error. Do not read that as a measurement. Look for the missing "
            "process before you widen the range.",
        )


def _piles(marginal: Marginal, draws: np.ndarray) -> Iterator[str]:
    low, high = marginal.from_quantiles(np.array([0.0, 1.0]))
    edges = np.array([low + _EDGE * (high - low), high - _EDGE * (high - low)])
    below, above = marginal.to_quantiles(edges)
    middle = float(np.median(marginal.to_quantiles(draws)))
    ends = (("lower", draws < edges[0], below, middle), ("upper", draws > edges[1], 1 - above, 1 - middle))
    for end, near, expected, tail in ends:
        # A prior may be piled there itself.
        if near.mean() > max(_PILED, min(2 * expected, (1 + expected) / 2)):
            yield (
                f"{near.mean():.0%} of the posterior lies within {_EDGE:.0%} of the prior's {end} bound. "
                "If values beyond it are plausible, widen the range and add runs there."
            )
        elif tail < _FAR_TAIL:
            yield (
                f"most of the posterior lies in the {end} {_FAR_TAIL:.1%} of the prior, so the prior and the "
                "observation disagree. Check the prior's keywords with `scdc check`, or widen it."
            )


def _design(found: Findings) -> Found:
    prior, covered = found.prior, []
    for place, (parameter, values) in enumerate(zip(prior.space.parameters, found.design.T, strict=True)):
        if parameter.choices:
            message = _untried_labels(parameter, prior.chances(place), values)
        else:
            message = _uncovered(prior.marginals[place], values)
        if message:
            yield "prior_wider_than_ensemble", f"{parameter.name}: {message}"
        elif not parameter.choices:
            covered.append(place)
    shares, names = unsupported_pairs(found.design, found.draws[:_DRAWS_FOR_PAIRS], covered), prior.space.names
    if pairs := [f"{names[a]} with {names[b]}" for (a, b), share in shares.items() if share > _UNSUPPORTED]:
        yield (
            "design_misses_interactions",
            f"The design does not vary {', '.join(pairs[:3])}{' and others' * (len(pairs) > 3)} as the posterior "
            "does, so the emulator only guesses how they act together. Add runs that change all parameters at "
            "once: `scdc suggest` gives some.",
        )


def _failures(found: Findings) -> Found:
    if (failures := found.failures) is None:
        return
    near, usual = 1 - failures.success(found.draws).mean(), 1 - failures.share
    if not found.prior.allows and (near > 2 * usual + 0.1 or (~failures.works(found.draws)).mean() > _UNSUPPORTED):
        yield (
            "mass_where_runs_failed",
            f"Near the posterior, {near:.0%} of the runs failed or lack a quantity, against {usual:.0%} overall. A "
            "failed run counts as missing, not as evidence: the emulator fills in there, and the posterior is "
            "not lowered. (Only in calibrate_function without waves does NaN count as zero likelihood.) Repeat those "
            'runs; or, if reality cannot be where they fail, set ensemble.failed = "impossible".',
        )


def _untried_labels(parameter: Parameter, chances: np.ndarray, values: np.ndarray) -> str:
    runs = np.bincount(parameter.indices(values), minlength=len(chances))
    if not (rare := [parameter.choices[k] for k in np.flatnonzero((runs < _FEWEST_RUNS) & (chances > 0))]):
        return ""
    return (
        f"fewer than {_FEWEST_RUNS} of the runs that were learned from have {listed(rare)}, and the emulator "
        "guesses there. Add runs, or rule that out with a 0 in `weights`."
    )


def _uncovered(marginal: Marginal, values: np.ndarray) -> str:
    covered, levels = np.ptp(marginal.to_quantiles(values)), len(factorial_levels(values))
    # A random design leaves about one gap's width at each end; a factorial one leaves nothing by chance.
    if 1 - covered > 0.1 and (levels or 1 - np.ptp(values) > 8 / len(np.unique(values))):
        return (
            f"the runs cover only {covered:.0%} of its prior, and the emulator guesses the rest. "
            "Narrow its range under [parameters], or add runs."
        )
    if levels == 2:
        return (
            "the runs have only two values of it, and the emulator guesses all that lies between. "
            "Add runs there, or list the two as its `choices`."
        )
    return ""


def _information(found: Findings) -> Found:
    prior, flat = found.prior, []
    contracted = contraction(found.draws, prior)
    for place, parameter in enumerate(prior.space.parameters):
        if parameter.choices:
            narrowed = contracted[place]
            moved = np.abs(parameter.shares(found.draws[:, place]) - prior.chances(place)).sum() / 2
        else:
            # A posterior with modes near both ends is as wide as the prior, but far from it.
            quantiles = prior.marginals[place].to_quantiles(found.draws[:, place])
            narrowed, moved = 1 - quantiles.var() / UNIFORM_SD**2, departure(quantiles)
        if narrowed < _LEAST_CONTRACTION and moved < _LEAST_MOVE and prior.sd[place] > 0:
            flat.append(parameter.name)
    if flat:
        yield (
            "uninformed_parameter",
            f"The data do not inform {', '.join(flat)}, whose posterior is still the prior. Quote no estimate. To "
            f"learn more, use an observation that responds to {'them' if flat[1:] else 'it'}, or one with less error.",
        )
