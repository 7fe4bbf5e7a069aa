"""The study's derived quantities: their operators, and their values for the ensemble's runs."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from hpc_scdc.arrays import in_pieces
from hpc_scdc.ensemble.store import Ensemble, Stored
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.io.ids import listing
from hpc_scdc.progress import log
from hpc_scdc.quantities.derived.chain import Chain
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.derived.regions import read_bed, read_regions
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.laying import Destination
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study
from hpc_scdc.study.derived import OVER_TIME, DerivedQuantity
from hpc_scdc.study.quantities import Stated

_VALUES_AT_ONCE = 2**23  # Of the runs that are read together: 32 MB.
_remembered: dict[tuple[Any, ...], dict[str, "DerivedRuns"]] = {}
"""For the last ensemble only, by the fingerprint of each operator."""


def lineage(study: Study, stated: Stated) -> list[Stated]:
    """The stored map that a derived quantity starts from, then each derived one on the way, and last itself."""
    if not isinstance(settings := stated.settings, DerivedQuantity):
        return [stated]
    every = (*study.stated_quantities, *study.derived_quantities)
    return [*lineage(study, next(each for each in every if each.name == settings.source)), stated]


def derivation(
    study: Study,
    stated: Stated,
    quantities: Mapping[str, AnyQuantity],
    example: Callable[[str], np.ndarray],
    notes: Mapping[str, Any] | None = None,
) -> Derivation:
    """The operator of one of `study.derived_quantities`.

    `quantities` are the stored ones by name, and `example(name)` gives one run of such a map. `notes` say how the run
    files hold it, which places a file without coordinates.
    """
    first, *links = lineage(study, stated)
    source = quantities[first.name]
    assert isinstance(source, Map)
    chain = Chain(source, cache(lambda: np.asarray(example(first.name))), source)
    target = Destination(source.grid, source.name, source.units, dict(notes or {}), chain.example)
    for link in links:
        with link.named():
            chain = _extended(chain, study, link, target)
    found = chain.derivation(stated.name)
    taken = {each.name.casefold() for each in (*study.stated_quantities, *study.derived_quantities)}
    if clash := [name for name in found.regions if name.casefold() in taken]:
        raise InputError(f"{stated.name}: one of its regions would be called {clash[0]!r}. Rename that quantity.")
    return found


def _extended(chain: Chain, study: Study, stated: Stated, target: Destination) -> Chain:
    settings, key, remarks = stated.settings, f"quantities.{stated.key}", list[str]()
    assert isinstance(settings, DerivedQuantity)
    if settings.function:
        file, _, name = settings.function.rpartition(":")
        chain = chain.by_function(study.resolve(file), name, settings.units)
    else:
        regions = bed = None
        if settings.regions:
            path = study.resolve(settings.regions.file)
            regions = read_regions(path, settings.regions, f"{key}.regions", target, remarks)
        if settings.bed:
            bed = read_bed(study.resolve(settings.bed.file), settings.bed, f"{key}.bed", target, remarks)
        if over_time := settings.operation in OVER_TIME:
            chain = chain.over_time(settings.period, settings.operation == "rate", key)
        if regions or not over_time:
            chain = chain.over_space("mean" if over_time else str(settings.operation), regions, bed, key)
        if settings.units:
            chain = chain.in_units(settings.units, key)
    quantity = replace(chain.quantity, name=stated.name)
    if quantity.kind != settings.kind and (stated.observation or "map" in (quantity.kind, settings.kind)):
        raise InputError(f'it gives a {quantity.kind}, and not a {settings.kind}. Set {key}.kind = "{quantity.kind}".')
    if isinstance(quantity, Series):
        quantity = quantity.as_stated(settings)
    return replace(chain, quantity=quantity, remarks=(*chain.remarks, *remarks))


def derived_inputs(study: Study) -> dict[str, Any]:
    """All that shapes the derived quantities' values, but for the runs. It is empty if there are none."""
    return {each.key: own_inputs(study, each) for each in study.derived_quantities}


