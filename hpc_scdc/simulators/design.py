"""The design of an ensemble: Latin hypercubes over the parameters' ranges and labels, whatever their prior."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import read_table, write_csv
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.storage.atomic import write_bytes


def latin_hypercube(space: ParameterSpace, runs: int, seed: int, first_id: int = 0) -> pd.DataFrame:
    """Rows `first_id` onwards, indexed by id, in physical units and labels.

    An extension is a hypercube of its own, with its own random stream, so earlier rows never change.
    """
    generator = np.random.default_rng([seed, first_id] if first_id else seed)
    unit = qmc.LatinHypercube(len(space), rng=generator).random(runs)
    ids = pd.RangeIndex(first_id, first_id + runs, name="id")
    return space.table(unit).set_index(ids)


def extend_design(path: Path, space: ParameterSpace, runs: int, seed: int) -> pd.DataFrame:
    """The first `runs` rows of the design kept at `path`, to which any that it lacks are added."""
    blocks = [_read_design(path, space)] if path.exists() else []
    drawn = len(blocks[0]) if blocks else 0
    if drawn < runs:
        blocks.append(latin_hypercube(space, runs - drawn, seed, drawn))
        write_table(path, pd.concat(blocks))
    return pd.concat(blocks).iloc[:runs]


def append_design(path: Path, space: ParameterSpace, theta: np.ndarray) -> None:
    """Add rows (row, parameter) of the unit cube to the design kept at `path`."""
    design = _read_design(path, space)
    ids = pd.RangeIndex(len(design), len(design) + len(theta), name="id")
    write_table(path, pd.concat([design, space.table(theta).set_index(ids)]))


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write rows indexed by id, with every digit."""
    if all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
        write_bytes(path, table.to_csv(index_label="id").encode())
    else:  # Text needs quotes, and a guard against spreadsheets.
        write_csv(path, table.reset_index(names="id"))


def _read_design(path: Path, space: ParameterSpace) -> pd.DataFrame:
    try:
        if space.has_choices:
            table = read_table(path, space.names, choices=space.choices, decimal=".")
            design = space.labelled(table.values).set_index(pd.Index(map(int, table.ids), name="id"))
        else:  # Read as text, because pandas' own parser may lose the last digit.
            design = pd.read_csv(path, dtype=str).astype(float).astype({"id": int}).set_index("id")
        whole = list(design.index) == list(range(len(design))) and not design.isna().any(axis=None)
        if whole and list(design.columns) == space.names:
            return design
    except (InputError, KeyError, ValueError):
        pass
    raise InputError(
        f"{path} is not the design that these runs were made from. Restore it from a copy, or delete "
        f"{path.parent} to start again."
    )
