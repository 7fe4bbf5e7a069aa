"""Maps side by side on one scale, in a terminal or in a PNG file: enough to see a flip or a shift."""

from pathlib import Path

import numpy as np

from hpc_scdc.io.grid import Grid
from hpc_scdc.io.regrid.averaging import regrid
from hpc_scdc.storage.atomic import atomic_path

_SHADES = " .:-=+*#%@"
_UNKNOWN = "?"
_MOST_COLUMNS, _MOST_LINES = 38, 26  # Two maps side by side fit 80 columns.
_CHARACTER_ASPECT = 2.0


def _top(maps: dict[str, np.ndarray]) -> float:
    """The top of the scale, which a few spikes must not set."""
    positive = np.concatenate([values[values > 0] for values in maps.values()])
    return float(np.quantile(positive, 0.995)) if positive.size else 1.0


def as_text(maps: dict[str, np.ndarray], grid: Grid, units: str, logarithmic: bool) -> str:
    """Titled maps (y, x) in plain characters, with y upwards."""
    (south, north), (west, east) = (edges[[0, -1]] for edges in grid.edges)
    size = max((east - west) / _MOST_COLUMNS, (north - south) / _MOST_LINES / _CHARACTER_ASPECT)
    lines = max(round((north - south) / size / _CHARACTER_ASPECT), 2)
    columns = max(round((east - west) / size), 2)
    y = south + (north - south) * (np.arange(lines) + 0.5) / lines
    x = west + (east - west) * (np.arange(columns) + 0.5) / columns
    top = _top(maps)
    panels = []
    for title, values in maps.items():
        share = np.log1p(values) / np.log1p(top) if logarithmic else values / top
        border = f"+{'-' * columns}+"
        panel = [title, border, *(f"|{line}|" for line in _shaded(share, grid, Grid(y, x, grid.units))), border]
        panels.append([line.ljust(max(columns + 2, len(title))) for line in panel])
    scale = f"{top:.4g} {units}".strip() + (", on a log scale" if logarithmic else "")
    legend = f"blank is 0, '{_SHADES[1:]}' rises to {scale}, '{_UNKNOWN}' is unknown; y is up"
    return "\n".join([*("  ".join(parts).rstrip() for parts in zip(*panels, strict=True)), legend])


def _shaded(share: np.ndarray, grid: Grid, screen: Grid) -> list[str]:
    coarse = regrid(lambda rows, columns: share[rows, columns], grid, screen)
    levels = np.ceil(np.clip(np.nan_to_num(coarse), 0, 1) * (len(_SHADES) - 1)).astype(int)
    characters = np.where(np.isnan(coarse), _UNKNOWN, np.array(list(_SHADES))[levels])
    return ["".join(line) for line in characters[::-1]]


def save_png(path: Path, maps: dict[str, np.ndarray], grid: Grid, label: str, logarithmic: bool) -> None:
    from matplotlib import colormaps
    from matplotlib.colors import Normalize, SymLogNorm
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.5 * len(maps) + 1, 6), layout="compressed")
    panels = figure.subplots(1, len(maps), sharex=True, sharey=True, squeeze=False)[0]
    grid, top = grid.in_units("km"), _top(maps)
    norm = SymLogNorm(1.0, vmin=1e-30, vmax=top) if logarithmic else Normalize(top * 1e-9, top)
    colours = colormaps["viridis"].with_extremes(bad="0.75", under="white")
    for panel, (title, values) in zip(panels, maps.items(), strict=True):
        mesh = panel.pcolormesh(*grid.edges[::-1], values, norm=norm, cmap=colours)
        panel.set(title=title, aspect="equal", xlabel=f"x ({grid.units or 'no units'})")
    panels[0].set_ylabel(f"y ({grid.units or 'no units'})")
    figure.colorbar(mesh, ax=panels, label=f"{label}; white is 0, grey unknown".replace("$", r"\$"))
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format="png", dpi=110)
