"""The study file: its sections, presets and reader."""

from hpc_scdc.study.load import load_study
from hpc_scdc.study.schema import Study

__all__ = ["Study", "load_study"]
