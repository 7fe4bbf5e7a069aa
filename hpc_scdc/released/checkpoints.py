"""Versions 1 and 2 of a calibration's checkpoint, read as the present one."""

from typing import Any

import numpy as np

from hpc_scdc.arrays import Arrays, nest, unnest
from hpc_scdc.inference.calibration import Siamese
from hpc_scdc.inference.published import accepts
from hpc_scdc.inference.stages import SamplerState, Stage
from hpc_scdc.inference.weights import effective_size
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.released.discrepancy import as_released, with_released_margin
from hpc_scdc.similarity.published.similarity import PublishedSimilarity
from hpc_scdc.study import Study

FIXED_NAMES = {1: "grounding", 2: "encoder"}
"""Of the file that holds what is fitted once, by version."""
_KEPT = ("particles", "log_similarity", "indices")


def upgrade(
    fixed: Arrays, arrays: Arrays, notes: dict[str, Any], similarity: Siamese, study: Study
) -> tuple[SamplerState, Arrays, Arrays]:
    """The sampler's state, and the network's fixed and changing arrays; both empty if it must be trained anew.

    The published method goes on exactly. Any other had a network that is no more, and hands on its particles.
    """
    published = isinstance(similarity, PublishedSimilarity)
    if notes["format_version"] == 1:
        state, fixed, network = _first_version(fixed, arrays, notes, published, study.calibration.batch_size)
    else:
        state, network = SamplerState.restore(unnest("sampler", arrays), notes), unnest("network", arrays)
        if not published:
            return SamplerState(state.stages, inherited=len(state.stages)), {}, {}
    if network and isinstance(similarity, PublishedSimilarity) and isinstance(similarity.model, MapObservationModel):
        model = with_released_margin(similarity.model, study)
        stored = "preprocessor/misfit" in fixed and model.discrepancy
        similarity.model = as_released(model, similarity.observed, similarity.runs) if stored else model
    return state, fixed, network


def _first_version(
    fixed: Arrays, arrays: Arrays, notes: dict[str, Any], published: bool, batch: int
) -> tuple[SamplerState, Arrays, Arrays]:
    progress = unnest("progress", arrays)
    stages = [_stage(unnest(f"stage{number}", progress), rest) for number, rest in enumerate(notes["stages"])]
    kept = unnest("kept", progress)
    if not published or unnest("path", fixed):
        if kept and notes["rule"] and (count := len(kept["indices"])) and not stages:
            about = {"proposals": notes["batches"] * batch, "rejected_non_finite": len(notes["non_finite"])}
            stages = [
                _stage(kept | {"adjusted": kept["particles"]}, about | {"power": notes["rule"]["power"]}, count + 1)
            ]
        stages = [stage for stage in stages if len(stage.particles)]
        return SamplerState(stages, inherited=len(stages)), {}, {}

    if not kept:
        kept = {"particles": np.empty((0, arrays["matcher/first/theta"].shape[1])), "log_similarity": np.empty(0)}
        kept |= {"indices": np.arange(0), "uniform": np.empty(0)}
    # Until its rule was set, a stage kept every proposal.
    accepted = accepts(kept["log_similarity"], kept["uniform"])
    current = nest("kept", {name: kept[name][accepted] for name in _KEPT}) | nest(
        "proposal", unnest("Perturbation", progress)
    )
    current |= {"batches": np.array(notes["batches"]), "non_finite": np.array(notes["non_finite"], np.int64)}
    trained = bool(unnest("Perturbation", progress) or unnest("Mixture", progress))
    # Its buffers served the linear path, and are empty.
    network = {name: each for name, each in unnest("matcher", arrays).items() if each.size}
    return SamplerState(stages, trained, current, notes["ending"]), nest("preprocessor", unnest("lens", fixed)), network


def _stage(arrays: Arrays, notes: dict[str, Any], wanted: int = 0) -> Stage:
    own = {name: notes.get(name) for name in ("proposals", "rejected_non_finite", "power", "distance", "allowed")}
    count, size = len(arrays["adjusted"]), effective_size(arrays["log_weights"])
    populations = (arrays[name] for name in ("adjusted", "log_weights", "log_similarity", "indices"))
    return Stage(*populations, effective_size=size, acceptance=count / notes["proposals"], whole=count >= wanted, **own)  # type: ignore[misc, arg-type]
