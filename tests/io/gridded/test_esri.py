"""ESRI ASCII grids as programs and people write them, and as they are damaged."""

import numpy as np
import pyproj
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpc_scdc.errors import InputError
from hpc_scdc.io import limits
from hpc_scdc.io.gridded.formats import esri
from hpc_scdc.io.gridded.opening import is_table
from tests.io.writers import read

HEADER = "ncols 3\nnrows 2\nxllcorner -100000\nyllcorner 200000\ncellsize 500.5\nNODATA_value -9999\n"
TEXT = HEADER + "1.50 -9999 0\n1250.25 7.00 31.75\n"
ICE = [[1250.25, 7, 31.75], [1.5, np.nan, 0]]


def parsed(folder, text, encoding="utf-8"):
    (folder / "map.asc").write_bytes(text.encode(encoding))
    return read(folder / "map.asc", missing="unknown")


@pytest.mark.parametrize(
    "text",
    [
        TEXT,
        TEXT.upper().replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        "\ufeff\n" + TEXT.replace(" ", " \t").replace("\n", " \n\n") + "\x1a",
        TEXT.replace(".", ","),
        TEXT.rstrip(),
        TEXT.replace("xllcorner -100000", "xllcenter -99749.75").replace("yllcorner 200000", "YLLCENTRE 200250.25"),
        TEXT.replace("cellsize 500.5", "dx 500.5\ndy 5.005e2"),
        TEXT.replace("ncols 3\nnrows 2", "nrows 2\nncols 3.0"),
        TEXT.replace("NODATA_value -9999\n", ""),
        TEXT.replace("-9999", "nan"),
        TEXT.replace("-9999", "-3.4028234663852886e+38", 1).replace("-9999", "-3.402823E+38"),
        TEXT.replace("1250.25", "0.125025D+04"),
        HEADER + "1.5 -9999 0 1250.25\n7 31.75\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_spellings(tmp_path, text, encoding):
    found, field = parsed(tmp_path, text, encoding)
    np.testing.assert_array_equal(found, ICE)
    assert (field.grid.x[0], field.grid.y[1], field.grid.units) == (-99749.75, 200750.75, "m")
    assert not is_table(tmp_path / "map.asc")


def test_gdal_agrees_over_many_blocks(tmp_path, monkeypatch):
    rasterio = pytest.importorskip("rasterio")
    values = np.random.default_rng(0).uniform(0, 4000, (1, 30, 50))
    place = {"transform": rasterio.Affine(250, 0, 1e5, 0, -400, -2e6), "crs": "EPSG:3413"}
    with rasterio.open(tmp_path / "map.asc", "w", "AAIGrid", 50, 30, 1, dtype="float64", **place) as raster:
        raster.write(values)
    monkeypatch.setattr(esri, "_BLOCK", 1000)
    found, field = read(tmp_path / "map.asc")
    np.testing.assert_allclose(found, values[0, ::-1], rtol=1e-15)
    assert (field.grid.x[0], field.grid.y[-1]) == (100_125, -2_000_200)
    to_grid = pyproj.Transformer.from_crs(3413, field.grid.projection["proj_params"], always_xy=True)
    assert to_grid.transform(1e5, -2e6) == pytest.approx((1e5, -2e6))


def test_a_prj_file_says_that_it_is_in_degrees(tmp_path):
    (tmp_path / "map.prj").write_text(pyproj.CRS(4326).to_wkt("WKT1_ESRI"))
    text = TEXT.replace("-100000", "-50").replace("200000", "70").replace("500.5", "0.5")
    assert parsed(tmp_path, text)[1].grid.units == "degrees"
    (tmp_path / "map.prj").write_text("Projection POLAR\nUnits METERS\n")
    with pytest.raises(InputError, match=r"map\.prj: .*not understood"):
        parsed(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (TEXT.replace("7.00", "seven"), "line 8: 'seven' is no number"),
        (TEXT.replace("7.00", "7_0"), "line 8: '7_0' is no number"),
        (TEXT.replace("7.00", "7,00"), "both points and commas"),
        (HEADER + "1 2 3\n950 1,250 2,300\n", "thousands"),
        (TEXT.replace("7.00 ", ""), "only 5"),
        (TEXT + "8\n", "more than that"),
        (TEXT.replace("ncols 3\nnrows 2", "ncols 2\nnrows 3"), "swapped"),
        (TEXT.replace("cellsize 500.5\n", ""), "cellsize or dy"),
        (TEXT.replace("500.5", "-5"), "above 0"),
        (TEXT.replace("NODATA_value", "missing"), "line 6: 'missing' is neither"),
        (TEXT.replace("cellsize", "xllcenter 0\ncellsize"), "xllcorner or xllcenter"),
        (TEXT.replace("ncols 3", "ncols 1000000000"), f"above the limit of {limits.TEXT_GRID_CELLS:,}"),
    ],
)
def test_refusals(tmp_path, text, said):
    with pytest.raises(InputError, match=said):
        parsed(tmp_path, text)


def test_cut_anywhere(tmp_path):
    for length in range(len(TEXT) - 1):
        with pytest.raises(InputError, match=r"map\.asc"):
            parsed(tmp_path, TEXT[:length])


@settings(max_examples=200, deadline=None, derandomize=True)
@given(st.integers(0, len(TEXT) - 1), st.sampled_from("\0 \n\t,;#x_-é"), st.booleans())
def test_a_stray_character_changes_nothing_or_is_refused(tmp_path_factory, place, character, replaces):
    """But for one that leaves another number where a number was, which nothing could tell."""
    if (replaces and TEXT[place] in "0123456789.-") or (character == "-" and TEXT[place - 1].isspace()):
        return
    if character == "," and TEXT[place - 1].isdigit() and place < len(HEADER):
        return
    try:
        found, field = parsed(tmp_path_factory.mktemp("grid"), TEXT[:place] + character + TEXT[place + replaces :])
    except InputError as error:
        assert "map.asc" in str(error)
    else:
        np.testing.assert_array_equal(found, ICE)
        assert field.grid.x[0] == -99749.75
