"""From a study and its stored results to the plain values that `inference` is given."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.warnings import Keys
from hpc_scdc.emulators.trained import Emulated
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.ensemble.stream import thinned
from hpc_scdc.inference.calibration import Observed, Problem
from hpc_scdc.inference.validation import Validation
from hpc_scdc.observations.disturbance import MapDisturbance
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.measured import Models, measured
from hpc_scdc.observations.model import Disturbance, ObservationModel
from hpc_scdc.observations.series import SeriesDisturbance, SeriesObservationModel
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation, read_observation
from hpc_scdc.quantities.map.picking import Picking
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import JointRuns
from hpc_scdc.study import Study
from hpc_scdc.study.method import ValidationSettings
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation, StatedError
from hpc_scdc.workers import RUNS_AT_ONCE
from hpc_scdc.workflow.prior import stated_prior
from hpc_scdc.workflow.results.emulator import read_emulator
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import StudyQuantity, paired

_SPARSE = 0.1  # The kept cells would miss too much of an observation with a smaller share of the grid.


class TrainedStudy:
    """A study whose emulator is up to date, loaded on this rank's device. Its observed maps' files are written."""

    def __init__(self, study: Study, world: World) -> None:
        self.study, self.ensemble, self.split = study, Ensemble.open(study.ensemble_store), train.trained_split(study)
        self.emulator = read_emulator(study.emulator_folder, devices.claim(world))

    @cached_property
    def thinnings(self) -> dict[str, Thinning]:
        """Of the large maps, as calibrations see them."""
        found = {name: part.thinning for name, part in self.emulator.parts.items() if part.thinning}
        for each in paired(self.study, self.ensemble, self.study.observed):
            if each.name not in found:
                continue
            seen = read_observation(each.file) if getattr(each.stated.observation, "file", None) else None
            if seen and (seen.points is not None or np.isfinite(seen.values).mean() < _SPARSE):
                found[each.name] = Picking.of(found[each.name], seen)
            log(f"{each.name} is compared at {found[each.name].describe()}, as emulator.cells allows")
        return found

    @cached_property
    def problem(self) -> Problem:
        study, space = self.study, self.ensemble.space
        parts = {name: self._part(name) for name in self.emulator.parts}
        pairs = paired(study, self.ensemble, study.stated_quantities)
        series = {each.name: each.series() for each in pairs if not isinstance(each.stored.quantity, Map)}
        more_runs = (
            "raise simulator.runs, or add [waves]" if study.simulator else "add the runs that `scdc suggest` gives"
        )
        failures = Failures.fit(
            space.to_unit(self.ensemble.parameters[self.ensemble.complete]), self.ensemble.failed, space
        )
        prior = stated_prior(study, space)
        if failures and study.ensemble.failed == "impossible":
            prior = replace(prior, allows=failures.works)
        return Problem(
            {name: part.quantity for name, part in parts.items()} | series,
            replace(self.emulator, parts=parts).joint,
            self.runs(self.split.seen, self.thinnings),
            prior,
            study.siamese,
            study.calibration,
            study.seed,
            failures,
            self.emulator.chance,
            Keys(
                {each.name: each.stated.observation_key for each in pairs},
                "raise waves.max_runs" if study.waves else more_runs,
            ),
        )

    def runs(self, places: np.ndarray, thinnings: Mapping[str, Thinning]) -> JointRuns:
        runs = self.ensemble.runs(places, self.split)
        own = {name: thinned(runs.readers[name], each) for name, each in thinnings.items()}
        return replace(runs, readers={**runs.readers, **own})

    def observations(self) -> tuple[Observed, Models]:
        observed: dict[str, np.ndarray] = {}
        models: dict[str, ObservationModel] = {}
        for each in paired(self.study, self.ensemble, self.study.observed):
            if isinstance(each.stored.quantity, Map):
                observation = self._observation(each)
                models[each.name], observed[each.name] = self._map_model(each, observation), observation.values
            else:
                models[each.name], observed[each.name] = self._series_model(each)
        return observed, models

    def validation(self) -> Validation:
        """Disturbed targets are observed where, and as, the real observations are. Without any, as the first map."""
        exact: dict[str, ObservationModel] = {}
        disturbances: dict[str, Disturbance] = {}
        for each in paired(self.study, self.ensemble, self.study.observed or self.study.stated_quantities[:1]):
            runs = self.split.train[each.stored.present[self.split.train]]
            some_runs = self.problem.runs.readers[each.name](runs[:: 1 + len(runs) // RUNS_AT_ONCE])
            observation = each.stated.observation
            infers = (
                self.study.calibration.discrepancy is not False and getattr(observation, "model_error", None) is None
            )
            if isinstance(each.stored.quantity, Map):
                exact[each.name], disturbances[each.name] = self._map_cases(each, some_runs, infers)
            else:
                model = self._series_model(each)[0]
                model = replace(model, infers_discrepancy=infers and each.stored.quantity.kind == "series")
                exact[each.name] = model.exactly()
                disturbances[each.name] = SeriesDisturbance.of(model, measured(model, some_runs))
        return Validation(self.problem, exact, disturbances, self.study.validation)

    def _part(self, name: str) -> Emulated:
        part = self.emulator.parts[name]
        return part.at(self.thinnings[name]) if name in self.thinnings else part

    def _observation(self, own: StudyQuantity) -> Observation:
        whole = read_observation(own.file)
        return self.thinnings[own.name].observation(whole) if own.name in self.thinnings else whole

    def _map_cases(
        self, own: StudyQuantity, some_runs: np.ndarray, infers: bool
    ) -> tuple[ObservationModel, Disturbance]:
        study, part = self.study, self._part(own.name)
        assert isinstance(part.quantity, Map)
        observation = self._observation(own) if getattr(own.stated.observation, "file", None) else None
        model = replace(self._map_model(own, observation), infers_discrepancy=infers)
        margin = int(infers and study.calibration.discrepancy_rule == "full")
        # The sizes under [validation] are in the first map's units.
        settings = study.validation if own.stored is self.ensemble.first else ValidationSettings.model_validate({})
        points = observation if observation and observation.points is not None else None
        exact = MapObservationModel.of(
            part.quantity, part.known, StatedError(), False, points and replace(points, error_map=None)
        )
        return exact, MapDisturbance.of(model, margin, settings, some_runs)

    def _map_model(self, own: StudyQuantity, observation: Observation | None) -> MapObservationModel:
        part, stated = self._part(own.name), own.stated
        assert isinstance(part.quantity, Map)
        error = self.study.map_error(stated)
        with stated.named():
            return MapObservationModel.of(
                part.quantity, part.known, error, self.study.infers_error(stated), observation
            )

    def _series_model(self, own: StudyQuantity) -> tuple[SeriesObservationModel, np.ndarray]:
        quantity, settings, readings = own.series(), own.stated.observation, own.readings()
        assert isinstance(settings, SeriesObservation | ScalarObservation)
        with own.stated.named():
            return SeriesObservationModel.of(quantity, readings, settings, self.study.infers_error(own.stated))
