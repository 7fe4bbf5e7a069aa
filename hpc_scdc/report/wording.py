"""The report's opening sentences: the forecast, what was learned, what was not, and whether to trust it."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from hpc_scdc.parameters.labels import label_text
from hpc_scdc.quantities.members import REGION
from hpc_scdc.report.results import Calibration, Json, Results

# Contractions: half of the prior's variance gone, and too little to tell from chance.
_WELL, _BARELY = 0.5, 0.1
_MOST_QUOTED = 4  # What one sentence holds.
_MOST_NAMED = 8
_GRAVE = {
    "observation_unlike_ensemble": "the observation is unlike every run",
    "not_converged": "the sampler did not converge",
    "mode_missed": "the sampler may have lost a mode",
    "weights_discard_map": "most of the observed map was discounted",
    "conflict_remains": "the observations contradict each other",
    "mass_where_runs_failed": "the posterior lies where runs failed",
    "design_misses_interactions": "the runs do not show how the parameters act together",
}


@dataclass(frozen=True)
class Opening:
    learned: str
    not_learned: str
    trust: str
    level: Literal["good", "caution", "bad"]
    forecast: Sequence[str] = ()
    """A lead, and then a sentence for each quantity."""


def opening(results: Results) -> Opening:
    if results.calibration is None:
        waiting = "There is no posterior yet, so nothing is known of the parameters."
        return Opening(_so_far(results), waiting, _emulator(results) or "Nothing has been checked.", "caution")
    parameters = {name: p for name, p in results.calibration.summary["parameters"].items() if not _fixed(p)}
    level, lead = _judgement(results, results.calibration.summary)
    several, doubted = len(results.calibration.observations) > 1, level == "bad"
    return Opening(
        _sentences(_learned(parameters, doubted, several), _truth(parameters), _projected(results.projection)),
        _not_learned(parameters, several),
        _sentences(lead, _checked(results.validation), _emulator(results), _beyond_checks(results.calibration)),
        level,
        _forecast(results.calibration, doubted),
    )


def warnings(results: Results) -> list[str]:
    """Every warning of every step."""
    found = []
    if stale := [f"{step.name} ({step.reason})" for step in results.steps if step.state == "stale"]:
        found.append(f"Some results are out of date: {listed(stale)}. `scdc status` says what to repeat.")
    if results.calibration:
        found += [warning["message"] for warning in results.calibration.summary["warnings"]]
    if results.validation and results.validation["verdict"] != "passes":
        found.append(results.validation["statement"])
    if results.projection:
        found += [warning["message"] for warning in results.projection["warnings"]]
    if results.evaluation and (poor := _poorly_emulated(results)):
        which = f" for {listed(poor, _MOST_NAMED)}" if len(results.evaluation.quantities) > 1 else ""
        found.append(f"The emulator does no better on the test runs than a baseline{which}. Add runs, or train longer.")
    if results.ensemble and (columns := results.ensemble.first.notes.get("labels_set_aside")):
        found.append(
            f"The table's labels in {listed(columns)} are left out, so any effect that they have counts as noise. "
            "`scdc check` shows how to list them as choices."
        )
    if results.ensemble and (absent := len(results.ensemble.absent_parameters)):
        found.append(f"The table has {absent} row(s) without a usable run; `scdc check` lists them.")
    return found


def number(value: float | None, spread: float | None = None) -> str:
    """Three significant digits, or as many more as it takes to resolve `spread`."""
    if value is None:
        return "\N{EN DASH}"
    digits = 3
    if spread and value:
        digits = min(max(3, 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(spread))), 10)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.10g}" if 1e-4 <= abs(rounded) < 1e6 else re.sub(r"e\+?(-?)0?", r"e\1", f"{rounded:.{digits}g}")


def dated(about: Json) -> str:
    """A scalar's name, or a series' with the time that its figures are for."""
    return str(about["variable"]) + ("" if about["time"] is None else f" at year {about['time']:g}")


def difference_name(about: Json) -> str:
    """Such as "mass: rcp85 minus rcp26"."""
    name = " ".join(map(str, [about["name"], *about["labels"].values()]))
    return f"{name}: {about['label']} \N{MINUS SIGN} {about['minus']}"


def bought(fidelity: Json) -> str:
    """What the runs of a quantity's lesser levels did for its emulator."""
    if not fidelity["used"]:
        return "the cheaper runs are set aside, as they buy nothing"
    after, before = fidelity["error_with"], fidelity["error_without"]
    gain = f", and leave {100 * after / before:.0f} % of the error" if before and after is not None else ""
    return f"the {listed(fidelity['used'])} runs are used{gain}"


