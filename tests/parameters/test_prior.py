"""Priors against scipy's own quantiles, and the study keys that state them."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from hpc_scdc.errors import InputError
from hpc_scdc.parameters.prior import Prior
from hpc_scdc.parameters.space import ParameterSpace
from hpc_scdc.study.load import make_study
from hpc_scdc.study.parameters import ParameterRange

QUANTILES = np.array([1e-9, 1e-3, 0.2, 0.5, 0.9, 1 - 1e-9])


def prior_of(overrides=None, **parameters):
    study = make_study({"output": "out", "parameters": parameters}, Path("study.toml"), overrides)
    return Prior.of(ParameterSpace.of(study.parameters), study.parameters)


def ranged(low, high, distribution, **keywords):
    return {"min": low, "max": high, "prior": {"distribution": distribution, **keywords}}


@pytest.mark.parametrize(
    ("entry", "exact"),
    [
        (ranged(4, 12, "norm", loc=8, scale=4), stats.truncnorm(-1, 1, 8, 4)),
        (ranged(4, 12, "norm", loc=7, scale=1e-4), stats.norm(7, 1e-4)),
        (ranged(50, 60, "norm"), stats.truncnorm(50, 60)),
        (ranged(-60, -50, "norm"), stats.truncnorm(-60, -50)),
        (ranged(0, 90, "gamma", a=1.5, loc=1, scale=0.8), stats.gamma(1.5, 1, 0.8)),
        (ranged(0, 1, "beta", a=0.5, b=2), stats.beta(0.5, 2)),
        (ranged(0, 10, "uniform", loc=2, scale=3), stats.uniform(2, 3)),
        (ranged(1e-9, 1e-5, "lognorm", s=0.5, scale=1e-7) | {"scale": "log"}, stats.lognorm(0.5, scale=1e-7)),
        (ranged(1, 100, "uniform", loc=1, scale=99) | {"scale": "log"}, stats.uniform(1, 99)),
    ],
)
def test_quantiles_are_scipys_in_physical_units_far_into_both_tails(entry, exact):
    prior = prior_of(a=entry)
    theta = prior.from_quantiles(QUANTILES[:, None])
    values = prior.space.from_unit(theta)[:, 0]
    np.testing.assert_allclose(exact.cdf(values), QUANTILES, rtol=2e-3)
    np.testing.assert_allclose(exact.sf(values), 1 - QUANTILES, rtol=2e-3)
    np.testing.assert_allclose(prior.to_quantiles(theta)[:, 0], QUANTILES, rtol=2e-3)
    if "scale" not in entry:
        assert prior.sd[0] * (entry["max"] - entry["min"]) == pytest.approx(exact.std(), rel=1e-3)


def test_a_uniform_prior_changes_nothing_and_states_nothing():
    prior = prior_of(a={"min": 1, "max": 9, "scale": "log"}, b={"choices": [1, 2], "weights": [3, 3]})
    quantiles = np.random.default_rng(0).random((50, 2))
    assert (prior.from_quantiles(quantiles)[:, 0] == quantiles[:, 0]).all()
    assert prior.settings() == {}
    assert prior.space.to_json()[0] == {"name": "a", "min": 1, "max": 9, "scale": "log", "units": ""}


def test_labels_are_drawn_by_their_weights_and_have_no_order():
    prior = prior_of(law={"choices": ["x", "y", "z", "w"], "weights": [1, 0, 3, 0]}, wet={"choices": [False, True]})
    theta = prior.from_quantiles(np.array([[0, 0.1], [0.24, 0.49], [0.25, 0.51], [1, 1]]))
    assert prior.space.table(theta).to_dict("list") == {"law": list("xxzz"), "wet": [False, False, True, True]}
    assert prior.to_quantiles(theta)[1:3].tolist() == [[0.125, 0.25], [0.625, 0.75]]
    assert prior.space.inputs(theta)[1:3].tolist() == [[1, 0, 0, 0, 0], [0, 0, 1, 0, 1]]
    assert prior.space.owners.tolist() == [0, 0, 0, 0, 1]


def test_one_keyword_can_be_set_even_under_a_dotted_name():
    prior = prior_of({"parameters.ice.E.prior.loc": 2}, **{"ice.E": ranged(0, 5, "norm", loc=1, scale=3)})
    assert prior.settings() == {"ice.E": {"distribution": "norm", "loc": 2, "scale": 3}}


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (ranged(0, 1, "normal"), "did you mean 'norm'"),
        (ranged(0, 1, "poisson", mu=1), "is discrete"),
        (ranged(0, 1, "norm", mean=1), "takes loc and scale, not `mean`"),
        (ranged(0, 1, "gamma"), "add `a`"),
        (ranged(0, 1, "gamma", a=-1), "does not allow a = -1"),
        (ranged(0, 1, "norm", scale=0), "make it above 0"),
        (ranged(0, 1, "norm", loc="1"), "without quotes"),
        (ranged(0, 1, "expon", loc=2), "no mass between"),
        (ranged(1e-9, 1e-5, "uniform", loc=-9, scale=4) | {"scale": "log"}, "physical units, even with"),
        ({"min": 0, "max": 1, "prior": "norm"}, "name a `distribution`"),
        ({"min": 0, "max": 1, "weights": [1]}, "belong to `choices`"),
        ({"min": 0}, "`max` is required"),
        ({"choices": ["a"]}, "at least two"),
        ({"choices": "ab"}, "a list of labels"),
        ({"choices": [1, 1.0]}, "could not tell 1 from 1.0"),
        ({"choices": ["a", ""]}, "cannot be a label"),
        ({"choices": [1, 2], "min": 0}, "remove `min`"),
        ({"choices": [1, 2], "prior": {"distribution": "norm"}}, "in `weights`"),
        ({"choices": [1, 2], "weights": [1, 2, 3]}, "3 `weights` for 2 `choices`"),
        ({"choices": [1, 2], "weights": [0, 0]}, "at least one above 0"),
    ],
)
def test_a_fault_is_named_with_its_parameter(entry, message):
    with pytest.raises(InputError, match=rf"parameters\.a.*{message}"):
        prior_of(a=entry)


@pytest.mark.parametrize(
    ("prior", "doubtful"),
    [
        ({"distribution": "truncnorm", "a": 4, "b": 12, "loc": 8, "scale": 0.5}, True),
        ({"distribution": "truncnorm", "a": 5, "b": 11, "loc": 8, "scale": 0.5}, True),
        ({"distribution": "truncnorm", "a": -1, "b": 1, "loc": 8, "scale": 4}, False),
        ({"distribution": "uniform", "loc": 4, "scale": 12}, True),
        ({"distribution": "uniform", "loc": 4, "scale": 8}, False),
    ],
)
def test_keywords_that_look_like_physical_bounds_get_a_caution(prior, doubtful):
    assert bool(ParameterRange(min=4, max=12, prior=prior).caution) == doubtful


def test_a_truncated_normal_beyond_its_range_is_refused_with_what_its_keywords_mean():
    with pytest.raises(ValueError, match=r"count in standard deviations.*from 24 to 56"):
        ParameterRange(min=4, max=12, prior={"distribution": "truncnorm", "a": 4, "b": 12, "loc": 8, "scale": 4})
