"""The check of a derived quantity: its regions, its values for the runs that were read, and its observation."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report.sketch import Curves, Picture, Regions
from hpc_scdc.study import Study
from hpc_scdc.study.derived import DerivedQuantity
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.checking.findings import show
from hpc_scdc.workflow.checking.map_values import MapValues
from hpc_scdc.workflow.checking.series import Comparison, compared, spread_lines
from hpc_scdc.workflow.derived_readings import DerivedReadings, Seen, cells_in_use, observed_sources
from hpc_scdc.workflow.deriving import derivation


@dataclass
class DerivedCheck:
    study: Study
    stated: Stated
    source: MapValues
    """Of the stored map that it starts from."""
    earlier: Mapping[str, list[Seen]]
    """By name, what is observed of the quantities that were checked before."""
    seen: list[Seen] = field(default_factory=list)
    _map: MapValues | None = None
    _compared: list[Curves] = field(default_factory=list)

    def __post_init__(self) -> None:
        source = self.source
        stored = {source.stated.name: source.quantity}
        self._own = derivation(self.study, self.stated, stored, lambda _: source.runs[0], source.notes)
        with self.stated.named():
            self._values = self._applied(source.runs)
        name, first = next(iter(self._own.quantities.items()))
        if isinstance(first, Map):
            self._map = MapValues(
                self.study,
                self.stated,
                first,
                self.stated.key,
                source.notes,
                self._values[name],
                lambda run: self._of_run(run)[name],
            )

    @property
    def kind(self) -> str:
        return next(iter(self._own.quantities.values())).kind + " for each region" * bool(self._own.regions)

    def show_runs(self) -> None:
        settings, own = self.stated.settings, self._own
        assert isinstance(settings, DerivedQuantity)
        period = (
            " from {:g} to {:g}".format(*own.period) if own.period and settings.operation in ("change", "rate") else ""
        )
        units = next(iter(own.quantities.values())).units or "not stated"
        how = f"{settings.function or settings.operation} of {settings.source}{period}, units {units}"
        show(
            "Derived",
            [f"{how}; computed for the {len(self.source.runs)} runs that were read", *own.remarks],
            self.stated,
        )
        if regions := self._regions():
            cells = (regions.cover > 0).sum(axis=(1, 2))
            show(
                "Regions", [f"{label}: in {count:,} cells" for label, count in zip(regions.labels, cells, strict=True)]
            )
        if self._map:
            show("Values", [self._map.summary(self._map.runs)])
            return
        lines = []
        for name, quantity in own.quantities.items():
            runs, label = self._whole_runs(name), f"{own.regions[name]}: " if own.regions else ""
            spread = spread_lines(quantity.time, runs)
            lines += [label + "; ".join(spread)] if label else spread
            if lacking := len(self.source.runs) - len(runs):
                lines.append(f"{label}Caution: {lacking} of these runs give it with a gap (NaN), and so lack it.")
        show("Values", lines)

    def show_observation(self) -> None:
        study, stated, own, source = self.study, self.stated, self._own, self.source
        assert stated.observation is not None
        seen = [part for each in observed_sources(study, stated) for part in self.earlier[each.name]]
        in_use = cache(lambda: cells_in_use(source.quantity, source.runs))
        given = DerivedReadings(study, stated, own, source.quantity, lambda: seen, in_use)
        if self._map:
            self._map.show_observation()
            if repeated := given.repeated(stated.name):
                show("Left out", [repeated])
            elif self._map.observation:
                self.seen = [Seen.of_map(self._map.quantity, self._map.observation)]
            return
        run = None if stated.observation.run is None else self._of_run(str(stated.observation.run))
        found: dict[str, Comparison] = {}
        remarks = []
        for name, quantity in own.quantities.items():
            assert isinstance(quantity, Series)
            readings = given.readings(name, None if run is None else run[name])
            remarks += readings.remarks
            self.seen += Seen.of_series(own, name, readings)
            if readings.values.size:
                found[name] = compared(study, stated, quantity, self._whole_runs(name), readings)
        self._compared = [each.curves for each in found.values() if each.curves]
        parts = [(f"{own.regions[name]}: " if own.regions else "", each) for name, each in found.items()]
        described = [line for label, each in parts for line in (*each.source, label + each.readings) if line != label]
        show("Observation", list(dict.fromkeys([*described, *remarks])), stated)
        if parts:
            show("Error", [*(label + each.error for label, each in parts), parts[0][1].model_error], stated)
            show("Among runs", [line for label, each in parts for line in (label + each.place, *each.cautions)])

    def pictures(self) -> list[Picture]:
        """Of several regions, the map of them and the first one's series."""
        regions, (name, first) = self._regions(), next(iter(self._own.quantities.items()))
        shown: list[Picture] = [regions] if regions else []
        if self._map:
            return [self._map.picture()]
        if self._compared:
            return [*shown, self._compared[0]]
        return shown if first.time is None else [*shown, Curves(name, first.units, first.time, self._whole_runs(name))]

    def _regions(self) -> Regions | None:
        """Only the entry that names the file shows them."""
        own, source = self._own, self.source
        if not getattr(self.stated.settings, "regions", None) or own.cover is None:
            return None
        labels = [str(label) for label in own.regions.values()]
        return Regions(
            self.stated.key, source.quantity.grid, labels, own.cover, cells_in_use(source.quantity, source.runs)
        )

    def _whole_runs(self, name: str) -> np.ndarray:
        values = self._values[name]
        if not (whole := np.isfinite(values).reshape(len(values), -1).all(axis=1)).any():
            raise InputError(
                f"{name}: no run that was read gives it without a gap (NaN). Mend its function, or its regions."
            )
        return values[whole]

    def _of_run(self, run: str) -> dict[str, np.ndarray]:
        return {name: each[0] for name, each in self._applied(self.source.read_run(run)[None]).items()}

    def _applied(self, runs: np.ndarray) -> dict[str, np.ndarray]:
        import torch

        return {
            name: each.numpy()
            for name, each in self._own.apply(torch.from_numpy(runs.astype(np.float32, copy=False))).items()
        }
