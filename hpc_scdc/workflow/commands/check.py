"""`scdc check`: show what is understood of a study's files, without writing to its output folder."""

import textwrap
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.intake import read_runs
from hpc_scdc.ensemble.join import Join
from hpc_scdc.ensemble.layout import Layout
from hpc_scdc.ensemble.preview import Preview, preview
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing
from hpc_scdc.parameters.labels import listed
from hpc_scdc.parameters.prior import Prior, as_call
from hpc_scdc.quantities.map.placing import Destination, place_observation
from hpc_scdc.report import sketch
from hpc_scdc.study import Study
from hpc_scdc.workflow.pipeline import stated_prior
from hpc_scdc.workflow.steps.ingest import MapFiles, awaits_simulation, prepare

_LABEL_WIDTH = 13


def run(study: Study, png: Path | None = None) -> None:
    """Print the findings; with `png`, also draw the maps into that file."""
    _show("Study", [f"{study.file}, preset {study.preset}, output in {study.folder}"])
    stated = stated_prior(study)
    if awaits_simulation(study):
        _show("Runs", ["none yet: run `scdc simulate`, then check again to see the fields"])
        if study.parameters:
            _show("Parameters", _parameter_lines(stated))
        return
    design, (found, *_) = prepare(study)
    assert isinstance(found, MapFiles)
    join, layout = found.join, found.layout
    seen = preview(join, layout)
    _show_runs(design, join, layout, seen)
    _show("Parameters", [*_parameter_lines(Prior.of(design.space, study.parameters)), *design.remarks])
    maps = {f"mean of {len(seen.fields)} runs": seen.mean}
    if study.observation is None:
        _show("Observation", ["none; add [observation] to calibrate"])
    else:
        maps = {"observation": _observe(study, join, layout, seen)} | maps
    logarithmic = study.runs.transform == "log1p"
    print(f"\n{sketch.as_text(maps, layout.grid, layout.units, logarithmic)}\n")
    if png is not None:
        label = f"{layout.variable} ({layout.units})" if layout.units else layout.variable
        try:
            sketch.save_png(png, maps, layout.grid, label, logarithmic)
        except OSError as error:
            raise InputError(f"{png}: cannot write there ({error.strerror}). Choose another path.") from None
        _show("Maps", [str(png)])
    _show_costs(study, layout, len(join.runs) - len(seen.verdict.left_out), len(design.space.owners))


def _show(label: str, lines: Sequence[str]) -> None:
    text = textwrap.indent("\n".join(lines), " " * _LABEL_WIDTH)
    print(label.ljust(_LABEL_WIDTH) + text[_LABEL_WIDTH:], flush=True)


def _show_runs(design: Design, join: Join, layout: Layout, seen: Preview) -> None:
    read = "all were read" if seen.looked_at == len(join.runs) else f"{seen.looked_at} were read for this check"
    found = f"{len(join.runs)} for the {len(design.table.ids)} rows of {design.table.path.name}; {read}"
    _show("Runs", [found, *join.remarks, *seen.verdict.remarks])
    cut = [] if layout.grid.shape == layout.file_grid.shape else [f"from {layout.file_grid.describe()}"]
    projection = layout.grid.projection
    named = projection.get("grid_mapping_name") or projection.get("proj_params") or "stated"
    _show(
        "Grid", [layout.grid.describe(), *cut, f"projection: {named if projection else 'not stated'}", *layout.remarks]
    )
    values = np.stack(list(seen.fields.values()))
    _show("Field", [f"{layout.variable}, units {layout.units or 'not stated'}", _summary(values)])
    _show("Time step", [seen.verdict.step.label])


def _summary(values: np.ndarray) -> str:
    shares = f"{(values == 0).mean():.0%} of the cells are zero and {np.isnan(values).mean():.0%} unknown"
    ice = values[values > 0]
    return f"{shares}; the rest have median {np.median(ice):.5g} and maximum {ice.max():.6g}" if ice.size else shares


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


def _observe(study: Study, join: Join, layout: Layout, seen: Preview) -> np.ndarray:
    settings = study.observation
    assert settings is not None
    if settings.file is None:
        values = _read_run(study, str(settings.run), join, layout)
        _show("Observation", [f"run {settings.run}, kept out of training", _summary(values)])
        return values
    path = study.resolve(settings.file)
    variable = study.runs.variable or layout.variable
    target = Destination(layout.grid, variable, layout.units, layout.notes(), lambda: seen.mean)
    observation, remarks = place_observation(path, settings, target)
    _show("Observation", [str(path), _summary(observation.values), *remarks])
    return observation.values


def _read_run(study: Study, run_id: str, join: Join, layout: Layout) -> np.ndarray:
    wanted = [run for run in join.runs if id_key(run.id) == id_key(run_id)]
    cause = "is not among the runs"
    for _, outcome, values in list(read_runs(wanted, layout)):
        if values is not None:
            return values
        cause = f"cannot be used ({outcome.fault})"
    raise InputError(
        f"{study.file}: observation.run = {run_id} {cause}. Choose another: {listing([run.id for run in join.runs])}."
    )


def _show_costs(study: Study, layout: Layout, runs: int, parameters: int) -> None:
    from hpc_scdc.workflow.costs.seconds import estimate_costs

    _show("Estimates", estimate_costs(study, layout.grid.shape, runs, parameters))
