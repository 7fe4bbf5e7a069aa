"""Join the rows of the table to run files, or to the runs of one stacked file."""

from dataclasses import dataclass
from pathlib import Path

from hpc_scdc.ensemble.snapshots import choose_snapshot, in_order
from hpc_scdc.errors import InputError
from hpc_scdc.io.files import all_have_ids, find_all
from hpc_scdc.io.gridded.maps import StoredMap
from hpc_scdc.io.gridded.opening import open_container
from hpc_scdc.io.ids import id_key, listing, natural_order
from hpc_scdc.io.tables.joining import match_runs, of_several_files
from hpc_scdc.io.tables.table import Table
from hpc_scdc.study.ensemble import EnsembleSettings
from hpc_scdc.study.section import listed_paths


@dataclass(frozen=True)
class Run:
    id: str
    row: int
    """Its row in the table."""
    path: Path
    place: int = 0
    """Its place in a stacked file."""
    earlier: tuple[Path, ...] = ()
    """Its other files, if it is read as a map in time."""

    @property
    def paths(self) -> tuple[Path, ...]:
        return (*self.earlier, self.path)


@dataclass(frozen=True)
class Join:
    runs: list[Run]
    """In natural id order."""
    stacked_runs: int | None
    """The table's length if all runs are in one file."""
    without_run: list[str]
    without_row: list[str]
    doubts: list[str]

    @property
    def remarks(self) -> list[str]:
        cases = (("table rows have no run", self.without_run), ("runs have no table row", self.without_row))
        return self.doubts + [f"{len(ids)} {case}, and are left out: {listing(ids, 60)}" for case, ids in cases if ids]


def join_runs(folder: Path, paths: str | tuple[str, ...], table: Table, settings: EnsembleSettings) -> Join:
    """`paths` are `ensemble.files`, relative to `folder`."""
    pattern, *_ = patterns = listed_paths(paths)
    stacked_runs = None if all_have_ids(patterns) else len(table.part(0, len(patterns)).ids)
    stated = settings.first_id is not None or settings.id_column is not None
    if stacked_runs is None:
        files = find_all(folder, patterns)
        found = {key: (paths[0], 0) for key, paths in files.items()}
    else:
        files, count = {}, len(patterns)
        stacks = [_stacked(folder, each, table.part(n, count), settings) for n, each in enumerate(patterns)]
        found = of_several_files(patterns, stacks)
    match = match_runs(folder / pattern, found, table, stated, [paths[0] for paths in files.values()])
    earlier: dict[str, tuple[Path, ...]] = {}
    for key in (key for key in match.rows if len(files.get(key, ())) > 1):
        if settings.times is not None:
            *others, last = in_order(files[key])
            found[key], earlier[key] = (last, 0), tuple(others)
            continue
        if (chosen := choose_snapshot(files[key], settings)) is None:
            raise InputError(
                f"{listing([str(path) for path in files[key]], 3)} all have the id {key}. Remove all but "
                "one, or make ensemble.files match one file a run."
            )
        found[key] = chosen, 0
    runs = [Run(table.ids[row], row, *found[key], earlier.get(key, ())) for key, row in match.rows.items()]
    runs.sort(key=lambda run: natural_order(run.id))
    return Join(runs, stacked_runs, match.without_run, match.without_row, match.remarks)


def _stacked(folder: Path, pattern: str, table: Table, settings: EnsembleSettings) -> dict[str, tuple[Path, int]]:
    path = folder / Path(pattern).expanduser()
    if not path.exists() and ("*" in pattern or "{" in pattern):
        raise InputError(f"{path}: put {{id}} in ensemble.files where a file's path has its run's id.")
    with open_container(path) as container:
        field = StoredMap(container, settings, "ensemble", len(table.ids))
        ids = field.run_ids()
    if "run" not in field.axes.coordinates:
        ids = _ids_by_position(path, len(ids), table)
    found = {id_key(run_id): (path, place) for place, run_id in enumerate(ids)}
    if len(found) < len(ids):
        repeated = [run_id for place, run_id in enumerate(ids) if found[id_key(run_id)][1] != place]
        raise InputError(f"{path}: several runs have the id {listing(repeated)}. Give each its own.")
    return found


def _ids_by_position(path: Path, count: int, table: Table) -> list[str]:
    """For a stack without ids: safe only where the table can be laid along it in just one way."""
    places = [str(place) for place in range(count)]
    if table.id_column is not None and set(table.ids) <= set(places) and "0" in table.ids:
        return places
    if count == len(table.ids) and table.ids == sorted(table.ids, key=natural_order):
        return table.ids
    raise InputError(
        f"{path}: its {count} runs carry no ids, and {table.path} has {len(table.ids)} rows that cannot "
        "be matched to them for certain. Give the table an `id` column with each run's place in the "
        "file, from 0; or, if the rows are in the file's order, set ensemble.first_id = 0."
    )
