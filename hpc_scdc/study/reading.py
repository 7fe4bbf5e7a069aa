"""Keys that several sections have, for what a file leaves open."""

from typing import Annotated, Literal

from pydantic import AfterValidator, Field


def _not_zero(factor: float | None) -> float | None:
    if factor == 0:
        raise ValueError("a factor of 0 leaves nothing of the observation; give another, or remove it")
    return factor


TimeUnits = Annotated[
    str | None,
    Field(
        min_length=1,
        description='The units of the times, if the file states none or wrong ones: `"years"`, `"days since '
        '2000-01-31"`, or for ages `"ka BP"`.',
    ),
]
Calendar = Annotated[
    Literal["standard", "proleptic_gregorian", "julian", "365_day", "noleap", "366_day", "360_day"] | None,
    Field(description="The calendar of the times, if the file states none or an unknown one."),
]
Sheet = Annotated[str | None, Field(description="The sheet, if the file is a workbook and it is not clear.")]
Factor = Annotated[
    float | None,
    AfterValidator(_not_zero),
    Field(
        description="Turns the observed numbers into the runs' units, in place of any conversion. It may be negative."
    ),
]
