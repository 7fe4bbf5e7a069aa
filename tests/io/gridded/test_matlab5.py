"""MATLAB's files before version 7.3."""

import struct

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.opening import open_container
from tests.io.writers import read

ICE = np.arange(12.0).reshape(3, 4) * 100
X, Y = np.arange(4) * 1e5, np.arange(3) * 1e5


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.mat"


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "saved",
    [
        {"H": ICE, "x": X, "y": Y[:, None], "title": "run", "cells": np.array([ICE, "a"], object), "none": []},
        {"H": ICE.T.astype("f4"), "x": X, "y": Y},
        {"H": ICE[::-1].astype("i2"), "x": X, "y": Y[::-1]},
        {"H": sparse.csc_array(ICE), **dict(zip("XY", np.meshgrid(X, Y), strict=True))},
        {"out": {"ctr": {"delta": 1e5, "name": "run"}, "H": ICE, "x": X, "y": Y, "none": []}},
        {"H": np.dstack([0 * ICE, ICE]), "x": X, "y": Y, "time": [0, 50]},
        {"H": np.dstack([0 * ICE] * 3 + [ICE]), "x": X, "y": Y, "time": [0, 1, 2, 3]},
    ],
)
def test_layouts(path, saved, compressed):
    savemat(path, saved, do_compression=compressed)
    found, field = read(path, "H")
    assert (found.tolist(), field.grid.x.tolist(), field.grid.y.tolist()) == (ICE.tolist(), X.tolist(), Y.tolist())


@pytest.mark.parametrize("order", "<>")
def test_whole_numbers_that_matlab_stored_small(path, order):
    """Written by the format's description. As 16-bit integers, 65535 would be netCDF's fill value."""
    content = struct.pack(f"{order}4I4II", 6, 8, 6, 0, 5, 8, 2, 2, 1 << 16 | 1) + b"H\0\0\0"
    content += struct.pack(f"{order}2I4H", 4, 8, 1, 2, 3, 65535)
    header = b"MATLAB 5.0 MAT-file".ljust(124) + struct.pack(f"{order}2H", 0x100, 0x4D49)
    path.write_bytes(header + struct.pack(f"{order}2I", 14, len(content)) + content)
    assert read(path, "H", fill_value=np.nan)[0].tolist() == [[1, 3], [2, 65535]]


def test_only_real_arrays_are_maps(path):
    savemat(path, {"H": ICE, "wave": ICE * 1j, "cells": np.full((2, 2), "a", object), "a": {"H": ICE}, "b": {"H": ICE}})
    with open_container(path) as container:
        assert container.maps() == ["H", "a/H", "b/H"]
    with pytest.raises(InputError, match="holds no map"):
        read(path, "wave")


def test_a_large_variable_is_refused_and_hinders_no_other(path, monkeypatch):
    savemat(path, {"tmp": np.zeros((100, 100)), "H": ICE}, do_compression=True)
    monkeypatch.setattr(limits, "MATLAB_BYTES", 50_000)
    np.testing.assert_array_equal(read(path, "H")[0], ICE)
    with pytest.raises(InputError, match="above the limit of 50,000"):
        read(path, "tmp")


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("saved", [{"H": ICE}, {"out": {"H": ICE}}, {"H": sparse.csc_array(ICE)}])
def test_a_damaged_file_is_read_right_or_refused(path, saved, compressed, monkeypatch):
    """At every byte. Without compression there is no checksum, so only the file's structure is altered then."""
    monkeypatch.setattr(limits, "MATLAB_BYTES", 50_000)  # Any shape is a valid one for a sparse array.
    savemat(path, saved, do_compression=compressed)
    whole, random = path.read_bytes(), np.random.default_rng(0)
    is_sparse = sparse.issparse(saved.get("H"))
    for place in range(124, len(whole)):
        altered = whole[:place] + bytes([whole[place] ^ random.integers(1, 256)]) + whole[place + 1 :]
        for content in [whole[:place], altered][: 2 if compressed or place < len(whole) - ICE.nbytes else 1]:
            path.write_bytes(content)
            try:
                found, _ = read(path, "H")
            except InputError as error:
                assert str(error).startswith(str(path))
            else:
                assert np.array_equal(found, ICE) or (is_sparse and not compressed and found.sum() <= ICE.sum())
