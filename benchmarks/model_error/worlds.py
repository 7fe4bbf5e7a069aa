"""Worlds that the built-in ice sheet gets wrong. Each gives a run on the ensemble's grid, and draws its own faults."""

from dataclasses import dataclass, fields, replace
from functools import cache

import numpy as np
import torch
from scipy.ndimage import gaussian_filter, map_coordinates

from hpc_scdc.simulators.builtin import load_geometry
from hpc_scdc.simulators.icesheet.geometry import Geometry, above_flotation
from hpc_scdc.simulators.icesheet.model import Climate, IceSheet, prepare

DEVELOPED_ON = ("geometry", "forcing", "physics", "instrument", "datum")
REPORTED_ON = ("ocean", "history", "mapping", "resolution", "bias")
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


@dataclass(frozen=True)
class OtherOcean(IceSheet):
    """Warm water reaches the deep troughs and not the shallows, and shelves hold back less than is thought."""

    strength: float = 0.0

    def _conditions(self, state, bed, *others):
        usual = super()._conditions(state, bed, *others)
        depth = (-bed / 700).clip(0.2, 2.5)
        return usual._replace(
            melt=usual.melt * depth ** (2 * self.strength), release=usual.release ** (1 / (1 + self.strength / 2))
        )


@dataclass(frozen=True)
class OtherHistory(IceSheet):
    """A deeper cold spell, on top of a warming that lasts to the present: the air, the ocean and the sea's level."""

    strength: float = 0.0

    def advance(self, state, values, sliding, climate):
        more = self.strength
        other = Climate(
            climate.sea_level * (1 + more / 2) + 30 * more, climate.air * (1 + more) + 5 * more, climate.melt
        )
        return super().advance(state, values, sliding, other)


class Worlds:
    def __init__(self, study, spread):
        """`spread` is the runs' sd of thickness."""
        self.settings = settings = study.simulator
        self.spread = spread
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
        return self.changed(OtherPhysics, 2.0 if severe else 0.25).run(values)

    def ocean(self, severe, values, rng):
        return self.changed(OtherOcean, 0.5 if severe else 0.05).run(values)

    def history(self, severe, values, rng):
        return self.changed(OtherHistory, 1.5 if severe else 0.3).run(values)

    def changed(self, kind, strength):
        return kind(**{each.name: getattr(self.sheet, each.name) for each in fields(IceSheet)}, strength=strength)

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

    def datum(self, severe, values, rng):
        """The whole map is too high by one or three times the runs' sd."""
        return self.biased(values, (3 if severe else 1) * self.spread)

    def bias(self, severe, values, rng):
        """The map has a fixed bias of two or four times the runs' sd, which varies over some hundred km."""
        shape = np.exp(0.7 * pattern(self.sheet.geometry, rng.choice([1.5e5, 3e5]), rng))
        return self.biased(values, (4 if severe else 2) * self.spread * shape / np.sqrt(np.square(shape).mean()))

    def biased(self, values, bias):
        result = self.sheet.run(values)
        return result._replace(thickness=np.float32(result.thickness + bias * (result.thickness > 0)))

    def mapping(self, severe, values, rng):
        """The map is warped by 4 or 20 km, and smoothed between flight lines over 15 or 40 km."""
        result, own = self.sheet.run(values), self.sheet.geometry
        warp, blur = np.divide((2e4, 4e4) if severe else (4e3, 1.5e4), own.spacing)
        places = np.indices(own.bed.shape) + warp * np.stack([pattern(own, 4e5, rng) for _ in range(2)])
        ice, read = (
            map_coordinates(gaussian_filter(each, blur), places, order=1, mode="nearest")
            for each in ((result.thickness > 0).astype(np.float32), result.thickness)
        )
        return result._replace(thickness=np.where(ice > 0.5, read / ice.clip(min=0.5), 0).astype(np.float32))
