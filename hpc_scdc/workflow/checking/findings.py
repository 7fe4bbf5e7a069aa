"""What the check of any kind of quantity gives, and how it is printed."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpc_scdc.ensemble.design import Design
from hpc_scdc.io.ids import listing, natural_order
from hpc_scdc.report.sketch import Curves, Maps
from hpc_scdc.study import Study
from hpc_scdc.study.quantities import Stated
from hpc_scdc.workflow.costs.memory import Size

_LABEL_WIDTH = 13


@dataclass(frozen=True)
class Findings:
    rows: list[int]
    """In the parameter table, of the runs that have the quantity."""
    size: Size
    picture: Maps | Curves | None


def show(label: str, lines: Sequence[str], stated: Stated | None = None) -> None:
    """With `stated`, the study keys in the lines become that quantity's."""
    if stated is not None and not stated.shorthand:
        lines = [stated.worded(line).removeprefix(f"{stated.name}: ") for line in lines]
    text = textwrap.indent("\n".join(lines), " " * _LABEL_WIDTH)
    print(label.ljust(_LABEL_WIDTH) + text[_LABEL_WIDTH:], flush=True)


def join_lines(design: Design, sources: Mapping[int, str]) -> list[str]:
    """How rows find their runs, and the first, a middle and the last run. `sources` says what each row's run gave."""
    table, space = design.table, design.space
    if table.id_column is None:
        lines = [f"by the order of the rows, which have no ids and count from {table.ids[0]}"]
    else:
        lines = [
            f"by the ids in the column '{table.id_column}'" if table.id_column else "by the ids in the unnamed column"
        ]
    rows = sorted(sources, key=lambda row: natural_order(table.ids[row]))
    for row in dict.fromkeys([rows[0], rows[len(rows) // 2], rows[-1]]):
        pairs = zip(space.parameters, table.values[row], strict=True)
        values = [f"{p.name} = {p.choices[int(value)] if p.choices else f'{value:.6g}'}" for p, value in pairs]
        lines.append(f"run {table.ids[row]}: {sources[row]}; line {table.lines[row]}: {listing(values, 3)}")
    return lines


def rows_in_words(design: Design, stated: Stated) -> str:
    """Those of the table that a quantity's runs could be of."""
    table = replace(design.table, wanted=stated.setting)
    count = sum(map(table.is_wanted, range(len(table.ids))))
    return f"the {count} rows of {table.path.name}" + " that have this setting" * (count < len(table.ids))


def amount(value: float, units: str) -> str:
    return f"{value + 0.0:.5g} {units}".rstrip()


def model_error(study: Study, stated: Stated, units: str) -> str:
    assert stated.observation is not None
    if sd := stated.observation.model_error:
        return f"the model's own: sd {amount(sd, units)}"
    if study.infers_error(stated):
        return "the model's own: inferred, unless observation.model_error states it"
    return "the model's own: none" + ("" if sd == 0 else ", unless observation.model_error states one")


def among_runs(low: float, high: float, runs: np.ndarray, units: str) -> list[str]:
    """Where an observed value, or a range from `low` to `high`, lies among the `runs` (run,)."""
    span = f"{amount(runs.min(), '')} to {amount(runs.max(), units)}"
    if high < runs.min() or low > runs.max():
        return [
            f"{'below' if high < runs.min() else 'above'} all {len(runs)} runs, which go from {span}",
            "Caution: no run reaches the observation. Check its units, sign and origin. If they are right, only the "
            "errors can explain it, and the posterior may pile up at the edge of the prior.",
        ]
    below, above = int(np.sum(runs < low)), int(np.sum(runs > high))
    if low < high:
        return [f"{len(runs) - below - above} runs lie in the range, {below} below and {above} above; all from {span}"]
    return [f"at percentile {50 + 50 * (below - above) / len(runs):.0f} of {len(runs)} runs, which go from {span}"]
