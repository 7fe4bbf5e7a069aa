"""One writer at a time, on any file system, and never a lock that outlives its job.

`flock` is exact, but Lustre and NFS are often mounted without it, or with one that ends at the node. So the
holder also keeps a lease: a file that names it, and that it rewrites for as long as it lives.
"""

import fcntl
import json
import os
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import psutil

from hpc_scdc.progress import log
from hpc_scdc.storage.formats import fingerprint

LEASE_SECONDS = 30.0
"""A holder on another machine that is silent for so long is dead."""
_BEATS_A_LEASE = 15
_CLOCKS_DIFFER_SECONDS = 60.0
_POLL_SECONDS = 0.05
_LEASE_BYTES = 512  # Rewritten in place, so that a full disk does not stop it.


class Busy(Exception):
    """Another process holds the lock. The text says where it runs, if that is known."""


def try_flock(file: BinaryIO) -> bool | None:
    """Whether the kernel granted its lock; None if it has none here, which each file system words in its own way."""
    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        return None
    return True


def is_held(path: Path) -> bool:
    """Answers at once, and so takes a holder that died on another machine for alive until its lease is out."""
    with suppress(OSError), path.open("r+b") as file:
        if try_flock(file) is False:
            return True
    lease = path.with_suffix(".lease")
    holder = _holder(_read(lease))
    alive = _alive(holder, lease)
    return time.time() - holder.get("time", 0) < LEASE_SECONDS if alive is None else alive


@contextmanager
def locked(path: Path, seconds: float) -> Iterator[None]:
    """Hold the lock `path`, or raise `Busy` if its holder outlasts `seconds`."""
    lease, deadline = path.with_suffix(".lease"), time.monotonic() + seconds
    with path.open("ab") as file, ExitStack() as stack:
        while (granted := try_flock(file)) is False:
            _wait(deadline, _holder(_read(lease)))
        try:
            stack.enter_context(_leased(lease, deadline, contested=not granted))
        except OSError:
            if not granted:  # With the kernel's lock, a disk too full for a lease can still be read.
                raise
        yield


@contextmanager
def _leased(lease: Path, deadline: float, contested: bool) -> Iterator[None]:
    process = psutil.Process()
    me = {"host": socket.gethostname(), "machine": _machine(), "pid": process.pid, "born": _birth(process)}
    me |= {"place": _place(lease), "token": os.urandom(8).hex()}
    while not _take(lease, me, contested):
        _outwait(lease, deadline)
    ended = threading.Event()
    beater = threading.Thread(target=_keep, args=(lease, me, ended), daemon=True)
    beater.start()
    try:
        yield
    finally:
        ended.set()
        beater.join()
        with suppress(OSError):
            lease.unlink()


def _take(lease: Path, me: dict[str, Any], contested: bool) -> bool:
    try:
        file = lease.open("xb")
    except FileExistsError:
        return False
    try:
        with file:
            file.write(_record(me))
    except OSError:
        lease.unlink()
        raise
    if contested:  # A rival that has just cleared the same dead lease may clear this one too.
        time.sleep(4 * _POLL_SECONDS)
    return _holder(_read(lease)).get("token") == me["token"]


def _outwait(lease: Path, deadline: float) -> None:
    """Return once the lease is gone, having removed it if its holder is dead."""
    first, start = _read(lease), time.monotonic()
    holder = _holder(first)
    age = time.time() - holder.get("time", time.time())
    silence = min(LEASE_SECONDS, LEASE_SECONDS + _CLOCKS_DIFFER_SECONDS - age)
    if first is None and lease.exists():  # Another user's, and not ours to read.
        _wait(deadline, holder)
    elif holder and _alive(holder, lease) is None and silence > 0:
        log(f"Waiting up to {silence:.0f} s to see whether the job on {holder['host']} still holds {lease}")
    while (now := _read(lease)) is not None:
        alive = _alive(holder, lease)
        if now != first or alive:
            _wait(deadline, holder)
            return
        if alive is False or time.monotonic() - start >= silence:
            break
        time.sleep(_POLL_SECONDS)
    if _read(lease) == first:
        lease.unlink(missing_ok=True)


def _wait(deadline: float, holder: dict[str, Any]) -> None:
    if time.monotonic() >= deadline:
        raise Busy(f" (process {holder['pid']} on {holder['host']})" if holder else "")
    time.sleep(_POLL_SECONDS)


def _keep(lease: Path, me: dict[str, Any], ended: threading.Event) -> None:
    while not ended.wait(LEASE_SECONDS / _BEATS_A_LEASE):
        holder = _holder(_read(lease))
        if holder.get("token", me["token"]) != me["token"]:
            # This job was suspended, and taken for dead. Whatever it wrote now would spoil the other's work.
            print(f"scdc: a job on {holder['host']} has taken over {lease}, so this one ends.", file=sys.stderr)
            os._exit(1)
        with suppress(OSError), os.fdopen(os.open(lease, os.O_WRONLY | os.O_CREAT, 0o666), "wb") as file:
            file.write(_record(me))


def _record(me: dict[str, Any]) -> bytes:
    return json.dumps(me | {"time": time.time()}).encode().ljust(_LEASE_BYTES)


def _read(lease: Path) -> bytes | None:
    """Opened anew each time, which is what makes NFS look again."""
    try:
        return lease.read_bytes()
    except OSError:
        return None


def _holder(content: bytes | None) -> dict[str, Any]:
    try:
        return dict(json.loads(content or b""))
    except (TypeError, ValueError):
        return {}


def _alive(holder: dict[str, Any], lease: Path) -> bool | None:
    """None if the holder's processes cannot be seen from here, or if this may be a copy of its folder."""
    if (holder.get("machine"), holder.get("place")) != (_machine(), _place(lease)):
        return None
    try:
        process = psutil.Process(holder["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(_birth(process) - holder["born"]) < 2
    except psutil.NoSuchProcess:
        return False if _is_ours(holder["pid"]) else None
    except psutil.Error:
        return None


def _is_ours(pid: int) -> bool:
    """False if there is such a process after all, and it is only hidden as another user's."""
    try:
        os.kill(pid, 0)
    except PermissionError:
        return False
    except OSError:
        pass
    return True


def _birth(process: psutil.Process) -> float:
    """Seconds after boot, which no change of the clock moves."""
    return float(process.create_time() - psutil.boot_time())


def _place(lease: Path) -> str:
    return fingerprint(str(lease.resolve()))


def _machine() -> str:
    """Equal where process numbers mean the same: one boot, and one container."""
    try:
        return f"{Path('/proc/sys/kernel/random/boot_id').read_text().strip()} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
