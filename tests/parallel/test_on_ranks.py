"""Run by every rank: `mpiexec -n 3 python -m mpi4py -m pytest -x --with-mpi tests/parallel -m mpi`."""

import json
import os
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch

from hpc_scdc import decisions
from hpc_scdc.diagnostics.evaluation import Evaluation
from hpc_scdc.emulators.diffusion.training import Trainer
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.parallel import mpi
from hpc_scdc.parallel.group import process_group
from hpc_scdc.parallel.ranks import find_neighbours
from hpc_scdc.parallel.world import World
from hpc_scdc.similarity.likelihood import SiameseLikelihood
from hpc_scdc.study import load_study
from hpc_scdc.tensors import weights_of
from hpc_scdc.workflow.results.emulator import read_emulator
from hpc_scdc.workflow.steps import calibrate, evaluate, ingest, train, validate
from tests.stopping import counted, posterior, stops, weights
from tests.tiny import copy_study, write_tiny_study

pytestmark = pytest.mark.mpi(min_size=2)


@pytest.fixture(scope="module")
def world():
    from mpi4py import MPI

    world = mpi.MpiWorld(MPI.COMM_WORLD)
    find_neighbours(world)
    return world


@pytest.fixture(scope="module")
def alone(world, tmp_path_factory):
    """The tiny study, finished by one process."""

    def make():
        study = load_study(write_tiny_study(tmp_path_factory.mktemp("alone")))
        ingest.run(study)
        for step in (train, evaluate, calibrate, validate):
            step.run(study, World())
        return str(study.file)

    return load_study(world.decide(lambda: os.environ.get("SCDC_FINISHED_STUDY") or make()))


@pytest.fixture
def without(world, alone, tmp_path_factory):
    """Gives every rank the same copy of that study, in which a step is still to do."""

    def copy(step):
        path = copy_study(alone.file, tmp_path_factory.mktemp("ranks") / "study")
        step.plan(load_study(path)).record_file.unlink()
        return str(path)

    return lambda step: load_study(Path(world.decide(lambda: copy(step))))


def on_first(count, world, work):
    if part := mpi.first_ranks(world, count):
        find_neighbours(part)
        work(part)
    world.any(False)


def total(world, count):
    counts = world.gather_bytes(str(count).encode())
    return world.decide(lambda: sum(map(int, counts)))


def test_gather_keeps_rank_order_shapes_and_types(world):
    parts = world.gather({"rows": np.full((world.rank, 2), world.rank, dtype=np.float16)})
    assert len(parts) == (world.size if world.rank == 0 else 0)
    for rank, part in enumerate(parts):
        assert part["rows"].dtype == np.float16
        assert part["rows"].tolist() == [[rank, rank]] * rank


def test_messages_longer_than_one_piece_arrive_whole(world, monkeypatch):
    monkeypatch.setattr(mpi, "_PIECE_BYTES", 7)
    assert world.broadcast_bytes(bytes(range(100 - world.rank))) == bytes(range(100))
    gathered = world.gather_bytes(bytes(range(20 * world.rank)))
    assert gathered == [bytes(range(20 * rank)) for rank in range(world.size if world.leads else 0)]


def test_broadcast_gives_the_leaders_arrays(world):
    assert world.broadcast({"a": np.arange(3) + world.rank})["a"].tolist() == [0, 1, 2]


def test_a_large_array_is_broadcast_without_a_copy(world):
    mine = np.arange(1e6).reshape(1000, -1) + world.rank
    tracemalloc.start()
    found = world.broadcast({"large": mine, "turned": mine[:200].T, "small": np.arange(2)})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (0.3 if world.leads else 1.3) * mine.nbytes
    assert found.keys() == {"large", "turned", "small"}
    np.testing.assert_array_equal(found["large"], mine - world.rank)
    np.testing.assert_array_equal(found["turned"], found["large"][:200].T)


def test_any_hears_one_rank(world):
    assert world.any(world.rank == 1)
    assert not world.any(False)


@pytest.mark.parametrize("count", [0, 1, 7])
def test_shared_work_comes_back_once_and_in_order(world, count):
    parts = world.share(count, lambda i: {"square": np.array(i * i)}, start=2)
    assert [part["square"] for part in parts] == [4, 9, 16, 25, 36, 49, 64][: count * world.leads]