def grave_faults(summary: Json) -> list[str]:
    """Of a calibration's warnings, those that void its intervals."""
    return [_GRAVE[warning["code"]] for warning in summary["warnings"] if warning["code"] in _GRAVE]


def estimate(figures: Json, units: str = "") -> str:
    """A median with its 90 % interval, or the likeliest label with its chance."""
    if "choices" in figures:
        chance = max(choice["posterior"] for choice in figures["choices"])
        return f"most likely {label_text(figures['most_likely'])} ({100 * chance:.0f} %)"
    low, high = figures["intervals"]["90"]
    median, start, end = (number(value, high - low) for value in (figures["median"], low, high))
    return f"{median}{' ' if units else ''}{units} ({start} to {end})"


def _fixed(figures: Json) -> bool:
    """Whether the prior allows only one label."""
    return any(choice["prior"] == 1 for choice in figures.get("choices", ()))


def _sentences(*parts: str) -> str:
    return " ".join(filter(None, parts))


def listed(items: Sequence[str], most: int | None = None) -> str:
    if most is not None and len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def _between(parameters: Json, low: float, high: float) -> list[str]:
    names = [name for name, figures in parameters.items() if low <= figures["contraction"] < high]
    return sorted(names, key=lambda name: -parameters[name]["contraction"])


def _so_far(results: Results) -> str:
    if results.ensemble is None:
        return "Nothing yet: no runs have been read. Go on with `scdc run`."
    trained = "An emulator has been trained on them." if results.emulator else "No emulator is trained yet."
    return f"{len(results.ensemble)} runs of {len(results.ensemble.space)} parameters were read. {trained}"


def _forecast(calibration: Calibration, doubted: bool) -> list[str]:
    """Of the unobserved quantities, if there are any."""
    forecasts = calibration.forecasts
    whole = [name for name in forecasts if REGION not in calibration.member(name).labels] or list(forecasts)
    names = [name for name in whole if calibration.member(name).name in calibration.unobserved] or whole
    if not names:
        return []
    quoted = []
    for name in names[:_MOST_QUOTED]:
        each = forecasts[name]
        after, before = (estimate(each[case], each["units"]) for case in ("posterior", "prior"))
        quoted.append(f"{dated(each)} is {after}, against {before} before calibration.")
    rest = [f"The table has {len(forecasts) - len(quoted)} more."] if len(names) > len(quoted) else []
    first = calibration.member(names[0]).name
    if differences := [d for d in calibration.differences if d["name"] == first and REGION not in d["labels"]]:
        each = max(differences, key=lambda d: abs(d["median"]))
        quoted.append(f"{dated(each | {'variable': difference_name(each)})} is {estimate(each, each['units'])}.")
    lead = "Taken at face value, as" if doubted else "As"
    return [f"{lead} medians with 90 % intervals:", *quoted, *rest]


def _learned(parameters: Json, doubted: bool, several: bool) -> str:
    subject = "Taken at face value, the" if doubted else "The"
    subject += " observations constrain" if several else " observation constrains"
    well = _between(parameters, _WELL, math.inf)
    if not well:
        return f"{subject} no parameter well."
    quoted = [f"{name} is {estimate(parameters[name], parameters[name]['units'])}" for name in well]
    also = "They also constrain" if several else "It also constrains"
    rest = f" {also} {listed(well[_MOST_QUOTED:])}." if well[_MOST_QUOTED:] else ""
    medians = any("choices" not in parameters[name] for name in well[:_MOST_QUOTED])
    return (
        f"{subject} {len(well)} of {len(parameters)} parameters well"
        f"{'. As medians with 90 % intervals,' if medians else ':'} {listed(quoted[:_MOST_QUOTED])}.{rest}"
    )


