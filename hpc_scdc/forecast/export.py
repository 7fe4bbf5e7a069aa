"""Sea-level samples in the layout of FACTS, the Framework for Assessing Changes To Sea-level."""

import numpy as np
import xarray as xr


def shuffled(draws: int, samples: int, rng: np.random.Generator) -> np.ndarray:
    """The places (samples,) of equally weighted draws. None is used again before all have been used."""
    rounds = [rng.permutation(draws) for _ in range(-(-samples // draws))]
    return rng.permutation(np.concatenate(rounds)[:samples])


def whole_years(times: np.ndarray) -> np.ndarray:
    """The years nearest to a series' `times`, as far as they lie within it."""
    years = np.unique(np.floor(times + 0.5)).astype(int)
    return years[(years >= times[0]) & (years <= times[-1])]


def at_times(times: np.ndarray, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Draws (draw, time) read at other times, linearly as the calibration does."""
    return np.stack([np.interp(wanted, times, draw) for draw in draws])


def facts_dataset(times: np.ndarray, rise: np.ndarray, years: np.ndarray, base_year: int) -> xr.Dataset:
    """From `rise` (sample, time) in mm, its change since `base_year`. The one location, -1, is the globe."""
    values = at_times(times, rise, np.array([base_year, *years]))
    change = np.float32(values[:, 1:] - values[:, :1])
    nowhere = ("locations", np.array([np.inf], np.float32))
    return xr.Dataset(
        {
            "sea_level_change": (("samples", "years", "locations"), np.expand_dims(change, -1), {"units": "mm"}),
            "lat": nowhere,
            "lon": nowhere,
        },
        {"samples": np.arange(len(rise), dtype=np.int64), "years": years.astype(np.int32), "locations": [-1]},
        {"baseyear": base_year},
    )
