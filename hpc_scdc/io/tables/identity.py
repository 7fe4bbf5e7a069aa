"""Which column of a table holds the run ids, by its name and by what it holds; and how rows without any count."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.io.ids import id_key, listing, natural_order, plain_id, respelt
from hpc_scdc.io.tables.numbers import is_number

Runs = Sequence[Collection[str]]
"""Sets of keys, each of which could be what the runs are called. Empty while the runs have not been looked at."""

_RUN = r"run|member|ens(emble)?([ _.]?member)?|reali[sz]ation|exp(eriment)?|sample|sim(ulation)?|case"
_NUMBER = r"id|no|nr|num|number|name|idx|index|#"
ID_LIKE = re.compile(rf"({_RUN})([ _.-]?({_NUMBER})\.?)?|index|unnamed: 0|", re.IGNORECASE)
# Such names are as often a parameter's or a note's, so their columns must also hold the runs' ids.
MAYBE_ID = re.compile(
    rf"(.*[ _.-])?(ids?|identifier|idx|#)|no\.?|nr\.?|(?-i:.*[a-z]I[dD])|.*name|number|row|label|tag|key"
    rf"|(.*[ _.-])?({_RUN}|job|eval(uation)?|task|trial|model|design|point|file|dir(ectory)?|folder|path)s?"
    rf"([ _.-]?({_NUMBER})\.?)?",
    re.IGNORECASE,
)
ROW_INDEX = ("", "index", "unnamed: 0")
_MOSTLY = 0.8  # Of the rows or of the runs, whichever are fewer: some runs fail, and some rows are removed.
_FEWEST_COUNTED = 4  # Fewer whole numbers in a row may well be a parameter's levels.


@dataclass(frozen=True)
class Candidate:
    """A column in which nearly every row has a whole number, or a text, of its own."""

    column: int
    title: str
    ids: list[str]

    @property
    def whole(self) -> bool:
        return all(each.isdecimal() for each in self.ids if each)

    @property
    def named(self) -> bool:
        return bool(MAYBE_ID.fullmatch(self.title))

    @property
    def counts_runs(self) -> bool:
        """Whether it holds 0 or 1 and upwards, in any order and with few gaps."""
        if not self.whole or "" in self.ids or not _FEWEST_COUNTED <= len(set(self.ids)) == len(self.ids):
            return False
        numbers = [int(each[:30]) for each in self.ids]
        return min(numbers) <= 1 and _MOSTLY * max(numbers) <= len(numbers)


def could_be_ids(cells: Sequence[str]) -> bool:
    """A slip, such as an id given twice, must not hide the column: it is refused by its line."""
    if not all(plain_id(cell).isdecimal() or not is_number(cell) for cell in cells):
        return False
    return len({plain_id(cell) for cell in cells if cell}) >= max(0.9 * len(cells), 2)


def candidates(titles: list[str], columns: Mapping[int, list[str]]) -> list[Candidate]:
    return [Candidate(c, titles[c], list(map(plain_id, cells))) for c, cells in columns.items() if could_be_ids(cells)]


def named_column(path: Path, titles: list[str], columns: Mapping[int, list[str]]) -> int | None:
    """The column with a name like "run" or "member"; else an index without a name."""
    likely = [
        column
        for column, cells in columns.items()
        if ID_LIKE.fullmatch(titles[column])
        and (len(set(cells)) > len(cells) / 2)
        and not any(is_number(cell) and not plain_id(cell).isdigit() for cell in cells)
    ]
    likely = [column for column in likely if titles[column].lower() not in ROW_INDEX] or likely
    likely = [column for column in likely if titles[column]] or likely
    # "run" and "run_name" agree if they hold 7 and "exp7".
    first = {id_key(cell): row for column in likely[:1] for row, cell in enumerate(columns[column])}
    for column in likely[1:]:
        own = {id_key(cell): row for row, cell in enumerate(columns[column])}
        if respelt(columns[column], first) != list(first) and respelt(columns[likely[0]], own) != list(own):
            raise _unclear(path, [titles[column] for column in likely])
    return likely[0] if likely else None


def _unclear(path: Path, titles: list[str]) -> InputError:
    named = listing([title or '""' for title in titles])
    return InputError(f"{path}: the run ids could be in any of the columns {named}. Name one with ensemble.id_column.")


@dataclass(frozen=True)
class _Fit:
    keys: list[str | None]
    """The run of each row."""
    share: float

    @property
    def count(self) -> int:
        return sum(key is not None for key in self.keys)


def _fit(ids: list[str], runs: Runs, loose: bool = True) -> _Fit:
    fits = []
    for known in runs:
        keys = [key if key in known else None for key in respelt(ids, known, loose)]
        fits.append(_Fit(keys, sum(key is not None for key in keys) / max(min(len(ids), len(known)), 1)))
    return max(fits, key=lambda fit: fit.count)


def _is_shuffled_text(column: Candidate) -> bool:
    return not column.whole and column.ids != sorted(column.ids, key=natural_order)


def _counts_rows(ids: list[str]) -> bool:
    return any(ids == [str(first + row) for row in range(len(ids))] for first in (0, 1))


def refuse_counter_beside_index(path: Path, title: str, index: list[str], chosen: Candidate, runs: Runs) -> None:
    """pandas adds a new index each time that a table is saved or reset, and the older one may be the ids."""
    if not runs or chosen.named or not _counts_rows(chosen.ids) or _counts_rows(index):
        return
    if _fit(index, runs).count >= _fit(chosen.ids, runs).count:
        raise _unclear(path, [title, chosen.title])


def refuse_repeated_ids(path: Path, titles: list[str], columns: Mapping[int, list[str]], runs: Runs) -> None:
    """As where one table lists each member once for every scenario, and the runs are one scenario's."""
    for column, cells in columns.items() if runs else ():
        own = set(map(id_key, cells)) if titles[column] and ID_LIKE.fullmatch(titles[column]) else set()
        if len(cells) > len(own) >= _FEWEST_COUNTED and own >= set(runs[0]):
            raise InputError(
                f"{path}: the column '{titles[column]}' holds the runs' ids, but each in several rows. Keep one row a "
                "run; or, if the rows are in the runs' order, set ensemble.first_id to the first run's id."
            )
        if len(cells) > len(own) > 1 and all(map(str.isdecimal, own)) and 2 * len(runs[0]) <= len(cells):
            raise InputError(
                f"{path}: the column '{titles[column]}' repeats its numbers, and most rows have no run, so it may take "
                "two columns to name one. Add a column `id` with the part of each file's name that varies; or, if the "
                "rows are in the runs' order, set ensemble.first_id to the first run's id."
            )