def _not_learned(parameters: Json, several: bool) -> str:
    partly, barely = _between(parameters, _BARELY, _WELL), _between(parameters, -math.inf, _BARELY)
    if not partly and not barely:
        return "No parameter was left open: each lost at least half of its prior variance."
    narrows, leaves = ("They narrow", "They leave") if several else ("It narrows", "It leaves")
    return _sentences(
        f"{narrows} {listed(partly)} only a little." if partly else "",
        f"{leaves} {listed(barely)} about as uncertain as before: quote no estimate." if barely else "",
    )


def _truth(parameters: Json) -> str:
    known = [figures for figures in parameters.values() if figures["truth"] is not None]
    held = [f["intervals"]["90"][0] <= f["truth"] <= f["intervals"]["90"][1] for f in known if "choices" not in f]
    found = [f["truth"] == f["most_likely"] for f in known if "choices" in f]
    return _sentences(
        f"The true value lies in the 90 % interval for {sum(held)} of {len(held)}." if held else "",
        f"The true label is the likeliest for {sum(found)} of {len(found)}." if found else "",
    )


def _projected(projection: Json | None) -> str:
    outcomes = list(projection["outcomes"].items())[:_MOST_QUOTED] if projection else []
    return " ".join(
        f"The projection of {name} goes from {estimate(each['prior'])} to {estimate(each['posterior'])}."
        for name, each in outcomes
    )


def _judgement(results: Results, summary: Json) -> tuple[Literal["good", "caution", "bad"], str]:
    validation = results.validation
    grave = grave_faults(summary)
    faults = {fault for case in ("clean", "disturbed") for fault in validation[case]["faults"]} if validation else set()
    grave += ["they fail the check on test runs"] if faults - {"too wide"} else []
    grave += ["some results are out of date"] if any(step.state == "stale" for step in results.steps) else []
    verdict = results.waves.notes[-1]["verdict"] if results.waves else None
    grave += ["no parameters fit the observations"] if verdict == "no parameters fit" else []
    if grave:
        return "bad", f"Do not rely on these intervals yet: {listed(grave)}."
    if verdict == "budget spent":
        return "caution", "The sampler converged, but the runs were spent before the answer had settled."
    if validation is None:
        return "caution", "The sampler converged."
    doubts = [warning for warning in summary["warnings"] if warning["code"] != "uninformed_parameter"]
    if doubts or validation["verdict"] != "passes" or _poorly_emulated(results):
        return "caution", "Use them with care, and read the warnings. The sampler converged."
    return "good", "The sampler converged, and no check found a fault."


def _checked(validation: Json | None) -> str:
    if validation is None:
        return "The intervals have not been checked by `scdc validate`."
    statement = validation["statement"]
    return f"When test runs stand in for the observation, {statement[0].lower()}{statement[1:]}"


def _poorly_emulated(results: Results) -> list[str]:
    """A quantity that never varies leaves no baseline to beat."""
    return [
        name
        for name, scores in (results.evaluation.quantities if results.evaluation else {}).items()
        if scores["mean_field"]["mae"]
        and scores["emulator"]["mae"] >= min(scores[method]["mae"] for method in ("mean_field", "nearest_run"))
    ]


def _emulator(results: Results) -> str:
    if results.evaluation is None:
        return ""
    if (count := len(results.evaluation.quantities)) > 1:
        good = count - len(_poorly_emulated(results))
        return f"On the test runs the emulator beats both baselines for {good} of the {count} quantities."
    scores = results.evaluation.scores
    units = scores["units"] if scores.get("transform", "none") == "none" else "on the log scale"
    error = f"{number(scores['emulator']['mae'])} {units}".strip()
    return (
        f"On {scores['runs']} test runs the emulator's mean error is {error}, against "
        f"{number(scores['nearest_run']['mae'])} for the nearest training run."
    )


def _beyond_checks(calibration: Calibration) -> str:
    if all(each["run"] is not None for each in calibration.observations.values()):
        return ""
    if missed := [name for name, each in calibration.observations.items() if not each.get("reproduced", True)]:
        ratios = (calibration.summary.get("self_check") or {}).get("wider", {}).values()
        wider = f", and are up to {max(ratios):.1f} times as wide for it" if ratios else ""
        return f"The simulator cannot reproduce {listed(missed, _MOST_NAMED)}. The intervals allow for that{wider}."
    return "No check here can show that the simulator itself is right."
