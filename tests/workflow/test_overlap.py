"""A step that replaces results, beside another that reads them; and results that have been overtaken."""

import warnings

import numpy as np
import pytest

from hpc_scdc import load_posterior, run
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.plan import Plan, perform
from tests.tiny import copy_study

COARSER = {"ensemble.coarsen": 2}


@pytest.mark.parametrize("reader", ["train", "calibrate/my-name", "validate"])
def test_ingest_leaves_the_store_alone_under_a_step_that_reads_it(ingested_study, tmp_path, tasks, reader):
    study = load_study(file := copy_study(ingested_study, tmp_path / "copy"))
    digest = Ensemble.open(study.ensemble_store).digest
    with Plan(reader, study.folder, {}, ()).locked():
        run(file, "ingest")
        with pytest.raises(InputError, match=f"another job is running `{reader}`"):
            run(file, "ingest", COARSER)
    assert Ensemble.open(study.ensemble_store).digest == digest
    run(file, "ingest", COARSER)
    assert Ensemble.open(study.ensemble_store).digest != digest


def test_no_step_starts_on_what_is_being_replaced(tmp_path):
    def calibrate():
        with pytest.raises(InputError, match="`train` here, which replaces what `calibrate` reads"):
            perform(Plan("calibrate/main", tmp_path, {}, ()), lambda: None)

    assert perform(Plan("train", tmp_path, {}, ()), calibrate)


def test_a_store_that_was_replaced_is_not_called_damaged(ingested_study, tmp_path, tasks):
    file = copy_study(ingested_study, tmp_path / "copy")
    opened = Ensemble.open(load_study(file).ensemble_store)
    run(file, "ingest", COARSER)
    with pytest.raises(InputError, match="was replaced by another `ingest`"):
        opened.first.read([0])


def test_a_posterior_whose_runs_have_changed_is_loaded_with_a_warning(finished_study, tmp_path, tasks):
    file = copy_study(finished_study, tmp_path / "copy")
    with warnings.catch_warnings(action="error"):
        before = load_posterior(load_study(file).folder)
    with pytest.warns(UserWarning, match="out of date, as the ensemble has changed"):
        after = load_posterior(run(file, "ingest", COARSER))
    np.testing.assert_array_equal(after.draws, before.draws)


def test_so_is_one_whose_study_was_edited_but_not_one_that_was_run_with_overrides(finished_study, tmp_path):
    file = copy_study(finished_study, tmp_path / "copy")
    file.write_text(file.read_text().replace("particles = 100\nmin", "particles = 120\nmin"))
    with pytest.warns(UserWarning, match="calibration.particles changed"):
        load_posterior(folder := load_study(file).folder)
    run(file, "calibrate", {"calibration.particles": np.int64(100)})
    with warnings.catch_warnings(action="error"):
        load_posterior(folder)
