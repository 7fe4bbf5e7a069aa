"""`scdc check`: show what is understood of a study's files, without writing to its output folder."""

from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.split import split_runs
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.series.records import RunValues
from hpc_scdc.parameters.labels import listed
from hpc_scdc.parameters.prior import Prior, as_call
from hpc_scdc.report import sketch
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.findings import Findings, show
from hpc_scdc.workflow.checking.maps import MapCheck
from hpc_scdc.workflow.checking.series import SeriesCheck
from hpc_scdc.workflow.costs.seconds import estimate_costs
from hpc_scdc.workflow.pipeline import prior_cautions
from hpc_scdc.workflow.prior import stated_prior
from hpc_scdc.workflow.steps.ingest import MapFiles, awaits_simulation, prepare


def run(study: Study, png: Path | None = None) -> None:
    """Print the findings; with `png`, also draw the maps and series into that file."""
    show("Study", [f"{study.file}, preset {study.preset}, output in {study.folder}"])
    prior = stated_prior(study)
    if study.simulator and (waves := study.waves):
        show("Waves", [f"{study.simulator.runs} runs, and then {waves.runs} at a time, up to {waves.max_runs} in all"])
    if awaits_simulation(study):
        show("Runs", ["none yet: run `scdc simulate`, then check again to see the fields"])
        if study.parameters:
            show("Parameters", [*_parameter_lines(prior), *prior_cautions(study)])
        if study.quantities:
            show("Quantities", [_heading(study, stated) for stated in study.stated_quantities])
        return
    design, prepared = prepare(study)
    if study.quantities:
        _show_parameters(study, design)
        print()
    found = [_check(study, *each, design) for each in zip(study.stated_quantities, prepared, strict=True)]
    if study.quantities:
        _refuse_too_few_runs(study, design, found)
    if png is not None:
        _draw(png, [each.picture for each in found if each.picture], "Pictures" if study.quantities else "Maps")
    show("Estimates", estimate_costs(study, [each.size for each in found], len(design.space.owners)))


def _check(study: Study, stated: Stated, runs: MapFiles | RunValues, design: Design) -> Findings:
    with stated.named():
        own = MapCheck(study, stated, runs) if isinstance(runs, MapFiles) else SeriesCheck(study, stated, runs)
    if study.quantities:
        show("Quantity", [_heading(study, stated)])
    own.show_runs(design)
    if not study.quantities:
        _show_parameters(study, design)
    if stated.observation is not None:
        try:
            with stated.named():
                own.show_observation()
        except InputError as error:
            if stated in study.observed:
                raise
            show("Observation", [f"not used, and could not be: {error}"])
    elif not study.quantities:
        show("Observation", ["none; add [observation] to calibrate"])
    found = own.findings()
    print(f"\n{found.picture.as_text()}\n" if found.picture else "")
    return found


def _heading(study: Study, stated: Stated) -> str:
    kind = "signed map" if getattr(stated.settings, "signed", False) else stated.settings.kind
    cause = "calibration.quantities leaves it out" if stated.observation else "it has no observation"
    use = "used to calibrate" if stated in study.observed else f"only predicted, as {cause}"
    return f"{stated.name}: a {kind}, {use}"


def _show_parameters(study: Study, design: Design) -> None:
    lines = _parameter_lines(stated_prior(study, design.space))
    show("Parameters", [*lines, *prior_cautions(study), *design.remarks])


def _parameter_lines(prior: Prior) -> list[str]:
    lines, width = [], max(map(len, prior.space.names), default=0)
    for place, p in enumerate(prior.space.parameters):
        if p.choices:
            chances = zip(p.choices, prior.chances(place), strict=True)
            text = "one of " + ", ".join(f"{listed([label])} ({chance:.0%})" for label, chance in chances)
        elif p.name in prior.stated:
            # Where the mass lies shows a keyword that was misunderstood.
            low, high = p.from_unit(prior.marginals[place].from_quantiles(np.array([0.05, 0.95])))
            text = f"{p.min:11.6g} to {p.max:<11.6g} {as_call(prior.stated[p.name])}, 90 % from {low:.4g} to {high:.4g}"
        else:
            text = f"{p.min:11.6g} to {p.max:<11.6g} {'log-uniform' if p.scale == 'log' else 'uniform'}"
        lines.append(f"{p.name:{width}}  {text} {p.units}".rstrip())
    return lines


def _refuse_too_few_runs(study: Study, design: Design, found: list[Findings]) -> None:
    """By the split that `train` will make."""
    ids = design.table.ids
    rows = sorted({row for each in found for row in each.rows}, key=lambda row: natural_order(ids[row]))
    split = split_runs([ids[row] for row in rows], study.holdout, study.seed)
    for stated, each in zip(study.stated_quantities, found, strict=True):
        split.among(np.isin(rows, each.rows), stated.name)


def _draw(png: Path, pictures: list[sketch.Maps | sketch.Curves], label: str) -> None:
    if not pictures:
        show(label, [f"none, as the study has no map or series; {png} is not written"])
        return
    try:
        sketch.save_png(png, pictures)
    except OSError as error:
        raise InputError(f"{png}: cannot write there ({error.strerror}). Choose another path.") from None
    show(label, [str(png)])
