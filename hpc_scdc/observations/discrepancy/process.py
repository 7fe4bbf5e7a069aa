"""The discrepancy as a random process, on the working scale of a map, a series or a scalar.

    delta(s) = a u(s) d(s) + b v(s) e(s)

d is a random run's departure from the mean of the runs, and e is the runs' typical sd. u and v are Gaussian processes
of unit variance. The first term is *relative*: it acts as if the parameters differed from place to place. The second is
*fixed*, like a wrong bed or datum. Its covariance is the hybrid of Hamill and Snyder (2000).

Each process is a sum over a ladder of squared exponential kernels, which are quick to draw on any grid.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import torch
from scipy import sparse
from scipy.spatial.distance import cdist
from torch import Tensor

from hpc_scdc.observations.noise.fields import summed_fields
from hpc_scdc.tensors import generator_on

LADDER = np.r_[0, 3.0 ** np.arange(-4, 2)]
"""The kernels' lengths, as shares of the extent: from independent values to an error that is alike everywhere."""
DEPARTURES = 48  # They give the runs' sd to a tenth.
_REACH = np.arange(-3, 5)  # The knots that a time takes its value from, counted from the last one before it.


@dataclass(frozen=True, eq=False)
class Discrepancy:
    """Its sites are a map's cells, or a series' `times`."""

    variances: np.ndarray
    """(draw, term, rung): posterior draws of a^2 and b^2, each shared out over the ladder."""
    departures: np.ndarray
    """d, (run, y, x) or (run, time)."""
    envelope: np.ndarray
    """e, (y, x) or (time,)."""
    extent: float
    """The grid's longer side in cells, or the observed period in years."""
    times: np.ndarray | None = None
    start: float | None = None
    """The time that a cumulative series counts from. Its v counts from then too."""
    evidence: float = 0.0
    """The log Bayes factor of a discrepancy against none."""
    surprise: np.ndarray | None = None
    """(y, x): what no parameters explain of the observed map, in sds of what they leave of an unseen run."""
    _copies: dict[torch.device, list[Tensor]] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_zero(self) -> bool:
        return not self.variances.any()

    @property
    def is_evident(self) -> bool:
        """Whether the evidence for it is "positive", in the words of Kass and Raftery (1995)."""
        return self.evidence > 1

    @property
    def relative_sizes(self) -> np.ndarray:
        """(draw,): a."""
        return np.asarray(np.sqrt(self.variances[:, 0].sum(axis=1)))

    @property
    def lengths(self) -> np.ndarray:
        """(draw,): the geometric mean of the ladder's lengths by their variances, in cells or years."""
        shares = (self.variances * self.unit_variances.mean(axis=-1)).sum(axis=1)
        logs = np.log(self.extent * LADDER.clip(min=LADDER[1] / 3))
        return np.asarray(np.exp(shares @ logs / (shares.sum(axis=1) + 1e-300)) * shares.any(axis=1))

    @property
    def sd(self) -> np.ndarray:
        """At each site, in the shape of the envelope."""
        return np.sqrt(np.tensordot(self.variances.mean(axis=0), self.unit_variances)).reshape(self.envelope.shape)

    def size(self, weights: np.ndarray) -> float:
        """The posterior median of sqrt(sum of weights * variance), for `weights` in the shape of the envelope."""
        return float(np.median(self.sizes(weights)))

    def sizes(self, weights: np.ndarray) -> np.ndarray:
        """(draw,): the draws of that."""
        return np.asarray(np.sqrt(np.tensordot(self.variances, self.unit_variances @ weights.ravel())))

    def in_words(self, weights: np.ndarray, units: str) -> tuple[str, str]:
        """What was found, and the evidence."""
        some = self.variances.any(axis=(1, 2))
        found = "none"
        if some.any():
            size = f"{np.median(self.sizes(weights)[some]):.3g} {units}".strip()
            found = f"an sd of {size}; the relative term is {np.median(self.relative_sizes[some]):.2g} of the runs' sd"
            found = found if some.all() else f"a {1 - some.mean():.0%} chance of none, or else {found}"
        return found, f"its log Bayes factor against none is {self.evidence:.1f}"

    @cached_property
    def places(self) -> np.ndarray:
        """(site, axis), in cells or years."""
        return np.indices(self.envelope.shape).reshape(2, -1).T if self.times is None else self.times[:, None]

    @cached_property
    def unit_variances(self) -> np.ndarray:
        """(term, rung, site): the variance of each component of size 1."""
        start = np.array([[self.start]])
        fixed = 1 if self.start is None else 2 - 2 * self._correlations(self.places, start)[..., 0].numpy()
        terms = np.square(self.departures).mean(axis=0).ravel(), np.square(self.envelope).ravel() * fixed
        return np.stack([np.broadcast_to(each, (len(LADDER), self.envelope.size)) for each in terms])

    def unit_covariances(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """(term, rung, first, second): the covariance of each component of size 1, between two lists of sites."""
        return self._covariances(first, second, np.tile(np.eye(len(LADDER)), (2, 1, 1)), "cpu").numpy()

    def covariance(self, first: np.ndarray, second: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
        """(first, second), at the posterior mean of the variances."""
        return self._covariances(first, second, self.variances.mean(axis=0)[:, None], device).sum(dim=(0, 1))

    def _covariances(
        self, first: np.ndarray, second: np.ndarray, sizes: np.ndarray, device: torch.device | str
    ) -> Tensor:
        """(term, case, first, second), for `sizes` (term, case, rung)."""

        def summed(rows: np.ndarray, columns: np.ndarray) -> Tensor:
            correlations = self._correlations(rows, columns, device)
            return torch.tensordot(correlations.new_tensor(sizes), correlations, 1)

        relative, fixed = summed(self.places[first], self.places[second])
        if self.start is not None:
            one, other = (summed(self.places[each], np.array([[self.start]]))[1] for each in (first, second))
            fixed = fixed - one - other.mT + fixed.new_tensor(sizes[1].sum(axis=1))[:, None, None]
        runs, envelope = self.departures.reshape(len(self.departures), -1), self.envelope.ravel()
        between = fixed.new_tensor(runs[:, first]).T @ fixed.new_tensor(runs[:, second]) / len(runs)
        return torch.stack([relative * between, fixed * fixed.new_tensor(np.outer(envelope[first], envelope[second]))])

    def added_to(self, values: Tensor, rng: torch.Generator) -> Tensor:
        """To values (row, ...). Nothing is cut off at 0, which would bias a map where the error is large."""
        if self.is_zero:
            return values
        rng = generator_on(values.device, rng)
        sds, departures, envelope = self._on(rng.device)
        sds, departures = (_any_of(each, len(values), rng) for each in (sds, departures))
        relative, fixed = (self._process(sds[:, term].T, term == 1, rng) for term in range(2))
        return relative.mul_(departures).addcmul_(fixed, envelope).to(values).add_(values)

    def _process(self, sds: Tensor, counts_from_start: bool, rng: torch.Generator) -> Tensor:
        """(row, ...), where `sds` (rung, row) are those of its kernels."""
        if not len(used := np.flatnonzero(sds.any(dim=1).cpu())):
            return sds.new_zeros(sds.shape[1], *self.envelope.shape)
        if self.times is None:
            rows, columns = self.envelope.shape
            return summed_fields(
                (rows, columns), [(n, n) for n in (self.extent * LADDER[used]).tolist()], sds[used], rng
            )
        bumps, rungs = self._bumps
        values = bumps @ (torch.randn(len(rungs), sds.shape[1], generator=rng, dtype=sds.dtype) * sds[rungs]).numpy()
        return torch.from_numpy((values[1:] - values[0] * (counts_from_start and self.start is not None)).T)

    @cached_property
    def _bumps(self) -> tuple[sparse.csr_array, np.ndarray]:
        """(1 + time, knot): the start and the times, as sums over the knots of every rung; and each knot's rung."""
        assert self.times is not None
        parts = [_bumps(np.r_[self.start or 0, self.times], length) for length in self.extent * LADDER]
        return sparse.hstack(parts, "csr"), np.repeat(np.arange(len(parts)), [each.shape[1] for each in parts])

    def _correlations(self, first: np.ndarray, second: np.ndarray, device: torch.device | str = "cpu") -> Tensor:
        """(rung, first, second)."""
        squares = torch.as_tensor(cdist(first, second, "sqeuclidean") / self.extent**2, device=device)
        smooth = (squares * squares.new_tensor(-0.5 / LADDER[1:, None, None] ** 2)).clamp_(min=-60).exp_()
        return torch.cat([(squares == 0)[None], smooth])

    def _on(self, device: torch.device) -> list[Tensor]:
        if device not in self._copies:
            arrays = np.sqrt(self.variances).astype(self.departures.dtype), self.departures, self.envelope
            self._copies[device] = [torch.from_numpy(each).to(device) for each in arrays]
        return self._copies[device]


def relative_error(departures: np.ndarray, sizes: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """delta = a u d, (count, ...), for a quantity that is not observed. `sizes` are draws of a, and u is one number.

    Quantities that are given the same runs' `departures` (run, ...), and generators alike, err together.
    """
    shares = rng.choice(sizes, count) * rng.standard_normal(count)
    return np.asarray((shares * departures[rng.integers(len(departures), size=count)].T).T)


def _bumps(times: np.ndarray, length: float) -> sparse.csr_array:
    """(time, knot), with unit rows. Its product with white noise has the correlation exp(-lag^2 / 2 length^2).

    This is a process convolution (Higdon 2002). Only the knots near some time are kept.
    """
    knots, weights = times[:, None], np.ones((len(times), 1))
    if length:
        places = times[:, None] * 2**0.5 / length
        weights = np.exp(-0.5 * (places - (knots := np.floor(places) + _REACH)) ** 2)
        weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rows, columns = np.arange(len(times)).repeat(knots.shape[1]), np.unique(knots.ravel(), return_inverse=True)[1]
    return sparse.csr_array((weights.ravel(), (rows, columns)))


def _any_of(rows: Tensor, count: int, rng: torch.Generator) -> Tensor:
    return rows.index_select(0, torch.randint(len(rows), (count,), generator=rng, device=rng.device))