def by_content(path: Path, free: list[Candidate], listed: list[Candidate], order: list[str], runs: Runs) -> int | None:
    """The one of `free` that holds the ids; None if they are `order`, the rows' numbers or an unnamed index.

    `listed` are the study's parameters, which are never ids, but may show that the order is not the runs'.
    """
    if not runs:
        found = [each for each in free if each.counts_runs] or [each for each in free if each.whole and each.named]
        found = [each for each in found if each.named] or found
        return found[0].column if len({tuple(each.ids) for each in found}) == 1 else None
    usual, found, doubtful = _fit(order, runs), [], []
    for each in (*free, *listed):
        exact, loose = _fit(each.ids, runs, loose=False), _fit(each.ids, runs)
        if respelt(each.ids, set(order)) == order and (each in listed or not each.whole):
            continue  # It says nothing that the order does not.
        rivals = loose.share >= _MOSTLY and loose.count >= usual.count
        sure = (rivals and exact.count == loose.count) or (each.named and loose.share > 0.5)
        if each in free and (sure or (each.counts_runs and exact.share > 0.5)):
            found.append(each)
        elif (rivals or (loose.share >= _MOSTLY and _is_shuffled_text(each))) and len(order) >= _FEWEST_COUNTED:
            doubtful.append(each)
    if found:
        most = max(_fit(each.ids, runs).count for each in found)
        found = [each for each in found if _fit(each.ids, runs).count == most]
        # A name such as "No." does not outweigh other ids, if its column only counts the rows.
        telling = any(each.named and not _counts_rows(each.ids) for each in found)
        found = sorted([each for each in found if each.named or not telling], key=lambda e: (not e.whole, not e.named))
        if any(respelt(each.ids, set(found[0].ids)) != list(map(id_key, found[0].ids)) for each in found[1:]):
            raise _unclear(path, [each.title for each in found])
        return found[0].column
    if doubtful:
        title = doubtful[0].title
        raise InputError(
            f"{path}: the column '{title}' ({listing(doubtful[0].ids, 3)}) could name the runs, and its order is not "
            f'the rows\'. If it does, set ensemble.id_column = "{title}" and keep it out of [parameters]; if the rows '
            "are in the runs' order, set ensemble.first_id to the first run's id."
        )
    return None


