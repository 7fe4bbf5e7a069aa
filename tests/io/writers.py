"""Maps written as MALI, Elmer/Ice, UFEMISM, BISICLES, MATLAB and ArcGIS write them, and read back."""

import h5py
import netCDF4
import numpy as np
from scipy.io import savemat
from scipy.spatial import Delaunay

from hpc_scdc.ensemble.meshes import share_a_grid
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.study.ensemble import EnsembleSettings

UNSET = 1.23456789e300  # What Chombo leaves in cells that it never filled.


def read(path, variable="thk", **keys):
    """The values (y, x), and the `StoredMap`."""
    with open_container(path) as container:
        field = StoredMap(container, settings := EnsembleSettings(variable=variable, **keys), "ensemble")
        share_a_grid([field], [], settings, None)
        reader = field.reader()
        values = reader()
        reader.refuse_implausible()
    return values, field


def netcdf(path, variables, **attrs):
    """`variables` are name: (dimensions, values, attributes). The attributes may be left out."""
    with netCDF4.Dataset(path, "w") as file:
        file.setncatts(attrs)
        for name, (dims, values, *stated) in variables.items():
            dims, values, stated = dims.split(), np.asarray(values), dict(*stated)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim not in file.dimensions:
                    file.createDimension(dim, size)
            variable = file.createVariable(name, values.dtype, dims, fill_value=stated.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable.setncatts(stated)
            variable[...] = values
    return path


def squares(shape, step=1000.0, x0=0.0, y0=0.0):
    """x, y and corners of the mesh whose cells are those of a grid, row by row."""
    ny, nx = shape
    x, y = np.meshgrid(x0 + step * np.arange(nx + 1), y0 + step * np.arange(ny + 1))
    first = (np.arange(ny)[:, None] * (nx + 1) + np.arange(nx)).ravel()
    return x.ravel(), y.ravel(), first[:, None] + [0, 1, nx + 2, nx + 1]


def triangles(seed, nodes=200, width=12e3, height=8e3):
    """x, y and corners of a rectangle in triangles of every shape."""
    places = np.vstack([[[0, 0], [1, 0], [0, 1], [1, 1]], np.random.default_rng(seed).random((nodes, 2))])
    places *= width, height
    return *places.T, Delaunay(places).simplices


def areas(x, y, corners):
    """Of triangles."""
    (ax, bx), (ay, by) = ((each[corners[:, 1:]] - each[corners[:, :1]]).T for each in (x, y))
    return np.abs(ax * by - ay * bx) / 2


def ugrid(path, x, y, /, corners, values, on="face", first=0, fill=-999, turned=False, units="m", stated=True, **more):
    """Negative `corners` are none. Unless `stated`, neither the first node's number nor the faces' dimension is."""
    listed = np.where(corners < 0, fill, corners + first).astype("i4")
    topology = {"cf_role": "mesh_topology", "topology_dimension": 2, "face_node_connectivity": "faces"}
    topology |= {"node_coordinates": "node_x node_y"} | ({"face_dimension": "face"} if stated else {})
    numbering = {"_FillValue": fill} | ({"start_index": first} if stated else {})
    x_units, y_units = ("degrees_east", "degrees_north") if units == "degrees" else (units, units)
    variables = {
        "mesh": ("", 0, topology),
        "node_x": ("node", x, {"units": x_units}),
        "node_y": ("node", y, {"units": y_units}),
        "faces": ("corner face", listed.T, numbering) if turned else ("face corner", listed, numbering),
        "thk": ("time " * (np.ndim(values) - 1) + on, values, {"mesh": "mesh", "location": on, "units": "m"}),
    }
    return netcdf(path, variables | more, Conventions="UGRID")


def mpas(path, x, y, corners, values, dates=("0001-01-01",), attrs=None, **more):
    """`values` are (time, cell). Without `corners`, x and y are the centres."""
    text = np.array([f"{date}_00:00:00" if date else "" for date in dates], "S64").view("S1").reshape(-1, 64)
    variables = {"thk": ("Time nCells", np.atleast_2d(values), {"units": "m"}), "xtime": ("Time StrLen", text)}
    if corners is None:
        variables |= {"xCell": ("nCells", x), "yCell": ("nCells", y)}
    else:
        variables |= {"xVertex": ("nVertices", x), "yVertex": ("nVertices", y)}
        variables["verticesOnCell"] = ("nCells maxEdges", (np.maximum(corners, -1) + 1).astype("i4"))
        variables["nEdgesOnCell"] = ("nCells", (corners >= 0).sum(axis=1).astype("i4"))
    return netcdf(path, variables | more, **{"on_a_sphere": "NO              "} | (attrs or {}))


def ufemism(path, x, y, corners, values, on="vi"):
    variables = {
        "V": ("two vi", [x, y], {"units": "m"}),
        "Tri": ("three ti", corners.T.astype("i4") + 1),
        "C": ("ci vi", np.zeros((4, len(x)), "i4")),
        "time": ("time", [0.0, 100.0], {"units": "years"}),
        "thk": (f"time {on}", [0 * values, values], {"units": "m"}),
    }
    return netcdf(path, variables)


def cf_cells(path, x, y, corners, values):
    variables = {"thk": ("cell", values, {"units": "m"})}
    for name, nodes in (("x", x), ("y", y)):
        stated = {"units": "m", "standard_name": f"projection_{name}_coordinate", "bounds": f"{name}_vertices"}
        variables[name] = ("cell", nodes[corners].mean(axis=1), stated)
        variables[f"{name}_vertices"] = ("cell vertex", nodes[corners])
    return netcdf(path, variables)


def tiles(i, j, values, side):
    """The boxes (i, j, values) of a patch whose first cell is (i, j)."""
    ny, nx = values.shape
    return [(i + a, j + b, values[b : b + side, a : a + side]) for b in range(0, ny, side) for a in range(0, nx, side)]


def chombo(path, levels, ghost=1, time=0.0, **attrs):
    """`levels` are (dx, boxes). The components are topg, which is -thk, and thk."""
    pair, box = [("intvecti", "i4"), ("intvectj", "i4")], [(name, "i4") for name in ("lo_i", "lo_j", "hi_i", "hi_j")]
    with h5py.File(path, "w") as file:
        file.attrs.update(num_levels=len(levels), num_components=2, time=time, **attrs)
        file.attrs.update(component_0=np.bytes_("topg"), component_1=np.bytes_("thk"))
        for number, (dx, boxes) in enumerate(levels):
            level = file.create_group(f"level_{number}")
            level.attrs["dx"] = dx
            level["boxes"] = np.array([(i, j, i + v.shape[1] - 1, j + v.shape[0] - 1) for i, j, v in boxes], box)
            data = [np.ravel([np.pad(s * v, ghost, constant_values=UNSET) for s in (-1.0, 1.0)]) for *_, v in boxes]
            level["data:datatype=0"] = np.concatenate([np.empty(0), *data])
            level["data:offsets=0"] = np.cumsum([0, *map(len, data)])
            stated = level.create_group("data_attributes").attrs
            stated.update(comps=2, ghost=np.array((4, 4), pair), outputGhost=np.array((ghost, ghost), pair))
    return path


def esri(path, values, step=1000.0, x0=0.0, y0=0.0):
    ny, nx = values.shape
    header = f"ncols {nx}\nnrows {ny}\nxllcorner {x0}\nyllcorner {y0}\ncellsize {step}\nNODATA_value -9999"
    np.savetxt(path, np.nan_to_num(values[::-1], nan=-9999), fmt="%.10g", header=header, comments="")
    return path


def as_format(name, path, values, step=1000.0, x0=0.0, y0=0.0):
    """The map `values` (y, x), with its lower left corner at (x0, y0). Returns the path with the format's suffix."""
    path, flat = path.with_suffix(SUFFIXES[name]), values.ravel()
    x, y, corners = squares(values.shape, step, x0, y0)
    halves = np.vstack([corners[:, :3], corners[:, [0, 2, 3]]])
    axes = {"x": x0 + step * (np.arange(values.shape[1]) + 0.5), "y": y0 + step * (np.arange(len(values)) + 0.5)}
    writers = {
        "ugrid": lambda: ugrid(path, x, y, corners, flat),
        "mpas": lambda: mpas(path, x, y, corners, flat),
        "mpas centres": lambda: mpas(path, x[corners].mean(axis=1), y[corners].mean(axis=1), None, flat),
        "ufemism": lambda: ufemism(path, x, y, halves, np.tile(flat, 2), on="ti"),
        "cf cells": lambda: cf_cells(path, x, y, corners, flat),
        "chombo": lambda: chombo(path, [(step, tiles(0, 0, values, 4))], crs_origin_x=x0, crs_origin_y=y0),
        "matlab": lambda: savemat(path, {"thk": values, **axes}, do_compression=True),
        "esri": lambda: esri(path, values, step, x0, y0),
    }
    writers[name]()
    return path


SUFFIXES = dict.fromkeys(["ugrid", "mpas", "mpas centres", "ufemism", "cf cells"], ".nc")
SUFFIXES |= {"chombo": ".hdf5", "matlab": ".mat", "esri": ".asc"}
