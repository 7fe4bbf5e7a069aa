"""Named arrays with JSON notes in one safetensors file, under a checksum: weights and checkpoints."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from hpc_scdc.arrays import Arrays
from hpc_scdc.errors import InputError
from hpc_scdc.progress import log
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import check_stamp, stamp

_NOTES = "notes.json"
_CHECKSUM = "checksum.sha256"
_BYTES_AT_ONCE = 128 << 20


class DamagedFile(InputError):
    """The file is cut short or its content has changed."""


def pack(arrays: Mapping[str, np.ndarray]) -> bytes:
    return safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()})


def unpack(content: bytes) -> Arrays:
    return safetensors.numpy.load(content)


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(_as_bytes(arrays[name]))
    return digest.hexdigest()


def write_arrays(path: Path, kind: str, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> None:
    with atomic_path(path) as scratch:
        _write(scratch, kind, arrays, notes)


def read_arrays(path: Path, kind: str) -> tuple[Arrays, dict[str, Any]]:
    try:
        arrays = _read(path)
        whole = arrays.pop(_CHECKSUM).tobytes() == checksum(arrays).encode()
    except (safetensors.SafetensorError, KeyError, FileNotFoundError):
        whole = False
    if not whole:
        raise DamagedFile(
            f"{path} is damaged or missing. Restore it from a copy, or delete it and repeat the step that made it."
        )
    notes = json.loads(arrays.pop(_NOTES).tobytes())
    check_stamp(path, kind, notes)
    return arrays, notes


class Checkpoints:
    """The two latest states of a long step, so that one damaged file does not lose the work."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._kind = kind
        self._latest = folder / "latest.safetensors"
        self._previous = folder / "previous.safetensors"

    def save(self, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> None:
        with atomic_path(self._latest) as scratch:
            _write(scratch, self._kind, arrays, notes)
            if self._latest.exists():
                self._latest.replace(self._previous)

    def load(self) -> tuple[Arrays, dict[str, Any]] | None:
        """The newest whole state, or None if nothing was saved."""
        if self._latest.exists():
            try:
                return read_arrays(self._latest, self._kind)
            except DamagedFile:
                if not self._previous.exists():
                    raise
                log(f"{self._latest} is damaged; going on from the checkpoint before it")
                # Otherwise the next save would rotate the damaged file over the good one.
                self._latest.replace(self._latest.with_suffix(".damaged"))
        return read_arrays(self._previous, self._kind) if self._previous.exists() else None


def _write(path: Path, kind: str, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> None:
    """One array at a time. The library holds three copies, or leaves a private, nameless file behind when killed."""
    content = {**arrays, _NOTES: _as_array(json.dumps(stamp(kind) | notes))}
    content[_CHECKSUM] = _as_array(checksum(content))
    # The widest types first, so that each array is aligned.
    names, header, start = sorted(content, key=lambda name: (-content[name].itemsize, name)), {}, 0
    for name in names:
        each = content[name]
        dtype = "BOOL" if each.dtype.kind == "b" else f"{each.dtype.kind.upper()}{8 * each.itemsize}"
        header[name] = {"dtype": dtype, "shape": each.shape, "data_offsets": [start, start := start + each.nbytes]}
    text = json.dumps(header, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        file.writelines(_as_bytes(content[name]) for name in names)


def _read(path: Path) -> Arrays:
    if path.stat().st_size <= _BYTES_AT_ONCE:
        return unpack(path.read_bytes())
    arrays, names = Arrays(), None
    # What has been read of a mapped file counts as memory until the file is closed.
    while names is None or names:
        with safetensors.safe_open(path, "numpy") as file:
            names, room = list(file.keys()) if names is None else names, _BYTES_AT_ONCE
            while names and room > 0:
                name = names.pop()
                arrays[name] = file.get_tensor(name)
                room -= arrays[name].nbytes
    return arrays


def _as_bytes(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).ravel().view(np.uint8).data


def _as_array(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), dtype=np.uint8)