def own_inputs(study: Study, stated: Stated) -> dict[str, Any]:
    """Files count by their content, and not by their place."""
    settings = study.quantities[stated.key]
    assert isinstance(settings, DerivedQuantity)
    keys = settings.model_dump(mode="json", exclude={"observation", "independent"}, exclude_defaults=True)
    with stated.named():
        for name in keys.keys() & {"regions", "bed"}:
            keys[name]["file"] = content_digest(study.resolve(keys[name]["file"]))
        if settings.function:
            file, _, function = settings.function.rpartition(":")
            keys["function"] = f"{content_digest(study.resolve(file))}:{function}"
    return keys


@dataclass(frozen=True, eq=False)
class DerivedRuns:
    """All that one operator gives for the ensemble's runs."""

    source: Stored
    derivation: Derivation

    def computed(self, indices: np.ndarray, gaps: set[int] | None = None) -> dict[str, np.ndarray]:
        """By name, for the runs at these places; NaN for those that lack the source.

        Each run's count of unknown cells is added to `gaps`.
        """
        import torch

        source, steps = self.source, self.derivation.steps
        found = {
            name: np.full((len(indices), *each.shape), np.nan, each.dtype)
            for name, each in self.derivation.quantities.items()
        }
        at_once = max(_VALUES_AT_ONCE // int(np.prod(source.quantity.shape)), 1)
        for rows in in_pieces(np.flatnonzero(source.present[indices]), at_once):
            values = source.read(indices[rows]) if steps is None else source.read(indices[rows], steps)
            if gaps is not None:
                gaps.update(int(np.isnan(each).sum()) for each in values)
            for name, each in self.derivation.apply(torch.from_numpy(values)).items():
                found[name][rows] = each.numpy()
        return found

    @cached_property
    def of_all_runs(self) -> dict[str, np.ndarray]:
        found = self.computed(np.arange(len(self.source.present)), gaps := set[int]())
        if len(gaps) > 1:
            log(
                f"Caution: the runs of {self.derivation.source} have from {min(gaps):,} to {max(gaps):,} unknown "
                f"cells, so {listing(list(found), 3)} is not of the same cells in all of them, nor in the emulator's "
                'draws. If a masked cell is one without ice, set its `missing = "zero"`'
            )
        for name, values in found.items():
            has = np.isfinite(values).reshape(len(values), -1).all(axis=1)[self.source.present]
            if not has.any():
                raise InputError(f"{name}: no run gives it without a gap (NaN). Mend its function, or its regions.")
            if not has.all():
                log(f"{name}: {np.sum(~has)} of {has.size} runs give it with a gap (NaN), and so lack it")
        return found


def derived_runs(study: Study, ensemble: Ensemble, stated: Stated, source: Stored) -> DerivedRuns:
    """A process makes each operator once, and passes over the runs once for it."""
    first, *links = lineage(study, stated)
    if (store := (ensemble.path, ensemble.digest, str(source.notes.get("descending")))) not in _remembered:
        _remembered.clear()
    known = _remembered.setdefault(store, {})
    inputs = [[each.name, bool(each.observation), own_inputs(study, each)] for each in links]
    key = fingerprint([*inputs, int(source.present.sum())])  # Lifted runs add to a source.
    if key not in known:
        example = np.flatnonzero(source.present)[:1]
        found = derivation(
            study, stated, {first.name: source.quantity}, lambda _: source.read(example)[0], source.notes
        )
        known[key] = DerivedRuns(source, found)
        for remark in found.remarks:
            log(stated.worded(remark))
    return known[key]


@dataclass(frozen=True, eq=False)
class DerivedStored:
    """One derived quantity of all runs, as `Stored` gives a stored one."""

    runs: DerivedRuns
    quantity: AnyQuantity

    @property
    def notes(self) -> dict[str, Any]:
        return self.runs.source.notes

    @cached_property
    def present(self) -> np.ndarray:
        """(run,): which runs have it. A series with a gap is lacking, as a stored one is."""
        if isinstance(self.quantity, Map):
            return self.runs.source.present
        values = self.runs.of_all_runs[self.quantity.name]
        return np.asarray(np.isfinite(values).reshape(len(values), -1).all(axis=1))

    def read(self, indices: Iterable[int] | np.ndarray) -> np.ndarray:
        places, name = np.fromiter(indices, int), self.quantity.name
        return (
            self.runs.computed(places)[name] if isinstance(self.quantity, Map) else self.runs.of_all_runs[name][places]
        )
