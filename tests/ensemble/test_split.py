import numpy as np
import pytest

from hpc_scdc.arrays import in_pieces
from hpc_scdc.ensemble.split import split_runs
from hpc_scdc.ensemble.stream import RunStream
from hpc_scdc.errors import InputError
from hpc_scdc.study.method import HoldoutSettings


def ids(numbers):
    return [str(number) for number in numbers]


def test_numbered_runs_are_split_in_the_shares_asked_for():
    split = split_runs(ids(range(500)), HoldoutSettings(), 0)
    assert (len(split.seen), len(split.test)) == (450, 50)
    assert sorted([*split.train, *split.validation, *split.test]) == list(range(500))
    assert split.test.tolist() != split_runs(ids(range(500)), HoldoutSettings(), 1).test.tolist()


def test_blocks_go_by_id_even_when_runs_are_absent():
    present = np.array([run for run in range(200) if run % 7])
    split = split_runs(ids(present), HoldoutSettings(block=10), 0)
    tens = [set(present[part] // 10) for part in (split.train, split.validation, split.test)]
    assert [len(each) for each in tens] == [16, 2, 2]
    assert len(set.union(*tens)) == 20


def sides(names, **given):
    split = split_runs(names, HoldoutSettings(), 0, **given)
    return {names[run]: side for side in ("train", "validation", "test") for run in getattr(split, side)}


@pytest.mark.parametrize("name", ["{}", "run_{:03}_a", "{0:x}g{0:o}h", "w{0}r{0}"])
def test_adding_runs_anywhere_moves_no_other(name):
    names = [name.format(number) for number in np.random.default_rng(0).permutation(300)]
    few, all_of_them = sides(sorted(names[:100])), sides(sorted(names))
    assert few.items() <= all_of_them.items()
    assert 15 <= list(all_of_them.values()).count("test") <= 45


def test_a_handful_of_runs_still_has_some_for_tests_and_validation():
    for start in range(0, 100, 7):
        assert set(sides(ids(range(start, start + 6))).values()) == {"train", "validation", "test"}


@pytest.mark.parametrize("test", [0, 0.1])
def test_the_observed_runs_block_is_never_seen(test):
    plain = split_runs(ids(range(100)), HoldoutSettings(block=5, test=test), 0)
    for observed in range(0, 100, 9):
        split = split_runs(ids(range(100)), HoldoutSettings(block=5, test=test), 0, observed)
        assert observed // 5 not in split.seen // 5
        assert set(split.test) == {*plain.test, *(np.arange(5) + observed // 5 * 5 if test else ())}


@pytest.mark.parametrize(
    ("names", "cause"), [(ids(range(30)), "1 blocks to train on"), (["a", "b"], "whole-number ids")]
)
def test_a_split_that_cannot_be_made_says_why(names, cause):
    with pytest.raises(InputError, match=cause):
        split_runs(names, HoldoutSettings(block=10), 0)


def test_the_stream_keeps_order_and_its_cache_keeps_its_bound():
    fields, reads = np.arange(40, dtype=np.float32).reshape(10, 2, 2), []

    def read(indices):
        reads.extend(indices.tolist())
        return fields[indices]

    wanted = in_pieces(np.tile(np.arange(10)[::-1], 3), 5)
    for (indices, got), asked in zip(RunStream(read, cache_bytes=4 * 16).batches(wanted), wanted, strict=True):
        assert indices is asked
        np.testing.assert_array_equal(got, fields[asked])
    assert len(reads) == 10 + 6 + 6
