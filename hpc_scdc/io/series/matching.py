"""Match the runs that a file of series or scalars names to the rows of the parameter table."""

from collections.abc import Collection, Sequence
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, natural_order
from hpc_scdc.io.series.records import Request
from hpc_scdc.io.tables.joining import match_runs
from hpc_scdc.io.tables.table import Table
from hpc_scdc.study.ensemble import EnsembleSettings


def match_rows(
    source: Path,
    keys: Collection[str],
    table: Table,
    ensemble: EnsembleSettings,
    request: Request,
    files: Sequence[Path] = (),
) -> dict[str, int]:
    """The row of each of `keys` (as `id_key` gives them) that has one, in the table's order."""
    stated = ensemble.first_id is not None or ensemble.id_column is not None
    match = match_runs(source, keys, table, stated, files)
    for remark in match.remarks:
        request.remark(remark)
    for ids, case in ((match.without_run, "table rows have no values"), (match.without_row, "runs have no table row")):
        if ids:
            request.remark(f"{len(ids)} {case}, and are left out: {listing(ids, 60)}")
    return match.rows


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
