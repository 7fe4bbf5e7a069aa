"""What a posterior shows of itself when it is printed, from its summary alone."""

from hpc_scdc.display import Card
from hpc_scdc.report.phrases import clauses, counted, dated, estimate, listed
from hpc_scdc.report.results import Json, titled_forecasts
from hpc_scdc.report.warnings import grouped


def posterior_card(summary: Json, draws: int, holds: list[str]) -> Card:
    """`holds` names the attributes that are not None."""
    ending = "converged" if summary["converged"] else "did not converge"
    title = f"Posterior of {counted(len(summary['parameters']), 'parameter')}: {counted(draws, 'draw')}"
    title += f", worth {summary['effective_sample_size']:.0f} independent ones. The sampler {ending}."
    parameters = [["Parameter", "Median (90 % interval)", "Variance removed"]] + [
        [name, estimate(each, each["units"]), f"{round(100 * each['contraction'])} %"]
        for name, each in summary["parameters"].items()
    ]
    forecasts = [["Forecast", "Median (90 % interval)", "Before calibration"]] + [
        [dated(each), *(estimate(each[case], each["units"]) for case in ("posterior", "prior"))]
        for each in titled_forecasts(summary).values()
    ]
    found, notes = grouped(summary["warnings"]), []
    if grave := [each.clause for each in found if each.is_grave]:
        notes.append(f"Do not rely on it yet: {clauses(grave)}.")
    if lesser := [each.clause for each in found if not each.is_grave]:
        notes.append(f"Take note: {clauses(lesser[:3])}.")
    notes += ['Each warning and its mend is in .summary["warnings"].'] if found else []
    notes.append(f"It has {listed([f'.{name}' for name in holds])}. For figures, call .plot().")
    return Card(title, [parameters, forecasts], notes)
