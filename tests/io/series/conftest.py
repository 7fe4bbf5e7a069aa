import numpy as np
import pytest

from hpc_scdc.io.series.observed import read_observed_series
from hpc_scdc.study.observation import SeriesObservation


@pytest.fixture(scope="module")
def observe(tmp_path_factory):
    """Reads text, or the file that a function writes, as the observation of runs of `q`."""
    folder = tmp_path_factory.mktemp("observed")

    def observe(content, runs_units="Gt", time=(-1e7, 3000), name="q", errors=None, **keys):
        path = folder / "seen"
        content(path) if callable(content) else path.write_text(content, encoding="utf-8")
        if errors:
            (folder / keys.setdefault("error_file", "errors")).write_text(errors)
        settings = SeriesObservation(file="seen", **keys)
        return read_observed_series(
            path, settings, name, runs_units, np.array(time, float), errors and folder / "errors"
        )

    return observe
