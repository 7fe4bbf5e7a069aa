"""A posterior in numbers. Draws are (draw, parameter) in the unit cube."""

from typing import Any

import numpy as np

from hpc_scdc.intervals import figures
from hpc_scdc.parameters.labels import label_text
from hpc_scdc.parameters.prior import Prior


def describe(draws: np.ndarray, prior: Prior, truth: np.ndarray | None) -> dict[str, dict[str, Any]]:
    """Each parameter's figures in physical units, or each label's chance. `truth` is a row of the unit cube."""
    entries, contracted = {}, contraction(draws, prior)
    for place, (parameter, unit) in enumerate(zip(prior.space.parameters, draws.T, strict=True)):
        joint = {"joint": keys} if (keys := prior.joint.keys_of(parameter.name)) else {}
        if labels := parameter.choices:
            before, after = prior.chances(place).tolist(), parameter.shares(unit).tolist()
            chances = [{"label": label, "prior": before[k], "posterior": after[k]} for k, label in enumerate(labels)]
            stated = {"choices": list(labels), "weights": before}
            found = {"prior": stated | joint, "choices": chances, "most_likely": labels[np.argmax(after)]}
        else:
            cut = {"min": parameter.min, "max": parameter.max, "scale": parameter.scale}
            # A distribution has a `scale` of its own, so its keywords are kept apart.
            shape = {"prior": dict(prior.stated[parameter.name])} if parameter.name in prior.stated else {}
            found = {"prior": cut | shape | joint, **figures(parameter.from_unit(unit))}
        entries[parameter.name] = {
            "units": parameter.units,
            **found,
            "contraction": float(contracted[place]),
            "truth": None if truth is None else parameter.shown(truth[[place]])[0],
        }
    return entries


def contraction(draws: np.ndarray, prior: Prior) -> np.ndarray:
    """(parameter,): 1 - variance / the prior's, on the parameter's own scale.

    A choice's variance is the chance that two draws differ. Where the prior allows only one label, it is 0.
    """
    variances = [
        1 - np.square(parameter.shares(unit)).sum() if parameter.choices else unit.var()
        for parameter, unit in zip(prior.space.parameters, draws.T, strict=True)
    ]
    return 1 - np.divide(variances, prior.sd**2, out=np.ones(len(variances)), where=prior.sd > 0)


def in_words(entry: dict[str, Any]) -> str:
    """One of the entries of `describe`, for a line of the log."""
    truth = entry["truth"]
    if "choices" in entry:
        likeliest = sorted(entry["choices"], key=lambda choice: -choice["posterior"])
        found = ", ".join(f"{label_text(choice['label'])} {choice['posterior']:.0%}" for choice in likeliest)
        return found if truth is None else f"{found}; truth {label_text(truth)}"
    low, high = entry["intervals"]["90"]
    found = f"{entry['median']:.4g} (90 %: {low:.4g} to {high:.4g})"
    return f"{found}{'' if truth is None else f', truth {truth:.4g}'} {entry['units']}".rstrip()
