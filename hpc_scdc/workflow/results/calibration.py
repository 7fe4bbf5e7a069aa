"""What a finished calibration leaves behind: stages, draws, fields, and the summary with its warnings."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from hpc_scdc.diagnostics.posterior import in_words
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.storage.arrays import Arrays
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_json, write_netcdf


def write_fields(path: Path, quantity: Map, observed: np.ndarray, weights: Any, emulated: dict[str, Arrays]) -> None:
    posterior = emulated["posterior"]
    fields = {
        "observation": (observed, None, "the observation on the model grid"),
        "posterior_mean": (posterior["mean"], None, "mean of fields emulated from the posterior"),
        "posterior_sd": (posterior["sd"], None, "their standard deviation"),
        "ice_probability": (posterior["ice"], "1", "the share of them with ice"),
        "prior_mean": (emulated["prior"]["mean"], None, "mean of fields emulated from the prior"),
        "weights": (weights, "1", "discrepancy weights"),
    }
    variables = {name: ((), np.float32(values), units, text) for name, (values, units, text) in fields.items()}
    write_netcdf(path, "fields", quantity.dataset(variables))


def write_stages(path: Path, state: SamplerState, space: ParameterSpace) -> None:
    with atomic_path(path) as scratch, h5py.File(scratch, "w") as file:
        file.attrs.update(
            stamp("stages") | {"parameters": space.names, "stopped_because": state.ending} | space.attributes()
        )
        for number, stage in enumerate(state.stages):
            group = file.create_group(f"stage_{number}")
            group.attrs.update({name: value for name, value in stage.counts().items() if value is not None})
            weights = np.exp(stage.log_weights - stage.log_weights.max(initial=0))
            arrays = {
                "particles": space.from_unit(stage.particles),
                "adjusted": space.from_unit(stage.particles),  # Nothing is adjusted, but the format has the name.
                "weights": weights / max(weights.sum(), 1),
                "similarities": np.exp(stage.log_similarity),
                "log_similarities": stage.log_similarity,
                "proposal_indices": stage.indices,
            }
            for name, values in arrays.items():
                group.create_dataset(name, data=values, track_times=False)


def write_summary(path: Path, summary: dict[str, Any]) -> None:
    write_json(path, "summary", summary)
    ending = "converged" if summary["converged"] else f"did not converge ({summary['stopped_because']})"
    stages, size = len(summary["stages"]), summary["effective_sample_size"]
    log(f"calibrate: {ending} after {stages} stages; effective sample size {size:.0f}")
    width = max(map(len, summary["parameters"]))
    for name, figures in summary["parameters"].items():
        log(f"  {name:{width}}  {in_words(figures)}")
    for warning in summary["warnings"]:
        log(f"warning: {warning['message']}")
