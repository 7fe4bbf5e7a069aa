"""What is compared of an observed map in time: each cell's level, trend and curvature, as altimetry products give them.

    c_k = sum_i w_i p_k(t_i) y_i        var(c_k) = sum_i (w_i p_k(t_i) sigma_i)^2

The sums are over a cell's readings y_i, whose weights w_i add up to 1. The p_k are that cell's orthonormal polynomials
in time (Forsythe 1957), so the c_k have the map's units and independent noise. The simulator is read at the same times
and places. Each mode is then an ordinary observed map, with a model error of its own. That is how model error is
correlated in time: more readings shrink the noise of a mode, and leave its model error as it is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import torch
from scipy import sparse
from torch import Tensor
from torch.nn import functional

from hpc_scdc.decisions import decided
from hpc_scdc.errors import InputError
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.quantities.derived.derivation import Derivation
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import Observation
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.map.timed import TimedObservation
from hpc_scdc.study.derived import MODES
from hpc_scdc.study.observation import StatedError

# A cell whose readings give a polynomial less than this size, beside those of all readings, does not show that mode.
_LEAST_NORM = 0.1
_TINY = 1e-15
_SAME_PASS = 0.1  # Years. Points that are so close in time, and in one cell, share an error that is correlated.


@dataclass(frozen=True, eq=False)
class Modes:
    history: Map
    thinning: Thinning
    """The modes' grid. Each of its cells stands for one cell of a block."""
    observations: dict[str, Observation]
    """By name, from the level on. They are on the working scale."""
    error: StatedError
    steps: np.ndarray
    """Those of the history that are read."""
    operator: sparse.csr_array
    """H, (mode * cell, step * cell)."""
    centre: float
    """The readings' mean time, in years."""
    spread: float
    """Their standard deviation: a trend of 1 is a rate of 1 in so many years."""

    @classmethod
    def of(
        cls, history: Map, known: np.ndarray, seen: TimedObservation, error: StatedError, thinning: Thinning, name: str
    ) -> Self:
        """`known` (time, y, x) marks what the source can give. The modes are called `<name>_<mode>`."""
        assert history.time is not None
        places, shares = _multilinear(history, seen)
        usable = np.flatnonzero((known.ravel()[places] | (shares == 0)).all(axis=0))
        if not len(usable):
            raise InputError("the observation and the runs know no cell in common. Check it with `scdc check`.")
        rows, cells = _in_best_cells(seen, usable, thinning)
        times, values, sd = seen.times[rows], history.working(seen.values[rows]), _noise(history, seen, error)[rows]
        # A weight must not follow from the reading itself, as a share of the value does.
        weights = np.ones(len(rows)) if seen.sd is None else 1 / (seen.sd[rows] ** 2 + 1e-12 * (sd.max() ** 2 or 1))
        if seen.scattered and error.correlation:
            passes = np.unique(np.c_[cells, times // _SAME_PASS], axis=0, return_inverse=True)[1]
            sd = sd * np.sqrt(np.bincount(passes)[passes])
        weights /= np.bincount(cells, weights)[cells]
        spread = max(float(times.std()), float(np.median(np.diff(history.time))) / 2)
        area, found, blocks = history.grid.y.size * history.grid.x.size, {}, []
        steps = np.unique(places[:, rows][shares[:, rows] > 0] // area)
        columns = (
            np.searchsorted(steps, places[:, rows] // area).clip(max=len(steps) - 1) * area + places[:, rows] % area
        )
        for mode, (polynomial, shown) in zip(
            MODES, _polynomials((times - times.mean()) / spread, weights, cells), strict=False
        ):
            loads, lacking = weights * polynomial, np.where(np.bincount(cells, shown, thinning.size), 0, np.nan)
            sums = (np.bincount(cells, each, thinning.size) + lacking for each in (loads * values, (loads * sd) ** 2))
            value, variance = (each.reshape(thinning.thinned_shape).astype(np.float32) for each in sums)
            found[f"{name}_{mode}"] = Observation(value, np.sqrt(variance), seen.run)
            entries = (shares[:, rows] * loads).ravel(), (np.tile(cells, len(shares)), columns.ravel())
            blocks.append(sparse.csr_array(entries, (thinning.size, len(steps) * area), np.float32))
        (operator := sparse.vstack(blocks, "csr")).eliminate_zeros()
        evidence = f"{len(rows):,} readings from {times.min():.6g} to {times.max():.6g}, each compared at its own time"
        decided("readings", f"each cell's are fitted by a {', '.join(MODES[: len(found)])}", evidence)
        error = replace(error, correlation=error.correlation or (0 if seen.scattered else error.correlation))
        return cls(history, thinning, found, error, steps, operator, float(times.mean()), spread)

    @cached_property
    def quantities(self) -> dict[str, Map]:
        whole = self.history
        units = whole.units if whole.transform == "none" else "1"
        level = self.thinning.quantity(Map("", units, whole.grid, signed=whole.signed))
        change = replace(level, signed=True, keeps_zeros=not whole.signed)
        return {name: replace(change if place else level, name=name) for place, name in enumerate(self.observations)}

    @cached_property
    def derivation(self) -> Derivation:
        return Derivation(self.history.name, self.quantities, self.measure, steps=self.steps)

    def models(self, infers: bool) -> dict[str, MapObservationModel]:
        """A stated model error is the level's. It says nothing of how the error changes, and so that is inferred."""
        found, slope, stated = {}, 1.0, self.error.model_error
        for place, (name, seen) in enumerate(self.observations.items()):
            if not place and (ice := np.abs(seen.values) > 0).any():
                slope = float(np.sqrt(np.square(self.history.slope(self.history.physical(seen.values[ice]))).mean()))
            error = replace(self.error, sd=0, share=0, model_error=stated / slope)
            error = replace(error, margin=0, model_error=0) if place else error
            own, known = infers or bool(place and stated), np.ones(seen.values.shape, bool)
            found[name] = MapObservationModel.of(self.quantities[name], known, error, own, seen)
        return found

    def measure(self, values: Tensor) -> dict[str, Tensor]:
        """Each mode (row, y, x), from physical values (row, time, y, x) at all steps, or at its own `steps`."""
        values = values if values.shape[1] == len(self.steps) else values[:, self.steps]
        columns, starts, entries = (torch.from_numpy(each).to(values.device) for each in self._sparse)
        table = self.history.working(values).flatten(1).T.contiguous()
        sums = functional.embedding_bag(columns, table, starts, mode="sum", per_sample_weights=entries)
        maps = sums.unflatten(0, (len(self.observations), *self.thinning.thinned_shape)).movedim(-1, 1).contiguous()
        # Ice that does not change must not pass for no ice, which gets no noise.
        maps[1:] += _TINY * maps[0].sign()
        return dict(zip(self.observations, maps, strict=True))

    @cached_property
    def _sparse(self) -> tuple[np.ndarray, ...]:
        return self.operator.indices.astype(np.int64), self.operator.indptr[:-1].astype(np.int64), self.operator.data


def _multilinear(history: Map, seen: TimedObservation) -> tuple[np.ndarray, np.ndarray]:
    """The flat places (corner, reading) round each reading in (time, y, x), and their shares of it."""
    assert history.time is not None
    axes = []
    for at, size in zip(
        (np.interp(seen.times, history.time, np.arange(len(history.time))), *seen.places.T), history.shape, strict=True
    ):
        before, beyond = np.divmod(np.clip(at, 0, size - 1).round(6), 1)
        corners = [(before.astype(int), 1 - beyond), ((before.astype(int) + 1).clip(max=size - 1), beyond)]
        axes.append(corners[: 1 + beyond.any()])
    corners = [tuple(zip(*each, strict=True)) for each in product(*axes)]
    places = np.stack([np.ravel_multi_index(indices, history.shape) for indices, _ in corners])
    return places, np.stack([np.prod(shares, axis=0, dtype=np.float32) for _, shares in corners])


def _in_best_cells(seen: TimedObservation, rows: np.ndarray, thinning: Thinning) -> tuple[np.ndarray, np.ndarray]:
    """Those of `rows` that lie in the most read cell of each block of a thinned grid, and their blocks."""
    cells = np.ravel_multi_index(np.rint(seen.places[rows]).astype(int).T, thinning.shape, mode="clip")
    owners, best_first = thinning.owners, np.argsort(-np.bincount(cells), kind="stable")
    kept = np.isin(cells, best_first[np.unique(owners[best_first], return_index=True)[1]])
    return rows[kept], owners[cells[kept]]


def _noise(history: Map, seen: TimedObservation, error: StatedError) -> np.ndarray:
    """(reading,): sigma, on the working scale. Where no ice is seen, a share is of the typical value."""
    sizes = np.abs(seen.values)
    sizes = np.where(sizes > 0, sizes, np.median(sizes[sizes > 0]) if sizes.any() else 0)
    return np.asarray((error.sd + error.share * sizes if seen.sd is None else seen.sd) / history.slope(sizes))


def _polynomials(times: np.ndarray, weights: np.ndarray, cells: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """p_k at each reading, by Gram and Schmidt in each cell, and whether the cell shows it. It ends when none does."""
    earlier: list[np.ndarray] = []
    shown = np.ones(len(times), bool)
    while True:
        polynomial = times ** len(earlier)
        for each in earlier:
            polynomial = polynomial - np.bincount(cells, weights * each * polynomial)[cells] * each
        norm = np.sqrt(np.bincount(cells, weights * polynomial**2))[cells]
        if not (shown := shown & (norm > _LEAST_NORM)).any():
            return
        earlier.append(shown * polynomial / norm.clip(min=_LEAST_NORM))
        yield earlier[-1], shown
