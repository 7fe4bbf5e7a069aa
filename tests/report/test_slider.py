"""A map in time: the slider's pictures and size, the slider in a browser, and the year without ice."""

import base64
import io
import os
import re
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from hpc_scdc.report import history
from hpc_scdc.report.sheets import EMPTY, UNKNOWN
from hpc_scdc.report.slider import sliders
from tests.report.made import CUMULATIVE, MASS, calibration, map_in_time, results
from tests.report.test_page import html, shown


def retreat():
    """Three steps of 2 by 4 cells. The south row loses a cell a step, from the west; the north-east is unknown."""
    mean = np.full((3, 2, 4), 100.0)
    for step in range(3):
        mean[step, 0, : step + 1] = 0
    mean[:, 1, 3] = np.nan
    return mean


def pixels(picture):
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(picture))).convert("RGBA"))


def test_each_frame_shows_its_own_year_north_up_and_settings_share_their_scale():
    files = [map_in_time(retreat(), "low"), map_in_time(retreat() / 2, "high")]
    slider = sliders({"thk": files})["thk"]
    assert (list(slider.frames), slider.shape, slider.coarse) == ([2000, 2010, 2020], 2, False)
    for lost, frame in enumerate(slider.frames.values(), 1):
        low, high = (pixels(frame[setting][0]) for setting in ("low", "high"))
        assert (low == EMPTY).all(axis=2).tolist() == [[False] * 4, [True] * lost + [False] * (4 - lost)]
        assert tuple(low[0, 3]) == UNKNOWN and low[0, 0].sum() < high[0, 0].sum()


def test_uneven_cells_keep_their_widths():
    file = map_in_time(retreat())
    file = replace(file, fields=file.fields.assign_coords(x=("x", [0.0, 1e3, 2e3, 7e3], {"units": "m"})))
    north = pixels(sliders({"thk": [file]})["thk"].frames[2000][""][0])[0]
    assert (north == UNKNOWN).all(axis=1).tolist() == [False] * 5 + [True] * 5


@pytest.mark.parametrize(("most", "steps"), [(150_000, range(20, 21)), (15_000, range(2, 20))])
def test_maps_that_do_not_compress_lose_cells_and_then_steps_to_fit(most, steps):
    noise = np.random.default_rng(0).random((20, 80, 80))
    slider = sliders({"thk": [map_in_time(noise)]}, most)["thk"]
    size = sum(len(base64.b64decode(picture)) for frame in slider.frames.values() for picture in frame[""])
    assert most / 2 < size <= most and slider.coarse
    assert len(slider.frames) in steps and (min(slider.frames), max(slider.frames)) == (2000, 2190)


def test_the_year_without_ice_tells_lost_from_kept_and_from_never_there():
    (image,) = history.ice_free([map_in_time(retreat())]).axes[0].images
    (never, early, late, kept), (*_, unknown) = ([tuple(cell) for cell in row] for row in image.get_array().tolist())
    assert (never, kept, unknown) == (EMPTY, history.KEPT, UNKNOWN)
    assert sum(early) < sum(late) and late not in (EMPTY, history.KEPT)


def page(**about):
    return html(
        results(replace(calibration([MASS], {"mass": CUMULATIVE}), maps={"thk": map_in_time(retreat(), **about)}))
    )


def test_a_signed_map_has_no_ice_to_lose_and_a_page_without_a_slider_no_script():
    assert "ice_free_thk" in shown(page()) and "in_time_thk" in shown(page())
    assert "ice_free_thk" not in shown(signed := page(signed=True)) and "Chance of ice" not in signed
    assert "script" not in html(results(calibration([MASS], {"mass": CUMULATIVE})))


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_in_a_browser_the_slider_shows_the_year_that_it_is_moved_to(tmp_path):
    text = page()
    assert "<label hidden>" in text and not re.search(r'<div class="frame"[^>]*hidden', text)
    # The page's own policy is kept, and must let its script run. Only the probe's is added to it.
    probe = 'const i = document.querySelector(".slider input"); i.stepDown(); i.dispatchEvent(new Event("input"));'
    text = text.replace("script-src ", "script-src 'nonce-probe' ") + f'<script nonce="probe">{probe}</script>'
    (tmp_path / "page.html").write_text(text)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --dump-dom" + " --no-sandbox" * (os.geteuid() == 0)
    command = ["chromium", *flags.split(), f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "page.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    assert re.findall(r'<div class="frame" data-year="(\d+)">', dom) == ["2010"]
    assert "<label>Year <output>2010</output>" in dom
