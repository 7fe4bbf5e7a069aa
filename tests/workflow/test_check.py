"""`scdc check` on several quantities, and the one message that it and `ingest` give for bad input."""

import re

import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.study import load_study
from hpc_scdc.workflow.commands import check
from hpc_scdc.workflow.costs.memory import NetworkBytes, Size, step_bytes
from hpc_scdc.workflow.steps import ingest
from tests.workflow.several import write_folder


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(check, "estimate_costs", lambda _, sizes, __: [repr(sizes)])
    return write_folder(tmp_path)


def checked(folder, capsys, overrides=None, png=None):
    """What is printed of each quantity."""
    check.run(load_study(folder / "several.toml", overrides), png)
    return {part.partition(":")[0]: part for part in re.split(r"\nQuantity +", capsys.readouterr().out)[1:]}


def test_every_quantity_is_shown_and_nothing_is_written(folder, capsys):
    before = {*folder.rglob("*"), folder / "all.png"}
    shown = checked(folder, capsys, {"calibration.quantities": ["thinning", "mass"]}, folder / "all.png")
    assert set(folder.rglob("*")) == before
    facts = {
        "thickness": ["only predicted, as it has no observation", "8 x 6 cells", "thk, units m"],
        "thinning": ["a signed map, used to calibrate", "from -12 to 12", "3 points", "median 0.5 m/yr"],
        # Four steps of sd 3, and 3.5 Gt a year lies between the third run and the fourth.
        "mass": ["11 from 2000 to 2010", "sd 6 Gt at 2006", "from 2002 to 2006 is -14 Gt: at percentile 75 of 12"],
        "peak rate.max": ["calibration.quantities leaves it out", "at percentile 25 of 12", "(8, 6), runs=12"],
    }
    assert not [(name, fact) for name, own in facts.items() for fact in own if fact not in shown[name]]
    assert "Caution" not in "".join(shown.values())
    rows = [line.split("|")[3] for line in shown["thinning"].splitlines() if line.startswith("|")]
    assert (set(rows[0]), set(rows[-1])) == ({"#"}, {"W"})


@pytest.mark.parametrize(
    ("observation", "said"),
    [
        ({"value": 11.5}, "above all 12 runs.*Caution"),
        ({"range": [-3, -1]}, "below all 12 runs.*Caution"),
        ({"range": [1.5, 4]}, "3 runs lie in the range, 2 below and 7 above"),
        ({"run": 4}, "run 4, kept out of training"),
    ],
)
def test_a_scalar_is_placed_among_the_runs(folder, capsys, observation, said):
    shown = checked(folder, capsys, {"quantities.peak rate.max.observation": observation})
    assert re.search(said, shown["peak rate.max"], re.DOTALL)


def test_a_faulty_observation_that_is_not_used_stops_nothing(folder, capsys):
    (folder / "altimetry.csv").unlink()
    assert "not used, and could not be" in checked(folder, capsys, {"calibration.quantities": ["mass"]})["thinning"]


def test_memory_counts_every_map_but_compares_only_the_observed(folder):
    study, size = load_study(folder / "several.toml"), Size((500, 500), 100)
    unseen = Size(size.shape, size.runs, compared=False)
    networks = dict.fromkeys((size, unseen), NetworkBytes(1e6, 1e6))
    one, loaded, both = (step_bytes(study, [size, *more], networks)["calibrate"] for more in ([], [unseen], [size]))
    assert one < loaded < both


BAD = {
    "times": (
        "gravimetry.csv",
        "\n20",
        "\n19",
        r"mass: .*gravimetry.csv.*origin.*mass.observation.time_column",
    ),
    "one time": ("several.toml", "2002, 2006", "2002, 2002", r"mass: .*gravimetry.csv.*Widen quantities.mass.obs"),
    "units": ("gravimetry.csv", "(Gt)", "(m)", r"mass: .*gravimetry.csv.*quantities.mass.observation.units"),
    "points": ("altimetry.csv", "0,", "0000,", r"thinning: .*altimetry.csv.*outside.*thinning.observation.coordinate"),
    "twice": ("mass.csv", "\n3,", "\n2,", r"mass: .*mass.csv: the run 2 is given twice.*Keep one"),
    "name": ("several.toml", '"out"', '"out"\ncalibration.quantities = ["mas"]', r"several.toml: .*'mas'.*: mass"),
    "key": ("several.toml", "period", "perod", r"several.toml: .*did you mean `quantities.mass.observation.period`"),
    "other kind": ("several.toml", "error = 3", "value = 3", r'mass.observation.value` for a series.*`kind` to "sca'),
    "no kind": ("several.toml", 'kind = "series"', "", r"several.toml: .*mass.csv.*quantities.mass.kind"),
    "negative": ("several.toml", "signed = true", "", r"thinning: .*state_0.nc.*quantities.thinning.signed = true"),
}


@pytest.mark.parametrize(("file", "old", "new", "message"), BAD.values(), ids=BAD)
def test_bad_input_names_the_quantity_the_file_and_the_mend(folder, file, old, new, message):
    (folder / file).write_text((folder / file).read_text().replace(old, new))
    if not message.startswith("thinning"):  # Maps take seconds, to start Dask.
        study = folder / "several.toml"
        study.write_text(re.sub(r"(?s)\[quantities.thickness.*?(?=\[quantities.mass)", "", study.read_text()))
    said = []
    for command in (check, ingest):
        with pytest.raises(InputError, match=re.compile(message, re.DOTALL)) as error:
            command.run(load_study(folder / "several.toml"))
        said.append(str(error.value))
    assert said[0] == said[1]


def test_a_quantity_that_too_few_runs_have_is_refused(folder):
    (folder / "mass.csv").write_text("".join((folder / "mass.csv").read_text().splitlines(keepends=True)[:34]))
    with pytest.raises(InputError, match=r"mass: only 3 runs have it.*add runs"):
        check.run(load_study(folder / "several.toml"))


@pytest.mark.parametrize("name", ["peak rate.max", '"peak rate.max"', "'peak rate.max'"])
def test_set_takes_a_name_with_dots_and_spaces(folder, name):
    study = load_study(folder / "several.toml", {f"quantities.{name}.observation.value": 7})
    assert study.quantities["peak rate.max"].observation.value == 7
