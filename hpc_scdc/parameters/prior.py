"""What is believed of the parameters before the observation. Only a calibration depends on it.

    p(theta) = prod_i stated_i(theta_i) x dependence(theta) x [the constraints hold] / share

`from_quantiles` carries the cube to the first two factors, and `log_cut` is the third.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpc_scdc.decisions import Decisions
from hpc_scdc.errors import InputError
from hpc_scdc.parameters.joint import Joint
from hpc_scdc.parameters.marginals import UNIFORM_SD, Categorical, Marginal, Tabulated, Uniform
from hpc_scdc.parameters.rosenblatt import JointDensity
from hpc_scdc.parameters.space import Parameter, ParameterSpace

__all__ = ["UNIFORM_SD", "Prior", "as_call"]

RULED_OUT = -1e6  # A log density that no likelihood makes up for. It is finite, so that differences of it are too.
_MOST_REJECTIONS = 1000
_REFERENCE = 2**15  # Points of a Sobol sequence. They give a marginal's quantiles to a few thousandths.
_MOST_REFERENCES = 32


@dataclass(frozen=True)
class Prior:
    """p(theta): independent and uniform on each parameter's own scale, unless `stated` or `joint` says otherwise."""

    space: ParameterSpace
    stated: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By name: a `distribution` with its keywords, or `weights` that sum to 1."""
    allows: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)
    """If the prior is cut to where runs work: which rows of theta lie there. The marginals do not know it."""
    joint: Joint = field(default_factory=Joint)
    _stated: tuple[Marginal, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        marginals = tuple(_marginal(p, self.stated.get(p.name, {})) for p in self.space.parameters)
        object.__setattr__(self, "_stated", marginals)

    @classmethod
    def of(cls, space: ParameterSpace, ranges: Mapping[str, Any], joint: Joint | None = None) -> Self:
        """From the study's `[parameters]`. A parameter that follows draws has no prior of its own."""
        stated, joint = {}, joint or Joint()
        for name in (each for each in space.names if each in ranges and each not in joint.drawn):
            if prior := ranges[name].prior:
                stated[name] = dict(prior)
            elif len(set(weights := ranges[name].weights or ())) > 1:
                stated[name] = {"weights": [weight / sum(weights) for weight in weights]}
        return cls(space, stated, joint=joint)

    def settings(self) -> dict[str, Any]:
        """What is not uniform, for JSON. Without a `joint`, `Prior(space, settings)` is this prior again."""
        own = {name: dict(entry) for name, entry in self.stated.items()}
        return own | ({"[prior]": self.joint.settings()} if self.joint else {})

    @property
    def plain(self) -> bool:
        """Whether it is uniform on the whole unit cube."""
        return not (self.stated or self.space.has_choices or self.joint)

    @property
    def independent(self) -> "Prior":
        """The stated marginals alone."""
        return Prior(self.space, self.stated) if self.joint else self

    @property
    def unconstrained(self) -> "Prior":
        return Prior(self.space, self.stated, joint=replace(self.joint, constraints=()))

    @property
    def uniform(self) -> "Prior":
        """Uniform wherever the constraints hold: what a design that suits any other belief would follow."""
        return Prior(self.space, joint=Joint(constraints=self.joint.constraints))

    @cached_property
    def marginals(self) -> tuple[Marginal, ...]:
        """Each parameter's own distribution, whatever the others are. Draws and constraints change the stated one."""
        found = list(self._stated)
        for place in map(self.space.names.index, self.joint.reshaped):
            own, sample = self.space.parameters[place], self.reference[:, place]
            found[place] = Categorical(own, own.shares(sample)) if own.choices else Tabulated.of(sample, found[place])
        return tuple(found)

    @cached_property
    def sd(self) -> np.ndarray:
        """(parameter,): each marginal's."""
        return np.array([marginal.sd for marginal in self.marginals])

    def chances(self, place: int) -> np.ndarray:
        """(label,) of the choice at this place."""
        marginal = self.marginals[place]
        assert isinstance(marginal, Categorical)
        return marginal.chances

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        """(..., parameter): points that are uniform in the cube become draws of theta, which may break a constraint.

        Where parameters are tied, each quantile is conditional on others. The `marginals` have each one's own.
        """
        rows = quantiles.reshape(-1, quantiles.shape[-1]).copy()
        for places, density in self._densities:
            rows[:, places] = density.from_independent(rows[:, places])
        theta = np.stack([each.from_quantiles(rows[:, i]) for i, each in enumerate(self._stated)], axis=-1)
        return theta.reshape(*quantiles.shape[:-1], len(self._stated))

    def to_quantiles(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `from_quantiles`. A label goes to the middle of its share."""
        rows = self._stated_quantiles(theta.reshape(-1, theta.shape[-1]))
        for places, density in self._densities:
            rows[:, places] = density.to_independent(rows[:, places])
        return rows.reshape(*theta.shape[:-1], len(self._stated))

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, parameter) in the unit cube."""
        theta = self.from_quantiles(self.constrained(rng.random((count, len(self.space))), rng))
        for _ in range(_MOST_REJECTIONS):
            if not (outside := self.log_cut(theta) < 0).any():
                return theta
            theta[outside] = self.from_quantiles(self.constrained(rng.random((outside.sum(), len(self.space))), rng))
        raise InputError(
            'runs fail nearly everywhere in the prior, so ensemble.failed = "impossible" leaves nothing of it. '
            "Narrow the ranges under [parameters] to where they work."
        )

    def latin_hypercube(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(point, parameter): draws that are spread evenly. Those that break a constraint are drawn again."""
        from scipy.stats import qmc

        return self.from_quantiles(self.constrained(qmc.LatinHypercube(len(self.space), rng=rng).random(count), rng))

    def constrained(self, quantiles: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """`quantiles` (row, parameter), with each row that breaks a constraint drawn again until it does not."""
        if not self.joint.cuts:
            return quantiles
        quantiles, rows = quantiles.copy(), np.flatnonzero(~self._obeyed_at(quantiles))
        for attempt in range(_MOST_REJECTIONS):
            if not len(rows):
                return quantiles
            trials = rng.random((min(len(rows) << attempt + 1, _REFERENCE), len(self.space)))
            trials = trials[self._obeyed_at(trials)][: len(rows)]
            quantiles[rows[: len(trials)]], rows = trials, rows[len(trials) :]
        raise InputError("`prior.constraints` hold nearly nowhere in the ranges. Narrow those to where they do.")

    def obeys(self, theta: np.ndarray) -> np.ndarray:
        """(row,): whether the constraints hold, with any that the draws imply."""
        return self.joint.obeyed(self.space, theta)

    def log_cut(self, theta: np.ndarray) -> np.ndarray:
        """(row,): what a sampler of the quantiles adds to its log likelihood, to keep to the region."""
        return np.where(self.obeys(theta) & (self.allows(theta) if self.allows else True), 0, RULED_OUT)

    def log_dependence(self, theta: np.ndarray) -> np.ndarray:
        """(row,): the log of this density over that of the `independent` prior. `allows` has no part in it."""
        quantiles = self._stated_quantiles(theta)
        logs = sum(density.log_density(quantiles[:, places]) for places, density in self._densities)
        return np.asarray(np.where(self.obeys(theta), -np.log(max(self.share, 1e-300)), -np.inf) + logs)

    def decisions(self) -> Decisions:
        """What was made of the draws, and what the constraints leave."""
        found = [self.joint.draws.decision()] if self.joint.draws else []
        if texts := [each.text for each in self.joint.constraints]:
            choice = f"leave {100 * self.share / self.unconstrained.share:.3g} % of it"
            found.append({"subject": "the prior's constraints", "choice": choice, "evidence": "; ".join(texts)})
        return found

    @property
    def reference(self) -> np.ndarray:
        """(draw, parameter): a large, even sample that keeps the constraints, and is always the same."""
        return self._reference[0]

    @property
    def share(self) -> float:
        """How much of the prior the constraints leave."""
        return self._reference[1] if self.joint.cuts else 1.0

    @cached_property
    def _reference(self) -> tuple[np.ndarray, float]:
        from scipy.stats import qmc

        points, kept = qmc.Sobol(len(self.space), rng=0), list[np.ndarray]()
        while sum(map(len, kept)) < _REFERENCE and len(kept) < _MOST_REFERENCES:
            theta = Prior.from_quantiles(self, points.random(_REFERENCE))
            kept.append(theta[self.obeys(theta)])
        return np.vstack(kept), sum(map(len, kept)) / (len(kept) * _REFERENCE)

    @cached_property
    def _densities(self) -> list[tuple[list[int], JointDensity]]:
        return [([self.space.names.index(name) for name in each.names], each) for each in self.joint.densities]

    def _stated_quantiles(self, theta: np.ndarray) -> np.ndarray:
        return np.stack([each.to_quantiles(theta[:, i]) for i, each in enumerate(self._stated)], axis=-1)

    def _obeyed_at(self, quantiles: np.ndarray) -> np.ndarray:
        # What a subclass adds to the parameters is dear, and no constraint names it.
        return self.obeys(Prior.from_quantiles(self, quantiles))


def as_call(stated: Mapping[str, Any]) -> str:
    """A stated distribution as scipy spells it: norm(loc=8, scale=4)."""
    keywords = ", ".join(f"{key}={value:g}" for key, value in stated.items() if key != "distribution")
    return f"{stated['distribution']}({keywords})"


def _chances(parameter: Parameter, stated: Mapping[str, Any]) -> np.ndarray:
    return np.array(stated.get("weights", [1 / len(parameter.choices)] * len(parameter.choices)))


def _marginal(parameter: Parameter, stated: Mapping[str, Any]) -> Marginal:
    if parameter.choices:
        return Categorical(parameter, _chances(parameter, stated))
    if not stated:
        return Uniform()
    from hpc_scdc.parameters.truncated import truncated

    return truncated(parameter, **stated)
