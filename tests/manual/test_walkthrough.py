"""A new user's way through "Your own ensemble", some how-to guides and the Python page, word for word.

The presets are shrunk.
"""

import json
import os
import re
import shutil
import subprocess
import tomllib
from html import unescape

import numpy as np
import pandas as pd
import pyproj
import pytest
import tomli_w
import xarray as xr
from scipy.stats import qmc

from hpc_scdc.study.presets import PRESETS
from tests.manual.pages import blocks, commands, typed
from tests.tiny import SETTINGS, TOY

pytestmark = pytest.mark.xdist_group("walkthrough")
GUIDE = "tutorials/own-ensemble.md"
# Markup to a browser, a broken formula to matplotlib, and a group to netCDF.
NAMES = ["melt", "sliding", "<img id=x src=y> $\\oops{$ a/b"]
OUTCOME = "<i>rise</i> $\\oops{$"
Y, X = -9e5 + 2e4 * np.arange(TOY.shape[0]), 1e5 + 2e4 * np.arange(TOY.shape[1])
YEARS = np.arange(2000, 2101, 10)
PROBE = """
<script>
addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  document.body.textContent = JSON.stringify({
    figures: all("figure img").filter((img) => img.naturalWidth > 200).map((img) => img.parentNode.id),
    rows: all("#estimates tbody tr").map((row) => [...row.children].map((cell) => cell.textContent)),
    outcomes: all("#outcomes tbody th").map((cell) => cell.textContent),
    strays: all("#x, i, script, link, [src]:not([src^='data:']), [href]:not([href^='#'], #calibrations a)").length - 1,
    otherPages: all("#calibrations a").map((link) => link.getAttribute("href")),
    deadLinks: all("a[href^='#']").filter((link) => !document.querySelector(link.hash)).length,
    overflow: document.documentElement.scrollWidth - innerWidth,
    opening: document.querySelector("#summary").innerText,
  });
});
</script>
"""


def write_map(path, field):
    """As many models write it: y descending, and a projection."""
    axes = {name: (name, values, {"units": "m"}) for name, values in (("y", Y[::-1]), ("x", X))}
    thickness = (("y", "x"), field[::-1], {"units": "m", "grid_mapping": "crs"})
    xr.Dataset({"thk": thickness, "crs": ((), 0, pyproj.CRS("EPSG:3031").to_cf())}, axes).to_netcdf(path)


def write_files(folder):
    rng = np.random.default_rng(0)
    theta = qmc.LatinHypercube(3, rng=rng).random(48)
    (folder / "runs").mkdir()
    for run, field in enumerate(TOY.run(theta, rng)):
        write_map(folder / f"runs/thk_{run}.nc", field)
    observed = TOY.run(np.array([[0.7, 0.3, 0.5]]), rng)[0]
    observed[:2] = np.nan
    write_map(folder / "observed.nc", observed)
    pd.DataFrame(theta, columns=NAMES).assign(LIG=10 * theta[:, 2]).to_csv(folder / "design.csv", index_label="id")
    rows = [(run, year, 3e6 - 400 * melt * (year - 2000)) for run, melt in enumerate(theta[:, 0]) for year in YEARS]
    pd.DataFrame(rows, columns=["id", "year", "mass (Gt)"]).to_csv(folder / "mass.csv", index=False)
    rise = np.outer(theta[:, 0] + theta[:, 1], YEARS - 2000) / 4
    pd.DataFrame(rise, columns=YEARS).to_csv(folder / "sea_level.csv", index_label="id")
    years = np.arange(1995, 2024)
    measured = {"year": years, "mass change (Gt)": -280 * (years - 1995), "uncertainty (Gt)": 100}
    pd.DataFrame(measured).to_csv(folder / "mass_balance.csv", index=False)
    outcomes = pd.DataFrame({OUTCOME: 2 * theta[:, 0] + theta[:, 1]})
    outcomes[::-1].to_csv(folder / "outcomes.csv", index_label="id")


def finish_study(path):
    drafted, finished = tomllib.loads(path.read_text()), tomllib.loads(blocks(GUIDE, "toml")[0])
    for name, entry in finished["quantities"].items():
        own = drafted["quantities"][name]
        assert (own.get("kind", "map"), own.get("files")) == (entry.get("kind", "map"), entry.get("files"))
    path.write_text(tomli_w.dumps(drafted | finished))


@pytest.fixture(scope="module")
def walked(tmp_path_factory):
    """The folder after the guide, and what each of its commands printed."""
    folder = tmp_path_factory.mktemp("guide")
    write_files(folder)
    small = tomllib.loads(SETTINGS) | {
        "dask": {"workers": 1},
        "validation": {"proposals": 200, "particles": 40},
    }
    del small["observation"]
    printed = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        for preset in ("default", "quick"):
            patch.setitem(PRESETS, preset, small)
        for words in [*commands(GUIDE), *commands("how-to/other-outcomes.md"), *commands("how-to/install.md")]:
            printed[words[0]] = typed(words)
            if words[0] == "init":
                finish_study(folder / "study.toml")
        yield folder, printed


@pytest.fixture(scope="module")
def examples(walked):
    """The variables that the Python page leaves."""
    variables = {}
    exec("\n".join(blocks("python.md", "python")), variables)
    return variables


