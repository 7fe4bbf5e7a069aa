import numpy as np
import pytest
import xarray as xr

from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.gridded.timeline import timeline
from hpc_scdc.study.maps import MapSettings


@pytest.mark.parametrize(
    ("times", "attributes", "years", "records"),
    [
        ([0, 365, 912.5], {"units": "days since 2000-01-01", "calendar": "noleap"}, [2000, 2001, 2002.5], [0, 1, 2]),
        ([2000, 2001, 2001, 2002], {}, [2000, 2001, 2002], [0, 2, 3]),
        ([20, 10, 0], {"units": "ka BP"}, [-20000, -10000, 0], [0, 1, 2]),
    ],
)
def test_a_map_is_read_at_each_of_its_years(tmp_path, times, attributes, years, records):
    values = np.arange(len(times))[:, None, None] + np.ones((3, 4))
    coordinates = {"time": ("time", times, attributes), "y": np.arange(3.0), "x": np.arange(4.0)}
    xr.Dataset({"thk": (("time", "y", "x"), values)}, coordinates).to_netcdf(tmp_path / "a.nc")
    with open_container(tmp_path / "a.nc") as container:
        field = StoredMap(container, MapSettings(), "observation")
        found = timeline(container, field)
        assert found.years.tolist() == pytest.approx(years)
        assert [field.reader(record=record)()[0, 0] - 1 for record in found.records] == records