@pytest.mark.parametrize("count", [0, 1, 7])
def test_pieces_of_any_length_are_joined_in_order(world, count):
    joined = world.joined(count, lambda i: {"copies": np.full(i, i)})
    assert list(joined.get("copies", ())) == [i for i in range(count * world.leads) for _ in range(i)]


def test_every_rank_gets_every_piece_of_a_map_and_the_decisions_made_in_it(world):
    def work(number):
        decisions.decided(f"piece {number}", f"rank {world.rank}", "it was dealt")
        return number, world.rank

    with decisions.recording() as made:
        found = world.map(work, 2 * world.size, tuple[int, ...])
    assert found == [(number, number % world.size) for number in range(2 * world.size)]
    assert [each["choice"] for each in made] == [f"rank {rank}" for _, rank in found]
    assert world.once(lambda: world.rank, int) == 0 and world.map(work, 0) == []


def trainer_for(study, world):
    ensemble = Ensemble.open(study.ensemble_store)
    model = read_emulator(study.emulator_folder, torch.device("cpu")).first.model
    # Five runs in pieces of two: the ranks' shares, and their numbers of pieces, differ.
    settings = study.training.model_copy(update={"batch": 5, "micro_batch": 2, "schedule": "constant"})
    trainer = Trainer(model, ensemble.space.to_unit(ensemble.parameters), settings, 0, world)

    def step():
        runs = next(trainer.remaining_batches(np.arange(40)))
        trainer.update(runs, ensemble.first.read(runs))

    return trainer, step


def test_a_step_resumed_on_two_ranks_matches_one_ranks(world, alone):
    def compare(pair):
        one, step = trainer_for(alone, World())
        for _ in range(3):
            step()
        before = weights_of(one.network)
        with process_group(pair) as group:
            two, shared_step = trainer_for(alone, group)
            arrays, notes = one.save()
            two.restore(arrays, json.loads(json.dumps(notes)))
            shared_step()
        step()
        for name, expected in one.save()[0].items():
            np.testing.assert_allclose(two.save()[0][name], expected, rtol=0, atol=1e-5, err_msg=name)
        assert max(np.abs(after - before[name]).max() for name, after in weights_of(one.network).items()) > 1e-3

    on_first(2, world, compare)


def test_training_on_two_ranks_resumes_bit_for_bit(world, alone, without):
    whole, cut = without(train), without(train)

    def work(pair):
        train.run(whole, pair)
        with stops(), counted(Trainer, "update", signal_at=3 if pair.rank == 1 else None):
            train.run(cut, pair)
        with counted(Trainer, "update") as calls:
            train.run(cut, pair)
        assert len(calls) == train.description(whole)["training"]["history"][-1]["step"] - 3

    on_first(2, world, work)
    assert weights(cut) == weights(whole)
    one, two = ([e["validation"] for e in train.description(s)["training"]["history"]] for s in (alone, whole))
    assert two == pytest.approx(one, rel=1e-4)


@pytest.mark.parametrize("ranks", [2, 3])
def test_the_posterior_is_that_of_one_process(world, alone, without, ranks):
    study = without(calibrate)
    on_first(ranks, world, lambda part: calibrate.run(study, part))
    assert calibrate.plan(study).record()["ranks"] == min(ranks, world.size)
    assert posterior(study) == posterior(alone)


def test_a_calibration_stopped_inside_a_stage_resumes_on_fewer_ranks(world, alone, without):
    study = without(calibrate)
    with stops(), counted(SiameseLikelihood, "score", signal_at=1 if world.rank == 1 else None):
        calibrate.run(study, world)
    with counted(SiameseLikelihood, "train") as trainings:
        on_first(world.size - 1, world, lambda part: calibrate.run(study, part))
    assert 0 not in [stage for _, stage, _ in trainings]
    assert posterior(study) == posterior(alone)


@pytest.mark.parametrize("ranks", [2, 3])
def test_each_test_run_counts_once(world, alone, without, ranks):
    study = without(evaluate)
    with counted(Evaluation, "score") as calls:
        on_first(ranks, world, lambda part: evaluate.run(study, part))
    assert total(world, len(calls)) == len(train.trained_split(study).test)
    assert (study.folder / "evaluation.json").read_text() == (alone.folder / "evaluation.json").read_text()
