"""Cells on a sphere, as polygons in longitude and the sine of latitude, where areas are true."""

import numpy as np

from hpc_scdc.io.meshes.cells import Outlines

_LONGEST_SIDE = 2.0  # Degrees. Longer sides are divided, so that they follow their great circles.
_MOST_PARTS = 16
_POLE = 90 - 1e-5


def directions(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Unit vectors (..., 3), from degrees."""
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def degrees(vectors: np.ndarray) -> Outlines:
    """Longitude and latitude."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def sine(lat: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.radians(np.clip(lat, -90, 90))))


def parts_of_a_side(lon: np.ndarray, lat: np.ndarray) -> int:
    corners = directions(lon, lat)
    longest = np.degrees(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=-1).max())
    return int(np.clip(np.ceil(longest / _LONGEST_SIDE), 1, _MOST_PARTS))


def unwrapped(lon: np.ndarray) -> np.ndarray:
    """(cell, corner) without jumps of a turn, and starting from -180 to 180."""
    lon = np.unwrap(lon, period=360, axis=1)
    return np.asarray(lon - 360 * np.floor((lon[:, :1] + 180) / 360))


def at_a_pole(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """(cell,): whether it touches or holds one."""
    closed = unwrapped(np.column_stack([lon, lon[:, 0]]))
    return np.asarray((np.abs(closed[:, -1] - closed[:, 0]) > 180) | (np.abs(lat) > _POLE).any(axis=1))


def flattened(lon: np.ndarray, lat: np.ndarray, parts: int) -> Outlines:
    """With each side in `parts`. A cell round a pole is closed along the map's edge."""
    starts = directions(lon, lat)[:, :, None]
    shares = np.linspace(0, 1, parts + 1)[:, None]
    points = starts * (1 - shares) + np.roll(starts, -1, axis=1) * shares
    lon, lat = (each.reshape(len(starts), -1) for each in degrees(points))
    # A pole has every longitude: it takes that of the point before it, and the next side that of the point after.
    on_pole, places = np.abs(lat) > _POLE, np.arange(lon.shape[1])
    before = np.maximum.accumulate(np.where(on_pole, 0, places), axis=1)
    after = np.minimum.accumulate(np.where(on_pole, places[-1], places)[:, ::-1], axis=1)[:, ::-1]
    nearest = np.where(places % (parts + 1) == 0, after, before)
    usable = ~np.take_along_axis(on_pole, nearest, axis=1)
    lon = np.take_along_axis(lon, np.where(usable, nearest, np.argmin(on_pole, axis=1)[:, None]), axis=1)
    lon, y = unwrapped(lon), sine(lat)
    encircles = np.abs(lon[:, -1] - lon[:, 0]) > 180
    pole = np.where(encircles, np.sign(y.sum(axis=1)), y[:, 0])
    return np.column_stack([lon, lon[:, -1], lon[:, 0]]), np.column_stack([y, pole, pole])


def longitude_range(lon: np.ndarray) -> tuple[float, float]:
    """The shortest that holds them all; or, if no wide gap is left, the whole turn."""
    lon = np.unique((lon + 180) % 360 - 180)
    gaps = np.diff(lon, append=lon[0] + 360)
    if gaps.max() <= 180:
        return -180.0, 180.0
    widest = int(gaps.argmax())
    return (lon[0], lon[-1]) if widest == lon.size - 1 else (lon[widest + 1], lon[widest] + 360)
