"""All that a report is made from. A part is None until its step has finished."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from hpc_scdc.diagnostics.posterior import contraction
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace

Json = dict[str, Any]


@dataclass(frozen=True)
class Step:
    name: str
    state: str
    """"new", "done", "stale", "running", "stopped" or "skipped"."""
    reason: str
    record: Json | None
    """The settings, versions and times of its last attempt."""

    @property
    def has_results(self) -> bool:
        return self.state in ("done", "stale") and bool(self.record and self.record["done"])


@dataclass(frozen=True)
class Calibration:
    summary: Json
    prior: Prior
    draws: np.ndarray
    """(draw, parameter) in the unit cube."""
    stages: list[tuple[np.ndarray, np.ndarray]]
    """Each stage's particles in the unit cube, and their weights."""
    maps: xr.Dataset

    @property
    def space(self) -> ParameterSpace:
        return self.prior.space

    @property
    def truth(self) -> np.ndarray | None:
        """(parameter,) in the unit cube, if the observation is a run."""
        values = [self.summary["parameters"][name]["truth"] for name in self.space.names]
        if None in values:
            return None
        pairs = zip(self.space.parameters, values, strict=True)
        return self.space.to_unit(np.array([p.choices.index(value) if p.choices else value for p, value in pairs]))

    def most_informed(self, count: int) -> list[int]:
        """The places of the `count` parameters that narrowed most, in their usual order."""
        return sorted(np.argsort(-contraction(self.draws, self.prior), kind="stable")[:count].tolist())


@dataclass(frozen=True)
class Evaluation:
    scores: Json
    maps: xr.Dataset


@dataclass(frozen=True)
class Results:
    title: str
    steps: list[Step]
    ensemble: Ensemble | None = None
    emulator: Json | None = None
    evaluation: Evaluation | None = None
    calibration: Calibration | None = None
    validation: Json | None = None
    projection: Json | None = None
