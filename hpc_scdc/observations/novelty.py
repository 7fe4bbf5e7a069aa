"""How unlike the ensemble an observation is."""

import numpy as np
import torch
from torch import Tensor


def novelty(noisy: Tensor, clean: Tensor, blocks: np.ndarray) -> float:
    """The observation's distance to its nearest run, over the largest such distance of a run with error added.

    `clean` is (run, value). `noisy` is the same with error, and has the observation as a last row.
    """
    mean = clean.double().nanmean(dim=0)
    distances = torch.cdist((noisy - mean).nan_to_num(), (clean - mean).nan_to_num()).numpy()
    distances[:-1][blocks[:, None] == blocks] = np.inf
    nearest = distances.min(axis=1)
    return float(min(nearest[-1] / max(nearest[:-1].max(), 1e-30), 1e6))
