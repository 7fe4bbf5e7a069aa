"""The `[parameters]` section: each parameter's range and prior, or its choices and their weights."""

import difflib
import math
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hpc_scdc.study.section import Section

_EXAMPLE = '{ distribution = "norm", loc = 8, scale = 4 }'
# What statisticians write, for what scipy calls it.
_USUAL_NAMES = {"normal": "norm", "gaussian": "norm", "lognormal": "lognorm", "exponential": "expon", "student": "t"}
_BOUNDS = {
    "truncnorm": "`a` and `b` count in standard deviations from `loc`; use 'norm', which min and max cut",
    "truncexpon": "`b` counts in `scale`s from `loc`; use 'expon', which min and max cut",
    "truncpareto": "`c` counts in `scale`s from `loc`; use 'pareto', which min and max cut",
    "truncweibull_min": "`a` and `b` count in `scale`s from `loc`; use 'weibull_min', which min and max cut",
    "uniform": "`scale` is the width, and not the upper bound",
    "triang": "`scale` is the width, and `c` the peak's share of it",
}


class ParameterRange(Section):
    min: float | None = Field(None, description="The lower bound. Required, unless there are `choices`.")
    max: float | None = Field(None, description="The upper bound. Required, unless there are `choices`.")
    scale: Literal["linear", "log"] = Field(
        "linear", description="The scale of the design and the emulator. Without a `prior`, the prior is uniform on it."
    )
    units: str = Field("", description="Shown beside the parameter in every output.")
    prior: dict[str, Any] | None = Field(
        default=None,
        description="A continuous `distribution` of `scipy.stats` with its keywords, in physical units on either "
        "`scale`. It is cut to `min` and `max`, so `norm` serves for `truncnorm`, whose `a` and `b` count in sds.",
    )
    choices: tuple[str | bool | int | float, ...] | None = Field(
        default=None, description="Unordered labels, as text, numbers or booleans, in place of `min` and `max`."
    )
    weights: tuple[float, ...] | None = Field(
        default=None, description="The prior chance of each of the `choices`, in any proportion; by default equal."
    )

    def without_prior(self) -> dict[str, Any]:
        """The keys that shape the ensemble and the emulator."""
        return self.model_dump(mode="json", exclude={"prior", "weights"}, exclude_none=True)

    @field_validator("prior", mode="before")
    @classmethod
    def _check_prior(cls, prior: Any) -> dict[str, Any] | None:
        if prior is None:
            return None
        if not isinstance(prior, dict) or not isinstance(prior.get("distribution"), str):
            raise ValueError(f"name a `distribution` of scipy.stats and give its keywords, as in {_EXAMPLE}")
        keywords = {key: _plain(value) for key, value in prior.items() if key != "distribution"}
        _check_distribution(prior["distribution"], keywords)
        return {"distribution": prior["distribution"]} | {key: float(value) for key, value in keywords.items()}

    @field_validator("choices", mode="before")
    @classmethod
    def _check_choices(cls, choices: Any) -> list[Any] | None:
        if choices is None:
            return None
        if not isinstance(choices := _plain(choices), list | tuple | range):
            raise ValueError('write a list of labels, such as ["coulomb", "power"] or [0, 1, 2]')
        labels = [_plain(label) for label in choices]
        if len(labels) < 2:
            raise ValueError("a choice needs at least two labels; add one, or remove the parameter")
        seen: dict[str | float, Any] = {}
        for label in labels:
            if not (_is_number(label) or isinstance(label, bool) or _is_one_line(label)):
                raise ValueError(
                    f"{label!r} cannot be a label; give a finite number, true, false, or a line of text "
                    "with no space at either end"
                )
            if (key := _as_a_table_reads(label)) in seen:
                raise ValueError(f"a table could not tell {seen[key]!r} from {label!r}; remove or rename one")
            seen[key] = label
        return labels

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.choices:
            return self._check_choice(len(self.choices))
        if self.weights is not None:
            raise ValueError("`weights` belong to `choices`; for a range, give a `prior`")
        if self.min is None or self.max is None:
            raise ValueError(f"`{'min' if self.min is None else 'max'}` is required; add it, or give `choices`")
        if not self.min < self.max:
            raise ValueError(f"min ({self.min:g}) must be below max ({self.max:g}); swap or widen them")
        if self.scale == "log" and self.min <= 0:
            raise ValueError('a log scale needs min above 0; raise min, or use scale = "linear"')
        cut = (self.prior or {}).get("distribution", "").startswith("trunc")
        if cut and self._misread_bounds and (self._support[0] >= self.max or self._support[1] <= self.min):
            raise ValueError(f"the prior has no mass between min and max: {self._misread_bounds}")
        return self

    @property
    def caution(self) -> str:
        """On keywords that look like physical bounds, which scipy does not take them for. Empty if none do."""
        if not self._misread_bounds or self.prior is None or self.min is None or self.max is None:
            return ""
        given = set(self.prior.values())
        cut_elsewhere = {self.min, self.max} <= given and not math.isclose(self._support[1], self.max, rel_tol=1e-3)
        off_centre = (
            self.prior["distribution"] == "truncnorm"
            and 0 < self.prior["a"] < self.prior.get("loc", 0) < self.prior["b"]
        )
        return self._misread_bounds if cut_elsewhere or off_centre else ""

    @property
    def _support(self) -> tuple[float, float]:
        from scipy import stats

        keywords = dict(self.prior or {})
        low, high = getattr(stats, keywords.pop("distribution")).support(**keywords)
        return float(low), float(high)

    @property
    def _misread_bounds(self) -> str:
        """What the keywords of a bounded distribution mean, and where they put it. Empty for any other."""
        if not (meaning := _BOUNDS.get(name := (self.prior or {}).get("distribution", ""))):
            return ""
        return f"in '{name}', {meaning}. As it stands, it goes from {self._support[0]:g} to {self._support[1]:g}"

    def _check_choice(self, count: int) -> Self:
        if self.prior is not None:
            raise ValueError("`choices` have no order, so no `prior`; give each label's chance in `weights`")
        if self.min is not None or self.max is not None or self.scale != "linear":
            raise ValueError("`choices` have no order; remove `min`, `max` and `scale`, or remove `choices`")
        if self.weights is not None and len(self.weights) != count:
            raise ValueError(f"there are {len(self.weights)} `weights` for {count} `choices`; give one for each")
        if self.weights is not None and (min(self.weights) < 0 or not any(self.weights)):
            raise ValueError("`weights` are chances; make none negative, and at least one above 0")
        return self


