"""Ice flow and the mass balance that depends on thickness: the compiled inner loops.

Every `step` years the nonlinear flux through each cell face is linearised as
``offset + diffusivity * (thickness on one side - thickness on the other)``. That cheap form is
then advanced in short explicit steps. Ice only ever moves between neighbours, and no more than a
cell holds, so mass is conserved and thickness is never negative. The domain's edges are closed.

The loops run over flattened maps, so one kernel serves both directions and vectorises: face ``k``
lies between cells ``k`` and ``k + stride``.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import njit

from hpc_scdc.simulators.icesheet.constants import DRAFT, ICE_WEIGHT, Field

MAX_DIFFUSIVITY = 5e8  # m2 yr-1; sets the explicit step, and only the fastest streams near it
STEP_PER_METRE = 2.5e-4  # years between linearisations, for each metre of grid spacing
GROUNDING_RANGE = 100.0  # m above flotation over which a cell goes from afloat to fully grounded
THINNEST = 100.0  # m; thinner ice only partly fills its cell, and moves as if it were so thick

# Plain Python numbers would promote the loops to double precision.
_f = np.float32
_ZERO, _QUARTER, _HALF, _ONE, _TWO = _f(0), _f(0.25), _f(0.5), _f(1), _f(2)

compiled = njit(cache=True, nogil=True, fastmath=True, error_model="numpy")


class Conditions(NamedTuple):
    """Maps (y, x) that change slowly, and are held fixed while the ice flows."""

    bed: Field  # m above sea level
    softness: Field  # Glen's A, Pa-3 yr-1
    sliding: Field  # speed over squared basal stress, m yr-1 Pa-2
    outflow: Field  # flux over an unbuttressed grounding line here, m2 yr-1
    release: Field  # share of that flux which the shelf in this cell lets through
    spreading: Field  # shelf diffusivity over squared thickness, yr-1
    snowfall: Field  # m yr-1
    melt: Field  # under a shelf of 1000 m draft, m yr-1
    calving: Field  # loss from the thinnest floating ice, m yr-1
    intact: Field  # thickness above which a shelf does not calve, m


class _Cells(NamedTuple):
    """What the fluxes need to know of the present thickness; flattened maps."""

    thickness: Field
    surface: Field
    grounded: Field


def flow(thickness: Field, conditions: Conditions, spacing: float, years: float) -> float:
    """Advance `thickness` (y, x; m) in place on square cells `spacing` metres wide.

    Returns the volume (m3) gained from snow, less that lost to melt and calving.
    """
    steps = math.ceil(years / (STEP_PER_METRE * spacing))
    substeps = math.ceil(years / steps * 4.4 * MAX_DIFFUSIVITY / spacing**2)
    cells = thickness.flatten()
    gained = _flow(cells, _flattened(conditions), thickness.shape[1], spacing, years / steps, steps, substeps)
    thickness[...] = cells.reshape(thickness.shape)
    return float(gained) * spacing**2


def speed(thickness: Field, conditions: Conditions, spacing: float) -> Field:
    """The depth-averaged speed (y, x; m yr-1): 0 where there is no ice."""
    flat, width, step = _flattened(conditions), thickness.shape[1], _f(spacing)
    cells = _Cells(thickness.flatten(), *np.empty((2, thickness.size), np.float32))
    _float_or_ground(cells, flat.bed)
    squares = np.zeros(thickness.size, np.float32)
    for stride, cross_slope in zip((1, width), _slopes(cells.surface, width, step), strict=True):
        faces = np.zeros((2, thickness.size), np.float32)
        _linearise(faces, cells, flat, cross_slope, stride, step, _ONE)
        flux = step * (faces[0] + faces[1] * (cells.thickness - np.roll(cells.thickness, -stride)))
        if stride == 1:
            flux[width - 1 :: width] = 0
        squares += np.square((flux + np.roll(flux, stride)) / 2)
    return np.asarray(np.sqrt(squares).reshape(thickness.shape) / np.maximum(thickness, THINNEST) * (thickness > 0))


def _flattened(conditions: Conditions) -> Conditions:
    return Conditions(*(np.require(field, np.float32, ["C", "W"]).ravel() for field in conditions))


@compiled
def _flow(
    thickness: Field, conditions: Conditions, width: int, spacing: float, step: float, steps: int, substeps: int
) -> float:
    size = thickness.size
    cells = _Cells(thickness, np.empty_like(thickness), np.empty_like(thickness))
    source = np.empty_like(thickness)
    faces_x, faces_y = np.zeros((2, size), np.float32), np.zeros((2, size), np.float32)
    # Padded in front, so that cell k gains moved[k] and loses moved[k + stride].
    moved_x, moved_y = np.zeros(size + 1, np.float32), np.zeros(size + width, np.float32)
    substep = step / substeps
    gained = 0.0
    for _ in range(steps):
        _float_or_ground(cells, conditions.bed)
        _mass_balance(source, cells, conditions, _f(substep))
        slope_y, slope_x = _slopes(cells.surface, width, _f(spacing))
        _linearise(faces_x, cells, conditions, slope_y, 1, _f(spacing), _f(substep))
        _linearise(faces_y, cells, conditions, slope_x, width, _f(spacing), _f(substep))
        faces_x[:, width - 1 :: width] = 0  # the end of one row does not touch the next
        for _ in range(substeps):
            _move(moved_x[1:], faces_x[0], faces_x[1], thickness, thickness[1:])
            _move(moved_y[width:], faces_y[0], faces_y[1], thickness, thickness[width:])
            gained += _update(thickness, source, moved_x, moved_y, width)
    return gained


@compiled
def _float_or_ground(cells: _Cells, bed: Field) -> None:
    """Fill in the surface, and the grounded share that stands for a sub-grid grounding line."""
    thickness, surface, grounded = cells
    for k in range(thickness.size):
        surface[k] = max(bed[k] + thickness[k], _f(1 - DRAFT) * thickness[k])
        above_flotation = thickness[k] + bed[k] * _f(1 / DRAFT)
        grounded[k] = min(max(above_flotation * _f(1 / GROUNDING_RANGE), _ZERO), _ONE)


@compiled
def _mass_balance(source: Field, cells: _Cells, conditions: Conditions, years: np.float32) -> None:
    """Snow, less melt and calving where the ice floats, in metres over `years`."""
    thickness, _, grounded = cells
    for k in range(thickness.size):
        # The freezing point falls with depth, and melt is quadratic in the warmth above it.
        warmth = _f(0.3) + _f(0.7 * DRAFT / 1000) * thickness[k]
        melt = conditions.melt[k] * warmth * warmth
        calving = conditions.calving[k] * max(_ONE - thickness[k] / conditions.intact[k], _ZERO)
        afloat = _ONE - grounded[k]
        source[k] = years * (conditions.snowfall[k] - afloat * afloat * (melt + calving))


@compiled
def _slopes(surface: Field, width: int, spacing: np.float32) -> tuple[Field, Field]:
    """Centred slopes along y and x; zero across the closed edges."""
    along_y, along_x = np.zeros_like(surface), np.zeros_like(surface)
    for slope, stride in ((along_y, width), (along_x, 1)):
        inner, ahead = slope[stride:], surface[2 * stride :]
        for k in range(ahead.size):
            inner[k] = (ahead[k] - surface[k]) * (_HALF / spacing)
    along_x[::width] = 0
    along_x[width - 1 :: width] = 0
    return along_y, along_x


@compiled
def _linearise(
    faces: Field,
    cells: _Cells,
    conditions: Conditions,
    cross_slope: Field,
    stride: int,
    spacing: np.float32,
    years: np.float32,
) -> None:
    """Fill `faces` (2, cell) with the offset and diffusivity of the thickness moved in `years`.

    A face blends three regimes by how grounded its two cells are: sheet, shelf, grounding line.
    """
    thickness, surface, grounded = cells
    bed, softness, sliding, outflow, release, spreading = conditions[:6]
    for face in range(thickness.size - stride):
        i, j = np.uint64(face), np.uint64(face + stride)  # unsigned: no test for negative indices
        slope = (surface[i] - surface[j]) / spacing
        across = _HALF * (cross_slope[i] + cross_slope[j])
        steepness = np.sqrt(slope * slope + across * across)
        mean = _HALF * (thickness[i] + thickness[j])
        # A thin cell on a mountain cannot feed the flux that its thick neighbour would imply.
        upstream = thickness[i] if slope > 0 else thickness[j]
        depth = min(mean, _f(1.5) * upstream)
        weight = _f(ICE_WEIGHT) * depth
        stress = weight * steepness

        # Shallow-ice creep (n = 3), Weertman sliding (m = 2), and a shelf held by side drag.
        creep = _f(0.2) * (softness[i] + softness[j]) * stress * stress * weight * depth * depth
        slip = np.sqrt(sliding[i] * sliding[j]) * stress * weight * depth
        sheet = _limited(creep + slip)
        shelf = _limited(_HALF * (spreading[i] + spreading[j]) * mean * mean)
        line = np.sqrt(outflow[i] * outflow[j])
        # Boundary-layer theory gives no flux where a coast is shallow: there the sheet slides in.
        shallow = min(max(_ONE + max(bed[i], bed[j]) * _f(1 / 400), _ZERO), _ONE)
        cliff = _limited(creep + shallow * slip) * slope
        forward = min(line * release[j], _f(5e3) * thickness[i]) + max(cliff, _ZERO)
        backward = min(line * release[i], _f(5e3) * thickness[j]) + max(-cliff, _ZERO)

        as_sheet = grounded[i] * grounded[j]
        as_shelf = (_ONE - grounded[i]) * (_ONE - grounded[j])
        forward *= grounded[i] - as_sheet
        backward *= grounded[j] - as_sheet
        drop = (thickness[i] - thickness[j]) / spacing
        flux = as_sheet * sheet * slope + as_shelf * shelf * drop + forward - backward

        # Near the true derivative of the flux, or long steps would overshoot and flicker.
        switching = (forward + backward) * spacing * _f(1 / GROUNDING_RANGE)
        partly = _ONE - as_sheet - as_shelf
        diffusivity = (as_sheet + partly) * _TWO * sheet + (as_shelf + partly) * shelf + switching
        diffusivity = min(diffusivity, _f(MAX_DIFFUSIVITY))
        faces[0, i] = (flux - diffusivity * drop) * years / spacing
        faces[1, i] = diffusivity * years / (spacing * spacing)


@compiled
def _limited(diffusivity: np.float32) -> np.float32:
    """Unchanged when small, and never above what the explicit step can bear."""
    share = min(diffusivity * _f(1 / MAX_DIFFUSIVITY), _f(1e6))
    return _f(diffusivity / np.sqrt(_ONE + share * share))


@compiled
def _move(moved: Field, offset: Field, diffusivity: Field, here: Field, there: Field) -> None:
    """Thickness that crosses each face. A cell has four, so each may take a quarter of it."""
    for k in range(there.size):
        wanted = offset[k] + diffusivity[k] * (here[k] - there[k])
        moved[k] = min(max(wanted, -_QUARTER * there[k]), _QUARTER * here[k])


@compiled
def _update(thickness: Field, source: Field, moved_x: Field, moved_y: Field, width: int) -> float:
    """Apply one explicit step, and return the sum of the sources that found ice to act on."""
    leaving_x, leaving_y = moved_x[1:], moved_y[width:]
    gained = _ZERO
    for k in range(thickness.size):
        inflow = moved_x[k] - leaving_x[k] + moved_y[k] - leaving_y[k]
        after = thickness[k] + inflow
        applied = max(source[k], -after)
        gained += applied
        thickness[k] = max(after + applied, _ZERO)
    return float(gained)
