"""From draws of a simulator's maps to draws of reality. The maps of one quantity's scenarios are taken together.

An observed map in time is conditioned by Matheron's rule, as in a local ensemble smoother (Evensen 2009):

    reality = x + K z(y - H x - noise),        x = a draw of the emulator + a draw of delta

z are a cell's own residuals in each mode, and their means round it at two lengths. K is each cell's regression, at each
time, of the errors in x on z. It is fitted to other draws than those that it is used on. So the result has the spread
of its own error, even where K is not the best that could be. As in the emulator, an ice bit is updated beside
the value, and decides where there is ice. So the zeros stay exact.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from hpc_scdc.arrays import Arrays, in_pieces
from hpc_scdc.observations.discrepancy.of_histories import HistoryDiscrepancy
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.observations.modes import Modes
from hpc_scdc.observations.preprocessor import as_observed
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.runs import JointSource, Values
from hpc_scdc.tensors import torch_generator
from hpc_scdc.workers import DRAWS_AT_ONCE, at_once

Departures = Callable[[int, np.random.Generator], Values]
"""So many runs' departures from the mean of the runs, on the working scale."""

_DRAWS = 256  # Some thirty for each coefficient of K.
_LENGTHS = (1 / 30, 1 / 8)  # Of the longer side.
_RIDGE = 0.01  # Of a residual's variance in its cell, and again of its mean over the cells.


@dataclass(frozen=True)
class UnobservedMap:
    """It gets the relative term alone, delta = a u d, with one number u. `sizes` are draws of a."""

    quantity: Map
    departures: Departures
    sizes: np.ndarray

    def __call__(self, simulated: Values, rng: np.random.Generator) -> Values:
        if not self.sizes.any():
            return simulated
        count = len(next(iter(simulated.values())))
        shares = torch.from_numpy(rng.choice(self.sizes, count) * rng.standard_normal(count)).float()
        shares, departures = shares.view(-1, *[1] * len(self.quantity.shape)), self.departures(count, rng)
        return {name: shifted(self.quantity, each, shares * departures[name]) for name, each in simulated.items()}


@dataclass(frozen=True)
class ObservedMap:
    """A single map. Its `model`, `observed` values and the runs' `departures` are on the thinned grid."""

    quantity: Map
    model: MapObservationModel
    observed: np.ndarray
    departures: np.ndarray
    thinning: Thinning

    def __call__(self, simulated: Values, rng: np.random.Generator) -> Values:
        if self.model.discrepancy is None or self.model.discrepancy.is_zero:
            return simulated
        own, cells = self.thinning(simulated[self.quantity.name].numpy()), self.thinning
        errors = self.model.reality(own, self.departures, self.observed, rng) - self.quantity.working(own)
        errors = torch.from_numpy(errors).float().flatten(1)[:, cells.owners].unflatten(1, cells.shape)
        # Where the map is observed cell by cell, it says where there is ice.
        seen = np.nan * cells.filled(self.observed) if cells or self.model.stencil is not None else self.observed
        ice, bare = torch.from_numpy(seen > 0), torch.from_numpy((seen == 0) & (not self.quantity.signed))
        return {name: shifted(self.quantity, each, errors, ice) * ~bare for name, each in simulated.items()}


