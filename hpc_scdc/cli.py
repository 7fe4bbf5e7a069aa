"""The `scdc` command. Each command imports its step when it runs, so that `--help` answers at once."""

import atexit
import gc
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpc_scdc.errors import ScdcError
from hpc_scdc.parallel import stop
from hpc_scdc.parallel.telling import tell
from hpc_scdc.version import __version__

if TYPE_CHECKING:
    from hpc_scdc.study import Study

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Overrides = Annotated[
    list[str] | None, typer.Option("--set", metavar="SECTION.KEY=VALUE", help="Override a study key; may be repeated.")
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
    """Calibrate an ice-sheet model: from its runs and your observations to parameter values and a forecast."""


def _load(path: Path, assignments: list[str] | None) -> "Study":
    from hpc_scdc.study.load import parse_overrides
    from hpc_scdc.workflow.origin import open_study

    study = open_study(path, parse_overrides(assignments or []))
    stop.set_budget(study.minutes)
    return study


def _add_step(name: str, summary: str) -> None:
    def command(study: StudyFile, overrides: Overrides = None) -> None:
        from hpc_scdc.workflow.pipeline import run_step

        run_step(_load(study, overrides), name)

    app.command(name, help=summary)(command)


@app.command()
def demo(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the study and its results go.")],
    overrides: Overrides = None,
) -> None:
    """Write a small study into DIR, and run it whole with the built-in simulator. Needs no data."""
    from hpc_scdc.workflow.commands.demo import write_study
    from hpc_scdc.workflow.pipeline import run_study

    run_study(_load(write_study(folder), overrides))


@app.command()
def run(study: StudyFile, overrides: Overrides = None) -> None:
    """Run every step that the study needs, skipping those that are up to date."""
    from hpc_scdc.workflow.pipeline import run_study

    run_study(_load(study, overrides))


@app.command()
def init(
    paths: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[RUNS]...",
            help="The runs: their folder (by default this one), patterns with {id}, or their files and tables.",
        ),
    ] = None,
    table: Annotated[Path | None, typer.Option(help="The parameter table, if it is not beside them.")] = None,
    observation: Annotated[Path | None, typer.Option(help="The observed map, points or series.")] = None,
    variable: Annotated[str | None, typer.Option(help="The field; by default the ice thickness.")] = None,
    quantity: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A variable or column that the runs give; may be repeated."),
    ] = None,
    study: Annotated[Path, typer.Option(help="The study file to write.")] = Path("study.toml"),
    overrides: Overrides = None,
) -> None:
    """Look at your run files, table and observation, and write a study file for them."""
    from hpc_scdc.study.load import parse_overrides
    from hpc_scdc.workflow.commands.init import run

    settings = parse_overrides(overrides or [])
    run(
        paths or [],
        study,
        table=table,
        observation=observation,
        variable=variable,
        quantities=quantity or [],
        overrides=settings,
    )


@app.command()
def check(
    study: StudyFile,
    png: Annotated[Path | None, typer.Option(help="Also draw the maps and series into this file.")] = None,
    overrides: Overrides = None,
) -> None:
    """Show what is understood of the study's files, and what it will cost. Changes nothing."""
    from hpc_scdc.workflow.commands.check import run

    run(_load(study, overrides), png)


@app.command()
def steps(study: StudyFile, overrides: Overrides = None) -> None:
    """For job scripts: print the steps still to run on one line, and then the output folder."""
    from hpc_scdc.workflow.pipeline import steps_left

    loaded = _load(study, overrides)
    print(" ".join(steps_left(loaded)), loaded.folder, sep="\n")


_add_step("simulate", "Draw a Latin hypercube and run the study's simulator on it.")
_add_step("ingest", "Join the run files to their table, and put the observation on their grid.")


@app.command()
def train(
    study: StudyFile,
    overrides: Overrides = None,
    force: Annotated[bool, typer.Option("--force", help="Train anew, and take over no earlier work.")] = False,
) -> None:
    """Train the emulator: alone, or under torchrun, srun or mpirun."""
    from hpc_scdc.workflow.pipeline import run_training

    run_training(_load(study, overrides), force)


_add_step("evaluate", "Score the emulator on the test runs.")
_add_step("calibrate", "Find the parameters that fit the observation: alone, or under mpirun or srun.")
_add_step("wave", "With [waves]: judge the runs so far, and choose the next wave unless it is time to stop.")
_add_step("validate", "Calibrate against test runs, whose truth is known, and report error and coverage.")
_add_step("report", "Write one self-contained HTML page, and figures for print, from the results so far.")


