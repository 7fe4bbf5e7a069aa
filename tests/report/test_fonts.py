"""Names in scripts that matplotlib's own font lacks. The test makes the fonts, so none need be installed."""

import warnings

import numpy as np
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg

from hpc_scdc.quantities.series.kind import Series
from hpc_scdc.report import fonts, style
from tests.report.made import calibration, results
from tests.report.test_page import html

THICK, SNOW = "\u539a", "\u0939"


def write_font(path, character):
    """Its one character is a filled square."""
    pen, builder = TTGlyphPen(None), FontBuilder(1000, isTTF=True)
    pen.moveTo((0, 0))
    for corner in ((0, 800), (800, 800), (800, 0)):
        pen.lineTo(corner)
    pen.closePath()
    builder.setupGlyphOrder([".notdef", "square"])
    builder.setupCharacterMap({ord(character): "square"})
    builder.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "square": pen.glyph()})
    builder.setupHorizontalMetrics({".notdef": (800, 0), "square": (800, 0)})
    builder.setupHorizontalHeader(ascent=800, descent=-200)
    builder.setupNameTable({"familyName": path.stem, "styleName": "Regular"})
    builder.setupOS2()
    builder.setupPost()
    builder.save(path)
    return str(path)


@pytest.fixture
def installed(monkeypatch):
    paths = []
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: paths)
    monkeypatch.setattr(font_manager.fontManager, "ttflist", list(font_manager.fontManager.ttflist))
    fonts._fallbacks.cache_clear()
    yield paths
    fonts._fallbacks.cache_clear()


def test_each_script_is_drawn_with_a_font_that_has_it(installed, tmp_path):
    (tmp_path / "damaged.ttf").write_text("no font")
    installed += [
        str(tmp_path / "damaged.ttf"),
        write_font(tmp_path / "A.ttf", THICK),
        write_font(tmp_path / "B.ttf", SNOW),
    ]

    def draw():
        figure = style.ShownFigure(figsize=(2, 1))
        figure.text(0.1, 0.2, THICK + SNOW, size=50)
        return figure

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "Glyph")
        (canvas := FigureCanvasAgg(style.finished(draw))).draw()
    side = 0.8 * 50 * canvas.figure.dpi / 72
    assert (np.asarray(canvas.buffer_rgba())[..., 0] < 128).sum() == pytest.approx(2 * side**2, rel=0.1)
    assert not fonts.notice(THICK + SNOW)


def test_the_page_says_once_which_characters_no_font_has(installed):
    def page(name):
        return html(results(calibration([Series(name, name)], {name: {"value": 1}})))

    assert page(THICK).count("No installed font") == page(THICK).count(f"No installed font has {THICK},") == 1
    assert "No installed font" not in page("\u03b2\u0436")


def test_a_long_name_is_broken_between_its_words():
    assert style.label("melt_rate_prefactor_exponent", width=16).splitlines() == [
        "melt_rate_",
        "prefactor_",
        "exponent",
    ]


def test_wide_characters_are_wrapped_at_half_as_many():
    assert style.label(THICK * 12, width=12).splitlines() == [THICK * 6] * 2
