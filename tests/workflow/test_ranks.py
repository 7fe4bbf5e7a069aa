"""The steps on real MPI ranks, launched from an ordinary pytest run."""

import sys

from hpc_scdc.study import load_study
from hpc_scdc.workflow.steps import calibrate
from tests.launching import needs_open_mpi, open_mpirun, run
from tests.stopping import posterior
from tests.tiny import copy_study, mpirun


def test_the_mpi_tests_pass_on_three_ranks(finished_study):
    pytest = [sys.executable, "-m", "mpi4py", "-m", "pytest", "-xq", "--with-mpi", "-p", "no:cacheprovider"]
    code, output = run(
        *mpirun(3),
        *pytest,
        "-p",
        "pytest_mpi",
        "tests/parallel/test_on_ranks.py",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD=1,
        SCDC_FINISHED_STUDY=finished_study,
    )
    assert code == 0, output
    assert output.count(" passed") == 3
    assert "skipped" not in output


@needs_open_mpi
def test_open_mpi_gives_the_same_posterior(finished_study, tmp_path):
    study = load_study(copy_study(finished_study, tmp_path / "study"))
    calibrate.plan(study).record_file.unlink()
    code, output = run(*open_mpirun(2), sys.executable, "-m", "hpc_scdc", "calibrate", study.file)
    assert code == 0, output
    assert output.count("calibrate: 2 rank(s)") == 1
    assert posterior(study) == posterior(load_study(finished_study))
