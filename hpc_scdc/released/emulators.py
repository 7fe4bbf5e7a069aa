"""The arrays of versions 1 and 2 of an emulator, under the names that version 3 has for them."""

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from hpc_scdc.arrays import Arrays, as_arrays, nest, unnest

_SERIES_GROUPS = (0, 1, 2, 4, 8, 16)  # The components that shared a kernel.
_LOW_RANK_NAMES = {"typical": "standardisation", "missed_runs": "residual_rows", "misses": "residuals"}


def one_map(arrays: Arrays, notes: dict[str, Any]) -> Arrays:
    if not (path := unnest("path", arrays)):
        return arrays
    own = {_LOW_RANK_NAMES.get(name, name): each for name, each in path.items() if "/" not in name}
    patterns = {
        new: tuple(unnest(f"{old}/{channel}", path) for channel in ("value", "margin"))
        for old, new in (("guess", "patterns"), ("error", "residual_patterns"))
    }
    # Each channel's residuals had a factor of their own.
    own["residuals"] = own["residuals"].copy()
    for each, factor in zip(patterns["residual_patterns"], notes["spread"] or (1, 1), strict=True):
        own["residuals"][:, each["columns"]] *= factor
    refined = unnest("refined", arrays)
    pieces = [unnest(first, refined) for first in sorted({name.split("/")[0] for name in refined})]
    pieces = [{"residual" if name == "error" else name: each for name, each in piece.items()} for piece in pieces]
    return arrays | as_arrays({"low_rank": own | patterns | {"regression": _regression(path)}, "pieces": tuple(pieces)})


def series(arrays: Arrays) -> Arrays:
    groups = zip(pairwise(_SERIES_GROUPS), arrays["inverse_lengths"], arrays["smooth"], strict=False)
    processes = tuple(
        _process(arrays["inputs"], arrays["weights"][:, start:end], lengths, arrays["nugget"].item(), smooth)
        for (start, end), lengths, smooth in groups
    )
    names = {"runs": "missed_runs", "inputs": "missed_inputs", "scores": "held_out", "values": "misses"}
    residuals = {new: arrays[old] for new, old in (names | {"variances": "doubts"}).items()}
    return as_arrays(
        {
            "mean": arrays["centre"],
            "basis": arrays["basis"],
            "processes": processes,
            "residuals": residuals,
            "logarithmic": False,
        }
    )


def chance(arrays: Arrays) -> Arrays:
    if "steps" not in arrays:
        return {}
    layers, axes = unnest("layers", arrays), unnest("axes", arrays)
    network = {
        kind: tuple(layers[str(n)] for n in range(first, len(layers), 2))
        for first, kind in enumerate(("weights", "biases"))
    }
    pairs = zip(arrays["weights"], arrays["inverse_lengths"], strict=True)
    processes = tuple(_process(arrays["centres"], weights[:, None], lengths) for weights, lengths in pairs)
    kept = {name: arrays[name] for name in ("steps", "ends", "runs", "coordinates")}
    return as_arrays(kept | {"processes": processes, "network": network}) | nest("loadings", axes)


def _regression(path: Arrays) -> dict[str, Any]:
    old, layers, deep = (unnest(name, path) for name in ("regression", "layers", "likeness"))
    groups = zip(pairwise(accumulate(old["group_sizes"], initial=0)), old["inverse_lengths"], strict=True)
    processes = tuple(_process(old["centres"], old["weights"][:, start:end], own) for (start, end), own in groups)
    committee = {
        new: tuple(layers[f"{kind}{number}"] for number in range(len(layers) // 2))
        for kind, new in (("weight", "weights"), ("bias", "biases"))
    }
    found: dict[str, Any] = {"processes": processes, "committee": committee}
    if deep:
        lengths = np.full(deep["centres"].shape[1], 1 / deep["length"])
        found["latent_process"] = _process(deep["centres"] * deep["length"], deep["weights"], lengths)
    return found


def _process(
    inputs: np.ndarray, weights: np.ndarray, inverse_lengths: np.ndarray, nugget: float = 0.0, smooth: bool = False
) -> dict[str, Any]:
    """A nugget was stored only where a variance is asked for."""
    runs = slice(None if weights.any() else 0)
    kernel = {"inverse_lengths": inverse_lengths, "nugget": nugget, "squared_exponential": smooth}
    return {"kernel": kernel, "inputs": inputs[runs], "weights": weights[runs]}
