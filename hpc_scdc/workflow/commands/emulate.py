"""`scdc emulate`: every quantity for the parameter rows of a table."""

from pathlib import Path

import dask.array
import netCDF4
import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import read_parameter_rows
from hpc_scdc.parallel import devices, stop
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log, track
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp
from hpc_scdc.study import Study
from hpc_scdc.workflow.results.emulator import read_emulator
from hpc_scdc.workflow.steps import train


def run(study: Study, table: Path, out: Path, draws: int) -> None:
    # The emulator's folder is enough, but one that is known to be out of date is never used.
    if study.ensemble_store.exists() or not study.emulator_folder.exists():
        train.require(study)
    _refuse_to_replace(out)
    emulator = read_emulator(study.emulator_folder, devices.claim(World()))
    rows = read_parameter_rows(table, emulator.space)
    ids = np.array(rows.ids, dtype=np.int64 if all(i.isdecimal() and len(i) < 19 for i in rows.ids) else str)
    quantities = {name: part.quantity for name, part in emulator.parts.items()}
    blank = {n: dask.array.empty((len(ids), draws, *q.shape), dtype=q.dtype, chunks=-1) for n, q in quantities.items()}
    dataset = emulator.dataset(blank, rows.values)
    members = emulator.members
    encoding = {
        own.name: {"chunksizes": (*[1] * (len(own.labels) + 2), *quantities[name].shape), "zlib": True, "complevel": 1}
        for name, own in members.items()
        if not quantities[name].is_forecast
    }
    places = {n: [dataset.indexes[axis].get_loc(k) for axis, k in own.labels.items()] for n, own in members.items()}
    with atomic_path(out) as scratch, track("emulate", len(ids)) as show:
        # The header first, and then a few fields at a time, so that the file may be larger than memory.
        dataset.assign_coords(run=ids).to_netcdf(scratch, engine="netcdf4", encoding=encoding, compute=False)
        with netCDF4.Dataset(scratch, "a") as file:
            for row, start, drawn in emulator.stream(rows.values, draws, study.seed):
                for name, values in drawn.items():
                    file[members[name].name][*places[name], row, start : start + len(values)] = values
                show(row)
                if stop.requested():
                    raise stop.stopped("emulate", saved=False)
    log(f"emulate: wrote {len(ids)} x {draws} {'fields' if len(quantities) == 1 else 'draws'} to {out}")


def _refuse_to_replace(out: Path) -> None:
    """Only an earlier file of emulated fields is replaced: a slip of the hand must not cost a run."""
    if not out.exists():
        return
    try:
        with netCDF4.Dataset(out) as file:
            ours = getattr(file, "format", None) == stamp("fields")["format"]
    except OSError:
        ours = out.is_file() and not out.stat().st_size
    if not ours:
        raise InputError(f"{out} exists, and `scdc emulate` did not write it. Choose another name, or delete it.")
