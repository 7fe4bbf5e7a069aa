"""A distribution of scipy.stats, cut to a parameter's range.

Its quantile function is tabulated once, as scipy's is slow for many distributions and fails in the far tails of
most. The table holds the logit of the quantile against the logit of the place in the range. On those scales both
tails keep their precision, and the curve ends in straight lines.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import expit, logit

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.space import Parameter

_REACH = 36  # The logit of the last double below 1.
_BEYOND = 750  # The logit of the least double above 0.
_REMOTE = 1e-280  # Where a range has less mass, that of its far quantiles underflows.
_TOLERANCE = 1e-5  # Of a quantile's logit: far below the Monte Carlo error of any posterior.
# Between nodes. A wider gap could hide a bend; a narrower one would chase the noise of a numerical CDF.
_WIDEST, _NARROWEST = 0.5, 0.004
_HALVINGS = 50  # After these, neighbouring nodes are neighbouring doubles.
_RESOLVED = 1e-11  # A relative difference below this has under five good digits.


@dataclass(frozen=True, eq=False)
class Truncated:
    low: float
    high: float
    """The part of the unit interval that has mass."""
    places: np.ndarray
    levels: np.ndarray
    """Rising logits: of places from `low` to `high`, and of their quantiles."""

    def from_quantiles(self, quantiles: np.ndarray) -> np.ndarray:
        return self._at(logit(quantiles))

    def to_quantiles(self, unit: np.ndarray) -> np.ndarray:
        place = logit(np.clip((unit - self.low) / (self.high - self.low), 0, 1))
        return expit(np.interp(place, self.places, self.levels))

    @cached_property
    def sd(self) -> float:
        levels = np.arange(-_REACH, _REACH, _NARROWEST)
        return float(np.sqrt(np.cov(self._at(levels), aweights=expit(levels) * expit(-levels), ddof=0)))

    def _at(self, levels: np.ndarray) -> np.ndarray:
        return self.low + (self.high - self.low) * expit(np.interp(levels, self.levels, self.places))


@lru_cache
def truncated(parameter: Parameter, distribution: str, **keywords: float) -> Truncated:
    """`keywords` are scipy's, in physical units whatever the parameter's scale."""
    frozen = getattr(stats, distribution)(**keywords)
    if distribution == "vonmises" and not 0 <= frozen.cdf(parameter.min) <= frozen.cdf(parameter.max) <= 1:
        raise InputError(
            f"`parameters.{parameter.name}.prior`: 'vonmises' repeats for ever, and this range goes beyond the turn "
            "round its `loc`. Keep min and max within pi of `loc`."
        )
    ends = np.clip(frozen.support(), parameter.min, parameter.max)
    low, high = parameter.to_unit(ends)
    # Far tails underflow, and the nodes there are left out.
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        remote = min(frozen.cdf(ends[1]), frozen.sf(ends[0])) < _REMOTE
        end_tails = _tails(frozen, ends, remote)

        def level(places: np.ndarray) -> np.ndarray:
            values = parameter.from_unit(low + (high - low) * expit(places))
            tails = _tails(frozen, values, remote)
            found = _log_mass(end_tails[:, :1], tails) - _log_mass(tails, end_tails[:, 1:])
            apart = (np.abs(values[:, None] - ends) > _RESOLVED * np.abs(ends)).all(axis=1)
            return np.where(apart, np.clip(found, -_BEYOND, _BEYOND), np.nan)

        places, levels = _tabulate(level)
    if len(places) < 2:
        raise InputError(_no_mass(parameter, distribution, flat=low < high and end_tails.min() > -1))
    slopes = np.diff(places)[[0, -1]] / np.diff(levels)[[0, -1]]
    first, last = places[[0, -1]] + slopes * ([-_BEYOND, _BEYOND] - levels[[0, -1]])
    return Truncated(float(low), float(high), np.r_[first, places, last], np.r_[-_BEYOND, levels, _BEYOND])


def _no_mass(parameter: Parameter, distribution: str, flat: bool) -> str:
    where = f"`parameters.{parameter.name}.prior`: '{distribution}'"
    between = f"between min ({parameter.min:g}) and max ({parameter.max:g})"
    if flat:
        return f"{where} is so wide that it has next to no mass {between}. Lower its `scale`, or remove the prior."
    units = ', even with scale = "log"' if parameter.scale == "log" else ""
    return f"{where} has no mass {between}. Mend its keywords, which are in physical units{units}."


def _tails(frozen: Any, values: np.ndarray, remote: bool) -> np.ndarray:
    """(2, value): the log of the mass below each value, and above it.

    For many distributions scipy's logarithms are a hundred times slower, so they serve only a `remote` range.
    """
    if remote:
        return np.stack([frozen.logcdf(values), frozen.logsf(values)])
    return np.log(np.stack([frozen.cdf(values), frozen.sf(values)]).clip(0, 1))


def _log_mass(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Between two points' `_tails`, from whichever tail is smaller; NaN where rounding hides it."""
    from_below = end[0] < start[1]
    whole, part = np.where(from_below, end[0], start[1]), np.where(from_below, start[0], end[1])
    mass = np.where(whole - part > _RESOLVED * (1 - whole), whole + np.log(-np.expm1(part - whole)), np.nan)
    return np.where(np.isneginf(whole), -np.inf, mass)


def _tabulate(level: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Rising nodes of `level`, with each gap halved until a straight line fits it."""
    places = np.arange(-_REACH, _REACH + 1.0)
    levels, rough = level(places), np.ones(len(places) - 1, bool)
    for _ in range(_HALVINGS):
        gaps = np.diff(levels)
        matters = (levels[1:] > -_REACH) & (levels[:-1] < _REACH)
        if not len(split := np.flatnonzero(matters & ((gaps > _WIDEST) | (rough & (gaps > _NARROWEST))))):
            break
        middles = (places[split] + places[split + 1]) / 2
        found = level(middles)
        rough[split] = np.abs(found - levels[split] - gaps[split] / 2) > _TOLERANCE * (1 + np.abs(found))
        places, levels = np.insert(places, split + 1, middles), np.insert(levels, split + 1, found)
        rough = np.insert(rough, split + 1, rough[split])
    known = np.abs(levels) < _BEYOND
    levels, first = np.unique(np.maximum.accumulate(levels[known]), return_index=True)
    return places[known][first], levels
