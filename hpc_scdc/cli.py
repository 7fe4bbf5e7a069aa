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


@app.command()
def init(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[RUNS]...",
            help="The runs: their folder (by default this one), a pattern with {id}, or their files.",
        ),
    ] = None,
    table: Annotated[Path | None, typer.Option(help="The parameter table, if it is not beside them.")] = None,
    observation: Annotated[Path | None, typer.Option(help="The observed map.")] = None,
    variable: Annotated[str | None, typer.Option(help="The field; by default the ice thickness.")] = None,
    study: Annotated[Path, typer.Option(help="The study file to write.")] = Path("study.toml"),
    overrides: Overrides = None,
) -> None:
    """Look at your run files, table and observation, and write a study file for them."""
    from hpc_scdc.steps.init import run
    from hpc_scdc.study.load import parse_overrides

    settings = parse_overrides(overrides or [])
    run(paths or [], study, table=table, observation=observation, variable=variable, overrides=settings)


@app.command()
def check(
    study: StudyFile,
    png: Annotated[Path | None, typer.Option(help="Also draw the maps into this file.")] = None,
    overrides: Overrides = None,
) -> None:
    """Show what is understood of the study's files, and what it will cost. Changes nothing."""
    from hpc_scdc.steps.check import run

    run(_load(study, overrides), png)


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
