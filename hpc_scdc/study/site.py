"""The site file that SCDC_SITE names: a cluster's `[dask]` keys, for every study that does not give its own."""

import os
import subprocess
from pathlib import Path

from hpc_scdc.errors import InputError

# The job scripts source the same file, so only the shell reads it as they do.
_PRINT = 'unset DASK; source "$1" >&2; bash -n "$1" && printf "%s\\0" "${DASK[@]}"'


def site_file() -> Path | None:
    return Path(os.environ["SCDC_SITE"]).expanduser().absolute() if os.environ.get("SCDC_SITE") else None


def dask_assignments(path: Path) -> list[str]:
    """The `key=value` texts of the file's array DASK."""
    if not path.is_file():
        raise InputError(f"SCDC_SITE names {path}, which is not a file. Mend the path, or unset it.")
    try:
        done = subprocess.run(["bash", "-c", _PRINT, "bash", path], stdin=subprocess.DEVNULL, capture_output=True)
    except OSError as error:
        raise InputError(f"{path}: bash is needed to read it ({error.strerror}). Unset SCDC_SITE.") from None
    if done.returncode:
        cause = os.fsdecode(done.stderr).strip().partition("\n")[0]
        raise InputError(f"{path} is not a site file that bash can read ({cause}). Mend it.")
    assignments = [os.fsdecode(word) for word in done.stdout.split(b"\0") if word]
    if stray := [word for word in assignments if "=" not in word]:
        raise InputError(f"{path}: DASK holds `{stray[0]}`. Write each entry as key=value, in quotes if it has spaces.")
    return assignments
