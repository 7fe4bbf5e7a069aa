"""The error that a study's observation is taken to have."""

from pathlib import Path

import pytest

from hpc_scdc.study.load import make_study

FILE = {"observation.file": "observed.nc"}


@pytest.mark.parametrize(
    ("keys", "sd", "share", "margin"),
    [
        (FILE, 0, 0.05, 0),
        (FILE | {"observation.error": 30}, 30, 0, 0),
        (FILE | {"observation.error": "10%", "observation.margin": 3}, 0, 0.1, 3),
        (FILE | {"observation.error": 0}, 0, 0, 0),
        (FILE | {"preset": "paper"}, 0, 0, 0),
        ({"observation.run": 7}, 0, 0, 0),
        ({"observation.run": 7, "observation.margin": 1}, 0, 0, 1),
    ],
)
def test_a_real_map_is_doubted_unless_the_study_says_otherwise(keys, sd, share, margin):
    study = make_study({"output": "out"}, Path("study.toml"), keys)
    error = study.map_error(*study.observed)
    assert (error.sd, error.share, error.margin) == (sd, share, margin)