@app.command()
def suggest(
    study: StudyFile,
    runs: Annotated[int, typer.Option(help="How many runs to suggest.")] = 30,
    overrides: Overrides = None,
) -> None:
    """Choose the next runs for a finished calibration, and say how much they should narrow it."""
    from hpc_scdc.workflow.commands.suggest import run

    run(_load(study, overrides), runs)


@app.command()
def project(
    study: StudyFile,
    table: Annotated[Path | None, typer.Argument(help="Outcomes of the same runs, one row a run.")] = None,
    overrides: Overrides = None,
) -> None:
    """Give each outcome's prior and posterior distribution, and parameter rows for the next runs."""
    from hpc_scdc.workflow.steps.project import run

    run(_load(study, overrides), table)


@app.command()
def status(study: StudyFile, overrides: Overrides = None) -> None:
    """Show each step as done, stale, running or stopped, and the next command to type."""
    from hpc_scdc.workflow.commands.status import run

    options = [word for assignment in overrides or [] for word in ("--set", assignment)]
    run(_load(study, overrides), [str(study), *options])


@app.command()
def export(
    study: StudyFile,
    facts: Annotated[Path | None, typer.Option(metavar="DIR", help="Write sea-level samples for FACTS here.")] = None,
    archive: Annotated[Path | None, typer.Option(metavar="FILE.zip", help="Write a paper's data archive.")] = None,
    quantity: Annotated[str | None, typer.Option(help="The series; by default the only one in sea level.")] = None,
    region: Annotated[str | None, typer.Option(help="Its region, if it has several.")] = None,
    sheet: Annotated[str | None, typer.Option(help="The ice sheet: GIS, AIS, WAIS or EAIS.")] = None,
    base: Annotated[int | None, typer.Option(help="The base year; by default 2005, or else the first.")] = None,
    years: Annotated[str | None, typer.Option(metavar="FIRST:LAST:STEP", help="By default the series' own.")] = None,
    samples: Annotated[int | None, typer.Option(min=1, max=10**6, help="As many as FACTS is run with.")] = None,
    factor: Annotated[float | None, typer.Option(help="The mm of sea-level rise for each unit of the series.")] = None,
    name: Annotated[str | None, typer.Option("--id", help="What the files' names begin with.")] = None,
    scenario: Annotated[str | None, typer.Option(help="The scenario of a study without [controls].")] = None,
    overrides: Overrides = None,
) -> None:
    """Write the forecast as sea-level samples for FACTS, or the whole study as an archive for a paper."""
    from hpc_scdc.workflow.commands.export import run
    from hpc_scdc.workflow.exports.facts import FactsOptions

    options = FactsOptions(quantity, region, sheet, base, years, samples, factor, name, scenario)
    run(_load(study, overrides), facts, options, archive)


@app.command()
def emulate(
    study: StudyFile,
    table: Annotated[Path, typer.Argument(help="Rows of parameter values, in physical units.")],
    out: Annotated[Path, typer.Argument(metavar="OUT.nc", help="The netCDF file to write.")],
    draws: Annotated[int, typer.Option(min=1, help="Fields for each row.")] = 1,
    overrides: Overrides = None,
) -> None:
    """Draw fields for the parameter rows of a table."""
    from hpc_scdc.workflow.commands.emulate import run

    run(_load(study, overrides), table, out, draws)


@app.command()
def doctor(
    study: Annotated[Path, typer.Argument(metavar="[STUDY]", help="A study file, or a folder for results.")] = Path(),
    overrides: Overrides = None,
) -> None:
    """Try the launcher, devices, MPI, torch and the output folder, alone or under a launcher. Changes nothing."""
    from hpc_scdc.workflow.commands.doctor import run

    loaded = None if study.is_dir() and not overrides else _load(study, overrides)
    run(loaded, loaded.folder if loaded else study.absolute())


@app.command()
def templates(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the copies go.")]) -> None:
    """Copy the Slurm scripts and example studies into DIR/slurm and DIR/configs, to edit."""
    from hpc_scdc.workflow.commands.templates import run

    run(folder)


def main() -> None:
    """Run a command, and turn a known failure into one message and its exit code."""
    # Searching torch's objects for cycles, as they are imported and again at the end, takes over a second.
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    try:
        with stop.listening():
            app(prog_name="scdc")
    except ScdcError as error:
        tell(str(error))
        sys.exit(error.exit_code)
