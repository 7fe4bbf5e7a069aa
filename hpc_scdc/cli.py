"""The `scdc` command. Each command imports its step when it runs, so that `--help` answers at once."""

import sys
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel import stop
from hpc_scdc.version import __version__

if TYPE_CHECKING:
    from hpc_scdc.study import Study

app = typer.Typer(
    add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a study key; may be repeated."),
]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"hpc_scdc {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Calibrate an ice-sheet model: from a few hundred runs and one observed map to a posterior."""


def _load(path: Path, assignments: list[str] | None) -> "Study":
    from hpc_scdc.study.load import load_study, parse_overrides

    study = load_study(path, parse_overrides(assignments or []))
    stop.set_budget(study.minutes)
    return study


def _add_step(name: str, summary: str) -> None:
    def command(study: StudyFile, overrides: Overrides = None) -> None:
        loaded = _load(study, overrides)
        import_module(f"hpc_scdc.steps.{name}").run(loaded)

    app.command(name, help=summary)(command)


_add_step("simulate", "Draw a Latin hypercube and run the study's simulator on it.")
_add_step("ingest", "Join the run files to their table, and put the observation on their grid.")


def main() -> None:
    """Run a command, and turn a known failure into one message and its exit code."""
    try:
        with stop.listening():
            app(prog_name="scdc")
    except ScdcError as error:
        print(f"scdc: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
