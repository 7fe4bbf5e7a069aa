"""A file system without locks, for real processes: a preloaded library makes every `flock` fail."""

import shutil
import subprocess

import pytest

SOURCE = """
#include <errno.h>
int flock(int file, int operation) { errno = ERRNO; return ERRNO ? -1 : 0; }
"""


def without_flock(folder, errno):
    """The environment. With `errno` 0 every lock is granted, as `localflock` does on another node."""
    if shutil.which("cc") is None:
        pytest.skip("needs a C compiler")
    library = folder / f"flock-{errno}.so"
    command = ["cc", "-shared", "-fPIC", f"-DERRNO={errno}", "-xc", "-", "-o", library]
    subprocess.run(command, input=SOURCE, text=True, check=True)
    return {"LD_PRELOAD": str(library)}
