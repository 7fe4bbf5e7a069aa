"""The work of `scdc calibrate`: set the problem, sample with checkpoints, and hand over to the results."""

import time
from pathlib import Path

import torch

from hpc_scdc.emulators.trained import Emulator
from hpc_scdc.ensemble.store import Ensemble
from hpc_scdc.inference.sampler import Sampler
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.parallel import devices
from hpc_scdc.parallel.world import World
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.similarity.siamese import SiameseSimilarity
from hpc_scdc.storage.arrays import Checkpoints, nest, read_arrays, unnest, write_arrays
from hpc_scdc.study import Study
from hpc_scdc.workflow import observing
from hpc_scdc.workflow.pausing import Pauses, shared_state
from hpc_scdc.workflow.results.calibration import Results
from hpc_scdc.workflow.steps import train
from hpc_scdc.workflow.steps.observe import observation_file

_KIND = "calibration-checkpoint"


def calibrate(study: Study, scratch: Path, world: World) -> None:
    start, waited, talked = time.perf_counter(), world.seconds_waiting, world.seconds_communicating
    device = devices.claim(world)
    log(f"calibrate: {world.size} rank(s) on {device.type}, {torch.get_num_threads()} thread(s) each")
    ensemble, emulator = Ensemble.open(study.ensemble_store), Emulator.load(study.emulator_folder, device)
    # The leader has written the observation by the time that it shares this.
    observation = read_observation(world.decide(lambda: str(observation_file(study))))
    runs = observing.real_runs(ensemble, train.trained_split(study))
    error = observing.stated_error(study, ensemble.grid, observation.error_map)
    how = observing.observing(
        study, runs, observation.values, emulator.known, error, observing.allows_discrepancy(study), world
    )

    some = observing.affordable(runs, ensemble.grid, study.seed)
    matcher = SiameseSimilarity(emulator.model, some, how, study.siamese, study.seed, world, observation.values)
    progress = _sample(study, matcher, scratch, world)
    results = Results(study, ensemble, observation, matcher, progress, world)
    results.emulate()
    if world.leads:
        seconds = {
            "waiting": world.seconds_waiting - waited,
            "communicating": world.seconds_communicating - talked,
        }
        novelty = observing.novelty(study, some, observation.values, error)
        results.write(runs.theta, novelty, matcher.stopwatch.seconds | seconds | {"total": time.perf_counter() - start})


def _sample(study: Study, matcher: SiameseSimilarity, scratch: Path, world: World) -> SamplerState:
    checkpoints, grounding_file = Checkpoints(scratch, _KIND), scratch / "grounding.safetensors"
    progress = None
    if saved := shared_state(world, lambda: checkpoints.load() if grounding_file.exists() else None):
        grounding = world.broadcast(read_arrays(grounding_file, _KIND)[0] if world.leads else None)
        matcher.restore(grounding, unnest("matcher", saved[0]))
        progress = SamplerState.restore(unnest("progress", saved[0]), saved[1])
        proposal = progress.batches * study.calibration.batch
        log(f"calibrate: going on from stage {len(progress.stages)}, proposal {proposal}")
    pauses = Pauses("calibrate", study.calibration.checkpoint_seconds, world)
    grounding_saved = saved is not None

    def save(progress: SamplerState) -> None:
        nonlocal grounding_saved
        if not grounding_saved:
            # It is large and never changes, so it is written once.
            write_arrays(grounding_file, _KIND, matcher.grounding.arrays(), {})
            grounding_saved = True
        arrays, notes = progress.save()
        checkpoints.save(nest("progress", arrays) | nest("matcher", matcher.save()), notes)

    def pause(progress: SamplerState, milestone: bool) -> None:
        pauses(lambda: save(progress), now=milestone)

    parameters = matcher.runs.theta.shape[1]
    return Sampler(matcher, parameters, study.calibration, study.seed, world, pause, matcher.stopwatch).run(progress)
