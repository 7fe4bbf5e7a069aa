"""Numbers, lists and names as they stand in the report's sentences and tables."""

import math
import re
from collections.abc import Sequence

from hpc_scdc.parameters.labels import label_text
from hpc_scdc.quantities.members import Member
from hpc_scdc.report.results import Json, labels_in_words, member_in_words


def number(value: float | None, spread: float | None = None) -> str:
    """Three significant digits, or as many more as it takes to resolve `spread`."""
    if value is None:
        return "\N{EN DASH}"
    digits = 3
    if spread and value:
        digits = min(max(3, 2 + math.floor(math.log10(abs(value))) - math.floor(math.log10(spread))), 10)
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:.10g}" if 1e-4 <= abs(rounded) < 1e6 else re.sub(r"e\+?(-?)0?", r"e\1", f"{rounded:.{digits}g}")


def estimate(figures: Json, units: str = "") -> str:
    """A median with its 90 % interval, or the likeliest label with its chance."""
    if "choices" in figures:
        chance = max(choice["posterior"] for choice in figures["choices"])
        return f"most likely {label_text(figures['most_likely'])} ({100 * chance:.0f} %)"
    low, high = figures["intervals"]["90"]
    median, start, end = (number(value, high - low) for value in (figures["median"], low, high))
    return f"{median}{' ' if units else ''}{units} ({start} to {end})"


def listed(items: Sequence[str], most: int | None = None) -> str:
    if most is not None and len(items) > most + 1:
        items = [*items[:most], f"{len(items) - most} more"]
    return items[0] if len(items) == 1 else f"{', '.join(items[:-1])} and {items[-1]}"


def clauses(items: Sequence[str]) -> str:
    """Whole clauses need a comma before the last, too."""
    return ", and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def dated(about: Json) -> str:
    """A scalar's name, or a series' with the time that its figures are for."""
    name = str(about.get("title", about["variable"]))
    return name if about["time"] is None else f"{name} at year {about['time']:g}"


def difference_name(about: Json) -> str:
    """Such as "mass: rcp85 minus rcp26"."""
    first, second = (labels_in_words({about["control"]: about[key]}) for key in ("label", "minus"))
    return f"{member_in_words(Member(about['name'], about['labels']))}: {first} \N{MINUS SIGN} {second}"


def bought(fidelity: Json) -> str:
    """What the runs of a quantity's lesser levels did for its emulator."""
    if not fidelity["used"]:
        return "the cheaper runs are set aside, as they buy nothing"
    after, before = fidelity["error_with"], fidelity["error_without"]
    gain = f", and leave {100 * after / before:.0f} % of the error" if before and after is not None else ""
    return f"the {listed(fidelity['used'])} runs are used{gain}"