def _plain(value: Any) -> Any:
    """Callers in Python may give numpy's numbers and arrays."""
    return value.tolist() if hasattr(value, "tolist") else value


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _is_one_line(label: Any) -> bool:
    return isinstance(label, str) and label != "" and label == label.strip() and label.isprintable()


def _as_a_table_reads(label: str | float) -> str | float:
    """Spreadsheets rewrite 1 as 1.0 and true as TRUE, and booleans are often saved as 0 and 1."""
    try:
        number = float({"true": 1, "false": 0}.get(str(label).lower(), label))
    except ValueError:
        return label
    return number if math.isfinite(number) else label


def _check_distribution(name: str, keywords: dict[str, Any]) -> None:
    from scipy import stats

    family = getattr(stats, name, None)
    if isinstance(family, stats.rv_discrete):
        raise ValueError(f"'{name}' is discrete; name a continuous distribution, or give `choices` and `weights`")
    if not isinstance(family, stats.rv_continuous):
        known = [each for each in dir(stats) if isinstance(getattr(stats, each), stats.rv_continuous)]
        nearest = _USUAL_NAMES.get(name.lower()) or difflib.get_close_matches(name.lower(), known, 1, 0)[0]
        raise ValueError(f"scipy.stats has no continuous distribution '{name}'; did you mean '{nearest}'?")
    shapes = (family.shapes or "").replace(",", " ").split()
    takes = f"'{name}' takes {', '.join([*shapes, 'loc'])} and scale"
    for key, value in keywords.items():
        if key not in (*shapes, "loc", "scale"):
            raise ValueError(f"{takes}, not `{key}`; rename or remove it")
        if not _is_number(value):
            raise ValueError(f"`{key}` is {value!r}; give a finite number, without quotes")
    if missing := [shape for shape in shapes if shape not in keywords]:
        raise ValueError(f"{takes}; add `{missing[0]}`")
    if keywords.get("scale", 1) <= 0:
        raise ValueError(f"the distribution's `scale` is {keywords['scale']:g}; make it above 0")
    if math.isnan(family.support(**keywords)[0]):
        given = ", ".join(f"{shape} = {keywords[shape]:g}" for shape in shapes)
        raise ValueError(f"'{name}' does not allow {given}; see scipy.stats.{name} for the values that it does")
