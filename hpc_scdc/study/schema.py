"""A whole study, and the places in its output folder."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field, PrivateAttr, model_validator

from hpc_scdc.study.dask import DaskSettings
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.method import (
    CalibrationSettings,
    EmulatorSettings,
    EvaluationSettings,
    HoldoutSettings,
    SiameseSettings,
    TrainingSettings,
    ValidationSettings,
)
from hpc_scdc.study.observation import ObservationSettings, StatedError
from hpc_scdc.study.parameters import ParameterRange
from hpc_scdc.study.presets import PRESETS
from hpc_scdc.study.projection import ProjectionSettings
from hpc_scdc.study.section import Section
from hpc_scdc.study.simulator import SimulatorSettings


class Study(Section):
    """The settings of a study file, with its preset filled in. Paths stay as they were written."""

    output: str = Field(min_length=1, description="The folder for everything that the study makes.")
    preset: Literal["default", "quick", "paper"] = Field("default", description="Sets the method's keys.")
    seed: int = Field(0, ge=0, lt=2**63, description="Seeds the design, the split, training and sampling.")
    minutes: float | None = Field(None, gt=0, description="A time budget: then save, and exit with 75.")
    ensemble: EnsembleSettings = EnsembleSettings.model_validate({})
    parameters: dict[str, ParameterRange] = Field(default_factory=dict)
    simulator: SimulatorSettings | None = None
    dask: DaskSettings = DaskSettings.model_validate({})
    holdout: HoldoutSettings = HoldoutSettings.model_validate({})
    emulator: EmulatorSettings = EmulatorSettings.model_validate({})
    training: TrainingSettings = TrainingSettings.model_validate({})
    evaluation: EvaluationSettings = EvaluationSettings.model_validate({})
    observation: ObservationSettings | None = None
    calibration: CalibrationSettings = CalibrationSettings.model_validate({})
    siamese: SiameseSettings = SiameseSettings.model_validate({})
    validation: ValidationSettings = ValidationSettings.model_validate({})
    projection: ProjectionSettings = ProjectionSettings.model_validate({})

    _file: Path = PrivateAttr(Path("study.toml"))

    @model_validator(mode="before")
    @classmethod
    def _apply_preset(cls, given: dict[str, Any]) -> dict[str, Any]:
        merged = dict(given)
        for name, settings in PRESETS.get(str(given.get("preset", "default")), {}).items():
            section = given.get(name, {})
            merged[name] = settings | section if isinstance(section, dict) else section
        return merged

    @classmethod
    def from_settings(cls, settings: dict[str, Any], file: Path) -> "Study":
        """Validate `settings`, whose paths are relative to `file`."""
        study = cls.model_validate(settings)
        study._file = file.absolute()
        return study

    @property
    def file(self) -> Path:
        return self._file

    def resolve(self, path: str) -> Path:
        """A path of the study file, made absolute."""
        return self._file.parent / Path(path).expanduser()

    @property
    def folder(self) -> Path:
        return self.resolve(self.output)

    @property
    def simulations_folder(self) -> Path:
        return self.folder / "simulations"

    @property
    def ensemble_store(self) -> Path:
        return self.folder / "ensemble.zarr"

    @property
    def emulator_folder(self) -> Path:
        return self.folder / "emulator"

    @property
    def calibration_folder(self) -> Path:
        return self.folder / "calibrations" / self.calibration.name

    @property
    def observes_a_file(self) -> bool:
        return self.observation is not None and self.observation.file is not None

    @property
    def allows_discrepancy(self) -> bool:
        return self.observes_a_file if self.calibration.discrepancy is None else self.calibration.discrepancy

    @property
    def error(self) -> StatedError:
        full = self.allows_discrepancy and self.calibration.discrepancy_rule == "full"
        return self.observation.stated_error(full) if self.observation else StatedError()

    @property
    def runs(self) -> EnsembleSettings:
        """`[ensemble]`, pointing at what `simulate` makes where it names no files of its own."""
        if self.simulator is None or self.ensemble.files is not None:
            return self.ensemble
        made = f"{self.output}/simulations"
        return self.ensemble.model_copy(
            update={
                "files": f"{made}/runs/run_{{id}}.nc",
                "table": self.ensemble.table or f"{made}/parameters.csv",
                "variable": self.ensemble.variable or "thickness",
            }
        )
