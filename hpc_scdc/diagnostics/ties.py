"""Whether the observation pulls the posterior against what ties the parameters together."""

from collections.abc import Collection, Iterator

import numpy as np

from hpc_scdc.parameters.prior import Prior


def against_ties(
    prior: Prior, draws: np.ndarray, told: Collection[str], edge: float, piled: float, far_tail: float
) -> Iterator[str]:
    """Messages on the `draws` (draw, parameter), for what no single marginal shows. `told` have had a warning.

    A pile is a share `piled` of the posterior, in the share `edge` of the prior that is nearest to a constraint.
    """
    joint, space = prior.joint, prior.space
    for constraint in joint.constraints:
        before, after = (constraint.gaps(joint.values(space, each)) for each in (prior.reference, draws))
        pairs = zip(before, after, strict=True)
        near = max(np.mean(found < np.quantile(usual, edge, method="lower")) for usual, found in pairs)
        if near > piled:
            yield (
                f"{near:.0%} of the posterior lies against the constraint {constraint.text!r}, where {edge:.0%} of "
                "the prior does. If values beyond it are plausible, loosen it."
            )
    for key, names in (("correlations", joint.correlated), ("draws", joint.drawn)):
        places = [space.names.index(name) for name in names if name not in space.choices]
        if not places or any(name in told for name in names):
            continue
        middles = np.median(prior.to_quantiles(draws)[:, places], axis=0)
        if np.minimum(middles, 1 - middles).min() < far_tail:
            yield (
                f"The posterior lies where prior.{key} allows next to nothing, so the prior and the observation "
                f"disagree, and the result rests on the shape of the prior's tail. Check both, or remove prior.{key}."
            )
