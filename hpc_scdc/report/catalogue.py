"""Which figures the results so far allow, and what their files are called."""

import hashlib
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from matplotlib.figure import Figure

from hpc_scdc.quantities.members import REGION
from hpc_scdc.report import comparison, curves, distributions, forecasts, history, influence, maps, members, waves
from hpc_scdc.report.results import Calibration, Evaluation, Results

_PANELS_A_FIGURE = 9  # Three rows fit a screen.


@dataclass(frozen=True)
class Entry:
    kind: str
    step: str
    """The one whose results it shows, as the report's plan names them."""
    draw: Callable[[], Figure]
    quantities: tuple[str, ...] = ()
    suffix: str = ""

    @property
    def name(self) -> str:
        return self.kind + self.suffix


def figures(results: Results) -> Iterator[Entry]:
    if calibration := results.calibration:
        yield from _forecasts(calibration)
        yield from _in_time(calibration)
        yield from _posterior(calibration)
        if results.waves:
            yield Entry("waves", "the waves", partial(waves.by_wave, results.waves, calibration))
    if len(compared := results.side_by_side) > 1:
        every = dict.fromkeys(name for each in compared for name in each.made.forecasts)
        for names, suffix in _in_groups(every):
            draw = partial(comparison.forecasts, compared, names)
            yield Entry("compared_forecasts", "the calibrations", draw, names, suffix)
        yield Entry("compared_parameters", "the calibrations", partial(comparison.posteriors, compared))
    if results.projection:
        yield Entry("projection", "project", partial(distributions.outcomes, results.projection))
    if results.evaluation:
        yield from _evaluation(results.evaluation)
    for name, suffix in _each_map(results.histories):
        yield Entry("losses", "train", partial(curves.losses, results.histories[name]), (name,), suffix)
    if results.validation:
        yield Entry("coverage", "validate", partial(curves.coverage, results.validation))


def find(entries: Sequence[Entry], figure: str, quantity: str | None) -> Entry | None:
    """By its file's name or its kind, and a quantity that it shows. A scalar's forecast is among the "scalars"."""
    kinds = (figure, "scalars") if figure == "forecast" else (figure,)
    named = [each for each in entries if each.name == figure] + [each for each in entries if each.kind in kinds]
    if quantity is None:
        return next(iter(named), None)
    # "mass" stands for "mass rcp45" too.
    under = [each for each in named if any(name.startswith(f"{quantity} ") for name in each.quantities)]
    return next(iter([each for each in named if quantity in each.quantities] + under), None)


def requests(entries: Sequence[Entry]) -> Iterator[tuple[str, ...]]:
    """For each entry, the plainest arguments with which `find` finds it."""
    for entry in entries:
        if sum(each.kind == entry.kind for each in entries) == 1:
            yield (entry.kind,)
        else:
            own = ((entry.kind, name) for name in entry.quantities if find(entries, entry.kind, name) is entry)
            yield next(own, (entry.name,))


def _forecasts(calibration: Calibration) -> list[Entry]:
    """Those that begin with an unobserved quantity come first."""
    if calibration.predictions is None:
        return []
    entries = []
    for quantity, regions in calibration.with_labels().items():
        is_series, each_figure = members.is_series(calibration, regions), members.regions_a_figure(regions)
        for labels, suffix in _in_groups(regions, each_figure):
            own = {label: regions[label] for label in labels}
            draw = partial(members.series if is_series else members.scalars, calibration, own)
            entries.append(
                Entry("forecast", "calibrate", draw, (quantity,), _suffix(quantity) + suffix.replace("_", "-"))
            )

    def stands_alone(name: str) -> bool:
        """The setting that is observed has a figure of its fit too."""
        labels = calibration.member(name).labels
        return not labels or (name in calibration.observations and REGION not in labels)

    described = {name: about for name, about in calibration.forecasts.items() if stands_alone(name)}
    entries += [
        Entry("forecast", "calibrate", partial(forecasts.fan, calibration, name), (name,), _suffix(name))
        for name, about in described.items()
        if about["time"] is not None
    ]
    entries += [
        Entry("scalars", "calibrate", partial(forecasts.scalars, calibration, list(names)), names, suffix)
        for names, suffix in _in_groups(name for name, about in described.items() if about["time"] is None)
    ]
    places = {calibration.member(name).name: None for name in calibration.forecasts}
    return sorted(entries, key=lambda entry: list(places).index(calibration.member(entry.quantities[0]).name))


