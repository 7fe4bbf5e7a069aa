"""The design of an ensemble: Latin hypercubes over the prior."""

import numpy as np
import pandas as pd
from scipy.stats import qmc

from hpc_scdc.parameters import Prior


def latin_hypercube(prior: Prior, runs: int, seed: int, first_id: int = 0) -> pd.DataFrame:
    """Rows `first_id` onwards, indexed by id, in physical units.

    An extension is a hypercube of its own, with its own random stream, so earlier rows never change.
    """
    generator = np.random.default_rng([seed, first_id] if first_id else seed)
    unit = qmc.LatinHypercube(len(prior), rng=generator).random(runs)
    ids = pd.RangeIndex(first_id, first_id + runs, name="id")
    return pd.DataFrame(prior.from_unit(unit), index=ids, columns=prior.names)
