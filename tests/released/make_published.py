"""Add to the released archive a stopped and a finished calibration by the paper's own network and sampler.

Run it with commit 08ee703's package, whose internals it uses. Never replace the archive.
"""

import json
import shutil
import tempfile
from pathlib import Path
from unittest.mock import patch

import hpc_scdc
from hpc_scdc.storage.arrays import Checkpoints

FIXTURES = Path(__file__).parents[1] / "fixtures/released"


def make(folder, added):
    shutil.unpack_archive(FIXTURES / "08ee703.zip", folder)
    overrides = json.loads((folder / "numbers.json").read_text())["overrides"]["published"]
    overrides |= {"siamese.linear_path": False, "calibration.adjustment": False, "calibration.name": "network"}
    overrides |= {"calibration.checkpoint_seconds": 0}
    steps, save = folder / "domes/out/steps", Checkpoints.save

    def save_and_copy(self, arrays, notes):
        save(self, arrays, notes)
        if len(notes["stages"]) == 1 and notes["batches"] and not (added / "domes").exists():
            work = "calibrate-network.work"
            shutil.copytree(steps / work, added / "domes/out/steps" / work, ignore=shutil.ignore_patterns("previous.*"))
            shutil.copy(steps / "calibrate-network.json", added / "domes/out/steps")

    with patch.object(Checkpoints, "save", save_and_copy):
        out = hpc_scdc.run(folder / "domes/study.toml", "calibrate", overrides)
    shutil.copy(out / "calibrations/network/posterior.csv", added)
    (added / "overrides.json").write_text(json.dumps(overrides))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, tempfile.TemporaryDirectory() as kept:
        make(Path(scratch), Path(kept))
        shutil.make_archive(str(FIXTURES / "08ee703-published"), "zip", kept)
