"""The life of a step: up to date, stale, running or stopped; its lock, its record, its scratch folder.

A step is a module with two functions. `plan(study) -> Plan` is quick, imports no torch and changes
nothing. `run(study)` calls `perform(plan(study), work)`. When `work` finds its scratch folder not empty,
it holds progress made under the same plan, and `work` resumes from it.
"""

import platform
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path
from typing import Any, Literal
from urllib.parse import quote, unquote

from hpc_scdc.errors import InputError, ScdcError
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import duration, log
from hpc_scdc.storage import locks
from hpc_scdc.storage.atomic import explain_full_disk, remove
from hpc_scdc.storage.formats import fingerprint, read_json, write_json
from hpc_scdc.version import __version__

State = Literal["new", "done", "stale", "running", "stopped"]
_LIBRARIES = ("torch", "numpy", "scipy", "xarray", "zarr", "dask", "mpi4py", "h5py")
# Long enough to outlast a `scdc status` that is testing the lock, and a killed job's last breath.
_LOCK_SECONDS = 3.0
# The commands that go on reading a step's results for as long as they run.
_READERS = {
    "ingest": ("train", "evaluate", "calibrate", "validate", "project", "wave"),
    "train": ("evaluate", "calibrate", "validate", "project", "wave"),
}


@dataclass(frozen=True)
class Plan:
    """What a step would make, and from what."""

    name: str
    """The command, and for a calibration its name too: "train", "calibrate/main"."""
    folder: Path
    """The study's output folder."""
    settings: dict[str, Any]
    """All that shapes the result, as JSON holds it: study keys, and digests of the inputs."""
    outputs: tuple[Path, ...]
    costly: bool = False
    """Stale results and progress are moved to `superseded/`, and come back if their settings do."""
    extras: tuple[Path, ...] = ()
    """Outputs that it need not have. They are set aside and brought back with the others."""
    notes: dict[str, Any] = field(default_factory=dict)
    """Recorded, but without effect on staleness."""
    forced: bool = False
    """A costly step is then done again even if it is up to date. If that is stopped, it resumes as any does."""

    @property
    def command(self) -> str:
        return self.name.partition("/")[0]

    @property
    def record_file(self) -> Path:
        return self.folder / "steps" / f"{self.label}.json"

    @property
    def scratch(self) -> Path:
        """For progress that a restart resumes from. Deleted once the step is done."""
        return self.folder / "steps" / f"{self.label}.work"

    @property
    def label(self) -> str:
        return quote(self.name.replace("/", "-"), safe=" ")

    def record(self) -> dict[str, Any] | None:
        return read_json(self.record_file, "step") if self.record_file.exists() else None

    def own_record(self) -> dict[str, Any] | None:
        """That of work which was done with just these settings, whether it is in place or superseded."""
        if (record := self.record()) and record["fingerprint"] == fingerprint(self.settings):
            return record
        shelved = _shelf(self, fingerprint(self.settings)) / self.record_file.name
        return read_json(shelved, "step") if shelved.exists() else None

    def shelf(self) -> Path | None:
        """The folder in `superseded/` that holds the finished work of just these settings, if one does."""
        shelf = _shelf(self, fingerprint(self.settings))
        return shelf if all((shelf / path.name).exists() for path in (*self.outputs, self.record_file)) else None

    def superseded(self) -> list[Path]:
        """The folders that hold its finished work under any settings. The one that was set aside last is first."""
        found = []
        for file in (self.folder / "superseded").glob(f"{self.label}-*/{self.record_file.name}"):
            with suppress(InputError):
                found += [file.parent] if read_json(file, "step")["done"] else []
        return sorted(found, key=lambda each: (each.stat().st_mtime_ns, each), reverse=True)

    def state(self) -> State:
        """Where the step stands, leaving aside whether it is running."""
        record = self.record()
        if record is None:
            return "new"
        if record["fingerprint"] != fingerprint(self.settings):
            return "stale"
        if not record["done"]:
            return "stopped"
        return "done" if all(path.exists() for path in self.outputs) else "stale"

    def changes(self) -> list[str]:
        """The settings that differ from those of the recorded result."""
        return _differences((self.record() or {}).get("settings", {}), self.settings)

    def running(self) -> bool:
        return locks.is_held(self.record_file.with_suffix(".lock"))

    def require(self) -> None:
        """Refuse to go on from a step that is not up to date."""
        state = self.state()
        if state == "done":
            return
        command = self.command
        cause = {"new": "has not been run", "stopped": "has not finished"}.get(state) or (
            f"is out of date ({', '.join(self.changes()) or 'its outputs'} changed)"
        )
        raise InputError(f"{self.folder}: `{command}` {cause}. Run `scdc {command}` or `scdc run` first.")

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The lock dies with its process, and so never blocks a restart."""
        held = ExitStack()
        try:
            with explain_full_disk(self.record_file):
                self.record_file.parent.mkdir(parents=True, exist_ok=True)
                held.enter_context(locks.locked(self.record_file.with_suffix(".lock"), _LOCK_SECONDS))
        except locks.Busy as holder:
            raise InputError(
                f"{self.folder}: another job is running `{self.name}` here{holder}. Wait for it or cancel it, "
                "or give this study another `output`."
            ) from None
        except OSError as error:
            raise InputError(
                f"{self.folder}: cannot write there ({error.strerror}). Set `output` to a folder of yours."
            ) from None
        with held:
            yield


def perform(plan: Plan, work: Callable[[], None], world: World | None = None) -> bool:
    """Call `work` on every rank unless the step is up to date. Returns whether it was called."""
    world = world or World()
    # A slow rank may still be reading the record for its plan, which the leader is about to move.
    world.any(False)
    with ExitStack() as held:
        if world.leads:
            held.enter_context(plan.locked())
        if not world.decide(lambda: _begin(plan)):
            log(f"{plan.name}: up to date")
            return False
        start, done = time.monotonic(), False
        try:
            work()
            done = True
        finally:
            # After a failure the record says "not done" already, and a second fault must not hide the first.
            with suppress(*(() if done else (OSError, ScdcError))):
                if world.leads:
                    _end(plan, done, time.monotonic() - start, world.size)
        # No rank may look at this step's outputs before its record says done.
        world.decide(lambda: None)
    return True


def _begin(plan: Plan) -> bool:
    """Make the output folder ready for `plan`. False if nothing is left to do."""
    state = plan.state()
    again = plan.forced and not (state == "stopped" and (plan.record() or {}).get("forced"))
    if again or state != "done":
        _refuse_overlap(plan)
    if state == "stale":
        log(f"{plan.name}: out of date ({', '.join(plan.changes()) or 'its outputs'} changed)")
    if again:
        _set_aside(plan)
        state = "new"
    elif plan.costly and state in ("new", "stale"):
        _set_aside(plan)
        _bring_back(plan)
        state = plan.state()
    if state == "done":
        return False
    if state == "stopped":
        log(f"{plan.name}: resuming")
    else:
        remove(plan.scratch)
        write_json(plan.record_file, "step", _new_record(plan))
    plan.scratch.mkdir(exist_ok=True)
    return True


def _refuse_overlap(plan: Plan) -> None:
    """No step replaces what a running one reads, or starts on what is being replaced. It holds its own lock by now."""
    for lock in sorted(plan.record_file.parent.glob("*.lock")):
        other = Plan(unquote(lock.stem).replace("-", "/", 1), plan.folder, {}, ())
        reads = other.command in _READERS.get(plan.command, ())
        writes = plan.command in _READERS.get(other.command, ()) and not (other.record() or {}).get("done")
        if (reads or writes) and other.running():
            clash = f"reads what `{plan.command}` would replace" if reads else f"replaces what `{plan.command}` reads"
            raise InputError(
                f"{plan.folder}: another job is running `{other.name}` here, which {clash}. Wait for it or cancel it, "
                "or give this study another `output`."
            )


def _end(plan: Plan, done: bool, seconds: float, ranks: int) -> None:
    record = plan.record() or _new_record(plan)
    record |= {"done": done, "seconds": record["seconds"] + seconds, "ranks": ranks, "ended": _now()}
    write_json(plan.record_file, "step", record)
    if done:
        remove(plan.scratch)
        log(f"{plan.name}: done in {duration(record['seconds'])}")


def _new_record(plan: Plan) -> dict[str, Any]:
    versions = {name: each.version for name in _LIBRARIES for each in [*metadata.distributions(name=name)][:1]}
    return {
        "step": plan.name,
        "done": False,
        "fingerprint": fingerprint(plan.settings),
        "settings": plan.settings,
        "notes": plan.notes,
        "versions": {"hpc_scdc": __version__, "python": platform.python_version(), **versions},
        "started": _now(),
        "seconds": 0.0,
    } | ({"forced": True} if plan.forced else {})


def _belongings(plan: Plan) -> list[Path]:
    # The record moves last, so that a move cut short is taken up again.
    return [*plan.outputs, *plan.extras, plan.scratch, plan.record_file]


def _set_aside(plan: Plan) -> None:
    record = plan.record()
    if not any(path.exists() for path in (*plan.outputs, plan.scratch)):
        return
    shelf = _shelf(plan, record["fingerprint"] if record else "unrecorded")
    if (shelf / plan.record_file.name).exists() or not record or not plan.changes():
        shelf = shelf.with_name(f"{shelf.name}-{time.time_ns()}")
    shelf.mkdir(parents=True, exist_ok=True)
    for path in _belongings(plan):
        if path.exists():
            path.replace(shelf / path.name)
    log(f"{plan.name}: the earlier work is kept in {shelf}")


def _bring_back(plan: Plan) -> None:
    shelf = _shelf(plan, fingerprint(plan.settings))
    if not (shelf / plan.record_file.name).exists():
        return
    for path in _belongings(plan):
        if (shelf / path.name).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            (shelf / path.name).replace(path)
    remove(shelf)
    log(f"{plan.name}: brought back the work made earlier with these settings")


def _shelf(plan: Plan, key: str) -> Path:
    return plan.folder / "superseded" / f"{plan.label}-{key}"


def _differences(old: dict[str, Any], new: dict[str, Any], prefix: str = "") -> list[str]:
    keys = []
    for key in sorted(old.keys() | new.keys()):
        before, after = old.get(key), new.get(key)
        if isinstance(before, dict) and isinstance(after, dict):
            keys += _differences(before, after, f"{prefix}{key}.")
        elif fingerprint(before) != fingerprint(after):
            keys.append(prefix + key)
    return keys


def _now() -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%S%z")
