"""A program written against each release still runs, and it uses all that the release made public."""

import ast
import json
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pandas as pd
import pytest
import xarray as xr

import hpc_scdc
from tests.released import program, program_515ee5d
from tests.released.user import User

HERE = Path(__file__).parent
SURFACE = tomllib.loads((HERE / "surface.toml").read_text())
ADDED = tomllib.loads((HERE / "surface_515ee5d.toml").read_text())
PROGRAMS = {"08ee703": program.PARTS, "515ee5d": program_515ee5d.PARTS}
SURFACES = {"08ee703": SURFACE, "515ee5d": ADDED}
# These act only on a Slurm or PBS queue, so the program has them read and no more.
QUEUE_KEYS = ("workers_per_job", "memory_gb", "walltime", "queue", "account", "directives", "prologue", "interface")

pytestmark = pytest.mark.xdist_group("released-program")


@pytest.fixture(scope="module")
def users(tmp_path_factory):
    return {release: User(tmp_path_factory.mktemp(release)) for release in PROGRAMS}


@pytest.fixture
def record(users, release):
    for part in PROGRAMS[release]:
        users[release].once(part)
    return users[release]


@pytest.mark.parametrize(
    ("release", "part"),
    [(release, part) for release, parts in PROGRAMS.items() for part in parts],
    ids=lambda each: getattr(each, "__name__", each),
)
def test_the_program_runs(users, release, part):
    users[release].once(part)


@pytest.mark.parametrize("release", ["08ee703"])
def test_it_gives_every_argument_by_position_and_by_name(record):
    for function, arguments in SURFACE["functions"].items():
        assert {(function, way) for way in [*range(len(arguments)), *arguments]} - record.calls == set()
    assert {None, *SURFACE["steps"]} - record.steps == set()


@pytest.mark.parametrize("release", PROGRAMS)
def test_it_uses_every_command_flag_and_exit_code(record, release):
    surface = SURFACES[release]
    wanted = {(command, flag) for command, flags in surface["commands"].items() for flag in [None, *flags]}
    assert wanted - record.commands == set()
    assert record.exit_codes == set(surface.get("exit_codes", [0]))


@pytest.mark.parametrize("release", PROGRAMS)
def test_it_runs_every_key_with_every_listed_value(record, release):
    keys = SURFACES[release]["keys"]
    for_a_queue = {f"dask.{key}" for key in QUEUE_KEYS} | {"dask.cluster", "dask.omit"}
    used = record.keys_run | {(key, value) for key, value in record.keys_read if key in for_a_queue}
    assert keys.keys() - {key for key, _ in used} == set()
    assert {(key, repr(value)) for key, values in keys.items() for value in values} - used == set()


@pytest.mark.parametrize("file", ADDED["outputs"])
def test_the_outputs_keep_the_keys_that_515ee5d_added(users, file):
    path = users["515ee5d"].once(program_515ee5d.several_quantities).parent / "out" / file
    read = {".json": lambda path: json.loads(path.read_text()), ".nc": xr.load_dataset, ".csv": pd.read_csv}
    whole = read[path.suffix](path)
    for key in ADDED["outputs"][file]:
        content = whole
        for word in key.split("/"):
            assert word in content, key
            content = content[word]


def test_the_names_are_exported_and_the_command_is_installed(capsys, monkeypatch):
    assert set(SURFACE["names"]) <= set(hpc_scdc.__all__)
    monkeypatch.setattr("sys.argv", ["scdc", "--version"])
    with pytest.raises(SystemExit, match="0"):
        entry_points(group="console_scripts")["scdc"].load()()
    assert hpc_scdc.__version__ in capsys.readouterr().out


def test_this_folder_leans_on_nothing_that_may_change():
    # The makers of the archives run under the release's own package.
    for path in set(HERE.glob("*.py")) - set(HERE.glob("make_*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "hpc_scdc":
                assert node.attr in [*SURFACE["names"], "__all__", "__version__"], path.name
            elif isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    inner = name.startswith(("hpc_scdc.", "tests.", "benchmarks"))
                    assert not inner or name.startswith("tests.released."), path.name
