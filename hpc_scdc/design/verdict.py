"""Whether to run another wave, and why."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

Verdict = Literal["going on", "settled", "budget spent", "no parameters fit"]

# Of any variance. The mean would then move by a third of an sd, which is a Kolmogorov distance of 0.13.
NEGLIGIBLE = 0.1
TOLERANCE = 0.05  # Of the Kolmogorov distance between two waves' answers, beyond its noise.
_LEAST_COVER = 0.7  # A wave's runs lie together, so their cover of 90 % intervals scatters widely.
_CAUSES = {
    "observation_error": "the observations' error limits the answer, and only better observations would narrow it",
    "model_error": "the simulator's own error limits the answer, and only a better simulator would narrow it",
    "chance": "chance in the simulator limits the answer, and only other observations would narrow it",
}


@dataclass(frozen=True)
class Evidence:
    gain: float
    """As in `Proposal`, like the next two."""
    limits: Mapping[str, float]
    misfit: float
    converged: bool
    """Whether the sampler did."""
    misfit_before: float | None = None
    moved: float | None = None
    """The largest Kolmogorov distance of a parameter or a forecast from the wave before."""
    noise: float = 0.0
    """What the draws' noise explains of that."""
    cover: float | None = None
    """Of this wave's runs, by the predictions that were made for them."""


def judge(found: Evidence, runs_left: int) -> tuple[Verdict, str]:
    """The verdict, and its reason in a sentence or two."""
    if found.misfit > 1 and (found.misfit_before or 0) > 1:
        return "no parameters fit", (
            "In two waves in a row, no parameters came near the observations, even allowing for the emulator's error. "
            "Check their units and errors with `scdc check`, widen the ranges, or allow a larger `model_error`."
        )
    if not (doubts := _doubts(found)):
        return "settled", f"The last wave left the answer as it was. {advice(found.gain, found.limits)}"
    reason = f"{'; '.join(doubts).capitalize()}."
    return ("going on", reason) if runs_left > 0 else ("budget spent", f"{reason} Raise waves.max_runs to go on.")


def advice(gain: float, limits: Mapping[str, float]) -> str:
    """Whether more runs would help, and if not, what would."""
    if gain > NEGLIGIBLE:
        return f"More runs would help: they could remove about {gain:.0%} of a variance."
    cause, percent = _CAUSES[max(_CAUSES, key=limits.__getitem__)], math.floor(100 * gain) + 1
    return f"More runs would not help, as they could remove under {percent}% of any variance: {cause}."


def _doubts(found: Evidence) -> list[str]:
    doubts = [f"more runs could remove about {found.gain:.0%} of a variance"] * (found.gain > NEGLIGIBLE)
    doubts += ["no parameters seem to fit"] * (found.misfit > 1)
    doubts += ["the sampler did not converge"] * (not found.converged)
    if found.moved is None or found.cover is None:
        return doubts or ["no wave has tested the emulator where the posterior lies"]
    if found.moved > found.noise + TOLERANCE:
        doubts.append(f"the answer moved by a distance of {found.moved:.2f}")
    if found.cover < _LEAST_COVER:
        doubts.append(f"only {found.cover:.0%} of the wave's values lay in their predicted 90 % intervals")
    return doubts
