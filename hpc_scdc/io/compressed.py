"""Files that gzip has packed, which are told by their content and read as if it had not."""

import gzip
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from hpc_scdc.io import limits

GZIP = b"\x1f\x8b"
_PIECE = 2**24


def is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(GZIP)) == GZIP


def first_bytes(path: Path, count: int) -> bytes:
    with gzip.open(path) if is_gzip(path) else path.open("rb") as file:
        return file.read(count)


def unpacked_bytes(path: Path, most: int, mend: str) -> bytes:
    if not is_gzip(path):
        return path.read_bytes()
    content = first_bytes(path, most + 1)
    limits.refuse_above(most, len(content), "bytes or more when unpacked", path, mend)
    return content


@contextmanager
def unpacked_copy(path: Path) -> Iterator[Path]:
    """A temporary one, for the libraries that read a file in pieces."""
    with tempfile.TemporaryDirectory(prefix="scdc-") as folder:
        copy = Path(folder) / plain_name(path).name
        with gzip.open(path) as packed, copy.open("wb") as file:
            while file.write(packed.read(_PIECE)):
                limits.refuse_above(
                    limits.UNPACKED_BYTES, file.tell(), "bytes or more when unpacked", path, "Unpack it."
                )
        yield copy


def plain_name(path: Path) -> Path:
    """The path without its ".gz"."""
    return path.with_suffix("") if path.suffix.lower() == ".gz" else path
