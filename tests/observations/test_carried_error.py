"""The model error that forecasts take."""

import numpy as np
import pytest
import torch

from hpc_scdc.observations.discrepancy.carried import CarriedError


class Lines:
    def predict(self, theta, rng):
        level = torch.from_numpy(np.where(theta[:, 0] > 0.99, np.nan, 6 * theta[:, 0]))
        return {"level": level, "series": level[:, None] * torch.arange(3)}


def test_it_is_the_stated_share_of_the_runs_spread_and_alike_in_all_quantities():
    design, rng = np.linspace(0, 1, 101)[:, None], np.random.default_rng(0)
    errors = CarriedError.of(Lines(), design, np.array([0.3, 0.4])).draw(40_000, rng)
    assert errors["level"].std() == pytest.approx(0.125**0.5 * 6 / 12**0.5, rel=0.03)
    assert errors["level"].mean() == pytest.approx(0, abs=0.01)
    np.testing.assert_allclose(errors["series"], errors["level"][:, None] * np.arange(3), atol=1e-12)


def test_without_any_the_source_is_not_called():
    assert CarriedError.of(None, np.zeros((5, 1)), np.zeros(1)).draw(10, None) == {}
