"""`scdc suggest`: a batch of runs for those who run their model themselves."""

import re
from contextlib import suppress

import pandas as pd

from hpc_scdc.ensemble.design import read_tables
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.progress import log
from hpc_scdc.storage.formats import read_json
from hpc_scdc.study import Study
from hpc_scdc.workflow.plan import Plan
from hpc_scdc.workflow.results import waves
from hpc_scdc.workflow.steps import calibrate, ingest, train

FILE = "suggested_runs.csv"
MOST_RUNS = 2000  # Picking them costs their cube.


def run(study: Study, runs: int) -> pd.DataFrame:
    """The rows that it writes, indexed by id."""
    from hpc_scdc.design.verdict import NEGLIGIBLE, advice
    from hpc_scdc.workflow.proposing import assess, tell

    if isinstance(runs, bool) or not hasattr(runs, "__index__") or not 1 <= runs <= MOST_RUNS:
        raise InputError(f"runs = {runs!r} cannot be suggested. Ask for a whole number from 1 to {MOST_RUNS}.")
    if not study.observed:
        raise InputError(f"{study.file} has no observation, so there is no posterior to choose runs for. Add one.")
    train.require(study)
    calibrate.plan(study).require()
    ensemble, folder = Ensemble.open(study.ensemble_store), study.calibration_folder
    with Plan(f"wave/{study.calibration.name}", study.folder, {}, ()).locked():
        wave = assess(study, runs, runs)
        rows = _as_in_table(study, ensemble, ensemble.space.table(wave.arrays["next"]))
        rows = rows.join(pd.DataFrame(wave.settings, rows.index)) if wave.settings else rows
        write_csv(folder / FILE, rows.reset_index())
        if not study.waves:  # Those keep their own record.
            wave.write(study)
            waves.write_table(study, ensemble)
    if (cover := wave.notes["cover"]) is not None:
        log(f"suggest: of the last suggested runs' values, {cover:.0%} lay in their predicted 90 % intervals")
    tell("suggest", wave)
    said, little = wave.notes["reason"], wave.notes["gain"] <= NEGLIGIBLE
    if wave.notes["verdict"] == "going on":
        doubt = f" That is the emulator's own estimate, which a small wave would confirm. {said}"
        said = advice(wave.notes["gain"], wave.notes["limits"]) + doubt * little
    log(f"suggest: {said}")
    if little:
        for name, each in read_json(folder / "summary.json", "summary").get("forecasts", {}).items():
            if "advice" in each:  # Earlier releases gave none.
                log(f"  the forecast of {name}: {each['advice']}")
    log(f"suggest: wrote {folder / FILE}")
    rows.attrs = {key: wave.notes[key] for key in ("narrowing", "gain", "limits")} | {"advice": said}
    return rows


def _as_in_table(study: Study, ensemble: Ensemble, rows: pd.DataFrame) -> pd.DataFrame:
    """With the table's titles in its order, and fresh ids."""
    used = [*waves.table_rows(ensemble)[0], *ensemble.first.notes.get("runs_without_row", ())]
    title = study.runs.id_column or "id"
    with suppress(InputError):  # The table may be gone, once it is ingested.
        space = ensemble.space
        labels = {name: control.choices for name, control in study.controls.items()}
        table = read_tables(ingest.tables(study), study.runs, space.names, space.choices, [set(used)], labels)
        rows, title = rows[list(table.titles)].rename(columns=table.titles), table.id_column or title
    return rows.set_index(pd.Index(following(used, len(rows)), name=title))


def following(ids: list[str], count: int) -> list[int] | list[str]:
    """Ids that count on from the highest number among `ids`, and are spelt as it is."""
    parts = [found.groups() for each in ids if (found := re.fullmatch(r"(.*?)([0-9]{1,17})(\D*)", each, re.DOTALL))]
    before, digits, after = max(
        parts, key=lambda each: (int(each[1]), natural_order(each[0])), default=("run", "0", "")
    )
    numbers = range(int(digits) + 1, int(digits) + 1 + count)
    return [f"{before}{number:0{len(digits)}}{after}" for number in numbers] if before or after else list(numbers)
