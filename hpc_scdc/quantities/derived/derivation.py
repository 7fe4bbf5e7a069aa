"""One operator serves the runs, the emulator's draws and the forecast of reality."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from hpc_scdc.quantities.kinds import AnyQuantity

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, eq=False)
class Derivation:
    source: str
    """The name of the stored map that it starts from, by however many steps."""
    quantities: Mapping[str, AnyQuantity]
    """What it gives, by name: one quantity, or one for each region."""
    apply: Callable[[Tensor], dict[str, Tensor]]
    """From the source's physical values (row, ...) to each quantity's. Maps stay in single precision on their device;
    series and scalars are in double precision on the CPU."""
    regions: Mapping[str, str | int] = field(default_factory=dict)
    """By name, each quantity's label along `region`."""
    cells: Mapping[str, np.ndarray] = field(default_factory=dict)
    """By name, (y, x): how much each cell counts. A user's function has none."""
    steps: np.ndarray | None = None
    """The only steps of a map in time that it reads, if it says so. `apply` then also takes those alone."""
    period: tuple[float, float] | None = None
    """The first and last year of the change or rate that it takes."""
    numbers: Mapping[str, int] = field(default_factory=dict)
    """By name, the number of each quantity's region in the file of regions."""
    cover: np.ndarray | None = None
    """(region, y, x): the share of each cell that lies in each region of that file."""
    remarks: tuple[str, ...] = ()
    """What was assumed or left out, in plain sentences."""
