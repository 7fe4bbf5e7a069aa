"""The simulator's own error in a map, as a random field on the working scale.

A *patchwork* is a real run's departure from the mean, times a smooth random field: as if the parameters were a
little different from place to place. So it is large where the ice responds, it moves margins, its tails are heavy,
and a part of it looks like a change of parameters. A *plain* error does not depend on the runs, and is
large where the observation lies furthest from them.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.observations.noise.fields import summed_fields
from hpc_scdc.tensors import generator_on

# Correlation lengths, as shares of the grid's longer side: from single cells to several drainage basins.
PATCHWORK_LENGTHS = (1 / 64, 1 / 24, 1 / 8, 1 / 3)
LENGTHS = (*PATCHWORK_LENGTHS, 0.0, *PATCHWORK_LENGTHS)
"""Of the components: the patchworks, and then the plain ones."""
_PATCHWORKS, _BASIN = len(PATCHWORK_LENGTHS), PATCHWORK_LENGTHS.index(1 / 8)
# The shift that is allowed for, over the patchworks, and at most. They were chosen on the worlds of the benchmark that
# are for development. Beyond that the patchworks hide the parameters by themselves.
_SHIFT, _LARGEST_SHIFT = 2.0, 0.5


@dataclass(frozen=True, eq=False)
class Misfit:
    departures: np.ndarray
    """(run, y, x): of some real runs from the mean of all."""
    spread: np.ndarray
    """(): the runs' sd, as a root mean square over the observed cells where they differ."""
    sizes: np.ndarray
    """(draw, component): posterior draws of the sd at each of `LENGTHS`, in `spread`s. Each field takes one."""
    envelope: np.ndarray
    """(y, x): the shape of the plain error; its mean square is 1."""
    surprise: np.ndarray
    """(y, x): what no parameters explain of the observation, in sds of what they leave of an unseen run."""
    evidence: np.ndarray
    """(): the log Bayes factor of some misfit against none."""
    _copies: dict[torch.device, list[Tensor]] = field(default_factory=dict, init=False, repr=False)

    def component(self, number: int, count: int, rng: torch.Generator) -> Tensor:
        """Fields (count, y, x) of size 1."""
        sizes = torch.eye(len(LENGTHS), device=rng.device)[number, :, None].expand(-1, count)
        return self._plain(sizes, rng) if number >= _PATCHWORKS else self._patchwork(number, sizes, rng)

    def added_to(self, maps: Tensor, rng: torch.Generator) -> Tensor:
        """To maps (map, y, x). Nothing is cut off at 0, which would bias the maps where the error is large."""
        rng = generator_on(maps.device, rng)
        sizes = _any_of(self._on(rng.device)[2], len(maps), rng).T
        errors = self._plain(sizes, rng)
        for number in range(_PATCHWORKS):
            errors += self._patchwork(number, sizes, rng)
        return errors.to(maps).add_(maps)

    def _patchwork(self, number: int, sizes: Tensor, rng: torch.Generator) -> Tensor:
        smooth = self._smooth(slice(number, number + 1), sizes, rng)
        return smooth.mul_(_any_of(self._on(rng.device)[0], len(smooth), rng))

    def _plain(self, sizes: Tensor, rng: torch.Generator) -> Tensor:
        return self._smooth(slice(_PATCHWORKS, None), sizes, rng).mul_(self._on(rng.device)[1])

    def _smooth(self, components: slice, sizes: Tensor, rng: torch.Generator) -> Tensor:
        """`sizes` are (component, field), for all components."""
        rows, columns = self.envelope.shape
        lengths = [(each, each) for each in np.multiply(LENGTHS, max(rows, columns))[components].tolist()]
        return summed_fields((rows, columns), lengths, sizes[components], rng)

    def _on(self, device: torch.device) -> list[Tensor]:
        """The departures, the plain error's sd, and the sizes."""
        if device not in self._copies:
            arrays = self.departures, self.spread * self.envelope, self.sizes
            self._copies[device] = [torch.from_numpy(each).to(device) for each in arrays]
        return self._copies[device]

    def widened(self, size: float) -> "Misfit":
        """Larger by the share `size`, and with so large a patchwork of basins, which may have gone unseen."""
        sizes = self.sizes * np.float32(1 + size)
        sizes[:, _BASIN] = np.hypot(sizes[:, _BASIN], size)
        return replace(self, sizes=sizes)

    @property
    def patchwork(self) -> np.ndarray:
        """(draw,): the size of all patchworks together."""
        return np.asarray(np.linalg.norm(self.sizes[:, :_PATCHWORKS], axis=1))

    @property
    def shifts(self) -> np.ndarray:
        """(draw,): the size of an error that is alike everywhere, and so is taken for other parameters."""
        return np.minimum(_SHIFT * self.patchwork, _LARGEST_SHIFT)

    @property
    def lengths(self) -> np.ndarray:
        """(draw,): the geometric mean of the correlation lengths by their variances, in cells."""
        logs, variances = np.log(np.multiply(LENGTHS, max(self.envelope.shape)).clip(min=0.5)), self.sizes**2 + 1e-30
        return np.asarray(np.exp(variances @ logs / variances.sum(axis=1)))

    @property
    def sd(self) -> np.ndarray:
        """(y, x), where there is ice."""
        patchwork, plain = (each.sum() for each in np.split(np.square(self.sizes).mean(axis=0), [_PATCHWORKS]))
        variance = patchwork * np.square(self.departures).mean(axis=0) + plain * np.square(self.spread * self.envelope)
        return np.asarray(np.sqrt(variance))


def _any_of(rows: Tensor, count: int, rng: torch.Generator) -> Tensor:
    return rows.index_select(0, torch.randint(len(rows), (count,), generator=rng, device=rng.device))
