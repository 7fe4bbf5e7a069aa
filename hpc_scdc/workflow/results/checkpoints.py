"""An unfinished calibration on disk: what is fitted once, and what changes as the sampler goes on."""

from pathlib import Path
from typing import Any

from hpc_scdc.inference.calibration import Siamese
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.observation_model import MapObservationModel
from hpc_scdc.quantities.map.released import as_released
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.storage.arrays import Arrays, Checkpoints, nest, read_arrays, unnest, write_arrays
from hpc_scdc.storage.formats import VERSIONS
from hpc_scdc.study.method import CalibrationSettings
from hpc_scdc.workflow.pausing import Pauses, shared_state
from hpc_scdc.workflow.results.old_checkpoints import upgrade

_KIND = "calibration-checkpoint"


class CalibrationCheckpoints:
    """Implements the calibration's `Keeper`."""

    def __init__(self, scratch: Path, settings: CalibrationSettings, world: World) -> None:
        self._states, self._scratch, self._settings, self._world = Checkpoints(scratch, _KIND), scratch, settings, world
        self._pause = Pauses("calibrate", settings.checkpoint_seconds, world)

    def restore(self, similarity: Siamese) -> SamplerState | None:
        self._similarity, self._fixed_saved, world = similarity, False, self._world
        if (saved := shared_state(world, self._load)) is None:
            return None
        (arrays, notes), settings = saved, self._settings
        fixed = world.broadcast(
            read_arrays(self._fixed_file(notes["format_version"]), _KIND)[0] if world.leads else None
        )
        if notes["format_version"] == 1:
            state, fixed, network = upgrade(fixed, arrays, notes, settings.sampler == "published", settings.batch)
        else:
            state, network = SamplerState.restore(unnest("sampler", arrays), notes), unnest("network", arrays)
            self._fixed_saved = True
        if network and "preprocessor/misfit" in fixed and isinstance(similarity, PublishedSimilarity):
            model = similarity.model
            if isinstance(model, MapObservationModel) and model.misfit:
                similarity.model = as_released(model, similarity.observed, similarity.runs)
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
        self._states.save(nest("sampler", arrays) | nest("network", self._similarity.save()), notes)

    def _load(self) -> tuple[Arrays, dict[str, Any]] | None:
        saved = self._states.load()
        return saved if saved and self._fixed_file(saved[1]["format_version"]).exists() else None

    def _fixed_file(self, version: int) -> Path:
        """Each version has its own, so that a kill during an upgrade leaves the old pair whole."""
        return self._scratch / ("grounding.safetensors" if version == 1 else "encoder.safetensors")
