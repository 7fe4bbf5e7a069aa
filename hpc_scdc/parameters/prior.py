"""What is believed of the parameters before the observation. Only a calibration depends on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.marginals import UNIFORM_SD, Categorical, Marginal, Uniform
from hpc_scdc.parameters.space import Parameter, ParameterSpace

__all__ = ["UNIFORM_SD", "Prior", "as_call"]

_RULED_OUT = -1e6  # A log density that no likelihood makes up for. It is finite, so that differences of it are too.
_MOST_REJECTIONS = 1000


@dataclass(frozen=True)
class Prior:
    """p(theta): independent, and uniform on each parameter's own scale unless `stated` says otherwise."""

    space: ParameterSpace
    stated: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By name: a `distribution` with its keywords, or `weights` that sum to 1."""
    allows: Callable[[np.ndarray], np.ndarray] | None = field(default=None, compare=False)
    """If the prior is cut to a region: which rows of theta lie in it. The marginals and quantiles do not know it."""
    marginals: tuple[Marginal, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        marginals = tuple(_marginal(p, self.stated.get(p.name, {})) for p in self.space.parameters)
        object.__setattr__(self, "marginals", marginals)

    @classmethod
    def of(cls, space: ParameterSpace, ranges: Mapping[str, Any]) -> Self:
        """From the study's `[parameters]`."""
        stated = {}
        for name in filter(ranges.__contains__, space.names):
            if prior := ranges[name].prior:
                stated[name] = dict(prior)
            elif len(set(weights := ranges[name].weights or ())) > 1:
                stated[name] = {"weights": [weight / sum(weights) for weight in weights]}
        return cls(space, stated)

    def settings(self) -> dict[str, Any]:
        """What is not uniform, for JSON. `Prior(space, settings)` is this prior again."""
        return {name: dict(entry) for name, entry in self.stated.items()}

    @property
    def plain(self) -> bool:
        """Whether it is uniform on the whole unit cube."""
        return not self.stated and not self.space.has_choices

    @cached_property
    def sd(self) -> np.ndarray:
        """(parameter,): each marginal's."""
        return np.array([marginal.sd for marginal in self.marginals])

    def chances(self, place: int) -> np.ndarray:
        """(label,) of the choice at this place."""
        parameter = self.space.parameters[place]
        return _chances(parameter, self.stated.get(parameter.name, {}))

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        """(..., parameter): points that are uniform in the cube become draws of theta."""
        return np.stack([each.from_quantiles(quantiles[..., i]) for i, each in enumerate(self.marginals)], axis=-1)

    def to_quantiles(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `from_quantiles`. A label goes to the middle of its share."""
        return np.stack([each.to_quantiles(theta[..., i]) for i, each in enumerate(self.marginals)], axis=-1)

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """(draw, parameter) in the unit cube."""
        theta = self.from_quantiles(rng.random((count, len(self.space))))
        for _ in range(_MOST_REJECTIONS):
            if not (outside := self.log_cut(theta) < 0).any():
                return theta
            theta[outside] = self.from_quantiles(rng.random((outside.sum(), len(self.space))))
        raise InputError(
            'runs fail nearly everywhere in the prior, so ensemble.failed = "impossible" leaves nothing of it. '
            "Narrow the ranges under [parameters] to where they work."
        )

    def log_cut(self, theta: np.ndarray) -> np.ndarray:
        """(row,): what a sampler of the quantiles adds to its log likelihood, to keep to the region."""
        return np.where(self.allows(theta), 0, _RULED_OUT) if self.allows else np.zeros(len(theta))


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
