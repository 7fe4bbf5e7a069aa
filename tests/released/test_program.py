"""A program written against commit 08ee703 still runs, and it uses all that this commit made public."""

import ast
import tomllib
from importlib.metadata import entry_points
from pathlib import Path

import pytest

import hpc_scdc
from tests.released import program
from tests.released.user import User

HERE = Path(__file__).parent
SURFACE = tomllib.loads((HERE / "surface.toml").read_text())
# These act only on a Slurm or PBS queue, so the program has them read and no more.
QUEUE_KEYS = ("workers_per_job", "memory_gb", "walltime", "queue", "account", "directives", "prologue", "interface")

pytestmark = pytest.mark.xdist_group("released-program")


@pytest.fixture(scope="module")
def user(tmp_path_factory):
    return User(tmp_path_factory.mktemp("program"))


@pytest.fixture
def record(user):
    for part in program.PARTS:
        user.once(part)
    return user


@pytest.mark.parametrize("part", program.PARTS, ids=lambda part: part.__name__)
def test_the_program_runs(user, part):
    user.once(part)


def test_it_gives_every_argument_by_position_and_by_name(record):
    for function, arguments in SURFACE["functions"].items():
        assert {(function, way) for way in [*range(len(arguments)), *arguments]} - record.calls == set()
    assert {None, *SURFACE["steps"]} - record.steps == set()


def test_it_uses_every_command_flag_and_exit_code(record):
    wanted = {(command, flag) for command, flags in SURFACE["commands"].items() for flag in [None, *flags]}
    assert wanted - record.commands == set()
    assert record.exit_codes == set(SURFACE["exit_codes"])


def test_it_runs_every_key_with_every_listed_value(record):
    for_a_queue = {f"dask.{key}" for key in QUEUE_KEYS} | {"dask.cluster"}
    used = record.keys_run | {(key, value) for key, value in record.keys_read if key in for_a_queue}
    assert SURFACE["keys"].keys() - {key for key, _ in used} == set()
    assert {(key, repr(value)) for key, values in SURFACE["keys"].items() for value in values} - used == set()


def test_the_names_are_exported_and_the_command_is_installed(capsys, monkeypatch):
    assert set(SURFACE["names"]) <= set(hpc_scdc.__all__)
    monkeypatch.setattr("sys.argv", ["scdc", "--version"])
    with pytest.raises(SystemExit, match="0"):
        entry_points(group="console_scripts")["scdc"].load()()
    assert hpc_scdc.__version__ in capsys.readouterr().out


def test_this_folder_leans_on_nothing_that_may_change():
    # The makers of the archives run under the release's own package.
    for path in set(HERE.glob("*.py")) - {HERE / "make_archive.py", HERE / "make_published.py"}:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "hpc_scdc":
                assert node.attr in [*SURFACE["names"], "__all__", "__version__"], path.name
            elif isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                for name in (prefix + alias.name for alias in node.names):
                    inner = name.startswith(("hpc_scdc.", "tests.", "benchmarks"))
                    assert not inner or name.startswith("tests.released."), path.name
