"""Where a posterior's maps and figures come from: its folder, or memory."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import xarray as xr

from hpc_scdc.errors import InputError
from hpc_scdc.io.files import content_digest
from hpc_scdc.report.results import Results
from hpc_scdc.workflow.gathering import gather, read_all_maps, read_calibration, with_maps
from hpc_scdc.workflow.origin import origin
from hpc_scdc.workflow.standing import standing


@dataclass(frozen=True)
class Held:
    """Of a calibration that leaves no folder."""

    results: Results
    fields: xr.Dataset | None
    lacks: str
    """Which figures it cannot have, and how to get them."""

    @property
    def has_fields(self) -> bool:
        return self.fields is not None


class Stored:
    """A folder `calibrations/<name>`. It is read only when asked, since maps may be large or deleted."""

    lacks = "Those of the emulator and the validation need their steps, and the study file where it was."

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.digest = content_digest(self.folder / "summary.json")
        self.has_fields = any(self.folder.glob("fields*.nc"))

    @cached_property
    def results(self) -> Results:
        self._refuse_changes()
        study = origin(self.folder.parent.parent, self.folder.name)
        if study and (results := gather(study, standing(study))).calibration:
            return results
        return Results(self.folder.name, [], calibration=with_maps(read_calibration(self.folder), self.folder, None))

    @cached_property
    def fields(self) -> xr.Dataset | None:
        self._refuse_changes()
        return read_all_maps(self.folder)

    def _refuse_changes(self) -> None:
        summary = self.folder / "summary.json"
        if not summary.is_file() or content_digest(summary) != self.digest:
            raise InputError(f"{self.folder} has changed since this posterior was loaded. Call `load_posterior` again.")


Source = Held | Stored
