"""`scdc check` on a map in time, on what is derived from it, and on controls."""

import re
import shutil

import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check
from hpc_scdc.workflow.costs.memory import NetworkBytes, Size, step_bytes
from tests.workflow.histories import BASINS, history, study_with, write_folder

STUDY = """
observation = { file = "dems.nc", error = 10 }
[quantities.volume]
from = "thk"
operation = "integral"
units = "km3"
regions = "named.nc"
observation = { file = "volumes.csv", error = 1 }
[quantities.dhdt]
from = "thk"
operation = "rate"
period = [2002, 2005]
observation.run = 3
[quantities.top]
from = "thk"
function = "mine.py:top"
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = write_folder(tmp_path_factory.mktemp("checked"))
    history(3).interp(time=[2001, 2006]).where(BASINS < 7).rename("thk").to_netcdf(folder / "dems.nc")
    (folder / "volumes.csv").write_text("year,south,far_north\n2003,160,140\n2020,1000,120\n")
    (folder / "mine.py").write_text("def top(thk):\n    return thk[-1].max()\ndef bad(thk):\n    return 1 / 0\n")
    return folder


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(check, "estimate_costs", lambda _, sizes, __: [repr(sizes)])


def checked(study, capsys, png=None):
    check.run(study, png)
    return {part.partition(":")[0]: part for part in re.split(r"\nQuantity +", capsys.readouterr().out)[1:]}


def test_times_regions_and_functions_are_shown(folder, capsys):
    shown = checked(study_with(folder, STUDY), capsys, folder / "all.png")
    facts = {
        "thk": ["a map in time, used", "5 steps from 2000 to 2020", "2 times from 2001 to 2006", "observation at 2006"],
        "volume": [
            *("a series for each region", "far_north: in 16 cells", "A is south, B is middle, C is far_north"),
            *("middle, which is only forecast", "volume south at 2003 is left out", "far_north: 2 readings"),
            "south: at 2020 is 1000 km3: above all 14 runs",
        ],
        "dhdt": ["rate of thk from 2002 to 2005, units m/year", "go from -14 to 0", "run 3, kept out"],
        # The thickest known cell starts with 864 m, and loses 1 to 14 m a year.
        "top": ["a scalar, only predicted", "584 to 844", "steps=5"],
    }
    assert not [(name, fact) for name, own in facts.items() for fact in own if fact not in shown[name]]
    rows = re.findall(r"^\|([A-C]+)\|$", shown["volume"], re.MULTILINE)
    assert set(rows[0]) == {"C"} and set(rows[-1]) == {"A"} and (folder / "all.png").stat().st_size > 10_000


def test_a_function_that_raises_is_told_before_anything_is_ingested(folder):
    with pytest.raises(InputError, match=r"^top: .*line 4: bad raised ZeroDivisionError"):
        check.run(study_with(folder, STUDY.replace("py:top", "py:bad")))


def test_controls_are_listed_with_their_runs(folder, capsys):
    shutil.copytree(folder / "runs", folder / "runs_high", ignore=shutil.ignore_patterns("run_5.nc"))
    shutil.copytree(folder / "runs", folder / "runs_low")
    study_with(folder, STUDY.replace("observation", "#") + "[controls]\nscenario.choices = ['low', 'high']")
    shown = checked(load_study(folder / "study.toml", {"quantities.thk.files": "runs_{scenario}/run_{id}.nc"}), capsys)
    said = "".join(shown.values())
    assert "scenario: low, high; in the files' names" in said and "runs with thk: 14 under low, 13 under high" in said
    assert "volume high" in shown and said.count("regions of volume") == 1


def test_the_memory_of_a_history_grows_with_its_steps_but_never_holds_the_ensemble(folder):
    study, sizes = study_with(folder, ""), [Size((254, 254), 300, steps=steps) for steps in (1, 5, 50)]
    one, few, many = (max(step_bytes(study, [size], {size: NetworkBytes(1e6, 1e6)}).values()) for size in sizes)
    assert one < few < many < 300 * 50 * 254**2 * 4
