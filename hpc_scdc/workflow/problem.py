"""From a study and its stored results to the plain values that `inference` is given."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from hpc_scdc.diagnostics.failures import Failures
from hpc_scdc.diagnostics.warnings import Keys
from hpc_scdc.inference.calibration import Observed, Problem
from hpc_scdc.inference.validation import Validation
from hpc_scdc.observations.disturbance import MapDisturbance
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.measured import Models, measured
from hpc_scdc.observations.model import Disturbance, ObservationModel
from hpc_scdc.observations.series import SeriesDisturbance, SeriesObservationModel
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation, read_observation
from hpc_scdc.quantities.members import Member
from hpc_scdc.study.method import ValidationSettings
from hpc_scdc.study.observation import ScalarObservation, SeriesObservation, StatedError
from hpc_scdc.workers import RUNS_AT_ONCE
from hpc_scdc.workflow.naming import groups_of
from hpc_scdc.workflow.prior import stated_prior
from hpc_scdc.workflow.steps.observe import StudyQuantity
from hpc_scdc.workflow.trained import TrainedQuantities


class TrainedStudy(TrainedQuantities):
    """Its `problem`, and the models of its observations."""

    @cached_property
    def problem(self) -> Problem:
        study, space, source = self.study, self.ensemble.space, self.whole_source
        parts = {name: self.emulator.parts[name].at(cells) for name, cells in self.thinnings.items()}
        quantities: dict[str, AnyQuantity] = {
            name: self.whole_maps.get(name) or each.series() for name, each in self.quantities.items()
        }
        more_runs = (
            "raise simulator.runs, or add [waves]" if study.simulator else "add the runs that `scdc suggest` gives"
        )
        failures = Failures.fit(
            space.to_unit(self.ensemble.parameters[self.ensemble.complete]), self.ensemble.failed, space
        )
        prior = stated_prior(study, space)
        if failures and study.ensemble.failed == "impossible":
            prior = replace(prior, allows=failures.works)
        quantities |= self.whole_maps | {name: part.quantity for name, part in parts.items()}
        return Problem(
            quantities,
            replace(source, thinned={name: part.model for name, part in parts.items()}),
            self.runs(self.split.seen, self.thinnings, derived=True),
            prior,
            study.siamese,
            study.calibration,
            study.seed,
            failures,
            self.emulator.chance,
            Keys(
                {name: self.stated(name).observation_key for name in quantities},
                "raise waves.max_runs" if study.waves else more_runs,
            ),
            {name: each for name, each in self.members.items() if each != Member(name)},
            groups_of({name: (each.stated, each.region) for name, each in self.observed.items()}, self.modes),
        )

    def observations(self) -> tuple[Observed, Models]:
        observed: dict[str, np.ndarray] = {}
        models: dict[str, ObservationModel] = {}
        for name, each in self.observed.items():
            if modes := self.modes.get(name):
                models |= modes.models(self.study.infers_error(each.stated))
                observed |= {mode: seen.values for mode, seen in modes.observations.items()}
            elif isinstance(each.stored.quantity, Map):
                observation = self._observation(each)
                models[name], observed[name] = self._map_model(each, observation), observation.values
            else:
                models[name], observed[name] = self._series_model(each)
        return observed, models

    def validation(self) -> Validation:
        """Disturbed targets are observed where, and as, the real observations are. Without any, as the first map."""
        exact: dict[str, ObservationModel] = {}
        disturbances: dict[str, Disturbance] = {}
        for name, each in self.observed.items() or list(self.quantities.items())[:1]:
            runs = (runs := self._having(each))[:: 1 + len(runs) // RUNS_AT_ONCE]
            observation, readers = each.stated.observation, self.problem.runs.readers
            infers = (
                self.study.calibration.discrepancy is not False and getattr(observation, "model_error", None) is None
            )
            if modes := self.modes.get(name):
                for mode, own in modes.models(infers).items():
                    exact[mode] = MapObservationModel.of(own.quantity, own.weights > 0, StatedError(), False, None)
                    disturbances[mode] = MapDisturbance.of(
                        own, 0, ValidationSettings.model_validate({}), readers[mode](runs)
                    )
            elif isinstance(each.stored.quantity, Map):
                exact[name], disturbances[name] = self._map_cases(each, readers[name](runs), infers)
            else:
                model = self._series_model(each)[0]
                model = replace(model, infers_discrepancy=infers and each.stored.quantity.kind == "series")
                exact[name] = model.exactly()
                disturbances[name] = SeriesDisturbance.of(model, measured(model, readers[name](runs)))
        return Validation(self.problem, exact, disturbances, self.study.validation)

    def _as_compared(self, name: str) -> tuple[Map, np.ndarray]:
        """A single map on the grid that it is compared on, and the cells that the source can give."""
        if name not in self.thinnings:
            return self.whole_maps[name], self.known(name)
        part = self.emulator.parts[name].at(self.thinnings[name])
        assert isinstance(part.quantity, Map)
        return part.quantity, part.known

    def _observation(self, own: StudyQuantity) -> Observation:
        whole = read_observation(own.file)
        return self.thinnings[own.name].observation(whole) if own.name in self.thinnings else whole

    def _map_cases(
        self, own: StudyQuantity, some_runs: np.ndarray, infers: bool
    ) -> tuple[ObservationModel, Disturbance]:
        study = self.study
        observation = self._observation(own) if getattr(own.stated.observation, "file", None) else None
        model = replace(self._map_model(own, observation), infers_discrepancy=infers)
        margin = int(infers and study.calibration.discrepancy_rule == "full")
        # The sizes under [validation] are in the first map's units.
        first = own.stated.key == study.stated_quantities[0].key
        settings = study.validation if first else ValidationSettings.model_validate({})
        points = observation if observation and observation.points is not None else None
        exact = MapObservationModel.of(
            *self._as_compared(own.name), StatedError(), False, points and replace(points, error_map=None)
        )
        return exact, MapDisturbance.of(model, margin, settings, some_runs)

    def _map_model(self, own: StudyQuantity, observation: Observation | None) -> MapObservationModel:
        error, infers = self.study.map_error(own.stated), self.study.infers_error(own.stated)
        with own.stated.named():
            return MapObservationModel.of(*self._as_compared(own.name), error, infers, observation)

    def _series_model(self, own: StudyQuantity) -> tuple[SeriesObservationModel, np.ndarray]:
        quantity, settings, readings = own.series(), own.stated.observation, own.readings()
        assert isinstance(settings, SeriesObservation | ScalarObservation)
        with own.stated.named():
            return SeriesObservationModel.of(quantity, readings, settings, self.study.infers_error(own.stated))
