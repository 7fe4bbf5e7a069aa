"""The version of every stored format, and JSON files that carry theirs."""

import hashlib
import json
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.storage.atomic import atomic_path, write_bytes

# A released version must open for ever: raise a number only together with a tested migration.
VERSIONS = {
    "calibration-checkpoint": 3,
    "emulator": 4,
    "ensemble": 3,
    "evaluation": 1,
    "fields": 1,
    "observation": 2,
    "part": 1,
    "posterior": 3,
    "predictions": 1,
    "projection": 1,
    "simulation": 1,
    "stages": 1,
    "step": 1,
    "summary": 1,
    "training-checkpoint": 1,
    "validation": 1,
    "wave": 1,
}
# With one unsigned map, and no choices or stated prior, these keep their first version for earlier releases.
_PLAIN_VERSIONS = {"emulator": 3, "observation": 1, "posterior": 1}


def stamp(kind: str, plain: bool = True, version: int | None = None) -> dict[str, Any]:
    """The two keys, or attributes, that mark a stored file.

    It is `plain` if its first version can hold it. A writer that knows the earliest `version` that can, gives that.
    """
    version = version or (_PLAIN_VERSIONS.get(kind, VERSIONS[kind]) if plain else VERSIONS[kind])
    return {"format": f"hpc_scdc/{kind}", "format_version": version}


def check_stamp(path: Path, kind: str, attributes: Any) -> None:
    """Refuse a file of another kind, or one written by a later release."""
    if attributes.get("format") != f"hpc_scdc/{kind}":
        raise InputError(f"{path} is not an hpc_scdc {kind} file. Check the path, or move the file away.")
    version = int(attributes.get("format_version", 0))
    if version > VERSIONS[kind]:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to {VERSIONS[kind]}. Upgrade hpc_scdc."
        )


def write_json(path: Path, kind: str, content: dict[str, Any]) -> None:
    text = json.dumps(stamp(kind) | content, indent=1, allow_nan=False, ensure_ascii=False)
    write_bytes(path, (text + "\n").encode())


def write_netcdf(path: Path, kind: str, dataset: Any, plain: bool = True) -> None:
    with atomic_path(path) as scratch:
        dataset.assign_attrs(stamp(kind, plain)).to_netcdf(scratch, engine="netcdf4")


def read_json(path: Path, kind: str) -> dict[str, Any]:
    try:
        content = dict(json.loads(path.read_bytes()))
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path, or run the step that makes it.") from None
    except (TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged ({error}). Delete it and repeat the step that made it.") from None
    check_stamp(path, kind, content)
    return content


def fingerprint(content: Any) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]
