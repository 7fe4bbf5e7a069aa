"""The design of an ensemble: Latin hypercubes over the parameters' ranges and labels, whatever their prior."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.stats import qmc

from hpc_scdc.errors import InputError
from hpc_scdc.io.tables.table import Table, read_table, write_csv
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.simulators.controls import sets_under
from hpc_scdc.storage.atomic import write_bytes
from hpc_scdc.study.controls import Control, Setting, settings_of

Controls = Mapping[str, Control]
_SAME_SET = 1e-6  # In the unit cube: the rounding of single precision.


def latin_hypercube(space: ParameterSpace, runs: int, seed: int, first_id: int = 0) -> pd.DataFrame:
    """Rows `first_id` onwards, indexed by id, in physical units and labels.

    An extension is a hypercube of its own, with its own random stream, so earlier rows never change.
    """
    generator = np.random.default_rng([seed, first_id] if first_id else seed)
    unit = qmc.LatinHypercube(len(space), rng=generator).random(runs)
    ids = pd.RangeIndex(first_id, first_id + runs, name="id")
    return space.table(unit).set_index(ids)


def nested_hypercubes(
    space: ParameterSpace, runs: int, seed: int, controls: Controls, earlier: Sequence[Setting] = ()
) -> pd.DataFrame:
    """The `runs` rows that follow those with the `earlier` settings, with a column for each control.

    The parameter sets of the dearest level are a hypercube, and each cheaper level adds one of its own. So every
    level fills the space, and has all the sets of the dearer ones (Le Gratiet and Garnier 2014).
    """
    settings, counts = settings_of(controls), sets_under(controls, runs, earlier)
    bounds, first = sorted({0, *counts}), len(earlier)
    sets = pd.concat([latin_hypercube(space, end - start, seed, first + start) for start, end in pairwise(bounds)])
    rows = [(place, each) for place in range(len(sets)) for each, n in zip(settings, counts, strict=True) if place < n]
    return _labelled(sets.iloc[[place for place, _ in rows[:runs]]], [each for _, each in rows[:runs]], first)


def _labelled(rows: pd.DataFrame, settings: Sequence[Setting], first_id: int) -> pd.DataFrame:
    labels = {name: [each[name] for each in settings] for name in (settings[0] if settings else ())}
    return rows.set_index(pd.RangeIndex(first_id, first_id + len(rows), name="id")).assign(**labels)


def extend_design(
    path: Path,
    space: ParameterSpace,
    runs: int,
    seed: int,
    controls: Controls | None = None,
    first: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """The first `runs` rows of the design kept at `path`, to which any that it lacks are added.

    The values in `first` replace the drawn ones in the first parameter set of a new design, under all its settings.
    """
    blocks = [_read_design(path, space, controls or {})] if path.exists() else []
    drawn = len(blocks[0]) if blocks else 0
    if drawn < runs:
        if controls:
            earlier: Any = blocks[0][list(controls)].to_dict("records") if blocks else ()
            blocks.append(nested_hypercubes(space, runs - drawn, seed, controls, earlier))
        else:
            blocks.append(latin_hypercube(space, runs - drawn, seed, drawn))
        if first and not drawn:
            sets = blocks[0][list(space.names)]
            blocks[0].loc[(sets == sets.iloc[0]).all(axis=1), list(first)] = list(first.values())
        write_table(path, pd.concat(blocks))
    return pd.concat(blocks).iloc[:runs]


def append_design(
    path: Path,
    space: ParameterSpace,
    theta: np.ndarray,
    controls: Controls | None = None,
    settings: Sequence[Setting] = (),
) -> None:
    """Add rows (row, parameter) of the unit cube to the design kept at `path`; under `controls`, a setting each."""
    assert len(settings) == (len(theta) if controls else 0)
    design = _read_design(path, space, controls or {})
    added = space.table(theta)
    if controls:
        # The way through the unit cube may change a last digit, which would part a run from its parameter set.
        known = _table(path, space, controls).values
        distances, nearest = KDTree(space.to_unit(known)).query(space.to_unit(space.from_unit(theta)))
        added = space.labelled(np.where(distances[:, None] < _SAME_SET, known[nearest], space.from_unit(theta)))
    write_table(path, pd.concat([design, _labelled(added, settings, len(design))]))


def write_table(path: Path, table: pd.DataFrame) -> None:
    """Write rows indexed by id, with every digit."""
    if all(map(pd.api.types.is_numeric_dtype, table.dtypes)):
        write_bytes(path, table.to_csv(index_label="id").encode())
    else:  # Text needs quotes, and a guard against spreadsheets.
        write_csv(path, table.reset_index(names="id"))


def _table(path: Path, space: ParameterSpace, controls: Controls) -> Table:
    labels = {name: control.choices for name, control in controls.items()}
    return read_table(path, space.names, choices=space.choices, decimal=".", controls=labels)


def _read_design(path: Path, space: ParameterSpace, controls: Controls) -> pd.DataFrame:
    try:
        if space.has_choices or controls:
            table = _table(path, space, controls)
            design = _labelled(space.labelled(table.values), table.settings, 0)
            design = design.set_index(pd.Index(map(int, table.ids), name="id"))
        else:  # Read as text, because pandas' own parser may lose the last digit.
            design = pd.read_csv(path, dtype=str).astype(float).astype({"id": int}).set_index("id")
        whole = list(design.index) == list(range(len(design))) and not design.isna().any(axis=None)
        if whole and list(design.columns) == [*space.names, *controls]:
            return design
    except InputError as error:
        if controls:  # A label that was taken from its `choices` is told as such.
            raise InputError(f"{error} To do without its runs, give the study another `output`.") from None
    except (KeyError, ValueError):
        pass
    raise InputError(
        f"{path} is not the design that these runs were made from. Restore it from a copy, or delete "
        f"{path.parent} to start again."
    )