def unsorted_remarks(path: Path, others: list[Candidate], runs: Runs) -> list[str]:
    """For rows that are joined by their order: on a column like ids, which names no run and is not in order itself."""
    for each in others if runs else ():
        ordered = sorted(each.ids, key=natural_order)
        numbered = len({re.sub(r"\d+", "0", run_id) for run_id in each.ids}) == 1 and not each.whole
        if len(each.ids) < _FEWEST_COUNTED or each.ids == ordered or not (each.named or numbered):
            continue
        doubt = (
            f"the column '{each.title}' ({listing(each.ids, 3)}) names none of the runs, and is out of order, so the "
            "rows may have been sorted since the runs were numbered. Add a column `id`; or, if the rows are in the "
            "runs' order, set ensemble.first_id to the first run's id"
        )
        numbers = [int(digits[-30:] or 0) for digits in (re.sub(r"\D", "", run_id) for run_id in ordered)]
        if each.named and numbers == list(range(numbers[0], numbers[0] + len(numbers))):
            raise InputError(f"{path}: {doubt}.")
        return [f"Caution: {doubt}"]
    return []


def rival_remarks(path: Path, title: str, ids: list[str], others: list[Candidate], runs: Runs) -> list[str]:
    """On another column that would join the runs otherwise. A better one that has the name of ids is refused."""
    remarks, counter = [], _counts_rows(ids)
    for each in (each for each in others if runs and (each.named or counter)):
        own, other = _fit(ids, runs), _fit(each.ids, runs, loose=each.named)
        if other.count > own.count and each.named:
            raise _unclear(path, [title, each.title])
        if other.count >= own.count > 0 and respelt(each.ids, set(ids)) != ids and other.keys != own.keys:
            remarks.append(
                f"Caution: the column '{each.title}' fits the runs as well as '{title}', and would give them other "
                "rows; ensemble.id_column chooses"
            )
    return remarks


def row_numbers(path: Path, lines: list[int], struck: list[int], first: int, runs: Runs) -> list[str]:
    """The ids of the rows on `lines`. The runs show whether those on the lines `struck`, now comments, ever ran."""
    closed = list(range(first, first + len(lines)))
    numbers = {line: first + place for place, line in enumerate(sorted([*lines, *struck]))}
    holes = {numbers[line] for line in struck if line < lines[-1]}
    ran = {int(key[:30]) for known in runs[:1] for key in known if key.isdecimal()}
    if not holes or not ran or (max(ran) == closed[-1] and holes <= ran and first in ran):
        return list(map(str, closed))
    if closed[-1] < max(ran) <= max(numbers.values()) and min(ran) <= numbers[lines[0]]:
        return [str(numbers[line]) for line in lines]
    raise InputError(
        f"{path}, line {struck[0]}: a row is commented out, and the rows have no ids, so it is not clear whether "
        "those below it keep their numbers. Add a column `id`; or delete the line, if it was never given a number."
    )