def _in_time(calibration: Calibration) -> Iterator[Entry]:
    for quantity, files in calibration.in_time.items():
        for file in files:
            name = " ".join([quantity, *map(str, file.about.get("labels", {}).values())])
            yield Entry(
                "in_time", "calibrate", partial(history.some_times, files, file), (quantity, name), _suffix(name)
            )
        if "ice_free_year" in files[0].fields and any(file.has_zeros for file in files):
            yield Entry("ice_free", "calibrate", partial(history.ice_free, files), (quantity,), _suffix(quantity))


def _posterior(calibration: Calibration) -> Iterator[Entry]:
    for names, suffix in _in_groups(calibration.forecasts):
        described = {name: calibration.forecasts[name] for name in names}
        yield Entry("sobol", "calibrate", partial(influence.sobol, described), names, suffix)
    yield Entry("marginals", "calibrate", partial(distributions.marginals, calibration))
    if len(calibration.space) > 1:
        yield Entry("pairs", "calibrate", partial(distributions.pairs, calibration))
    for name, suffix in _each_map(calibration.at_one_time):
        yield Entry("fit", "calibrate", partial(maps.fit, calibration.maps[name]), (name,), suffix)
        file, others = calibration.maps[name], map(calibration.maps.__getitem__, calibration.at_one_time)
        if file.zeros.is_ice and file.has_zeros and not calibration.mode(name):
            present = maps.observed_ice(file, [file, *others])
            yield Entry("ice_loss", "calibrate", partial(maps.ice_loss, file, present), (name,), suffix)
        if file.holds("model_error"):
            yield Entry("model_error", "calibrate", partial(maps.model_error, calibration.maps[name]), (name,), suffix)
    yield Entry("stages", "calibrate", partial(curves.stages, calibration))


def _evaluation(evaluation: Evaluation) -> Iterator[Entry]:
    for name, suffix in _each_map(evaluation.maps):
        for kind, draw in (("test_runs", maps.examples), ("emulator_error", maps.errors), ("effects", maps.effects)):
            yield Entry(kind, "evaluate", partial(draw, maps.at_last_time(evaluation.maps[name])), (name,), suffix)
        if (table := evaluation.quantities[name].get("distribution", {}).get("reliability")) and table["cells"]:
            draw_table = partial(curves.reliability, table, evaluation.maps[name].zeros.some)
            yield Entry("reliability", "evaluate", draw_table, (name,), suffix)
    for names, suffix in _in_groups(name for name, each in evaluation.quantities.items() if "time" in each):
        scores = [evaluation.quantities[name] for name in names]
        yield Entry("predicted", "evaluate", partial(curves.predicted, scores), names, suffix)


def _each_map(names: Iterable[str]) -> list[tuple[str, str]]:
    """The first has the plain file names, as with the stored maps."""
    return [(name, _suffix(name) if place else "") for place, name in enumerate(names)]


def _in_groups(names: Iterable[str], most: int = _PANELS_A_FIGURE) -> Iterator[tuple[tuple[str, ...], str]]:
    listed = tuple(names)
    for number, start in enumerate(range(0, len(listed), most), 1):
        yield listed[start : start + most], f"_{number}" if start else ""


def _suffix(name: str) -> str:
    """Safe in a file's name and in HTML. A name that had to change gets a hash, so that no two become one."""
    safe = re.sub(r"[^A-Za-z0-9_]", "_", name)
    return f"_{safe}" if safe == name else f"_{safe}-{hashlib.sha256(name.encode()).hexdigest()[:6]}"
