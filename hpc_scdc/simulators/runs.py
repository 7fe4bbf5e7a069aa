"""The folder of simulations: its tables, its finished and failed runs, and what fills it."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from hpc_scdc.parameters.labels import Label
from hpc_scdc.storage.atomic import write_bytes

Values = Mapping[str, Label]
"""A number in physical units, or a label, for each parameter and each control."""
HISTORY = "history"
"""The built-in simulator's map in time."""
FEWEST_TO_BLAME = 3
"""If a wave of so many runs all fail, the set-up is at fault. Fewer may do so for their parameters' sake."""


class RunFailed(Exception):
    """One run gave no field. The others go on; the message says why, and where to look."""


class Simulator(Protocol):
    def run(self, run_id: int, values: Values, target: Path) -> None:
        """Make the file `target`, whole or not at all, or raise `RunFailed`."""

    def is_whole(self, target: Path) -> bool:
        """Whether a run's file has all that is asked for now. If not, the run is made again, to the same values."""

    def outcomes(self, run_id: int, target: Path) -> dict[str, float]:
        """The named numbers of a finished run, for projections."""


@dataclass(frozen=True)
class Simulations:
    """A run is finished if its file exists, so no record can disagree with the disk."""

    folder: Path

    @property
    def design(self) -> Path:
        """Every row ever drawn; `table` has as many of them as the study now asks for."""
        return self.folder / "design.csv"

    @property
    def table(self) -> Path:
        return self.folder / "parameters.csv"

    @property
    def outcomes(self) -> Path:
        return self.folder / "outcomes.csv"

    @property
    def failures(self) -> Path:
        return self.folder / "failed"

    @property
    def bed(self) -> Path:
        """The built-in simulator's, for a study that derives sea level."""
        return self.folder / "bed.nc"

    @property
    def history_mark(self) -> Path:
        """Exists once every run of `table` has the built-in simulator's history, so that none need be opened."""
        return self.folder / ".history"

    def run_file(self, run_id: int) -> Path:
        return self.folder / "runs" / f"run_{run_id}.nc"

    def failure_file(self, run_id: int) -> Path:
        return self.failures / f"run_{run_id}.txt"

    def wanted(self, first: int, most: int) -> int:
        """The runs of a study in waves: the `first`, and the rows since added to the `design`, up to `most` in all."""
        drawn = len(self.design.read_bytes().splitlines()) - 1 if self.design.exists() else 0
        return max(first, min(drawn, most))

    def finished(self, runs: int) -> list[int]:
        return [run_id for run_id in range(runs) if self.run_file(run_id).exists()]

    def pending(self, runs: int) -> list[int]:
        unfinished = sorted(set(range(runs)) - set(self.finished(runs)))
        return [run_id for run_id in unfinished if not self.failure_file(run_id).exists()]

    def waiting(self, runs: int, simulator: Simulator) -> list[int]:
        """Those that are `pending`, or lack something that the study has asked for since."""
        lacking = [run_id for run_id in self.finished(runs) if not simulator.is_whole(self.run_file(run_id))]
        return sorted([*self.pending(runs), *(run_id for run_id in lacking if not self.failure_file(run_id).exists())])

    def complete(self, runs: int) -> bool:
        """Whether the folder holds just what a design of `runs` rows should leave."""
        if not (self.table.exists() and self.outcomes.exists()):
            return False
        return len(self.table.read_bytes().splitlines()) == runs + 1 and not self.pending(runs)

    def attempt(self, simulator: Simulator, row: tuple[int, Values]) -> str | None:
        """Make one run, on a worker. Returns why it failed, if it did.

        A second try tells a fault of the machine from one of the parameters.
        """
        run_id, values = row
        # A worker can be lost between writing a run and saying so.
        if self.run_file(run_id).exists() and simulator.is_whole(self.run_file(run_id)):
            return None
        with suppress(RunFailed):
            simulator.run(run_id, values, self.run_file(run_id))
            return None
        try:
            simulator.run(run_id, values, self.run_file(run_id))
        except RunFailed as failure:
            write_bytes(self.failure_file(run_id), f"{failure}\n".encode())
            return str(failure)
        return None
