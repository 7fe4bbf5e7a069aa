"""`scdc check`: show what is understood of a study's files, without writing to its output folder."""

from pathlib import Path

from hpc_scdc.ensemble.design import Design
from hpc_scdc.ensemble.draft import outline
from hpc_scdc.errors import InputError
from hpc_scdc.report import sketch
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.derived import DerivedCheck
from hpc_scdc.workflow.checking.findings import Findings, show
from hpc_scdc.workflow.checking.map_values import MapValues
from hpc_scdc.workflow.checking.maps import MapCheck
from hpc_scdc.workflow.checking.series import SeriesCheck
from hpc_scdc.workflow.costs.seconds import estimate_costs
from hpc_scdc.workflow.derived_readings import Seen
from hpc_scdc.workflow.deriving import lineage
from hpc_scdc.workflow.pipeline import prior_cautions
from hpc_scdc.workflow.prior import prior_lines, stated_prior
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
            show("Parameters", [*prior_lines(prior), *prior_cautions(study)])
        if study.quantities:
            show(
                "Quantities",
                [_heading(study, stated) for stated in (*study.stated_quantities, *study.derived_quantities)],
            )
        if study.controls:
            show("Controls", _control_lines(study))
        return
    design, prepared = prepare(study)
    if several := bool(study.quantities or study.controls):
        _show_parameters(study, design)
        print()
    found, maps = [], {}
    for stated, runs in zip(study.stated_quantities, prepared, strict=True):
        with stated.named():
            own = MapCheck(study, stated, runs) if isinstance(runs, MapFiles) else SeriesCheck(study, stated, runs)
        found.append(_check(study, own, design, several))
        if isinstance(own, MapCheck) and study.derived_quantities:
            maps[stated.name] = own.values
    pictures = [*(each.picture for each in found if each.picture), *_check_derived(study, maps)]
    if study.controls:
        show("Controls", [*_control_lines(study), *_setting_lines(study, found)])
    if several:
        _refuse_too_few_runs(study, design, found)
    if png is not None:
        _draw(png, pictures, "Pictures" if study.quantities else "Maps")
    show("Estimates", estimate_costs(study, [each.size for each in found], len(design.space.owners)))


def _check(study: Study, own: MapCheck | SeriesCheck, design: Design, several: bool) -> Findings:
    if several:
        show("Quantity", [_heading(study, own.stated)])
    own.show_runs(design)
    if not several:
        _show_parameters(study, design)
    if own.stated.observation is not None:
        _show_observation(study, own)
    elif not several:
        show("Observation", ["none; add [observation] to calibrate"])
    found = own.findings()
    print(f"\n{found.picture.as_text()}\n" if found.picture else "")
    return found


def _check_derived(study: Study, maps: dict[str, MapValues]) -> list[sketch.Picture]:
    """Each after those that it is computed from, whose observations may leave its own out."""
    seen = {name: [Seen.of_map(each.quantity, each.observation)] for name, each in maps.items() if each.observation}
    pictures, drawn = [], set()
    for stated in sorted(study.derived_quantities, key=lambda each: len(lineage(study, each))):
        own = DerivedCheck(study, stated, maps[lineage(study, stated)[0].name], seen)
        show("Quantity", [_heading(study, stated, own.kind)])
        own.show_runs()
        if stated.observation is not None:
            _show_observation(study, own)
        seen[stated.name] = own.seen
        # Regions are the same under every setting.
        new = [each for each in own.pictures() if not (isinstance(each, sketch.Regions) and stated.key in drawn)]
        print("".join(f"\n{each.as_text()}\n" for each in new))
        pictures += new
        drawn.add(stated.key)
    return pictures


def _show_observation(study: Study, own: MapCheck | SeriesCheck | DerivedCheck) -> None:
    try:
        with own.stated.named():
            own.show_observation()
    except InputError as error:
        if own.stated in study.observed:
            raise
        show("Observation", [f"not used, and could not be: {error}"])


def _heading(study: Study, stated: Stated, kind: str = "") -> str:
    kind = kind or ("signed map" if getattr(stated.settings, "signed", False) else stated.settings.kind)
    cause = "calibration.quantities leaves it out" if stated.observation else "it has no observation"
    use = "used to calibrate" if stated in study.observed else f"only predicted, as {cause}"
    if stated.is_lesser:
        use = "which only informs the best level"
    return f"{stated.name}: a {kind}{' in time' * stated.in_time}, {use}"


def _control_lines(study: Study) -> list[str]:
    lines = []
    for name, control in study.controls.items():
        where = "a column of the table" if name in study.control_columns else "in the files' names"
        use = f"a fidelity, whose best level is {control.best}" if control.best else "each is forecast"
        labels = [f"{label} (cost {cost:g})" if control.cost else label for label, cost in control.costs.items()]
        lines.append(f"{name}: {', '.join(labels)}; {where}; {use}")
    return lines


def _setting_lines(study: Study, found: list[Findings]) -> list[str]:
    """How many runs each quantity has under each setting."""
    counts: dict[str, list[str]] = {}
    for stated, each in zip(study.stated_quantities, found, strict=True):
        if stated.setting:
            counts.setdefault(stated.key, []).append(f"{len(each.rows)} under {' and '.join(stated.setting.values())}")
    return [f"runs with {key}: {', '.join(own)}" for key, own in counts.items()]


def _show_parameters(study: Study, design: Design) -> None:
    lines = prior_lines(stated_prior(study, design.space))
    show("Parameters", [*lines, *prior_cautions(study), *design.remarks])


def _refuse_too_few_runs(study: Study, design: Design, found: list[Findings]) -> None:
    """By the split that `train` will make."""
    ensemble = outline(design, study.stated_quantities, [each.rows for each in found])
    split = ensemble.split(study.holdout, study.seed)
    for name, stored in ensemble.arrays.items():
        split.among(stored.present, name)


def _draw(png: Path, pictures: list[sketch.Picture], label: str) -> None:
    if not pictures:
        show(label, [f"none, as the study has no map or series; {png} is not written"])
        return
    try:
        sketch.save_png(png, pictures)
    except OSError as error:
        raise InputError(f"{png}: cannot write there ({error.strerror}). Choose another path.") from None
    show(label, [str(png)])