@dataclass(frozen=True)
class ObservedHistory:
    modes: Modes
    models: Mapping[str, MapObservationModel]
    """Of each mode, with its discrepancy."""
    departures: Departures
    gains: Arrays
    """By scenario, K (feature, channel * time, y, x)."""
    rules: Mapping[str, Callable[[Tensor], Tensor]] = field(default_factory=dict)
    """By scenario: what keeps a history as the runs' are, such as that a collapse lasts."""

    def fitted_gains(self, source: JointSource, points: np.ndarray, rng: np.random.Generator) -> Arrays:
        """K, from draws at some `points` of the posterior."""
        quantity, owners = self.modes.history, self.modes.thinning.owners
        # Sums of products of (z, 1), so that no draw is kept.
        moments, products = torch.zeros((), dtype=torch.float64), dict[str, Tensor]()
        for theta in in_pieces(
            np.resize(points, (_DRAWS, points.shape[1])), at_once(DRAWS_AT_ONCE, (4, *quantity.shape))
        ):
            guesses = {name: each.cpu() for name, each in source.predict(theta, rng).items()}
            drawn = self._with_discrepancy({name: each.cpu() for name, each in source.sample(theta, rng).items()}, rng)
            seen = self._features(drawn[quantity.name], self.modes.measure(guesses[quantity.name]), rng)
            design = torch.cat([seen, torch.ones_like(seen[:, :1])], dim=1).permute(2, 1, 0).contiguous()
            moments = ((precise := design.double()) @ precise.mT).add_(moments)
            by_cell = design[owners]
            for name, guess in guesses.items():
                errors = self._channels(guess).sub_(self._channels(drawn[name])).nan_to_num_().flatten(2)
                if name not in products:
                    products[name] = errors.new_zeros(len(owners), design.shape[1], errors.shape[1])
                products[name].baddbmm_(by_cell, errors.permute(2, 0, 1).contiguous())
        mean = moments[:, :-1, -1:] / _DRAWS
        gram = moments[:, :-1, :-1] - _DRAWS * mean @ mean.mT
        sizes = gram.diagonal(dim1=1, dim2=2).clamp_(min=0)
        sizes += _RIDGE * (sizes + sizes.mean(dim=0)) + 1e-20
        inverse, mean = gram.inverse().float()[owners], mean.float()[owners]
        gains = {}
        for name, total in products.items():
            gains[name] = np.empty((mean.shape[1], total.shape[2], *quantity.grid.shape), np.float32)
            for step, each in enumerate(total.split(1, dim=2)):
                solved = inverse @ (each[:, :-1] - mean * each[:, -1:])
                gains[name][:, step] = solved[..., 0].T.unflatten(1, quantity.grid.shape)
        return gains

    def __call__(self, simulated: Values, rng: np.random.Generator) -> Values:
        quantity, drawn, cells = self.modes.history, self._with_discrepancy(simulated, rng), self.modes.thinning
        observed = {name: torch.from_numpy(each.values) for name, each in self.modes.observations.items()}
        features = self._features(drawn[quantity.name], observed, rng)[..., cells.owners].unflatten(2, cells.shape)
        found = {}
        for name, each in drawn.items():
            both = self._channels(each)
            for feature, gain in zip(features.unbind(1), self.gains[name], strict=True):
                both.addcmul_(feature[:, None], torch.from_numpy(gain))
            value, *bit = both.split(each.shape[1], dim=1)
            found[name] = torch.from_numpy(quantity.physical(value.numpy())) * (bit[0] > 0.5 if bit else 1)
        return {name: self.rules[name](each) if name in self.rules else each for name, each in found.items()}

    def _channels(self, maps: Tensor) -> Tensor:
        """(row, channel * time, y, x): the value on the working scale; and, without a sign, 1 under ice."""
        quantity = self.modes.history
        return torch.cat([quantity.working(maps), *([] if quantity.signed else [maps.sign()])], dim=1)

    def _with_discrepancy(self, simulated: Values, rng: np.random.Generator) -> Values:
        if self._discrepancy.is_zero:
            return simulated
        departures = self.departures(len(next(iter(simulated.values()))), rng)
        errors = self._discrepancy.draw([departures[name] for name in simulated], torch_generator(rng))
        return {
            name: shifted(self.modes.history, simulated[name], e) for name, e in zip(simulated, errors, strict=True)
        }

    def _features(self, drawn: Tensor, observed: Values, rng: np.random.Generator) -> Tensor:
        """z, (row, feature, cell of the modes)."""
        features, noise = [], torch_generator(rng)
        for place, (name, values) in enumerate(self.modes.measure(drawn).items()):
            # The curvature's discrepancy is not part of delta, and so counts as noise.
            model = self.models[name] if place > 1 else replace(self.models[name], discrepancy=None)
            read = as_observed(values, model.quantity, model.error, model.discrepancy, noise)
            residuals = (observed[name] - read).nan_to_num_() * torch.from_numpy(model.weights > 0)
            features += [residuals, *(rows @ residuals @ columns for rows, columns in self._smoothers)]
        return torch.stack(features, dim=1).flatten(2)

    @cached_property
    def _discrepancy(self) -> HistoryDiscrepancy:
        level, trend, *_ = *(each.discrepancy for each in self.models.values()), None
        return HistoryDiscrepancy(self.modes, level, trend)

    @cached_property
    def _smoothers(self) -> list[list[Tensor]]:
        shape = self.modes.thinning.thinned_shape
        gaps = [(torch.arange(side) - torch.arange(side)[:, None]) / max(shape) for side in shape]
        return [[(-0.5 * (each / length) ** 2).clamp(min=-30).exp() for each in gaps] for length in _LENGTHS]


def shifted(quantity: Map, values: Tensor, change: Tensor, ice: Tensor | None = None) -> Tensor:
    """Physical `values`, with a `change` on the working scale. It makes no new ice, but where `ice` marks a cell."""
    found = torch.from_numpy(quantity.physical((quantity.working(values) + change).numpy()))
    return found if quantity.signed else found.mul_(values.sign() if ice is None else values.sign().maximum(ice))
