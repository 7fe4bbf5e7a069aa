"""Writes that either happen whole or not at all."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_scdc.errors import ScdcError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_NOT_OFFERED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, 524)  # The last is the kernel's own ENOTSUPP.
_NEARLY_FULL_BYTES = 1 << 20  # Less than any result needs.


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a scratch name beside `path`, which replaces `path` once the block ends without error."""
    scratch = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        with explain_full_disk(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield scratch
            _sync(scratch)
            scratch.replace(path)
    finally:
        if scratch.exists():
            scratch.unlink()


def write_bytes(path: Path, content: bytes) -> None:
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


@contextmanager
def explain_full_disk(path: Path) -> Iterator[None]:
    """Turn a write that failed for want of room into a plain message."""
    try:
        yield
    except (OSError, RuntimeError) as error:
        # netCDF reports a failed write without its errno, or as a lack of permission.
        if getattr(error, "errno", None) in _NO_ROOM or _nearly_full(path):
            raise _no_room(path) from error
        raise


def require_room(path: Path) -> None:
    """For a failure that gives no cause, as another program's."""
    if _nearly_full(path):
        raise _no_room(path)


def remove(path: Path) -> None:
    """Delete a file or a folder, if it is there."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    with path.open("rb") as written:
        try:
            os.fsync(written.fileno())
        except OSError as error:
            if error.errno not in _NOT_OFFERED:
                raise


def _nearly_full(path: Path) -> bool:
    """Found by writing, since the free space that a disk states leaves quotas aside."""
    folder = next(each for each in (path, *path.absolute().parents) if os.path.isdir(each))  # noqa: PTH112 (never raises)
    try:
        with tempfile.TemporaryFile(prefix=".room-", dir=folder) as trial:
            trial.write(os.urandom(_NEARLY_FULL_BYTES))  # Zeros take no room on a disk that compresses.
            trial.flush()
            os.fsync(trial.fileno())
    except OSError as error:
        return error.errno in _NO_ROOM
    return False


def _no_room(path: Path) -> ScdcError:
    return ScdcError(
        f"{path}: the disk or quota is full. What was saved before is intact: free some space and repeat the command."
    )
