"""An unfinished calibration on disk: what is fitted once, and what changes as the sampler goes on."""

from pathlib import Path

from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.storage.arrays import Checkpoints, nest, read_arrays, unnest, write_arrays
from hpc_scdc.study.method import CalibrationSettings
from hpc_scdc.workflow.pausing import Pauses, shared_state

_KIND = "calibration-checkpoint"


class CalibrationCheckpoints:
    """Implements the calibration's `Keeper`."""

    def __init__(self, scratch: Path, settings: CalibrationSettings, world: World) -> None:
        self._states, self._fixed_file = Checkpoints(scratch, _KIND), scratch / "grounding.safetensors"
        self._batch, self._world = settings.batch, world
        self._pause = Pauses("calibrate", settings.checkpoint_seconds, world)

    def restore(self, similarity: SiameseSimilarity) -> SamplerState | None:
        saved = shared_state(self._world, lambda: self._states.load() if self._fixed_file.exists() else None)
        self._similarity, self._fixed_saved = similarity, saved is not None
        if saved is None:
            return None
        fixed = self._world.broadcast(read_arrays(self._fixed_file, _KIND)[0] if self._world.leads else None)
        similarity.restore(fixed, unnest("matcher", saved[0]))
        state = SamplerState.restore(unnest("progress", saved[0]), saved[1])
        log(f"calibrate: going on from stage {len(state.stages)}, proposal {state.batches * self._batch}")
        return state

    def pause(self, state: SamplerState, milestone: bool) -> None:
        self._pause(lambda: self._save(state), now=milestone)

    def _save(self, state: SamplerState) -> None:
        if not self._fixed_saved:
            # It is large and never changes, so it is written once.
            write_arrays(self._fixed_file, _KIND, self._similarity.features.arrays(), {})
            self._fixed_saved = True
        arrays, notes = state.save()
        self._states.save(nest("progress", arrays) | nest("matcher", self._similarity.save()), notes)
