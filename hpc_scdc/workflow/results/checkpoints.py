"""An unfinished calibration on disk: what is fitted once, and what changes as the sampler goes on."""

from pathlib import Path
from typing import Any

from hpc_scdc import decisions
from hpc_scdc.arrays import Arrays, nest, unnest
from hpc_scdc.inference.calibration import Siamese
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.released.checkpoints import FIXED_NAMES, upgrade
from hpc_scdc.storage.arrays import Checkpoints, read_arrays, write_arrays
from hpc_scdc.storage.formats import VERSIONS
from hpc_scdc.study import Study
from hpc_scdc.workflow.pausing import Pauses, shared_state

_KIND = "calibration-checkpoint"


class CalibrationCheckpoints:
    """Implements the calibration's `Keeper`."""

    def __init__(self, scratch: Path, study: Study, world: World) -> None:
        self._states, self._scratch, self._study, self._world = Checkpoints(scratch, _KIND), scratch, study, world
        self._pause = Pauses("calibrate", study.calibration.checkpoint_seconds, world)

    def restore(self, similarity: Siamese) -> SamplerState | None:
        self._similarity, self._fixed_saved, world = similarity, False, self._world
        if (saved := shared_state(world, self._load)) is None:
            return None
        (arrays, notes), version = saved, saved[1]["format_version"]
        fixed = world.broadcast(read_arrays(self._fixed_file(version), _KIND)[0] if world.leads else None)
        if version < VERSIONS[_KIND]:
            state, fixed, network = upgrade(fixed, arrays, notes, similarity, self._study)
        else:
            state, network = SamplerState.restore(unnest("sampler", arrays), notes), unnest("network", arrays)
            self._fixed_saved = True
            decisions.repeat(notes["decisions"])
        if network:
            similarity.restore(fixed, network)
        how = "" if network else ", with an earlier release's particles and a new network"
        log(f"calibrate: going on from stage {len(state.stages)}{how}")
        return state

    def pause(self, state: SamplerState, milestone: bool) -> None:
        self._pause(lambda: self._save(state), now=milestone)

    def _save(self, state: SamplerState) -> None:
        if not self._fixed_saved:
            # It is large and never changes, so it is written once.
            write_arrays(self._fixed_file(VERSIONS[_KIND]), _KIND, self._similarity.fixed(), {})
            self._fixed_saved = True
        arrays, notes = state.save()
        self._states.save(
            nest("sampler", arrays) | nest("network", self._similarity.save()),
            notes | {"decisions": decisions.so_far()},
        )

    def _load(self) -> tuple[Arrays, dict[str, Any]] | None:
        saved = self._states.load()
        return saved if saved and self._fixed_file(saved[1]["format_version"]).exists() else None

    def _fixed_file(self, version: int) -> Path:
        """Each version has its own, so that a kill during an upgrade leaves the old pair whole."""
        return self._scratch / f"{FIXED_NAMES.get(version, 'encoders')}.safetensors"
