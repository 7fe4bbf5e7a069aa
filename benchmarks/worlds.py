"""Worlds that the built-in ice sheet gets wrong. Each gives a run on the ensemble's grid, and draws its own faults."""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter

from hpc_scdc.simulators.builtin import load_geometry
from hpc_scdc.simulators.icesheet.geometry import Geometry, above_flotation
from hpc_scdc.simulators.icesheet.model import IceSheet, prepare

DEVELOPED_ON = ("geometry", "forcing")
REPORTED_ON = ("physics", "resolution", "instrument")
SEVERITIES = ("mild", "severe")


def pattern(geometry, length, rng):
    """A smooth field (y, x) of unit variance; `length` is in metres."""
    field = gaussian_filter(rng.standard_normal(geometry.bed.shape), length / geometry.spacing, mode="wrap")
    return (field / np.sqrt(np.square(field).mean())).astype(np.float32)


def resampled(field, shape):
    """Area means of a piecewise linear field."""
    fine = torch.nn.functional.interpolate(torch.tensor(field)[None, None], scale_factor=8, mode="bilinear")
    return torch.nn.functional.adaptive_avg_pool2d(fine, shape)[0, 0].numpy()


@dataclass(frozen=True)
class OtherPhysics(IceSheet):
    """Water at the bed speeds sliding near flotation, and crystals that align under thick ice soften it."""

    strength: float = 0.0

    def _conditions(self, state, bed, *others):
        usual = super()._conditions(state, bed, *others)
        buoyed = 1 - (above_flotation(state.thickness, bed) / (state.thickness + 1)).clip(0, 1)
        return usual._replace(
            sliding=usual.sliding * (1 + 2 * self.strength * buoyed**2),
            softness=usual.softness * (1 + self.strength * state.thickness / 3000),
        )


class Worlds:
    def __init__(self, study):
        self.settings = settings = study.simulator
        whole = settings.model_copy(update={"coarsen": 1})
        self.finest = load_geometry(whole, study.resolve(settings.geometry))[0]
        self.sheet = self.prepared(self.finest.coarsened(settings.coarsen))
        self.on_grid = cache(self.on_grid)

    def prepared(self, geometry):
        return prepare(geometry, geometry.box(self.settings.region_x, self.settings.region_y))

    def on_grid(self, refinement):
        shape, own = [round(refinement * side) for side in self.sheet.geometry.bed.shape], self.finest
        y, x = (np.arange(side) * self.sheet.geometry.spacing / refinement for side in shape)
        maps = (torch.tensor(each)[None] for each in (own.bed, own.thickness, own.accumulation))
        return self.prepared(
            Geometry(x, y, *(torch.nn.functional.adaptive_avg_pool2d(m, shape)[0].numpy() for m in maps))
        )

    def run(self, kind, severity, values, rng):
        return self.sheet.run(values) if kind == "right" else getattr(self, kind)(severity == "severe", values, rng)

    def geometry(self, severe, values, rng):
        """The bed is off by 25 or 120 m, under the same surface where the ice is grounded."""
        own = self.sheet.geometry
        change = (120 if severe else 25) * pattern(own, rng.choice([4e4, 8e4, 1.6e5]), rng)
        thickness = np.maximum(own.thickness - change * (above_flotation(own.thickness, own.bed) > 0), 0)
        return replace(self.sheet, geometry=replace(own, bed=own.bed + change, thickness=thickness)).run(values)

    def forcing(self, severe, values, rng):
        """Snowfall is off by 8 or 40 % from place to place, and ocean melt by twice as much."""
        own, size = self.sheet.geometry, 0.4 if severe else 0.08
        snow, melt = (np.exp(each * pattern(own, rng.choice([1e5, 3e5]), rng)) for each in (size, 2 * size))
        geometry = replace(own, accumulation=own.accumulation * snow)
        return replace(self.sheet, geometry=geometry, melt=self.sheet.melt * melt).run(values)

    def physics(self, severe, values, rng):
        parts = {each.name: getattr(self.sheet, each.name) for each in fields(IceSheet)}
        return OtherPhysics(**parts, strength=2.0 if severe else 0.25).run(values)

    def resolution(self, severe, values, rng):
        """Cells of eight ninths or a half of the width."""
        result, shape = self.on_grid(2 if severe else 9 / 8).run(values), self.sheet.geometry.bed.shape
        ice = resampled((result.thickness > 0).astype(np.float32), shape) > 0.5
        return result._replace(thickness=resampled(result.thickness, shape) * ice)

    def instrument(self, severe, values, rng):
        """A wrong gain and a tilt of 2 or 8 % each, and an offset for each survey's strip of 15 or 60 m."""
        result, size = self.sheet.run(values), 4 if severe else 1
        rows, columns = np.indices(result.thickness.shape) / np.reshape(result.thickness.shape, (2, 1, 1))
        angle = rng.uniform(0, 2 * np.pi)
        along = np.cos(angle) * (2 * rows - 1) + np.sin(angle) * (2 * columns - 1)
        gain = 1 + 0.02 * size * (rng.choice([-1, 1]) + along)
        offsets = 15 * size * rng.standard_normal(12)[(12 * rows).astype(int)]
        read = np.maximum(result.thickness * gain + offsets, 1) * (result.thickness > 0)
        return result._replace(thickness=read.astype(np.float32))
