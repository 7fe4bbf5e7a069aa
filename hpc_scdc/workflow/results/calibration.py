"""What a finished calibration leaves behind: stages, draws, fields, forecasts, and the summary with its warnings."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
import torch

from hpc_scdc.arrays import Arrays
from hpc_scdc.diagnostics.posterior import in_words
from hpc_scdc.emulators.series import SeriesEmulator
from hpc_scdc.forecast.predictions import Forecast
from hpc_scdc.forecast.reality import Reality
from hpc_scdc.forecast.run_weights import describe_weights, disagreement
from hpc_scdc.inference.calibration import Calibration, Emulated
from hpc_scdc.inference.stages import SamplerState
from hpc_scdc.io.tables.table import write_csv
from hpc_scdc.observations.map import MapObservationModel
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.progress import log
from hpc_scdc.quantities.kinds import AnyQuantity
from hpc_scdc.quantities.map.kind import Map
from hpc_scdc.quantities.map.observation import read_observation
from hpc_scdc.quantities.map.thinning import Thinning
from hpc_scdc.quantities.series.kind import Series, predictions_dataset
from hpc_scdc.storage.atomic import atomic_path
from hpc_scdc.storage.formats import stamp, write_json, write_netcdf
from hpc_scdc.workflow.problem import TrainedStudy
from hpc_scdc.workflow.results.posterior import IMPLAUSIBILITY, PREDICTIONS, RUN_WEIGHTS, write_posterior
from hpc_scdc.workflow.steps.observe import paired

_FORECASTS = {"forecast_low": 0.05, "forecast_median": 0.5, "forecast_high": 0.95}


def write_results(
    folder: Path,
    trained: TrainedStudy,
    forecast: Forecast,
    emulated: Emulated,
    weights: np.ndarray,
    run: int | None,
) -> dict[str, Any]:
    """Write all but the maps and the summary, and return that. `run` is the one that stood in for the observations."""
    found, ensemble, parts = forecast.found, trained.ensemble, trained.emulator.parts
    write_stages(folder / "stages.h5", found.state, ensemble.space)
    write_posterior(folder, found.draws, found.problem.prior)
    write_csv(folder / RUN_WEIGHTS, pd.DataFrame({"id": ensemble.ids, "weight": weights}))
    if matched := found.implausibility:
        table = pd.concat([ensemble.space.table(matched[0]), pd.Series(matched[1], name="implausibility")], axis=1)
        write_csv(folder / IMPLAUSIBILITY, table)
    series = [each.quantity for each in parts.values() if isinstance(each.quantity, Series)]
    if series:
        write_netcdf(folder / PREDICTIONS, "predictions", predictions_dataset(series, forecast.cases))

    truth = None if run is None else ensemble.space.to_unit(ensemble.parameters[run])
    truths = {
        n: a.read([run])[0]
        for n, a in ensemble.arrays.items()
        if run is not None and a.present[run] and n in forecast.simulator
    }
    emulators = {name: each.model for name, each in parts.items() if isinstance(each.model, SeriesEmulator)}
    summary = forecast.summary(found.summary(truth, emulated | forecast.averages()), emulators, truths)
    observed = [each.observation for each in trained.study.observed if each.observation]
    for entry, settings in zip([summary, *summary["quantities"].values()], [observed[0], *observed], strict=True):
        entry["observation"]["run"] = None if run is None or settings.run is None else ensemble.ids[run]
    summary["warnings"] += disagreement(weights, ensemble.space.to_unit(ensemble.parameters), found)
    return summary | {"run_weights": describe_weights(weights)}


def write_fields(paths: list[Path], trained: TrainedStudy, found: Calibration, emulated: Emulated) -> None:
    """Each map's file, on its whole grid."""
    files = {each.name: each.file for each in paired(trained.study, trained.ensemble, trained.study.observed)}
    for path, (name, averages) in zip(paths, emulated.items(), strict=True):
        quantity = trained.emulator.parts[name].quantity
        _write_fields(
            path, quantity, trained.thinnings.get(name, Thinning(quantity.shape)), files.get(name), found, averages
        )


def _write_fields(
    path: Path,
    quantity: AnyQuantity,
    thinning: Thinning,
    file: Path | None,
    found: Calibration,
    emulated: dict[str, Arrays],
) -> None:
    assert isinstance(quantity, Map)
    posterior, observed, weights = emulated["posterior"], np.full(quantity.shape, np.nan), np.zeros(quantity.shape)
    extra: dict[str, tuple[Any, str | None, str]] = {}
    if file and isinstance(model := found.seen(quantity.name)[0], MapObservationModel):
        observed = (whole := read_observation(file)).values
        weights = thinning.filled(model.weights) * np.isfinite(observed)
        if whole.stencil is not None:
            read = replace(model, stencil=whole.stencil).measure(torch.from_numpy(posterior["mean"][None]))[0].numpy()
            extra["mean_at_points"] = (read + 0 * observed, None, "the posterior mean at each cell's points")
        if (discrepancy := model.discrepancy) and discrepancy.surprise is not None:
            icy = np.where(np.isfinite(observed), (observed != 0) | quantity.signed, np.nan)
            units = None if quantity.transform == "none" else "1"
            extra["model_error"] = (
                thinning.filled(discrepancy.sd) * icy,
                units,
                "sd of the simulator's error, on the working scale",
            )
            text = "what no parameters explain of the observation, in sds of what they leave of an unseen run"
            extra["unexplained"] = (thinning.filled(discrepancy.surprise) + 0 * observed, "1", text)
            ends = Reality.of(found, [quantity.name]).map_quantiles(quantity.name, list(_FORECASTS.values()))
            for (key, share), each in zip(_FORECASTS.items(), ends, strict=True):
                values = quantity.physical(posterior["working"] + thinning.filled(each))
                extra[key] = (values, None, f"the {100 * share:g} % quantile of the simulator plus its error")
    fields: dict[str, tuple[Any, str | None, str]] = {
        "observation": (observed, None, "the observation on the model grid"),
        "posterior_mean": (posterior["mean"], None, "mean of fields emulated from the posterior"),
        "posterior_sd": (posterior["sd"], None, "their standard deviation"),
        "ice_probability": (posterior["ice"], "1", "the share of them with ice"),
        "prior_mean": (emulated["prior"]["mean"], None, "mean of fields emulated from the prior"),
        "weights": (weights, "1", "discrepancy weights"),
        **extra,
    }
    if quantity.signed:
        del fields["ice_probability"]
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
            particles = space.from_unit(stage.particles[:, : len(space)])
            arrays = {
                "particles": particles,
                "adjusted": particles,  # Nothing is adjusted, but the format has the name.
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
    for name, each in summary["forecasts"].items():
        when = "" if each["time"] is None else f" at {each['time']:g}"
        before = "{:.4g} to {:.4g}".format(*each["prior"]["intervals"]["90"])
        log(f"  forecast of {name}{when}: {in_words(each['posterior'] | each)}; before, {before}")
        log(f"    its variance: {', '.join(f'{part} {share:.0%}' for part, share in each['variance'].items())}")
    if matching := summary["history_matching"]:
        log(f"  history matching leaves {100 * matching['not_ruled_out']:.3g} % of the prior")
    weights = summary["run_weights"]
    log(f"  run_weights.csv has an effective size of {weights['effective_size']:.1f}, of {weights['runs']} runs")
    for warning in [*summary["warnings"], *weights["warnings"]]:
        log(f"warning: {warning['message']}")
