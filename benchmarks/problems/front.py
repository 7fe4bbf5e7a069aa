"""A map on which linear summaries must fail.

Two parameters place and tilt a sharp ice front, and two set the size and the grain of random roughness.
"""

import numpy as np
from scipy.ndimage import gaussian_filter

SHAPE, ERROR = (24, 24), 10.0


def simulate(theta, rng):
    y, x = np.meshgrid(*(np.linspace(0, 1, side) for side in SHAPE), indexing="ij")
    position, tilt, size, grain = theta.T[:, :, None, None]
    noise = np.stack([gaussian_filter(rng.standard_normal(SHAPE), 0.4 + each, mode="wrap") for each in grain.ravel()])
    rough = 20 * 6**size * noise / noise.std(axis=(1, 2), keepdims=True)
    return np.float32((x < 0.45 + 0.4 * position + 0.5 * (tilt - 0.5) * (y - 0.5)) * (1000 + rough))


def observe(fields, rng):
    return np.float32(fields + ERROR * rng.standard_normal(fields.shape) * (fields > 0)).clip(min=0)
