"""A study file's TOML, as editors and word processors leave it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from hpc_scdc.errors import InputError
from hpc_scdc.text import decode_text

_MOST_BYTES = 2**20
_PATH_KEYS = ("output", "files", "table", "file", "error_file", "geometry", "draws")
_TYPOGRAPHY = str.maketrans("\u201c\u201d\u201e\u2018\u2019\u00a0\u2212", '"""\'\' -', "\u200b")


def read_settings(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read the study file ({error.strerror}). Check the path.") from None
    text = decode_text(content)
    if len(content) > _MOST_BYTES or "\0" in text:
        raise InputError(f"{path} is not a study file, which is a page of TOML. `scdc init` writes one.")
    return _parse(_with_forward_slashes(text), path)


def _with_forward_slashes(text: str) -> str:
    """Mend Windows paths before TOML takes the \\r of "data\\runs" for a carriage return."""

    def mend(match: re.Match[str]) -> str:
        escapes = r"\\\\|\\(?!\"[^\n]|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})" if match["path"][0] == '"' else r"\\"
        return match["key"] + re.sub(escapes, "/", match["path"])

    quoted = r"""(?:"(?:\\"(?=[^\n#]*")|[^"\n])*"|'[^'\n]*')"""
    return re.sub(rf"(?P<key>\b(?:{'|'.join(_PATH_KEYS)})[\"']?\s*=\s*)(?P<path>{quoted})", mend, text)


def _parse(text: str, path: Path) -> dict[str, Any]:
    """Only a file that is not TOML as it stands has a word processor's characters put right."""
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError):
        text = _with_forward_slashes(re.sub(r"(?m)^```\w*$", "", text.translate(_TYPOGRAPHY)))
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        number = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(number[1]) - 1] if number else text.rstrip().rpartition("\n")[2]
        raise InputError(
            f"{path} is not valid TOML: {error}, in `{line.strip()[:100]}`. Mend that line: text needs "
            "quotes, numbers a decimal point, true and false small letters, and a key may come only once."
        ) from None
