"""Fonts for names in scripts that matplotlib's own font lacks, from those that are installed."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

USUAL = "DejaVu Sans"
_MOST_SHOWN = 8


def text_of(figure: Figure) -> str:
    return "".join(each.get_text() for each in figure.findobj(Text))


def cover(figure: Figure) -> None:
    """Give its text the usual font, and after that as few others as have the rest of its characters."""
    families = [USUAL, *_fallbacks(_beyond_usual(text_of(figure)))[0]]
    for each in figure.findobj(Text):
        each.set_fontfamily(families)


@contextmanager
def quietly() -> Iterator[None]:
    """Matplotlib warns of each missing character at each drawing. `notice` says it once."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def notice(text: str) -> str:
    """What to tell the user if no font has some of the characters; or nothing."""
    if not (lacking := sorted(_fallbacks(_beyond_usual(text))[1])):
        return ""
    shown = " ".join(lacking[:_MOST_SHOWN]) + " and others" * (len(lacking) > _MOST_SHOWN)
    return f"No installed font has {shown}, so the figures show boxes in their place. Install one, such as Noto."


def _beyond_usual(text: str) -> frozenset[str]:
    usual = font_manager.get_font(font_manager.findfont(USUAL))
    return frozenset(each for each in set(text) if each.isprintable() and not usual.get_char_index(ord(each)))


@cache
def _fallbacks(wanted: frozenset[str]) -> tuple[list[str], frozenset[str]]:
    """The families that have most of them, and the characters that none has."""
    if not wanted:
        return [], wanted
    found = []
    has = {path: {c for c in wanted if font.get_char_index(ord(c))} for path, font in _installed()}
    while has and (gain := has[path := max(has, key=lambda each: len(has[each] & wanted))] & wanted):
        font_manager.fontManager.addfont(path)
        found.append(FT2Font(path).family_name)
        wanted -= gain
    return found, wanted


def _installed() -> Iterator[tuple[str, FT2Font]]:
    """Upright sans-serif ones first. Matplotlib's own list would miss a font that was installed after it."""
    for path in sorted(font_manager.findSystemFonts(), key=lambda each: ("sans" not in Path(each).stem.lower(), each)):
        with suppress(OSError, RuntimeError):  # A damaged font.
            font = FT2Font(path)
            is_plain = not re.search("bold|italic|oblique|black|thin|light", font.style_name, re.IGNORECASE)
            # A font of last resort has a box for every character.
            if font.scalable and is_plain and "lastresort" not in font.family_name.lower().replace(" ", ""):
                yield path, font
