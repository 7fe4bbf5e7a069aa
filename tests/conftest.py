"""The tiny study at each point of its life. Tests that change one work on `copy_study` of it."""

import os

import pytest
from filelock import FileLock

from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step
from tests.tiny import ENVIRONMENT, copy_study, write_tiny_study

os.environ.update(ENVIRONMENT)


def _made_once(tmp_path_factory, name, start, steps):
    """Shared among pytest-xdist's workers."""
    root = tmp_path_factory.getbasetemp()
    root = root.parent if "PYTEST_XDIST_WORKER" in os.environ else root
    with FileLock(root / f"{name}.lock"):
        study = root / name / "study.toml"
        if not study.exists():
            start(study.parent)
        for step in steps:
            run_step(load_study(study), step)
    return study


@pytest.fixture(scope="session")
def ingested_study(tmp_path_factory):
    return _made_once(tmp_path_factory, "ingested", write_tiny_study, ["ingest"])


@pytest.fixture(scope="session")
def trained_study(tmp_path_factory, ingested_study):
    return _made_once(tmp_path_factory, "trained", lambda folder: copy_study(ingested_study, folder), ["train"])


@pytest.fixture(scope="session")
def finished_study(tmp_path_factory, trained_study):
    steps = ["evaluate", "calibrate", "validate"]
    return _made_once(tmp_path_factory, "finished", lambda folder: copy_study(trained_study, folder), steps)
