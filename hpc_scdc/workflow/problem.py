"""From a study and its stored results to the plain values that `inference` is given."""

import numpy as np

from hpc_scdc.emulators.trained import Emulator
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.inference.calibration import Problem
from hpc_scdc.inference.validation import Validation
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import RUNS_AT_ONCE, World
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.quantities.map.disturbance import MapDisturbance
from hpc_scdc.quantities.map.error import ObservationError
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.observation_model import MapObservationModel
from hpc_scdc.study import Study
from hpc_scdc.study.observation import ObservationSettings
from hpc_scdc.workflow.steps import train


class TrainedStudy:
    """A study whose emulator is up to date, loaded on this rank's device."""

    def __init__(self, study: Study, world: World) -> None:
        self.study, self.ensemble, self.split = study, Ensemble.open(study.ensemble_store), train.trained_split(study)
        self.emulator = Emulator.load(study.emulator_folder, devices.claim(world))
        self.quantity, space = self.emulator.quantity, self.ensemble.space
        runs, failed = self.ensemble.runs(self.split.seen, self.split), space.to_unit(self.ensemble.absent_parameters)
        prior = Prior.of(space, study.parameters)
        self.problem = Problem(
            self.quantity,
            self.emulator.model,
            runs,
            prior,
            study.siamese,
            study.calibration,
            study.seed,
            failed,
        )

    def observation_model(self, observation: Observation | None) -> MapObservationModel:
        error = ObservationError.stated(
            self.study.error, self.quantity.grid, observation.error_map if observation else None
        )
        model = MapObservationModel(self.quantity, self.emulator.known.astype(np.float32), error)
        return model.known_in(observation.values[None]) if observation else model

    def validation(self, observation: Observation | None) -> tuple[Validation, MapDisturbance]:
        """Disturbed targets are observed where, and as, the real `observation` is."""
        some_runs = self.ensemble.read(self.split.train[:: 1 + len(self.split.train) // RUNS_AT_ONCE])
        method = self.study.calibration
        like_a_file = ObservationSettings.model_validate({"file": "any"}).stated_error(
            method.discrepancy is not False and method.discrepancy_rule == "full"
        )
        disturbance = MapDisturbance.of(
            self.observation_model(observation), like_a_file, self.study.validation, some_runs
        )
        exact = MapObservationModel(self.quantity, self.emulator.known.astype(np.float32), ObservationError())
        return Validation(self.problem, exact, disturbance, self.study.validation), disturbance
