"""How much the density of `prior.draws` widens draws of awkward shapes.

    python -m benchmarks.priors.shapes

Each shape gives about a thousand draws in the unit cube, and the function of them that is narrow.
"""

import numpy as np

from hpc_scdc.parameters.draws import Draws
from hpc_scdc.parameters.joint import Joint
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import Parameter, ParameterSpace


def modes(rng):
    centres = np.array([0.2, 0.8, 0.5])
    first = rng.choice(centres, 1000, p=[0.6, 0.3, 0.1]) + rng.normal(0, 0.01, 1000)
    return np.column_stack([first, rng.random(1000)]), lambda unit: np.abs(unit[:, [0]] - centres).min(axis=1)


def ring(rng):
    angles, radii = rng.uniform(0, 2 * np.pi, 1000), rng.normal(0.3, 0.015, 1000)
    return 0.5 + (radii * [np.cos(angles), np.sin(angles)]).T, lambda unit: np.hypot(*(unit.T - 0.5))


def bend_among_many(rng):
    """With repeated draws, as a sampler leaves them."""
    first = rng.uniform(0.1, 0.9, 1000)
    unit = np.column_stack([rng.random((1000, 8)), first, rng.normal(0.2 + 3 * (first - 0.5) ** 2, 0.01)])
    return rng.choice(unit, 1500), lambda unit: unit[:, 9] - 3 * (unit[:, 8] - 0.5) ** 2


def sheet(rng):
    unit = rng.random((100_000, 5))
    return unit[np.abs(rng.normal(unit.sum(axis=1), 0.05) - 2.2) < 0.01], lambda unit: unit.sum(axis=1)


def curved_sheet(rng):
    def across(unit):
        return np.exp(unit[:, 0]) * (1 + unit[:, 1]) + unit[:, 2] ** 2 - np.sin(2 * unit[:, 3]) + 0.3 * unit[:, 4]

    unit = rng.random((130_000, 8))
    return unit[np.abs(rng.normal(across(unit), 0.05) - 2.3) < 0.01], across


def main():
    print("The density's sd over the draws', from the least to the largest of five seeds")
    for shape in (modes, ring, bend_among_many, sheet, curved_sheet):
        alone, narrow = [], []
        for rng in map(np.random.default_rng, range(11, 16)):
            unit, across = shape(rng)
            own = tuple(Parameter(str(place), 0, 1) for place in range(unit.shape[1]))
            theta = Prior(ParameterSpace(own), joint=Joint(draws=Draws(own, unit, "", ""))).sample(10_000, rng)
            alone += list(theta.std(axis=0) / unit.std(axis=0))
            narrow.append(across(theta).std() / across(unit).std())
        print(f"{shape.__name__:16} parameters {min(alone):.2f} to {max(alone):.2f}", end="")
        print(f", across {min(narrow):.2f} to {max(narrow):.2f}")


if __name__ == "__main__":
    main()
