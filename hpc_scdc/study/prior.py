"""The `[prior]` section: what ties the parameters together."""

from numbers import Real
from os import PathLike, fspath
from typing import Any

from pydantic import Field, field_validator

from hpc_scdc.study.section import Section


class PriorSettings(Section):
    correlations: tuple[tuple[str, str, float], ...] = Field(
        (),
        description='Pairs, such as `[["a", "b", 0.6]]`: a Gaussian copula over the marginals. Other pairs have none.',
    )
    draws: str | None = Field(
        None,
        min_length=1,
        description="A table of equally weighted draws, such as an earlier `posterior.csv`. The parameters that it "
        "has columns for follow it jointly, in place of their own priors.",
    )
    constraints: tuple[str, ...] = Field(
        (), description='Comparisons in physical units, such as `["a < 2 * b"]`. The prior is 0 where one fails.'
    )

    @field_validator("correlations", mode="before")
    @classmethod
    def _check_correlations(cls, given: Any) -> Any:
        if not isinstance(given, list | tuple) or not all(map(_is_pair, given)):
            raise ValueError('write a list of lists, each with two names and a number, as in [["a", "b", 0.6]]')
        seen = set()
        for first, second, value in given:
            if first == second:
                raise ValueError(f"{first} is paired with itself; name two parameters")
            if not -1 < value < 1:
                raise ValueError(f"that of {first} and {second} is {value:g}; give one above -1 and below 1")
            if (pair := frozenset((first, second))) in seen:
                raise ValueError(f"{first} and {second} are paired twice; remove one")
            seen.add(pair)
        return given

    @field_validator("draws", mode="before")
    @classmethod
    def _check_draws(cls, given: Any) -> Any:
        if given is not None and not isinstance(given, str | PathLike):
            raise ValueError("give the path of one table; in Python, save the draws by `to_csv(path, index=False)`")
        return None if given is None else fspath(given)

    @field_validator("constraints", mode="before")
    @classmethod
    def _check_constraints(cls, given: Any) -> Any:
        texts = [given] if isinstance(given, str) else given
        if not isinstance(texts, list | tuple) or not all(isinstance(each, str) for each in texts):
            raise ValueError('write a list of comparisons, each in quotes, as in ["a < 2 * b"]')
        return texts


def _is_pair(entry: Any) -> bool:
    if not isinstance(entry, list | tuple) or len(entry) != 3 or isinstance(entry[2], bool):
        return False
    return isinstance(entry[0], str) and isinstance(entry[1], str) and isinstance(entry[2], Real)
