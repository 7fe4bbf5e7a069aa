"""The result of a calibration, as a user of Python gets it."""

import warnings
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from hpc_scdc.api.sources import Source
from hpc_scdc.display import Card
from hpc_scdc.errors import InputError
from hpc_scdc.report.card import posterior_card

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """The result of a calibration."""

    draws: pd.DataFrame
    """Equally weighted draws in physical units or as labels, one column a parameter."""
    summary: dict[str, Any]
    """As in `summary.json`: `parameters`, `converged`, `effective_sample_size`, `warnings` and more."""
    predictions: xr.Dataset | None = None
    """As in `predictions.nc`: every series and scalar, row for row with `draws`. None if there are none."""
    run_weights: "pd.Series[float] | None" = None
    """By id, as in `run_weights.csv`. None for a function without waves, and for the first release's results."""
    waves: pd.DataFrame | None = None
    """As in `waves.csv`, with a row for each wave; None without waves."""
    _source: Source | None = field(default=None, kw_only=True)

    @property
    def fields(self) -> xr.Dataset | None:
        """As in `fields.nc`: the first map's `posterior_mean`, `posterior_sd`, `observation` and more.

        Times and scenarios are axes. Each further map adds `NAME_posterior_mean` and so on, and an axis of its own
        is `NAME_x` or `NAME_time`. They are read on first use. None without maps, and for a function without waves.
        """
        return self._source.fields if self._source else None

    def plot(self, figure: str = "marginals", quantity: str | None = None) -> "Figure":
        """One of the report's figures, such as "marginals", "pairs", "forecast", "fit" or "sobol".

        `quantity` says of which series, scalar or map, if there are several. A notebook shows the figure if it is
        a cell's last value, and its `savefig` writes it to a file. An unknown name raises `InputError`, which lists
        every figure that this posterior has.
        """
        from hpc_scdc.report import catalogue, fonts, style

        if self._source is None:
            raise InputError("this posterior has no figures. Get one from `load_posterior` or `calibrate_function`.")
        entries = list(catalogue.figures(self._source.results))
        if (entry := catalogue.find(entries, figure, quantity)) is None:
            asked = repr(figure) + ("" if quantity is None else f" of {quantity!r}")
            calls = ", ".join(f"plot({', '.join(map(repr, each))})" for each in catalogue.requests(entries))
            raise InputError(f"this posterior has no figure {asked}. It has {calls}. {self._source.lacks}".strip())
        drawn = style.finished(entry.draw)
        if notice := fonts.notice(fonts.text_of(drawn)):
            warnings.warn(notice, stacklevel=2)
        return drawn

    def __repr__(self) -> str:
        return self._card().text()

    def _repr_html_(self) -> str:
        return self._card().html()

    def _card(self) -> Card:
        holds = ["draws", "summary", *["fields"] * bool(self._source and self._source.has_fields)]
        holds += [name for name in ("predictions", "run_weights", "waves") if getattr(self, name) is not None]
        return posterior_card(self.summary, len(self.draws), holds)
