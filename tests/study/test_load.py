import pytest

from hpc_scdc.errors import InputError
from hpc_scdc.study.load import load_study, parse_overrides

STUDY = r"""output = "out\new"  # Zoë's
[ensemble]
files = "data\runs\{id}\thk.nc"
table = 'data\table.csv'
[parameters]
ydyn.beta_q = { min = 0.1, max = 1 }
"T (°C)" = { min = -2, max = 2 }
[observation]
file = "data\\observed.nc"
"""


def load(folder, text=STUDY, *assignments, encoding="utf-8"):
    (folder / "study.toml").write_bytes(text.encode(encoding))
    return load_study(folder / "study.toml", parse_overrides(assignments))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_study_saved_on_windows(tmp_path, encoding):
    study = load(tmp_path, STUDY.replace("\n", "\r\n"), encoding=encoding)
    assert study.folder == tmp_path / "out" / "new"
    assert (study.ensemble.files, study.ensemble.table) == ("data/runs/{id}/thk.nc", "data/table.csv")
    assert study.observation.file == "data/observed.nc"
    assert list(study.parameters) == ["ydyn.beta_q", "T (°C)"]


def test_curly_quotes(tmp_path):
    assert load(tmp_path, "output\u00a0= \u201cout\u201d").output == "out"


def test_overrides(tmp_path):
    study = load(tmp_path, STUDY, "parameters.ydyn.beta_q.max=2", "ensemble.time=2100-01-01", "ensemble.variable=H")
    assert (study.parameters["ydyn.beta_q"].min, study.parameters["ydyn.beta_q"].max) == (0.1, 2)
    assert (study.ensemble.time, study.ensemble.variable) == ("2100-01-01", "H")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("parameters.a={min=4, max=1}", r"parameters\.a.*swap"),
        ("parameters.a={min=0, max=1, scale='log'}", "log scale needs min above 0"),
        ("parameters.a={min=0, max=1, scal='log'}", r"did you mean `parameters\.a\.scale`"),
        ("parameters.a=[0, 1]", "must be written as { min"),
        ("ensemble.varaible=H", r"did you mean `ensemble\.variable`"),
        ("ensemble.seed=1", "did you mean `seed`"),
        ("observations.file=a.nc", "did you mean `observation`"),
        ("ensemble.window.x=[5, 1]", r"reversed; write \[1, 5\]"),
        ("observation.error=-1", "a number from 0"),
        ("observation.error=five%", "a share such as"),
        ("observation.run=3", "exactly one of"),
        ("calibration.name=../../elsewhere", r"calibration\.name"),
        ("calibration.name=..", r"calibration\.name"),
    ],
)
def test_faults_are_refused_with_their_key(tmp_path, assignment, message):
    with pytest.raises(InputError, match=rf"study\.toml: .*{message}"):
        load(tmp_path, STUDY, assignment)


def test_a_line_that_is_not_toml_is_quoted(tmp_path):
    with pytest.raises(InputError, match=r"line 2.*`preset = quick`"):
        load(tmp_path, 'output = "out"\npreset = quick\n')


def test_a_study_may_be_pasted_with_its_fence_and_have_keywords_in_capitals(tmp_path):
    text = '```toml\noutput = "Out"\n[quantities.thk]\nfiles = "a.nc"\nmissing = "Unknown"\ntransform = "LOG1P"\n```\n'
    (tmp_path / "study.toml").write_text(text)
    study = load_study(tmp_path / "study.toml")
    assert (study.folder.name, study.quantities["thk"].missing, study.quantities["thk"].transform) == (
        "Out",
        "unknown",
        "log1p",
    )
