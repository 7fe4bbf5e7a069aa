"""Atomic writes, checksums and format versions, on real files."""

import json
import tracemalloc

import numpy as np
import pytest
import safetensors.numpy
import xarray as xr

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.storage.arrays import Checkpoints, DamagedFile, read_arrays, write_arrays
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import read_json, write_json, write_netcdf
from tests.quota import room_for

KIND = "training-checkpoint"


def flip_a_bit(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def saved(folder, *steps):
    checkpoints = Checkpoints(folder, KIND)
    for step in steps:
        checkpoints.save({"weights": np.full(1000, step)}, {"step": step})
    return checkpoints


def test_a_write_that_fails_leaves_the_old_file_and_no_litter(tmp_path):
    (tmp_path / "a.txt").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic_path(tmp_path / "a.txt") as scratch:
        scratch.write_text("ne")
        raise ZeroDivisionError
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"a.txt": "old"}


def test_a_full_quota_leaves_the_last_checkpoint(tmp_path):
    checkpoints = saved(tmp_path, 1, 2)
    with pytest.raises(ScdcError, match=r"latest\.safetensors: the disk or quota is full"), room_for(4000):
        saved(tmp_path, 3)
    assert checkpoints.load()[1]["step"] == 2
    assert len(list(tmp_path.iterdir())) == 2


@pytest.mark.parametrize("room", [0, 4000])
def test_a_full_quota_is_named_although_netcdf_hides_it(tmp_path, room):
    with pytest.raises(ScdcError, match=r"a\.nc: the disk or quota is full"), room_for(room):
        write_netcdf(tmp_path / "a.nc", "fields", xr.Dataset({"a": ("x", np.arange(1e4))}))
    assert not list(tmp_path.iterdir())


def test_arrays_keep_their_values_whatever_their_layout(tmp_path):
    write_arrays(tmp_path / "a", KIND, {"turned": np.arange(6).reshape(2, 3).T, "one": np.float32(2)}, {"n": 1})
    arrays, notes = read_arrays(tmp_path / "a", KIND)
    assert {name: array.tolist() for name, array in arrays.items()} == {
        "turned": [[0, 3], [1, 4], [2, 5]],
        "one": 2,
    }
    assert notes["n"] == 1


def test_a_large_file_is_never_held_twice_and_the_library_reads_it(tmp_path, monkeypatch):
    monkeypatch.setattr("hpc_scdc.storage.arrays._BYTES_AT_ONCE", 1 << 20)
    kinds = ("?", "u1", "f2", "f4", "i4", "f8", "i8") * 4
    arrays = {f"é {number}": (np.arange(100_001) % 7).astype(kind) for number, kind in enumerate(kinds)}
    size, path = sum(each.nbytes for each in arrays.values()), tmp_path / "a"
    tracemalloc.start()
    write_arrays(path, KIND, arrays, {})
    writing, found = tracemalloc.get_traced_memory()[1], read_arrays(path, KIND)[0]
    reading = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert writing < 0.3 * size and reading < 1.3 * size
    for read in (found, safetensors.numpy.load_file(path)):
        for name, each in arrays.items():
            np.testing.assert_array_equal(read[name], each, strict=True)
    path.write_bytes(path.read_bytes()[:-1])
    with pytest.raises(DamagedFile):
        read_arrays(path, KIND)


@pytest.mark.parametrize("damage", [flip_a_bit, lambda path: path.write_bytes(b""), lambda path: path.unlink()])
def test_the_checkpoint_before_a_damaged_one_serves_until_there_are_two_more(tmp_path, damage):
    checkpoints = saved(tmp_path, 1, 2)
    damage(tmp_path / "latest.safetensors")
    assert checkpoints.load()[0]["weights"].tolist() == [1] * 1000
    saved(tmp_path, 3)
    damage(tmp_path / "latest.safetensors")
    assert checkpoints.load()[1]["step"] == 1


def test_a_damaged_checkpoint_with_none_before_it_is_named(tmp_path):
    checkpoints = saved(tmp_path, 1)
    flip_a_bit(tmp_path / "latest.safetensors")
    with pytest.raises(DamagedFile, match=r"latest\.safetensors is damaged"):
        checkpoints.load()


def test_files_of_another_kind_or_a_later_release_are_refused(tmp_path):
    path = tmp_path / "a.json"
    write_json(path, "summary", {})
    with pytest.raises(InputError, match="not an hpc_scdc step file"):
        read_json(path, "step")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade hpc_scdc"):
        read_json(path, "summary")
