"""From an observation's units to the runs': also between mass, ice, water and sea level, and from a rate to a total."""

import re
from dataclasses import dataclass
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.io.units import are_stated, conversion_factor, differ_in_kind, measure

# The mass of one of each, and how that is told. The ocean's area is that of Gregory et al. (2019).
_MASS = {
    "ice": (917.0, "kg/m3", "ice of 917 kg/m3"),
    "water": (1000.0, "kg/m3", "water of 1000 kg/m3"),
    "sea level": (-362.5, "Gt/mm", "1 mm of sea-level rise for each 362.5 Gt that is lost"),
}
# Names under which sea level falls with the ice's mass, or mass rises with sea level.
_ICE_AS_SEA_LEVEL = re.compile(r"potential|(?<![a-z])(vol(ume)?|vaf|v)(?![a-z])", re.IGNORECASE)
_MASS_THAT_IS_LOST = re.compile(r"loss|lost|discharge|runoff", re.IGNORECASE)


@dataclass(frozen=True)
class Conversion:
    factor: float
    remarks: tuple[str, ...] = ()
    per_year: bool = False
    """The observation is a rate, which `factor` turns into the runs' units a year."""


def convert(
    source: str, units: tuple[str, str], names: tuple[str, str], factor: float | None, cumulative: bool | None = None
) -> Conversion:
    """`units` and `names` are the observation's and the runs'. `factor` and a series' `cumulative` are the study's."""
    own, theirs = units
    per_year = cumulative is not None and _per_time(own) and _per_time(theirs) is False
    if factor is not None:
        remark = f"the observation is multiplied by {factor:g}, and its units are not compared with the runs'"
        return Conversion(factor, (remark,), bool(per_year and cumulative))
    if are_stated(own) != are_stated(theirs):
        remark = (
            f"only one of the observation and the runs states units ('{own if are_stated(own) else theirs}'), "
            "so both are taken to be in them; observation.units and ensemble.units change that"
        )
        unsummed = f"Caution: '{own}' is a rate, and is summed only if ensemble.units says that the runs give a total"
        return Conversion(1.0, (remark, *[unsummed] * bool(cumulative and _per_time(own))))
    if (found := equivalence(own, theirs, bool(per_year))) is None:
        hint = ' A length of sea level is written as "mm SLE", in observation.units or ensemble.units.'
        raise InputError(
            f"{source} is in '{own}', which cannot be converted to '{theirs}'. If a label is wrong, set "
            "observation.units; or give observation.factor, or observe another variable."
            + hint
            * _could_be_sea_level(own, theirs)
        )
    size, constants = found
    if per_year and not cumulative:
        raise InputError(
            f"{source} is a rate, in '{own}', and the runs give a total, in '{theirs}'. Set observation.cumulative = "
            "true to sum it, or choose another observation.variable."
        )
    if size < 0:
        _refuse_doubtful_sign(source, size, names[::-1] if measure(theirs)[1] == "sea level" else names)
    using = f", with {' and '.join(constants)}; observation.factor changes that" if constants else ""
    remark = f"the observation is {'summed over time and ' * bool(per_year)}converted from '{own}' to '{theirs}'{using}"
    return Conversion(size, (remark,) * bool(size != 1 or per_year), bool(per_year))


def equivalence(source: str, target: str, per_year: bool = False) -> tuple[float, list[str]] | None:
    """The factor from `source` units to `target` units (a year), and the constants that it rests on."""
    if not per_year and (factor := conversion_factor(source, target)) is not None:
        return factor, []
    (old, old_kind), (new, new_kind) = measure(source), measure(target)
    if old is None or new is None:
        return None
    if "[temperature]" in (*old.dimensionality, *new.dimensionality):  # pint does no arithmetic on their scales.
        return None
    old = old * measure("year")[0] if per_year else old
    constants: list[str] = []
    if old.dimensionality != new.dimensionality or differ_in_kind(old_kind, new_kind):
        old, new = _as_mass(old, old_kind, constants), _as_mass(new, new_kind, constants)
    if old.dimensionality != new.dimensionality:
        return None
    return float((old / new).to("").magnitude), constants


def _as_mass(amount: Any, kind: str, constants: list[str]) -> Any:
    """A plain volume is of ice. A plain length could be of anything, and stays one."""
    kind = kind or "ice" * (amount.dimensionality["[length]"] == 3)
    if not kind or amount.dimensionality["[mass]"]:
        return amount
    size, units, words = _MASS[kind]
    constants += [words] * (words not in constants)
    return amount * size * measure(units)[0]


def _per_time(units: str) -> bool | None:
    """None if the units are not understood."""
    if not are_stated(units):
        return None
    if not re.search(r"/|per|-1|[\u207b\u2212]", units):  # Spares most studies the start of pint.
        return False
    return None if (amount := measure(units)[0]) is None else bool(amount.dimensionality["[time]"] == -1)


def _could_be_sea_level(*units: str) -> bool:
    pairs = (units, units[::-1])
    return any(
        equivalence(f"{a} SLE", b, per_year) for a, b in pairs for per_year in (False, True) if not measure(a)[1]
    )


def _refuse_doubtful_sign(source: str, size: float, names: tuple[str, ...]) -> None:
    """`names` are those of the side in sea level, and of the other."""
    doubts = (
        pattern.search(name) for pattern, name in zip((_ICE_AS_SEA_LEVEL, _MASS_THAT_IS_LOST), names, strict=True)
    )
    if doubt := next(filter(None, doubts), None):
        raise InputError(
            f"{source}: the name '{doubt.string}' leaves open whether the one side rises as the other falls. Set "
            f"observation.factor = {size:.6g} if it does, as sea level does with mass, or {-size:.6g} if not."
        )