def test_the_guide_leaves_what_it_promises(walked):
    folder, printed = walked
    out = folder / "out/study"
    assert "Nothing is left to do" in printed["status"]
    assert len(list((out / "report_figures").glob("*.pdf"))) == 20
    assert (out / "report_figures/pairs.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv(out / "calibrations/main/next_runs.csv").shape == (20, 4)
    assert (out / "calibrations/cautious/posterior.csv").exists()
    assert os.access(folder / "examples/slurm/submit.sh", os.X_OK)
    assert (folder / "examples/configs/greenland.toml").exists()


def assert_only_model_error(gaps, spread, folder):
    """A hundred draws of a size, times a normal number, times a run's departure of sd `spread`.

    Their mean is right to three standard errors.
    """
    sizes = np.array(json.loads((folder / "summary.json").read_text())["relative_errors"])
    error = spread * np.sqrt(np.mean(sizes**2) / len(gaps))
    assert np.abs(gaps).mean() == pytest.approx(sizes.mean() * spread * 2 / np.pi, abs=max(3 * error, 1e-3 * spread))


def test_the_projection_is_the_outcome_of_the_posterior(walked):
    folder = walked[0] / "out/study/calibrations/main"
    draws = pd.read_csv(folder / "posterior.csv")
    exact = 2 * draws["melt"] + draws["sliding"]
    assert_only_model_error(pd.read_csv(folder / "projection.csv")[OUTCOME] - exact, (5 / 12) ** 0.5, folder)
    outcome = json.loads((folder / "projection.json").read_text())["outcomes"][OUTCOME]
    assert outcome["posterior_without_error"]["sd"] == pytest.approx(exact.std(), abs=0.01)
    assert outcome["posterior"]["mean"] == pytest.approx(exact.mean(), abs=0.01)
    assert (outcome["prior"]["mean"], outcome["prior"]["sd"]) == pytest.approx((1.5, (5 / 12) ** 0.5), abs=0.05)


@pytest.mark.parametrize(
    ("path", "variable"),
    [
        ("preview.nc", "thk"),
        ("mean.nc", "thk"),
        ("out/study/evaluation.nc", "emulated"),
        ("out/study/calibrations/main/fields.nc", "posterior_mean"),
        ("out/study/calibrations/main/observation.nc", "thk"),
    ],
)
def test_maps_keep_the_inputs_coordinates_projection_and_units(walked, examples, path, variable):
    maps = xr.load_dataset(walked[0] / path)
    assert (maps.y.values.tolist(), maps.x.values.tolist()) == (Y.tolist(), X.tolist())
    assert (maps.x.units, maps.x.standard_name, maps[variable].units) == ("m", "projection_x_coordinate", "m")
    assert pyproj.CRS.from_cf(maps[maps[variable].grid_mapping].attrs).to_epsg() == 3031


def test_the_python_examples_give_what_they_should(walked, examples):
    table = pd.read_csv(walked[0] / "out/study/calibrations/main/posterior.csv")
    pd.testing.assert_frame_equal(examples["posterior"].draws, table)
    np.testing.assert_allclose(examples["statistics"]["mean"], table.mean(), atol=1e-3)
    gaps = np.asarray(examples["late_rise"]) - 12.5 * (table["melt"] + table["sliding"])
    assert_only_model_error(gaps, 12.5 / 6**0.5, walked[0] / "out/study/calibrations/main")
    # Least squares through the origin: a rate of 302 with an sd of 200 / sqrt(10^2 + 20^2).
    loss = examples["forecast"].loss.sel(time=2100)
    assert (loss.mean(), loss.std()) == pytest.approx((30200, 894), abs=400)
    assert examples["fields"].thk.sizes == {"run": 10, "draw": 4, "y": len(Y), "x": len(X)}
    assert (walked[0] / "sea_level.png").read_bytes().startswith(b"\x89PNG")
    assert examples["emulator"].names == NAMES
    stored = xr.open_zarr(walked[0] / "domes/out/ensemble.zarr")
    np.testing.assert_array_equal(stored.field, np.float32(examples["runs"]))
    np.testing.assert_array_equal(stored.parameters.sel(parameter="radius"), examples["table"]["radius"])
    draws = examples["found"].draws
    assert draws.mean().tolist() == pytest.approx([3000, 0.8], rel=0.05)
    assert draws.height.std() < 200


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not installed")
def test_the_page_stands_alone_in_a_browser_and_names_stay_text(walked, tmp_path):
    page = (walked[0] / "out/study/report.html").read_text()
    # The page forbids scripts, so the copy that is probed must lose that line.
    page, forbids = re.subn(r"<meta http-equiv=\"Content-Security-Policy\"[^>]*>", "", page)
    (tmp_path / "page.html").write_text(page + PROBE)
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=600,900 --dump-dom"
    flags += " --no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *flags.split(),
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "page.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=300).stdout
    seen = json.loads(unescape(re.search(r"<body>(.*)</body>", dom, re.DOTALL)[1]))
    assert forbids
    assert {name.removeprefix("figure-") for name in seen["figures"]} == {
        path.stem for path in (walked[0] / "out/study/report_figures").glob("*.pdf")
    }
    assert ([row[0] for row in seen["rows"]], seen["outcomes"]) == (NAMES, [OUTCOME])
    medians = pd.read_csv(walked[0] / "out/study/calibrations/main/posterior.csv").median()
    assert [float(row[3]) for row in seen["rows"]] == pytest.approx(medians.tolist(), rel=5e-3)
    assert (seen["strays"], seen["deadLinks"]) == (0, 0)
    assert seen["otherPages"] == ["calibrations/cautious/report.html"]
    assert (walked[0] / "out/study" / seen["otherPages"][0]).is_file()
    assert seen["overflow"] <= 0
    assert re.fullmatch(
        r"The forecast.*sea_level.*What was learned.*melt is 0\.\d.*What was not.*Whether to trust.*",
        seen["opening"],
        re.DOTALL,
    )
