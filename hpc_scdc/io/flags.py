"""Numbers that mark missing data without being declared: the customary ones, and any that stand far apart."""

import re
from collections import Counter
from dataclasses import dataclass, field

import numpy as np

FLAGS = (-99.0, -99.9, -999.0, -999.9, -9999.0, -9999.9, -99999.0, -32767.0, -32768.0)  # Customary for "missing".
_TYPE_LIMITS = np.array([2**15, 2**16, 2**31, 2**32])
_KEPT = 5  # Distinct values at each end: three flags side by side, and two real values to compare their gap with.
_SAMPLED = 4096  # Enough to leave a thousandth of a map above the sample's highest values.
_FAR = 1.5  # Times the next value. 9999 is twice the thickest ice.
_FAR_AMONG_FEW = 5
_WIDE = 3  # Times the gap below it, so that the levels of a coarse ramp are no flags.
_BLOWN_UP = 20  # Times the next run's distance from the median. A heavy tail has no such gap.
_FEWEST_REPEATS = 3  # Two cells are equal wherever a set-up is symmetric.


def is_customary(value: float) -> bool:
    """Whether it is spelt as flags are: 9999, -8888, 1e10, or at the end of an integer type."""
    size = abs(value)
    digits = f"{size:.6e}".partition("e")[0].replace(".", "").rstrip("0")
    at_limit = (np.abs(_TYPE_LIMITS - 1 - size) <= 2).any()
    repeated = size >= 999 and re.fullmatch(r"9{3,}8?|8{4,}", digits)
    return bool(round(value, 2) in FLAGS or at_limit or repeated or (digits == "1" and size >= 1e6))


@dataclass
class Outermost:
    """The few highest and lowest distinct values of an array that is seen in pieces, with their counts."""

    high: Counter[float] = field(default_factory=Counter)
    low: Counter[float] = field(default_factory=Counter)
    """With their signs reversed."""

    def update(self, values: np.ndarray, any_negative: bool = True) -> None:
        self.high = _highest(values, self.high)
        if any_negative:
            self.low = _highest(-values, self.low)

    def apart(self) -> list[tuple[float, int, float]]:
        """Each value that a wide gap parts from the rest, its count, and the nearest of the rest."""
        found = []
        for sign, counts, opposite in ((1, self.high, self.low), (-1, self.low, self.high)):
            ends = sorted(counts, reverse=True)
            # Among values of both signs, a gap is wide only beside the other side's size too.
            least = max([0.0, *sorted(opposite, reverse=True)[_KEPT - 1 :]])
            steps = [*-np.diff(ends), 0.0]
            gaps = [
                place
                for place in range(1, min(len(ends), _KEPT - 1))
                if ends[place - 1] > _FAR * max(ends[place], least) and steps[place - 1] > _WIDE * steps[place]
            ]
            if gaps:
                found += [(sign * value, counts[value], sign * ends[gaps[-1]] + 0.0) for value in ends[: gaps[-1]]]
        return found

    def repeated(self) -> list[tuple[float, int, float]]:
        """Those of `apart` that repeat; and a customary flag that does, if it is the highest value by any margin."""
        # The levels of a mask, or of a map of a few steps, lie apart too.
        least = _FAR if len(self.high) >= _KEPT else _FAR_AMONG_FEW
        found = [each for each in self.apart() if each[2] and abs(each[0]) > least * abs(each[2])]
        top = sorted(self.high)[-2:]
        if not found and len(top) == 2 and top[1] > 0 and is_customary(top[1]):
            found = [(top[1], self.high[top[1]], top[0])]
        return [each for each in found if each[1] >= _FEWEST_REPEATS]


def _highest(values: np.ndarray, counts: Counter[float]) -> Counter[float]:
    flat = values.ravel(order="K")
    sample = np.unique([*flat[:: max(flat.size // _SAMPLED, 1) | 1].tolist(), *counts])
    floor = sample[np.isfinite(sample)][-_KEPT:][:1]
    floor = floor[0] if np.isfinite(sample).sum() >= _KEPT else -np.inf
    distinct, times = np.unique(flat[flat >= floor], return_counts=True)
    merged = counts + Counter(dict(zip(distinct[-_KEPT:].tolist(), times[-_KEPT:].tolist(), strict=True)))
    return Counter({value: merged[value] for value in sorted(merged)[-_KEPT:]})


def outermost(values: np.ndarray) -> Outermost:
    ends = Outermost()
    ends.update(values[np.isfinite(values)])
    return ends


def far_from_the_rest(runs: np.ndarray) -> list[int]:
    """The places of the few `runs` (run, value) that a wide gap parts from the others, as where a model blows up."""
    distances = np.abs(runs - np.median(runs, axis=0)).max(axis=1)
    order = np.argsort(distances)
    for count in range(len(runs) // 4, 0, -1):
        below, above = distances[order[-count - 1 :][:2]]
        if above > _BLOWN_UP * below > 0 and below <= _BLOWN_UP**2 * np.median(distances):
            return sorted(order[-count:].tolist())
    return []


def spelt(value: float) -> str:
    """With the digits that it takes to match it again: all of an integer type's, and single precision's otherwise."""
    if abs(value) < 2**33 and value.is_integer():
        return str(int(value))
    with np.errstate(over="ignore"):
        return f"{value:.7g}" if np.float32(f"{value:.7g}") == np.float32(value) else f"{value:.9g}"


def flag_remark(value: float, count: int, nearest: float, section: str) -> str:
    return (
        f"Caution: the value {spelt(value)} occurs {count:,} times, and the next is {nearest:.5g}. If it marks "
        f"missing data, set {section}.fill_value = {spelt(value)}"
    )
