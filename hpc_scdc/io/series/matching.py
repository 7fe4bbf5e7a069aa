"""Match the runs that a file of series or scalars names to the rows of the parameter table."""

from collections.abc import Collection, Sequence
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, natural_order
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.tables.table import Table
from hpc_scdc.study.ensemble import EnsembleSettings


def match_rows(
    source: Path, keys: Collection[str], table: Table, ensemble: EnsembleSettings, request: Request
) -> dict[str, int]:
    """The row of each of `keys` (as `id_key` gives them) that has one, in the table's order."""
    rows = {id_key(run_id): row for row, run_id in enumerate(table.ids)}
    without_row = [key for key in keys if key not in rows]
    without_run = [key for key in rows if key not in keys]
    if len(without_row) == len(keys):
        raise InputError(
            f"{source}: none of its run ids ({listing(without_row, 4)}) is in {table.path} ({listing(table.ids, 4)}). "
            "Spell them alike, mend {id} in ensemble.files, or name the right column with ensemble.id_column."
        )
    if ensemble.first_id is None and ensemble.id_column is None:
        _refuse_shifted(source, table, without_run, without_row)
    if without_run:
        request.remark(f"{len(without_run)} table rows have no values, and are left out: {listing(without_run, 60)}")
    if without_row:
        request.remark(f"{len(without_row)} runs have no table row, and are left out: {listing(without_row, 60)}")
    return {key: row for key, row in rows.items() if key in keys}


def _refuse_shifted(source: Path, table: Table, without_run: list[str], without_row: list[str]) -> None:
    """Rows counted from 0 and runs counted from 1 would give every run its neighbour's parameters."""
    if not all(map(str.isdecimal, table.ids)):
        return
    first, last = min(map(int, table.ids)), max(map(int, table.ids))
    beyond = [int(key) for key in without_row if key.isdecimal()]
    later = str(first) in without_run and (beyond == [last + 1] or (table.id_column is None and bool(beyond)))
    if later or (str(last) in without_run and beyond == [first - 1]):
        raise InputError(
            f"{source}: it has the run {beyond[0]} and lacks the run {first if later else last}, while {table.path} "
            f"counts from {first} to {last}, so the ids may be shifted. Number both alike; or state in [ensemble] "
            "how the parameter table is numbered, with `first_id` or `id_column`."
        )


def ids_by_position(source: Path, count: int, table: Table, request: Request) -> list[str]:
    """For runs without ids: safe only where there is one for each row, and the rows are in the order of their ids."""
    if count != len(table.ids) or table.ids != sorted(table.ids, key=natural_order):
        raise InputError(
            f"{source}: its {count} runs carry no ids, and cannot be matched for certain to the {len(table.ids)} rows "
            f"of {table.path}. Give it an `id` for each run, or name what holds them with ensemble.id_column."
        )
    request.remark("the runs' values carry no ids, and are taken to be in the order of the parameter table")
    return table.ids


def distinct_keys(source: Path, ids: Sequence[str], places: Sequence[str], mend: str = "") -> list[str]:
    """The `id_key` of each id. `places` say where each stands, for the message on a run that is given twice."""
    seen: dict[str, int] = {}
    for place, run_id in enumerate(ids):
        if (first := seen.setdefault(id_key(run_id), place)) != place:
            raise InputError(
                f"{source}: the run {run_id} is given twice, in {places[first]} and {places[place]}. Keep one{mend}."
            )
    return list(seen)
