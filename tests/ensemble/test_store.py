import json

import numpy as np
import pytest
import xarray as xr

from hpc_scdc.ensemble.assembly import assemble
from hpc_scdc.ensemble.store import Ensemble, Stored, encode_chunk
from hpc_scdc.errors import InputError
from hpc_scdc.io.grid import Grid
from hpc_scdc.parameters.space import Parameter, ParameterSpace
from hpc_scdc.quantities.map.kind import Map

PRIOR = ParameterSpace((Parameter("ydyn.beta/q", 0, 10),))
GRID = Grid(np.array([0, 2.0]), np.array([0, 3.0, 6.0]), "km", {"grid_mapping_name": "polar_stereographic"})
FIELDS = np.array([[[0, 1, np.nan], [3, 4, 5]], np.zeros((2, 3)), np.ones((2, 3))])
PARAMETERS = np.array([[1.0], [2.0], [3.0]])


def store(path, fields=FIELDS, parameters=PARAMETERS, prior=PRIOR):
    ids, absent = ["2", "9", "10"], np.empty((0, 1))
    arrays = {"thickness": Stored(path / "e.zarr", Map("thickness", "m", GRID), np.ones(3, bool))}
    draft = Ensemble(path / "e.zarr", ids, parameters[::-1], prior, arrays, absent)
    return assemble(draft, {"thickness": map(encode_chunk, fields[::-1])})


def test_runs_come_back_by_every_route(tmp_path):
    ensemble = Ensemble.open(store(tmp_path).path)
    assert (ensemble.ids, ensemble.index("0010"), ensemble.index(9)) == (["2", "9", "10"], 2, 1)
    assert (ensemble.first.quantity.grid, ensemble.first.quantity.grid.spacing_km, ensemble.space) == (
        GRID,
        (2, 3),
        PRIOR,
    )
    np.testing.assert_array_equal(ensemble.first.read([2, 0, 2]), FIELDS[[0, 2, 0]])
    np.testing.assert_array_equal(ensemble.first.read(range(3)), FIELDS[::-1])
    opened = xr.open_zarr(ensemble.path)
    np.testing.assert_array_equal(opened.thickness.sel(run=[10, 9, 2]), FIELDS)
    assert opened.parameters.sel(run=2, parameter="ydyn.beta/q") == 3
    assert opened[opened.thickness.grid_mapping].grid_mapping_name == "polar_stereographic"
    with pytest.raises(InputError, match="no run '3'"):
        ensemble.index(3)


def test_the_digest_follows_the_content_alone(tmp_path):
    digest = store(tmp_path).digest
    assert store(tmp_path / "elsewhere").digest == digest
    assert store(tmp_path, fields=FIELDS * 2).digest != digest
    assert store(tmp_path, parameters=PARAMETERS + 1).digest != digest
    assert store(tmp_path, prior=ParameterSpace((Parameter("ydyn.beta/q", 0, 11),))).digest != digest


@pytest.mark.parametrize("lost", [".zattrs", "thickness/1.0.0"])
def test_a_store_with_a_part_missing_is_refused(tmp_path, lost):
    path = store(tmp_path).path
    (path / lost).unlink()
    with pytest.raises(InputError, match="half-written"):
        Ensemble.open(path)


def test_a_damaged_chunk_is_not_read_as_a_map(tmp_path):
    ensemble = store(tmp_path)
    chunk = ensemble.path / "thickness" / "2.0.0"
    content = bytearray(chunk.read_bytes())
    content[-6] ^= 1
    chunk.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        ensemble.first.read([2])


def test_a_newer_format_is_refused(tmp_path):
    attrs = store(tmp_path).path / ".zattrs"
    attrs.write_text(json.dumps(json.loads(attrs.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        Ensemble.open(attrs.parent)
