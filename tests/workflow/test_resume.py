"""Steps that are stopped, run out of disk or find a damaged checkpoint end as if nothing had happened."""

import signal
from pathlib import Path

import pytest

from hpc_scdc.diagnostics.evaluation import Evaluation
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.emulators.lowrank import committee
from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel import stop
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.stats.gaussian_process import Kernel
from hpc_scdc.study import load_study
from hpc_scdc.workflow.pipeline import run_step, steps_left
from hpc_scdc.workflow.steps import calibrate, evaluate, train, validate
from tests.stopping import counted, posterior, stops, weights
from tests.tiny import copy_study, scdc


@pytest.fixture
def whole(finished_study):
    return load_study(finished_study)


@pytest.fixture
def without(finished_study, tmp_path):
    """A copy of the finished study in which a step is still to do."""

    def copy(step):
        study = load_study(copy_study(finished_study, tmp_path / "study"))
        step.plan(study).record_file.unlink()
        return study

    return copy


def steps_taken(study):
    return train.description(study)["training"]["history"][-1]["step"]


def test_training_stopped_again_and_again_repeats_nothing(whole, without):
    study = without(train)
    with stops(), counted(committee, "train_members", 1, signal.SIGTERM):
        run_step(study, "train")
    with (
        stops(),
        counted(Kernel, "fit") as processes,
        counted(committee, "train_members") as members,
        counted(Trainer, "update", 3, signal.SIGINT),
    ):
        run_step(study, "train")
    assert (len(processes), len(members)) == (0, study.emulator.members - 1)
    assert steps_left(study) == ["train", "evaluate", "calibrate", "validate", "report"]
    with counted(Trainer, "update") as updates:
        run_step(study, "train")
    assert len(updates) == steps_taken(whole) - 3
    assert weights(study) == weights(whole)
    assert steps_left(study) == ["report"]


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")
def test_training_outlasts_a_full_disk_and_a_damaged_checkpoint(whole, without):
    study = without(train)
    scratch = train.plan(study).scratch
    for _ in range(2):
        with stops(), counted(Trainer, "update", 2):
            run_step(study, "train")
    (scratch / ".latest.partial.safetensors").symlink_to("/dev/full")
    with (
        pytest.raises(ScdcError, match="disk or quota is full"),
        stop.listening(),
        counted(Trainer, "update", 1),
    ):
        run_step(study, "train")
    latest = scratch / "latest.safetensors"
    latest.write_bytes(latest.read_bytes()[:-100])
    with counted(Trainer, "update") as updates:
        run_step(study, "train")
    assert len(updates) == steps_taken(whole) - 2
    assert weights(study) == weights(whole)


def test_a_calibration_stopped_inside_two_stages_scores_no_batch_twice(whole, without):
    study, scored = without(calibrate), []
    with stops(), counted(SiameseLikelihood, "score", 2) as calls:
        run_step(study, "calibrate")
    scored += calls
    with stops(), counted(SiameseLikelihood, "train", 1), counted(SiameseLikelihood, "score") as calls:
        run_step(study, "calibrate")
    scored += calls
    with stops(), counted(SiameseLikelihood, "score", 1) as calls:
        run_step(study, "calibrate")
    scored += calls
    with counted(SiameseLikelihood, "score") as calls:
        run_step(study, "calibrate")
    batches = [theta.tobytes() for _, theta, _ in scored + calls]
    assert len(set(batches)) == len(batches)
    assert posterior(study) == posterior(whole)


def test_a_damaged_file_of_fixed_features_is_named_and_its_mend_works(whole, without):
    study = without(calibrate)
    with stops(), counted(SiameseLikelihood, "score", 1):
        run_step(study, "calibrate")
    encoder = calibrate.plan(study).scratch / "encoders.safetensors"
    encoder.write_bytes(b"")
    with pytest.raises(InputError, match=r"encoders\.safetensors is damaged.*delete it"):
        run_step(study, "calibrate")
    encoder.unlink()
    run_step(study, "calibrate")
    assert posterior(study) == posterior(whole)


def test_a_spent_time_budget_exits_with_75_and_evaluate_goes_on(whole, without):
    study = without(evaluate)
    done = scdc("evaluate", study.file, "--set", "minutes=1e-6", expect=75)
    assert done.stderr.count("\n") == 1
    with counted(Evaluation, "score") as calls:
        run_step(study, "evaluate")
    assert len(calls) == len(train.trained_split(study).test) - 1
    assert (study.folder / "evaluation.json").read_text() == (whole.folder / "evaluation.json").read_text()


def test_a_step_that_keeps_nothing_does_not_claim_to(without):
    study = without(validate)
    with stops("start it again"), counted(SiameseLikelihood, "train", 1):
        run_step(study, "validate")
