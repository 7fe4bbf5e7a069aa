"""The method's illustrations: its pages' equations on toy problems. They measure nothing of the package.

python docs/method/pictures.py
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

BLUE, ORANGE, GREY = "#1f6fb2", "#d9730d", "#9a9a9a"


def matern(first: np.ndarray, second: np.ndarray, length: float) -> np.ndarray:
    """The Matern 5/2 correlations (first, second)."""
    s = 5**0.5 * np.abs(first[:, None] - second) / length
    return (1 + s + s**2 / 3) * np.exp(-s)


def fields(places: np.ndarray, length: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draws (count, place) of a Gaussian process of variance 1."""
    factor = np.linalg.cholesky(matern(places, places, length) + 1e-8 * np.eye(len(places)))
    return rng.standard_normal((count, len(places))) @ factor.T


def emulator(rng: np.random.Generator) -> Figure:
    def simulator(theta: np.ndarray) -> np.ndarray:
        return np.tanh(9 * (theta - 0.6)) + 0.3 * np.sin(7 * theta)

    theta, runs = np.linspace(0, 1, 200), np.array([0.03, 0.12, 0.2, 0.3, 0.39, 0.75, 0.9])
    across = matern(theta, runs, 0.4)
    weights = np.linalg.solve(matern(runs, runs, 0.4) + 1e-6 * np.eye(len(runs)), across.T).T
    mean, sd = weights @ simulator(runs), np.sqrt((1 - (weights * across).sum(axis=1)).clip(min=0))
    figure, axes = plt.subplots(figsize=(7, 3))
    axes.plot(theta, simulator(theta), "--", color="black", linewidth=1, label="The simulator, unknown")
    axes.plot(runs, simulator(runs), "o", color="black", zorder=3, label="Its runs")
    axes.plot(theta, mean, color=BLUE, label="The prediction")
    axes.fill_between(theta, mean - 1.645 * sd, mean + 1.645 * sd, color=BLUE, alpha=0.2, lw=0, label="90 % interval")
    axes.set(xlabel="Parameter θ", ylabel="Score z")
    axes.legend()
    return figure


def model_error(rng: np.random.Generator) -> Figure:
    distance = np.linspace(0, 1, 200)
    runs = 3000 - 900 * distance**2 - 700 * np.linspace(-1, 1, 12)[:, None] * distance**3
    departures = runs - runs.mean(axis=0)
    relative = 0.3 * fields(distance, 0.4, 8, rng) * rng.choice(departures, 8)
    fixed = 0.3 * fields(distance, 0.15, 8, rng) * departures.std()
    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(9, 2.8))
    right.sharey(middle)
    left.plot(distance, runs.T, color=GREY, linewidth=1)
    left.set(title="The runs", ylabel="Thickness, m")
    for axes, term, title in ((middle, relative, "Relative term"), (right, fixed, "Fixed term")):
        axes.plot(distance, term.T, color=BLUE, linewidth=1)
        axes.set(title=title, ylabel="Error, m")
    for axes in (left, middle, right):
        axes.set_xticks([0, 1], ["Divide", "Coast"])
    return figure


def tempering(rng: np.random.Generator) -> Figure:
    prior = rng.random((200_000, 2))
    logs = -0.5 * ((prior[:, 1] - 0.25 - 2 * (prior[:, 0] - 0.4) ** 2) / 0.015) ** 2
    logs -= 0.5 * ((prior[:, 0] - 0.6) / 0.06) ** 2
    figure, row = plt.subplots(1, 4, figsize=(9, 2.6), sharey=True)
    for axes, power, name in zip(row, (0, 0.01, 0.1, 1), (": the prior", "", "", ": the posterior"), strict=True):
        weights = np.exp(power * logs)
        axes.plot(*rng.choice(prior, 400, p=weights / weights.sum()).T, ".", color=BLUE, markersize=3)
        axes.set(title=f"β = {power}{name}", xlabel="θ₁", xlim=(0, 1), ylim=(0, 1), xticks=[0, 1], yticks=[0, 1])
    row[0].set_ylabel("θ₂")
    return figure


def conditioning(rng: np.random.Generator) -> Figure:
    years, seen, size, length, noise = np.arange(2000.0, 2061), np.arange(0, 21, 2), 1.0, 15, 0.12
    simulated = 0.08 * (years - 2000)
    observed = simulated[seen] + 0.6 + 0.9 * np.sin(seen / 10) + noise * rng.standard_normal(len(seen))
    free, covariance = size * fields(years, length, 25, rng), size**2 * matern(years[seen], years, length)
    missed = observed - (simulated + free)[:, seen] - noise * rng.standard_normal((len(free), len(seen)))
    corrected = free + missed @ np.linalg.solve(covariance[:, seen] + noise**2 * np.eye(len(seen)), covariance)
    figure, row = plt.subplots(1, 2, figsize=(9, 3), sharey=True)
    for axes, errors, title in zip(row, (free, corrected), ("With free draws of δ", "After kriging"), strict=True):
        axes.plot(years, (simulated + errors).T, color=BLUE, linewidth=0.7, alpha=0.6)
        axes.plot(years, simulated, color="black", label="The simulator")
        axes.plot(years[seen], observed, "o", color=ORANGE, markersize=5, label="Observations")
        axes.set(title=title, xlabel="Year", yticks=[])
    row[0].set_ylabel("Output")
    row[0].legend()
    return figure


if __name__ == "__main__":
    plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False, "legend.frameon": False})
    plt.rcParams.update({"figure.constrained_layout.use": True, "axes.titlesize": "medium"})
    for draw in (emulator, model_error, tempering, conditioning):
        draw(np.random.default_rng(0)).savefig(Path(__file__).with_name(f"{draw.__name__}.png"), dpi=100)
