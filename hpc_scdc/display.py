"""The short form of a result, as text for a terminal and as HTML for a notebook."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

Table = Sequence[Sequence[str]]
"""Its first row holds the headings."""
_MOST_ROWS = 12
_LONGEST_CELL = 60


@dataclass(frozen=True)
class Card:
    """Everything is plain text, and stays so. A table without rows is left out, and a long one is cut."""

    title: str
    tables: Sequence[Table]
    notes: Sequence[str]

    def text(self) -> str:
        blocks = [_plain(self.title)]
        for table in self._shown():
            widths = [max(map(len, column)) for column in zip(*table, strict=True)]
            blocks.append("\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table))
        notes = (textwrap.fill(_plain(note), 100, subsequent_indent="  ") for note in self.notes)
        return "\n\n".join([*blocks, "\n".join(notes)])

    def html(self) -> str:
        def cells(tag: str, row: Sequence[str]) -> str:
            return "".join(
                f'<{tag} style="text-align: left; padding-right: 1.5em">{escape(cell)}</{tag}>' for cell in row
            )

        parts = [f"<p><b>{escape(self.title)}</b></p>"]
        for head, *rows in self._shown():
            body = "".join(f"<tr>{cells('td', row)}</tr>" for row in rows)
            parts.append(f"<table><thead><tr>{cells('th', head)}</tr></thead><tbody>{body}</tbody></table>")
        parts += [f"<p>{escape(note)}</p>" for note in self.notes]
        # Without these classes, a notebook takes what lies between two dollar signs for a formula.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'

    def _shown(self) -> list[Table]:
        shown: list[Table] = []
        for head, *rows in self.tables:
            if len(rows) > _MOST_ROWS + 1:
                rows = [*rows[:_MOST_ROWS], [f"and {len(rows) - _MOST_ROWS} more", *[""] * (len(head) - 1)]]
            shown += [[[_cut(_plain(cell)) for cell in row] for row in (head, *rows)]] if rows else []
        return shown


def _plain(text: str) -> str:
    """A line break or an escape sequence in a name must not act on the terminal."""
    return "".join(each if each.isprintable() else " " for each in text)


def _cut(cell: str) -> str:
    return cell if len(cell) <= _LONGEST_CELL else cell[: _LONGEST_CELL - 1] + "\N{HORIZONTAL ELLIPSIS}"
