"""The present-day ice sheet that runs start from: given by the user, or made up."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import distance_transform_edt, gaussian_filter

from hpc_scdc.simulators.icesheet.constants import DRAFT, Field

SYNTHETIC_LENGTH = 1.92e6  # m along the longer side, at any number of cells


@dataclass(frozen=True)
class Geometry:
    """Maps (y, x) on square cells, with ascending coordinates in metres."""

    x: NDArray[np.float64]
    y: NDArray[np.float64]
    bed: Field  # m above sea level
    thickness: Field  # m
    accumulation: Field  # m of ice a year

    @property
    def spacing(self) -> float:
        """The width of a cell, m."""
        return float(self.x[1] - self.x[0])

    def coarsened(self, factor: int) -> "Geometry":
        """Means over blocks of `factor` by `factor` cells; cells left over are dropped."""
        rows, columns = self.y.size // factor, self.x.size // factor

        def blocks(field: Field) -> Field:
            whole = field[: rows * factor, : columns * factor]
            return np.asarray(whole.reshape(rows, factor, columns, factor).mean(axis=(1, 3)))

        return Geometry(
            x=self.x[: columns * factor].reshape(columns, factor).mean(axis=1),
            y=self.y[: rows * factor].reshape(rows, factor).mean(axis=1),
            bed=blocks(self.bed),
            thickness=blocks(self.thickness),
            accumulation=blocks(self.accumulation),
        )

    def smoothed(self, field: NDArray[np.generic], length: float) -> Field:
        """A Gaussian mean of `field` (y, x), with a standard deviation of `length` metres."""
        sigma = length / self.spacing
        return np.asarray(gaussian_filter(field.astype(np.float32), sigma, truncate=2.5))

    def box(self, x: tuple[float, float], y: tuple[float, float]) -> NDArray[np.bool_]:
        """The cells whose centres lie within these fractions of the domain."""
        along_y, along_x = _fractions(self.y.size, self.x.size)
        return (x[0] <= along_x) & (along_x <= x[1]) & (y[0] <= along_y) & (along_y <= y[1])


def surface_of(thickness: Field, bed: Field) -> Field:
    """Height of the ice, the land or the sea, in metres above sea level."""
    return np.maximum(bed + thickness, (1 - DRAFT) * thickness)


def above_flotation(thickness: Field, bed: Field) -> Field:
    """Ice (m) beyond what would float; negative under shelves and open sea."""
    return thickness + np.minimum(bed, 0) / DRAFT


def synthetic_geometry(rows: int, columns: int) -> Geometry:
    """A marine ice sheet in a deep basin, with a warm, wet bay and a cold, dry one.

    The landscape is a formula in fractions of the domain, so every size shows the same place.
    """
    spacing = SYNTHETIC_LENGTH / max(rows, columns)
    v, u = _fractions(rows, columns)

    def hill(u0: float, v0: float, width: float, height: float) -> NDArray[np.float64]:
        return np.exp(-(((u - u0) / width) ** 2) - ((v - v0) / height) ** 2)

    offshore = np.hypot((u - 0.72) / 0.68, (v - 0.5) / 0.47)
    bed = -430 - 3000 / (1 + np.exp((1.03 - offshore) / 0.025))
    bed += -750 * hill(0.6, 0.42, 0.24, 0.12) - 350 * hill(0.33, 0.38, 0.2, 0.05)  # basin, trough
    bed += -450 * hill(0.68, 0.7, 0.15, 0.12) + 380 * hill(0.66, 0.84, 0.06, 0.035)  # bay, rise
    bed += 1400 * hill(0.36, 0.62, 0.12, 0.11) + 1200 * hill(0.52, 0.2, 0.17, 0.06)  # ranges
    bed += 1700 * hill(1.0, 0.55, 0.16, 0.28)
    bed += 90 * np.sin(23 * u + 9 * v) * np.sin(31 * v - 7 * u) + 50 * np.sin(41 * u - 37 * v)

    bays = 0.5 * hill(0.25, 0.39, 0.16, 0.07) + 0.55 * hill(0.68, 0.8, 0.17, 0.13)
    grounded = (offshore + bays < 0.78) | (bed > 0)
    inland = distance_transform_edt(grounded) * spacing
    seaward = distance_transform_edt(~grounded) * spacing
    sheet = np.maximum(np.sqrt(8 * inland) - bed, np.maximum(-bed / DRAFT, 0) + 120)
    shelf = np.minimum(200 + 400 * np.exp(-seaward / 8e4), -0.9 * bed) * (offshore < 0.8)
    return Geometry(
        x=(np.arange(columns) + 0.5) * spacing,
        y=(np.arange(rows) + 0.5) * spacing,
        bed=bed.astype(np.float32),
        thickness=np.where(grounded, sheet, shelf).astype(np.float32),
        accumulation=(0.17 + 0.75 * hill(0.15, 0.35, 0.4, 0.35)).astype(np.float32),
    )


def _fractions(rows: int, columns: int) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Cell centres as fractions of the domain, shaped (y, 1) and (1, x)."""
    return (np.arange(rows)[:, None] + 0.5) / rows, (np.arange(columns)[None] + 0.5) / columns
