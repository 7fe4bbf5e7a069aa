"""`scdc demo`: a small study that needs no data."""

from pathlib import Path

from hpc_scdc.errors import InputError
from hpc_scdc.storage.atomic import write_bytes

STUDY = """\
# A first study: a small marine ice sheet on a synthetic bed. Edit it, and repeat `scdc run` on it.
output = "."
preset = "quick"
seed = 0

[simulator]       # the built-in test bed, with its ten parameters
runs = 240
shape = [48, 32]

[observation]     # of the ice thickness
run = 0           # stands in for the real world; it is kept out of all training, and its truth is known

[quantities]      # what else the runs give, and what is observed of that same run
speed = { transform = "log1p", observation = {} }
thinning = { signed = true, observation = {} }
volume = { kind = "series", observation = { period = [-1000, 0] } }  # it runs on for 200 years
sea_level = { kind = "series" }                                      # only forecast

# Less than the preset's, so that three maps take a few minutes.
[emulator]
member_steps = 500
[training]
steps = 100
[siamese]
steps = 60
retraining_steps = 15
[validation]
targets = 20
particles = 150
"""


def write_study(folder: Path) -> Path:
    """The demo's study file in `folder`. One that is there already, edited or not, is left as it is."""
    path = folder / "study.toml"
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give the demo a folder.")
    if not path.exists():
        try:
            write_bytes(path, STUDY.encode())
        except OSError as error:
            raise InputError(f"{folder}: cannot write there ({error.strerror}). Choose another folder.") from None
    elif not path.read_bytes().startswith(STUDY[:15].encode()):
        raise InputError(f"{path} is another study. Run it with `scdc run`, or give the demo an empty folder.")
    return path
