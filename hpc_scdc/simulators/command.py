"""The user's own simulator: a list of arguments, run in a folder of its own and never by a shell."""

import difflib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from hpc_scdc.errors import InputError
from hpc_scdc.parallel.launch import outside_launch
from hpc_scdc.parameters.labels import Label, label_text
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.simulators.runs import RunFailed, Values
from hpc_scdc.storage.atomic import atomic_path, explain_full_disk, remove, require_room
from hpc_scdc.study.simulator import SimulatorSettings

PLACEHOLDERS = ("id", "output", "folder", "parameters", "study")
_PLACEHOLDER = re.compile(r"\{\{|\}\}|\{([^{}]*)\}")
_GRACE_SECONDS = 5.0  # Well within the 30 s that Slurm leaves after SIGTERM.
_LOG_BYTES = 4096
# Leads a run's process group, and kills the group when its input ends: so also if the worker is killed.
_GUARD = """
import os, signal
signal.signal(signal.SIGTERM, signal.SIG_IGN)
os.write(1, b".")
os.read(0, 1)
os.killpg(0, signal.SIGKILL)
"""


@dataclass(frozen=True)
class Command:
    arguments: tuple[str, ...]
    result: str
    seconds: float | None
    study_folder: Path
    work_folder: Path
    ranks: int = 1

    @classmethod
    def checked(
        cls,
        settings: SimulatorSettings,
        space: ParameterSpace,
        study_file: Path,
        work_folder: Path,
        controls: Mapping[str, Sequence[Label]] | None = None,
    ) -> Self:
        """The command of `settings`, if it can be filled in and started. `controls` are the labels of each."""
        assert settings.command is not None
        _check_placeholders(settings.command, [*space.names, *(controls := controls or {})], study_file)
        seconds = None if settings.time_limit_minutes is None else 60 * settings.time_limit_minutes
        command = cls(settings.command, settings.result, seconds, study_file.parent, work_folder, settings.ranks)
        # A label may name the program.
        first = {p.name: p.choices[0] if p.choices else 0.0 for p in space.parameters}
        first |= {name: labels[0] for name, labels in controls.items()}
        choices = {**space.choices, **controls}
        rows = [first, *(first | {name: label} for name, labels in choices.items() for label in labels)]
        for program in dict.fromkeys(command.filled(0, row)[0] for row in rows):
            # A bare name may be on the PATH only where the workers run.
            if os.sep in program and shutil.which(program) is None:
                raise InputError(
                    f"{study_file}: simulator.command starts with {program}, which is missing or not "
                    "executable. Mend the path, which is relative to the study file, or `chmod +x` it."
                )
        return command

    def folder(self, run_id: int) -> Path:
        return self.work_folder / f"run_{run_id}"

    def filled(self, run_id: int, values: Values) -> list[str]:
        """The arguments of one run."""
        folder = self.folder(run_id)
        places = (run_id, folder / self.result, folder, folder / "parameters.json", self.study_folder)
        # A parameter may be called `ranks`, and then that is what the placeholder means.
        texts = {"ranks": str(self.ranks)} | {name: label_text(value) for name, value in values.items()}
        texts |= dict(zip(PLACEHOLDERS, map(str, places), strict=True))
        program, *rest = (_fill(argument, texts) for argument in self.arguments)
        return [str(self.study_folder / Path(program).expanduser()) if os.sep in program else program, *rest]

    def run(self, run_id: int, values: Values, target: Path) -> None:
        folder = self.folder(run_id)
        result, log = folder / self.result, folder / "log.txt"
        with explain_full_disk(folder):
            remove(folder)  # What an interrupted attempt left must not pass for this one's result.
            result.parent.mkdir(parents=True)
            (folder / "parameters.json").write_text(json.dumps(dict(values), indent=1))
            fault = _execute(self.filled(run_id, values), folder, log, self.seconds)
            if fault is None and not (result.exists() and result.stat().st_size):
                fault = f"ended without writing {self.result}"
            if fault is not None:
                require_room(folder)  # Otherwise a full disk would leave this run out for good.
                raise RunFailed(f"the command {fault}{_last_words(log)}; see {log}")
            self.outcomes(run_id, target)  # Unreadable ones fail the run now, not the table later.
            _collect(result, target)

    def is_whole(self, target: Path) -> bool:
        return True

    def outcomes(self, run_id: int, target: Path) -> dict[str, float]:
        path = self.folder(run_id) / "outcomes.json"
        if not path.exists():
            return {}
        try:
            return {name: float(value) for name, value in json.loads(path.read_bytes()).items()}
        except (AttributeError, TypeError, ValueError):
            raise RunFailed(f'{path} must hold named numbers, such as {{"rise": 0.3}}') from None


def _last_words(log: Path) -> str:
    """The last line that the command wrote, if any."""
    with log.open("rb") as file:
        file.seek(max(log.stat().st_size - _LOG_BYTES, 0))
        lines = file.read().decode(errors="replace").strip().splitlines()
    return f" after writing {lines[-1].strip()[:200]!r}" if lines else ""


def _collect(result: Path, target: Path) -> None:
    if result.is_symlink():  # Moved, a relative link would dangle; and what it names is not ours to move.
        with atomic_path(target) as scratch:
            shutil.copyfile(result, scratch)
    else:
        target.parent.mkdir(exist_ok=True)
        result.replace(target)


def _fill(argument: str, texts: Mapping[str, str]) -> str:
    return _PLACEHOLDER.sub(lambda found: found[0][0] if found[1] is None else texts[found[1]], argument)


def _check_placeholders(arguments: Sequence[str], names: Sequence[str], study_file: Path) -> None:
    if taken := set(names) & set(PLACEHOLDERS):
        raise InputError(f"{study_file}: `{min(taken)}` is a placeholder's name. Rename that parameter or control.")
    known = [*names, *PLACEHOLDERS, "ranks"]
    for found in (found for argument in arguments for found in _PLACEHOLDER.finditer(argument)):
        if found[1] is not None and found[1] not in known:
            nearest = difflib.get_close_matches(found[1], known, n=1, cutoff=0)[0]
            raise InputError(
                f"{study_file}: simulator.command has the unknown placeholder {found[0]}. Did you mean "
                f"{{{nearest}}}? For a plain brace, write it twice."
            )


def _execute(arguments: list[str], folder: Path, log: Path, seconds: float | None) -> str | None:
    """Run to the end or the time limit, and leave no process behind. Returns what went wrong."""
    with log.open("wb") as output, _process_group() as group:
        try:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                env=outside_launch(),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                process_group=group,
            )
        except OSError as error:
            return f"could not start ({arguments[0]}: {error.strerror})"
        try:
            code = process.wait(seconds)
        except subprocess.TimeoutExpired:
            os.killpg(group, signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE_SECONDS)
            return f"passed its time limit of {seconds:g} s"
    if not 0 <= code <= 128:
        # A queue that ends a job signals the run just before its worker. That is no fault of the run's.
        time.sleep(2)
    if code < 0:
        return f"was ended by signal {-code}"
    return f"exited with status {code}" if code else None


@contextmanager
def _process_group() -> Iterator[int]:
    """A new process group, every member of which is killed when the block or this process ends."""
    with subprocess.Popen(
        [sys.executable, "-I", "-S", "-c", _GUARD], stdin=subprocess.PIPE, stdout=subprocess.PIPE, process_group=0
    ) as guard:
        assert guard.stdout is not None
        guard.stdout.read(1)
        yield guard.pid
