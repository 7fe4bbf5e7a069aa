"""Named arrays with JSON notes in one safetensors file, under a checksum: weights and checkpoints."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from hpc_scdc.errors import InputError
from hpc_scdc.progress import log
from hpc_scdc.storage.atomic import atomic_path, write_bytes
from hpc_scdc.storage.formats import check_stamp, stamp

Arrays = dict[str, np.ndarray]
_NOTES = "notes.json"
_CHECKSUM = "checksum.sha256"


class DamagedFile(InputError):
    """The file is cut short or its content has changed."""


def pack(arrays: Mapping[str, np.ndarray]) -> bytes:
    return safetensors.numpy.save({name: np.asarray(array, order="C") for name, array in arrays.items()})


def unpack(content: bytes) -> Arrays:
    return safetensors.numpy.load(content)


def nest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def unnest(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}


def checksum(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(arrays[name]).ravel().view(np.uint8).data)
    return digest.hexdigest()


def write_arrays(path: Path, kind: str, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> None:
    write_bytes(path, _encode(kind, arrays, notes))


def read_arrays(path: Path, kind: str) -> tuple[Arrays, dict[str, Any]]:
    try:
        arrays = unpack(path.read_bytes())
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
            scratch.write_bytes(_encode(self._kind, arrays, notes))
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


def _encode(kind: str, arrays: Mapping[str, np.ndarray], notes: dict[str, Any]) -> bytes:
    content = {**arrays, _NOTES: _as_array(json.dumps(stamp(kind) | notes))}
    return pack({**content, _CHECKSUM: _as_array(checksum(content))})


def _as_array(text: str) -> np.ndarray:
    return np.frombuffer(text.encode(), dtype=np.uint8)
