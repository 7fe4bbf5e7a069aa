from itertools import islice

import numpy as np
import pytest

from hpc_scdc.simulators.builtin import BuiltIn
from hpc_scdc.simulators.icesheet.geometry import synthetic_geometry
from hpc_scdc.simulators.icesheet.ocean import melt_factors
from hpc_scdc.study.simulator import SimulatorSettings

GEOMETRY = synthetic_geometry(16, 12)


def test_the_melt_has_the_stated_size_and_a_memory_of_a_thousand_years():
    logs = np.log(list(islice(melt_factors(GEOMETRY, 0.7, 250, np.random.default_rng(0)), 4000)))
    assert (logs.mean(), logs.std()) == pytest.approx((0, 0.7), abs=0.05)
    assert np.mean(logs[4:] * logs[:-4]) / logs.var() == pytest.approx(np.exp(-1), abs=0.05)


def test_each_run_has_an_ocean_of_its_own_and_only_if_asked():
    for noise in (0, 1):
        model = BuiltIn.set_up(SimulatorSettings(ocean_noise=noise), GEOMETRY, {})
        first, again, other = (model.result(run, {}).thickness for run in (0, 0, 1))
        assert np.array_equal(first, again) and np.array_equal(first, other) == (not noise)
