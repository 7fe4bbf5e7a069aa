"""The `[controls]` section: inputs of a run that the user sets, and that are not inferred."""

from collections.abc import Mapping
from itertools import product
from typing import Self

from pydantic import Field, PositiveFloat, field_validator, model_validator

from hpc_scdc.study.section import Section

Setting = Mapping[str, str]
"""A label for each of some controls."""


class Control(Section):
    choices: tuple[str, ...] = Field(min_length=1, description="Its labels, as the table or the file names have them.")
    best: str | None = Field(
        None, description="Makes it a fidelity: observations and forecasts are of this level, and the others inform it."
    )
    cost: tuple[PositiveFloat, ...] | None = Field(
        None, description="Of a run at each level of a fidelity, in any one unit. By default all cost the same."
    )
    affects: tuple[str, ...] | None = Field(
        None,
        min_length=1,
        description="The only quantities that a scenario changes. Any other is read from one run of each set.",
    )

    @field_validator("choices", "best", mode="before")
    @classmethod
    def _as_text(cls, labels: object) -> object:
        return [label_text(each) for each in labels] if isinstance(labels, list | tuple) else label_text(labels)

    @model_validator(mode="after")
    def _check_labels(self) -> Self:
        if len(set(self.choices)) < len(self.choices):
            raise ValueError("`choices` has a label twice; remove one")
        if self.best is not None and self.best not in self.choices:
            raise ValueError(f"`best` is {self.best!r}; choose one of {', '.join(self.choices)}")
        if self.cost is not None and (self.best is None or len(self.cost) != len(self.choices)):
            raise ValueError("`cost` is for a fidelity; give `best`, and one cost for each of the `choices`")
        if self.affects and self.best is not None:
            raise ValueError("a fidelity changes every quantity; remove `affects` or `best`")
        return self

    @property
    def costs(self) -> dict[str, float]:
        return dict(zip(self.choices, self.cost or [1.0] * len(self.choices), strict=True))


def label_text(label: object) -> object:
    """A label may be written as a number, such as a resolution."""
    return f"{label:.15g}" if isinstance(label, int | float) and not isinstance(label, bool) else label


def settings_of(controls: Mapping[str, Control]) -> list[Setting]:
    """Every combination of labels, those of the best levels first. Without controls there is one, which is empty."""
    every = [dict(zip(controls, each, strict=True)) for each in product(*(c.choices for c in controls.values()))]
    return sorted(every, key=lambda setting: is_lesser(setting, controls))


def is_lesser(setting: Setting, controls: Mapping[str, Control]) -> bool:
    """Whether it has a level of a fidelity other than the best."""
    return any(controls[name].best not in (None, label) for name, label in setting.items())


def name_under(name: str, setting: Setting) -> str:
    """What a quantity is called under one setting."""
    return " ".join([name, *setting.values()])
