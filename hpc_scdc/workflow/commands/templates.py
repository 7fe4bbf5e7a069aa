"""`scdc templates`: copy the Slurm scripts and example studies out of the installed package."""

from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.storage.atomic import write_bytes

# In the repository these are links to `slurm/` and `configs/`; a wheel holds the files themselves.
_SOURCE = Path(__file__).parents[2] / "templates"


def run(folder: Path) -> None:
    """A file that is there already, edited or not, is left as it is."""
    for source in sorted(path for path in _SOURCE.glob("*/*") if path.is_file()):
        target = folder / source.relative_to(_SOURCE)
        if target.exists():
            print(f"kept  {target}")
            continue
        content = source.read_bytes()
        try:
            write_bytes(target, content)
        except OSError as error:
            raise InputError(f"{target}: cannot write there ({error.strerror}). Choose another folder.") from None
        if content.startswith(b"#!"):
            target.chmod(target.stat().st_mode | 0o100)
        print(f"wrote {target}")
