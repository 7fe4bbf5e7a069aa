"""Make `tests/fixtures/released/08ee703.zip`. It is kept to show how, and the archive is never made again.

It uses internals of commit 08ee703 to stop work at chosen points, so it runs only in a checkout of that commit
with this folder copied in: `python -m tests.released.make_archive`.
"""

import json
import os
import shutil
import signal
import socket
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest.mock import patch

import numpy as np
import xarray as xr

import hpc_scdc
from tests.released import domes
from tests.released.user import scdc, sets

# Few keys, so that a change of a default or of the preset shows.
DOMES = """\
output = "out"
preset = "quick"

[ensemble]
files = "runs.nc"
variable = "thk"
table = "design.csv"
transform = "log1p"

[parameters]
height = { min = 1000, max = 4000, units = "m" }
radius = { min = 0.7, max = 1.3 }
friction = { min = 0.01, max = 100, scale = "log" }

[emulator]
members = 2
channels = 4
embedding = 8

[training]
steps = 20

[observation]
file = "observed.nc"
error = "thk_error"
"""
SHEET = """\
output = "out"

[simulator]
runs = 4
shape = [10, 8]
"""
SMALL = {
    "calibration.particles": 100,
    "calibration.max_stages": 3,
    "siamese.points": 48,
    "siamese.retraining_points": 16,
    "siamese.steps": 8,
    "siamese.retraining_steps": 4,
}
NARROW = {"siamese.channels": [2, 2], "siamese.kernels": [3, 3], "siamese.layers": [8, 4]}
PUBLISHED = SMALL | NARROW | {"calibration.sampler": "published", "calibration.particles": 40}
OVERRIDES = {
    "main": {},
    "early": SMALL | {"calibration.name": "early"},
    "late": SMALL | NARROW | {"calibration.name": "late"},
    "published": PUBLISHED | {"calibration.name": "published"},
    "published-stopped": PUBLISHED | {"calibration.name": "published-stopped"},
    "validate": SMALL | {"calibration.max_stages": 1, "validation.full": True, "validation.targets": 2},
    "training": {"output": "training"},
    "paper": SMALL
    | NARROW
    | {
        "preset": "paper",
        "emulator.multipliers": [1],
        "emulator.attention": [],
        "emulator.blocks": 1,
        "emulator.basis_functions": 4,
        "emulator.sampling_steps": 2,
        "calibration.name": "paper",
        "calibration.particles": 20,
        "calibration.max_stages": 2,
    },
    "other-seed": {"seed": 1},
}
ROWS = [[1500, 0.8, 0.1], [3500, 1.2, 10]]
# A step's record holds its run files' times, which a zip file does not keep.
RUN_FILE_TIME = 1_700_000_000


def stop_after(owner, name, when, *command):
    """Send the command the queue's signal once a call of `owner.name` satisfies `when`."""
    original = getattr(owner, name)

    def watched(*arguments):
        result = original(*arguments)
        if when(*arguments):
            signal.raise_signal(signal.SIGUSR1)
        return result

    with patch.object(owner, name, watched):
        scdc(*command, expect=75)


def fields(folder):
    return hpc_scdc.load_emulator(folder).draw(np.array(ROWS), draws=2, seed=1).values.astype(float).round(2).tolist()


def write_domes(folder):
    folder.mkdir()
    table, runs = domes.ensemble(60)
    domes.as_map(runs).assign_coords(run=range(60)).to_netcdf(folder / "runs.nc")
    table.to_csv(folder / "design.csv", index_label="id")
    (table.height * table.radius**2).rename("volume").to_csv(folder / "outcomes.csv", index_label="id")
    observed = domes.dome(domes.TRUTH) * np.random.default_rng(1).normal(1, 0.02, domes.SHAPE)
    error = domes.as_map(20 + 0.03 * observed, "thk_error")
    observed[5, :2] = np.nan
    xr.merge([domes.as_map(observed), error], combine_attrs="override").to_netcdf(folder / "observed.nc")
    (folder / "rows.csv").write_text("\n".join(",".join(map(str, row)) for row in [domes.NAMES, *ROWS]))
    (folder / "study.toml").write_text(DOMES)
    return folder / "study.toml"


def make_domes(folder):
    from hpc_scdc.calibration.sampler import Sampler
    from hpc_scdc.emulator.training import Trainer
    from hpc_scdc.steps import pausing

    study, out = write_domes(folder), folder / "out"
    given = {name: [study, *sets(overrides)] for name, overrides in OVERRIDES.items()}
    scdc("ingest", study)
    scdc("ingest", *given["training"])
    (folder / "runs.nc").unlink()
    scdc("train", *given["paper"])
    scdc("calibrate", *given["paper"])
    numbers = {"paper_fields": fields(out)}
    scdc("train", study)
    numbers["fields"] = fields(out)
    scdc("emulate", study, folder / "rows.csv", folder / "emulated.nc", "--draws", 2)
    scdc("calibrate", study)
    scdc("project", study, folder / "outcomes.csv")
    scdc("calibrate", *given["published"])

    # What the unfinished steps give if nothing stops them.
    whole = shutil.copytree(folder, folder.with_name("whole"))
    scdc("evaluate", whole / "study.toml")
    numbers["evaluation"] = json.loads((whole / "out/evaluation.json").read_text())
    shutil.rmtree(whole)

    stop_after(Trainer, "update", lambda trainer, *_: trainer.step == 9, "train", *given["training"])
    for name, stage in (("early", 0), ("late", 1), ("published-stopped", 1)):

        def inside(_sampler, progress, _batch, stage=stage):
            return len(progress.stages) == stage

        stop_after(Sampler, "_accept", inside, "calibrate", *given[name])
    stop_after(pausing, "write_arrays", lambda path, *_: path.stem == "run-2", "evaluate", study)
    stop_after(pausing, "write_arrays", lambda path, *_: path.stem == "target-0", "validate", *given["validate"])
    part = pausing.read_arrays(out / "steps/validate.work/target-0.safetensors", "part")[0]
    numbers["first_target_heights"] = (1000 + 3000 * part["clean"][0, :, 0]).round(3).tolist()
    return numbers


def make_sheet(folder):
    from hpc_scdc.steps import ingest

    folder.mkdir()
    study = folder / "study.toml"
    study.write_text(SHEET)
    scdc("simulate", study, *sets(OVERRIDES["other-seed"]))
    scdc("simulate", study)
    for path in folder.glob("out/simulations/runs/*.nc"):
        os.utime(path, (RUN_FILE_TIME, RUN_FILE_TIME))
    with patch.object(ingest, "assemble", side_effect=hpc_scdc.Stopped("before the runs are joined")):
        scdc("ingest", study, expect=75)


def pack(folder, archive):
    private = [text.encode() for text in (str(folder), str(Path.cwd()), sys.prefix, f'"{socket.gethostname()}"')]
    with zipfile.ZipFile(archive, "x", zipfile.ZIP_DEFLATED, compresslevel=9) as packed:
        for path in sorted(folder.rglob("*")):
            # The logs name the machine, and the checkpoint before the latest only adds size.
            if path.is_file() and "logs" not in path.parts and path.name != "previous.safetensors":
                assert not any(text in path.read_bytes() for text in private), path
                packed.write(path, path.relative_to(folder))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        root = Path(scratch)
        make_sheet(root / "sheet")
        notes = {"overrides": OVERRIDES, "rows": ROWS, "run_file_time": RUN_FILE_TIME}
        (root / "numbers.json").write_text(json.dumps(notes | make_domes(root / "domes")))
        pack(root, Path(__file__).parents[1] / "fixtures/released/08ee703.zip")
