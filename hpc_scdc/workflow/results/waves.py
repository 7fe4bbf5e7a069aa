"""The record of each wave: its answer, its verdict, and the next runs with what was predicted of them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hpc_scdc.arrays import Arrays
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.io.ids import natural_order
from hpc_scdc.io.tables.table import unescaped, write_csv
from hpc_scdc.storage.arrays import read_arrays, write_arrays
from hpc_scdc.storage.formats import fingerprint
from hpc_scdc.study import Study

TABLE = "waves.csv"
_SHARES = {"5%": 0.05, "median": 0.5, "95%": 0.95}


@dataclass(frozen=True)
class Wave:
    arrays: Arrays
    """`draws` (draw, parameter) and `next` (run, parameter) in the unit cube; `forecasts/NAME` (draw,) at the last
    time; and the `predicted/...` values of the next runs."""
    notes: dict[str, Any]

    @property
    def rows(self) -> int:
        """Of the table, up to the end of this wave."""
        return int(self.notes["rows"])

    @property
    def settings(self) -> list[dict[str, str]]:
        """Of each of the next runs, under controls."""
        return list(self.notes.get("settings", ()))

    def write(self, study: Study) -> None:
        (folder := _folder(study)).mkdir(exist_ok=True)
        write_arrays(folder / f"runs_{self.rows}.safetensors", "wave", self.arrays, self.notes)


def table_rows(ensemble: Ensemble) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The ids of all rows of the table in their natural order; theta (row, parameter); and which of them failed.

    Where a control is a column of the table, theta is NaN for a parameter set that gave nothing.
    """
    if ensemble.merged:
        rows = [-1 if each.row is None else each.row for each in ensemble.members]
        theta = np.pad(ensemble.space.to_unit(ensemble.parameters), ((0, 1), (0, 0)), constant_values=np.nan)
        return [each.id for each in ensemble.members], theta[rows], np.r_[~ensemble.complete, True][rows]
    ids = [*ensemble.ids, *ensemble.first.notes.get("absent_ids", ())]
    order = sorted(range(len(ids)), key=lambda row: natural_order(ids[row]))
    theta = ensemble.space.to_unit(np.vstack([ensemble.parameters, ensemble.absent_parameters]))
    failed = np.r_[~ensemble.complete, np.ones(len(ensemble.absent_parameters), bool)]
    return [ids[row] for row in order], theta[order], failed[order]


def design_digest(ensemble: Ensemble, rows: int) -> str:
    return fingerprint([ensemble.space.to_json(), np.nan_to_num(table_rows(ensemble)[1][:rows]).tolist()])


def read_waves(study: Study, ensemble: Ensemble) -> list[Wave]:
    """In order. Only those count whose runs are still the first of the ensemble."""
    return _of_ensemble(wave_files(study), ensemble)


def _of_ensemble(files: Iterable[Path], ensemble: Ensemble) -> list[Wave]:
    waves = [Wave(*read_arrays(path, "wave")) for path in files]
    own = [wave for wave in waves if wave.notes["design"] == design_digest(ensemble, wave.rows)]
    return sorted(own, key=lambda wave: wave.rows)


def first_wave(study: Study, ensemble: Ensemble) -> np.ndarray:
    """(run,): which were there before any calibration picked one. Only those can stand for draws from a design."""
    waves = _of_ensemble(study.calibration_folder.parent.glob("*/waves/runs_*.safetensors"), ensemble)
    return np.isin(ensemble.ids, table_rows(ensemble)[0][: waves[0].rows if waves else None])


def wave_files(study: Study) -> list[Path]:
    return sorted(_folder(study).glob("runs_*.safetensors"))


def wave_ends(study: Study) -> list[int]:
    """The rows of the table at the end of each wave that was judged."""
    return [int(rows) for path in wave_files(study) if (rows := path.stem.removeprefix("runs_")).isdecimal()]


def table_file(calibration: Path) -> Path:
    """In the output folder for the main calibration, and in its own folder for any other."""
    return (calibration.parent.parent if calibration.parts[-2:] == ("calibrations", "main") else calibration) / TABLE


def read_table(calibration: Path) -> pd.DataFrame | None:
    if not (path := table_file(calibration)).exists():
        return None
    return pd.read_csv(path, index_col="wave").rename(columns=unescaped)


def last_verdict(study: Study) -> str:
    """In a few words; empty if no wave has been judged."""
    if (table := read_table(study.calibration_folder)) is None:
        return ""
    return f"{table.verdict.iloc[-1]} after {len(table)} waves and {table.total_runs.iloc[-1]} runs"


def write_table(study: Study, ensemble: Ensemble) -> list[Wave]:
    """Write a row for each wave, and return those waves."""
    rows, waves = [], read_waves(study, ensemble)
    for number, wave in enumerate(waves, 1):
        notes, before = wave.notes, waves[number - 2].rows if number > 1 else 0
        row: dict[str, Any] = {"wave": number, "runs": wave.rows - before, "total_runs": wave.rows}
        row |= {key: notes.get(key) for key in ("failed", "cover", "moved", "allowed", "gain", "verdict", "reason")}
        row |= {f"{name} crps": each["crps"] for name, each in notes["scores"].items()}
        for parameter, draws in zip(ensemble.space.parameters, wave.arrays["draws"].T, strict=True):
            if parameter.choices:
                shares = zip(parameter.choices, parameter.shares(draws), strict=True)
                row |= {f"{parameter.name} = {label}": share for label, share in shares}
            else:
                row |= _ends(parameter.name, parameter.from_unit(draws))
        for name in notes["narrowing"]["forecasts"]:
            row |= _ends(f"{name} forecast", wave.arrays[f"forecasts/{name}"])
        rows.append(row)
    table = pd.DataFrame(rows).round(dict.fromkeys(["cover", "moved", "allowed", "gain"], 3))
    write_csv(table_file(study.calibration_folder), table.astype(object).where(table.notna(), ""))
    return waves


def _ends(name: str, draws: np.ndarray) -> dict[str, float]:
    return {f"{name} {label}": float(np.quantile(draws, share)) for label, share in _SHARES.items()}


def _folder(study: Study) -> Path:
    return study.calibration_folder / "waves"
