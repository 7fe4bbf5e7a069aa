"""BISICLES' plot files, against the levels painted one over the other."""

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from tests.io.writers import UNSET, chombo, read, tiles


def nested(seed, ratios):
    """Levels of boxes, each on a random patch of the one below; and their picture at the finest spacing."""
    random = np.random.default_rng(seed)
    patch, i, j, dx = random.uniform(-500, 900, (6, 8)).clip(min=0), 0, 0, 16e3
    levels, picture = [(dx, tiles(0, 0, patch, 4))], patch
    for ratio in ratios:
        down, left = (random.integers(size - 2) for size in patch.shape)
        patch = random.uniform(-500, 900, (2 * ratio, 3 * ratio)).clip(min=0)
        i, j, dx = (i + left) * ratio, (j + down) * ratio, dx / ratio
        levels.append((dx, tiles(i, j, patch, 4)[::-1]))
        picture = np.kron(picture, np.ones((ratio, ratio)))
        picture[j : j + 2 * ratio, i : i + 3 * ratio] = patch
    return levels, picture


@pytest.fixture
def path(tmp_path):
    return tmp_path / "plot.000100.2d.hdf5"


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1), st.lists(st.sampled_from([2, 4]), max_size=3), st.integers(0, 2))
def test_the_finest_level_wins(tmp_path_factory, seed, ratios, ghost):
    levels, picture = nested(seed, ratios)
    path = chombo(tmp_path_factory.mktemp("plot") / "run.hdf5", levels, ghost)
    np.testing.assert_allclose(read(path)[0], picture, rtol=1e-12)
    side = len(picture) // 6
    np.testing.assert_allclose(read(path, resolution=16e3)[0], picture.reshape(6, side, 8, side).mean(axis=(1, 3)))


def test_what_a_finer_level_covers_is_never_looked_at(path):
    levels = [(2e3, [(-1, -1, np.array([[1.0, 2], [3, UNSET]]))]), (1e3, [(0, 0, np.full((2, 2), 4.0))]), (500.0, [])]
    found, field = read(chombo(path, levels), resolution=2e3)
    assert (found.tolist(), field.grid.x.tolist()) == ([[1, 2], [3, 4]], [-1e3, 1e3])


@pytest.mark.parametrize("parent", ["", "level_0/"])
def test_a_cf_plot_file_has_units_a_place_and_a_time(path, parent):
    levels, picture = nested(0, [])
    chombo(path, levels, 0, time=2050.0, crs_EPSG=3031, crs_origin_x=-1.8e6, crs_origin_y=-8e5)
    with h5py.File(path, "a") as file:
        file.create_group(f"{parent}thk_attribute").attrs["Units"] = np.bytes_("m")
    found, field = read(path, time=2050)
    np.testing.assert_allclose(found, picture)
    assert (field.units, field.grid.x[0], field.grid.y[0]) == ("m", -1.792e6, -7.92e5)
    assert "EPSG:3031" in field.grid.projection.values()
    with pytest.raises(InputError, match="no step at"):
        read(path, time=2100)


@pytest.mark.parametrize(
    ("fine", "said"),
    [
        ((1e3, [(1, 0, np.ones((2, 2)))]), "not nested"),
        ((1e3, [(8, 0, np.ones((2, 2)))]), "not nested"),
        ((1e3, [(0, 0, np.ones((2, 2)))] * 2), "on top of each other"),
        ((1.5e3, [(0, 0, np.ones((2, 2)))]), "do not divide"),
    ],
)
def test_levels_that_do_not_fit(path, fine, said):
    with pytest.raises(InputError, match=said):
        read(chombo(path, [(2e3, [(0, 0, np.ones((3, 3)))]), fine]))


def test_a_checkpoint_is_named(path):
    with h5py.File(chombo(path, nested(0, [])[0]), "a") as file:
        file.move("level_0/data:datatype=0", "level_0/thicknessData:datatype=0")
    with pytest.raises(InputError, match="checkpoint"):
        read(path)


def test_the_limit_is_told_from_the_boxes(path):
    with h5py.File(chombo(path, [(1e3, [(0, 0, np.ones((2, 2)))])]), "a") as file:
        file["level_0/boxes"][0] = (0, 0, 99_999, 99_999)
    with pytest.raises(InputError, match=f"above the limit of {limits.BOX_CELLS:,}"):
        read(path)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(st.data())
def test_a_damaged_file_is_read_right_or_refused(tmp_path_factory, data):
    levels, picture = nested(1, [2])
    path = chombo(tmp_path_factory.mktemp("plot") / "run.hdf5", levels)
    number = data.draw(st.sampled_from([-(2**31), -1, 0, 1, 3, 5, 2**31 - 1]))
    harm = data.draw(st.sampled_from(["cut", "box", "offset", "ghost", "count", "lost"]))
    with h5py.File(path, "a") as file:
        level = file[data.draw(st.sampled_from(["level_0", "level_1"]))]
        if harm == "box":
            boxes = level["boxes"][:]
            boxes[data.draw(st.sampled_from(boxes.dtype.names))][0] = number
            level["boxes"][:] = boxes
        elif harm == "offset":
            level["data:offsets=0"][1] = number
        elif harm == "ghost":
            level["data_attributes"].attrs["outputGhost"] = (number, 1)
        elif harm == "count":
            file.attrs[data.draw(st.sampled_from(["num_levels", "num_components"]))] = number
        elif harm == "lost":
            del level[data.draw(st.sampled_from(list(level)))]
    if harm == "cut":
        path.write_bytes(path.read_bytes()[: data.draw(st.integers(1, path.stat().st_size - 1))])
    try:
        found, _ = read(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        np.testing.assert_allclose(found, picture)
