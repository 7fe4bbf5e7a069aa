"""The ice sheet's history: a glacial advance, a retreat to the present, and a warmer future."""

from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import binary_dilation

from hpc_scdc.simulators.icesheet import earth, shelves
from hpc_scdc.simulators.icesheet.constants import DRAFT, OCEAN_AREA, Field
from hpc_scdc.simulators.icesheet.flow import Conditions, flow, speed
from hpc_scdc.simulators.icesheet.geometry import Geometry, above_flotation, surface_of

REFERENCE = {
    "OCFAC": 1.0,
    "CALV": 1.0,
    "CRH": 1e-7,
    "CRHASE": 0.03,
    "TAU": 3.0,
    "LITH": 1e24,
    "GEO": 70.0,
    "SUBPIN": 2.0,
    "USCH": 1.5,
    "LAPSE": -0.0075,
}
"""The values for which the sliding under today's ice is fitted, and of any that is not varied."""

INTERVAL = 50.0  # years for which the slow conditions are held
HISTORY = 4000.0  # years from the start to the present
FUTURE = 200.0  # years after the present
FUTURE_MELT = 4.0  # how many times stronger the ocean melts then
YEARS = np.arange(-1000, FUTURE + 1, INTERVAL)  # of the series, from the present
FITTING = 3000.0  # years spent fitting the sliding
THERMAL_LAG = 1000.0  # years that the base takes to follow the surface
SEA_LEVEL_AIR = -14.0  # degrees Celsius today
HARD_BED = 1e-10  # sliding coefficient of bare rock, m yr-1 Pa-2
SEDIMENT_POWER = 0.3  # power of the sea floor's slipperiness that reaches beds under today's ice


class Climate(NamedTuple):
    """Departures from the present."""

    sea_level: float = 0.0  # m
    air: float = 0.0  # K
    melt: float = 1.0  # factor


class Result(NamedTuple):
    """One run: present-day maps (y, x), numbers to project, and series and maps at `YEARS`."""

    thickness: Field  # m
    outcomes: dict[str, float]
    speed: Field  # m yr-1
    thinning: Field  # m yr-1 over the last interval; negative where the ice thickens
    volume: Field  # km3
    sea_level: Field  # m above the present
    history: Field  # m: the thickness (time, y, x)


@dataclass
class State:
    """Maps (y, x) that carry the past."""

    thickness: Field  # m
    bed: Field  # m above today's sea level
    basal: Field  # K from the melting point


@dataclass(frozen=True)
class IceSheet:
    """A geometry and what is derived from it once for all runs. Make one with `prepare`."""

    geometry: Geometry
    region: Field  # 1 where CRHASE acts, else 0
    sea_floor: Field  # 1 where today's ice is afloat or absent, fading to 0 inland
    sediment: Field  # 1 on deep marine beds, 0 on land
    melt: Field  # m yr-1 at 1000 m draft, for OCFAC = 1
    inland_sliding: Field  # m yr-1 Pa-2 under today's grounded ice, when thawed

    def run(
        self, parameters: Mapping[str, float], ocean: Iterator[Field] | None = None, future_melt: float = FUTURE_MELT
    ) -> Result:
        """Simulate one row of parameters, in the units of the paper's supplement A.

        `ocean` gives a factor (y, x) on the melt for each interval, and `future_melt` another after the present.
        """
        values = REFERENCE | {name: float(value) for name, value in parameters.items()}
        sliding, state = self.sliding(values), self.start(values)
        volumes, stored, history = [], [], deque[Field](maxlen=len(YEARS))

        def advance(climate: Climate) -> None:
            sheet = replace(self, melt=self.melt * next(ocean)) if ocean else self
            sheet.advance(state, values, sliding, climate)
            volumes.append(float(state.thickness.sum(dtype=np.float64)) * self.geometry.spacing**2 / 1e9)
            stored.append(self.sea_level_equivalent(state))
            history.append(state.thickness.copy())

        for year in np.arange(INTERVAL / 2, HISTORY, INTERVAL):
            before = state.thickness.copy()
            advance(past_climate(year / HISTORY))
        present, now = state.thickness.copy(), len(volumes) - 1
        conditions = self._conditions(state, state.bed, values, sliding, self.geometry.accumulation, 1.0)
        for _ in range(round(FUTURE / INTERVAL)):
            advance(Climate(melt=future_melt))
        return Result(
            present,
            {"ice_volume_km3": volumes[now], "sea_level_rise_m": stored[now] - stored[-1]},
            speed(present, conditions, self.geometry.spacing),
            (before - present) / np.float32(INTERVAL),
            np.array(volumes[-len(YEARS) :]),
            stored[now] - np.array(stored[-len(YEARS) :]),
            np.stack(history),
        )

    def start(self, values: Mapping[str, float]) -> State:
        """Today's ice, on a bed and at a temperature that are in balance with it."""
        today = self.geometry
        air = SEA_LEVEL_AIR + values["LAPSE"] * surface_of(today.thickness, today.bed)
        basal = earth.basal_temperature(today.thickness, air, today.accumulation, values["GEO"])
        return State(today.thickness.copy(), today.bed.copy(), basal)

    def sliding(self, values: Mapping[str, float]) -> Field:
        """The sliding coefficient of a thawed bed (y, x; m yr-1 Pa-2)."""
        marine, usual = self._marine_sliding(values), self._marine_sliding(REFERENCE)
        inland = self.inland_sliding * (marine / usual) ** (SEDIMENT_POWER * self.sediment)
        return np.asarray(marine**self.sea_floor * inland ** (1 - self.sea_floor))

    def advance(self, state: State, values: Mapping[str, float], sliding: Field, climate: Climate) -> float:
        """Move `state` on by `INTERVAL` years; returns the net mass balance, m3."""
        today = self.geometry
        bed = state.bed - climate.sea_level
        surface, usual = surface_of(state.thickness, bed), surface_of(today.thickness, today.bed)
        air = SEA_LEVEL_AIR + climate.air + values["LAPSE"] * surface
        warming = climate.air + values["LAPSE"] * (surface - usual)
        snowfall = today.accumulation * np.exp(0.05 * warming)

        steady = earth.basal_temperature(state.thickness, air, snowfall, values["GEO"])
        state.basal += INTERVAL / THERMAL_LAG * (steady - state.basal)
        conditions = self._conditions(state, bed, values, sliding, snowfall, climate.melt)
        gained = flow(state.thickness, conditions, today.spacing, INTERVAL)

        load = _load(state.thickness, state.bed) - _load(today.thickness, today.bed)
        settled = today.bed - earth.deflection(load, values["LITH"], today.spacing)
        state.bed += float(-np.expm1(-INTERVAL / (1000 * values["TAU"]))) * (settled - state.bed)
        return gained

    def sea_level_equivalent(self, state: State) -> float:
        """The rise of the global ocean (m) if all of this ice melted."""
        volume = _load(state.thickness, state.bed).sum(dtype=np.float64) * self.geometry.spacing**2
        return float(volume * DRAFT / OCEAN_AREA)

    def _marine_sliding(self, values: Mapping[str, float]) -> Field:
        return np.asarray(values["CRH"] * values["CRHASE"] ** self.region)

    def _conditions(
        self, state: State, bed: Field, values: Mapping[str, float], sliding: Field, snowfall: Field, melt: float
    ) -> Conditions:
        thickness, spacing = state.thickness, self.geometry.spacing
        afloat = above_flotation(thickness, bed) < 0
        sea = afloat & (thickness < 10)
        drag = shelves.shelf_drag(thickness, bed, values["SUBPIN"])
        resistance = shelves.path_to_sea(drag * thickness, sea, spacing)
        to_sea = shelves.path_to_sea(np.ones_like(thickness), sea, spacing)
        openness = self.geometry.smoothed(afloat, 8e4)
        # The boundary layer spans both the sea floor's sediment and the rock behind it.
        at_line = np.sqrt(HARD_BED * self._marine_sliding(values))
        return Conditions(
            bed=bed,
            softness=earth.softness(state.basal),
            sliding=sliding * earth.thawed_share(state.basal * (1 - self.sea_floor)),
            outflow=values["USCH"] * shelves.grounding_line_flux(bed, at_line),
            release=shelves.released_share(resistance, bed),
            spreading=2500 / drag,
            snowfall=snowfall,
            melt=values["OCFAC"] * melt * self.melt,
            calving=shelves.calving_rate(to_sea, openness, bed, values["CALV"]),
            intact=np.full_like(bed, 300 * values["CALV"] ** 0.5),
        )


def past_climate(progress: float) -> Climate:
    """A cold spell that sets in quickly, and has faded 65 % of the way to the present."""
    cold = float(np.interp(progress, [0, 0.05, 0.4, 0.65], [0, 1, 1, 0]))
    return Climate(sea_level=-80 * cold, air=-4 * cold, melt=1 - 0.8 * cold)


def prepare(geometry: Geometry, region: NDArray[np.bool_]) -> IceSheet:
    """Set the model up on `geometry`, with CRHASE acting where `region` (y, x) is true.

    This costs about one run, most of it for fitting the sliding under today's ice.
    """
    afloat = above_flotation(geometry.thickness, geometry.bed) < 0
    # The geometry has no ocean. In Antarctica the warm seas lie off the snowy coasts.
    wetness = geometry.smoothed(geometry.accumulation, 1.5e5)
    sheet = IceSheet(
        geometry=geometry,
        region=region.astype(np.float32),
        sea_floor=np.maximum(geometry.smoothed(afloat, 2e4), afloat),
        sediment=np.clip(-geometry.bed / 500, 0, 1),
        melt=np.clip(14 * wetness**2, 0.3, 12),
        inland_sliding=np.clip(1e-6 * wetness**3, 1e-8, 1e-5),  # a first guess: snowy beds flow fast
    )
    return _fit_sliding(sheet, afloat)


def _fit_sliding(sheet: IceSheet, afloat: NDArray[np.bool_]) -> IceSheet:
    """Loosen the bed where the ice grows too thick, and stiffen it where it grows too thin."""
    today, state = sheet.geometry, sheet.start(REFERENCE)
    exponent = np.log10(sheet.inland_sliding)
    # The grounding line is held, and its flux is off: it would retreat, and the fit would blame the bed.
    held = binary_dilation(afloat, np.ones((3, 3), bool))
    for _ in range(round(FITTING / INTERVAL)):
        before = state.thickness.copy()
        sheet.advance(state, REFERENCE | {"USCH": 0.0}, sheet.sliding(REFERENCE), Climate())
        # Aiming at where the ice is heading keeps the fit from swinging.
        excess = state.thickness + 6 * (state.thickness - before) - today.thickness
        nudge = np.clip(today.smoothed(excess * ~held, 1.5e4) / 1500, -0.2, 0.2)
        exponent = np.clip(exponent + nudge, np.log10(HARD_BED).item(), -5)
        sheet = replace(sheet, inland_sliding=10**exponent)
        state.thickness[held] = today.thickness[held]
        state.bed = today.bed.copy()
    return sheet


def _load(thickness: Field, bed: Field) -> Field:
    """Ice (m) that weighs on the bed beyond the sea water that it displaces."""
    return np.maximum(above_flotation(thickness, bed), 0)
