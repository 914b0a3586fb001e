"""The search that ``se.fit`` makes when it is given no options."""

from functools import cache

import joblib
import numpy as np
import pytest
from published_models import MODELS

import statespace_em as se

pytestmark = pytest.mark.usefixtures("any_doubts")
ONE_MAXIMUM, SEVERAL_MAXIMA = "Unobserved-local_level", "Unobserved-cycle"


def build(name):
    return MODELS[name][0]()


@cache
def default_fit(name):
    return se.fit(build(name))


# The likelihood of dfm2 has no maximum.
@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in MODELS if name != "DynamicFactor-dfm2"])
def test_the_default_reaches_the_published_maximum(name):
    results = default_fit(name)
    # Stata holds its data in single precision.
    assert results.mle_retvals.converged and results.llf > MODELS[name][1] - 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["DynamicFactor-dfm_exog2", "Unobserved-lltrend_cycle_seasonal_reg_ar1"])
def test_the_default_leaves_the_maximum_next_to_the_models_own_start(name):
    local = se.fit(build(name), build(name).start_params)
    assert len(local.mle_retvals.start_llfs) == 1 and default_fit(name).llf > local.llf + 1


def test_starts_are_added_only_where_the_first_ones_disagree():
    agreed, disagreed = (default_fit(name).mle_retvals for name in (ONE_MAXIMUM, SEVERAL_MAXIMA))
    assert agreed.maxima["n_starts"].tolist() == [len(agreed.start_llfs)]
    assert len(disagreed.maxima) > 1 and 1 < len(agreed.start_llfs) < len(disagreed.start_llfs)


def test_the_maxima_have_statsmodels_likelihoods_and_the_best_is_returned():
    results = default_fit(SEVERAL_MAXIMA)
    table = results.mle_retvals.maxima
    assert table["llf"][0] == pytest.approx(results.llf) and table["llf"].is_monotonic_decreasing
    assert results.llf >= max(results.mle_retvals.start_llfs) - 1e-3
    assert [build(SEVERAL_MAXIMA).loglike(params) for params in table["params"]] == pytest.approx(table["llf"].tolist())


def test_the_added_starts_depend_on_the_seed_and_not_on_the_workers():
    results = default_fit(SEVERAL_MAXIMA)
    with joblib.parallel_config("threading"):
        spread = se.fit(build(SEVERAL_MAXIMA), n_jobs=2, rng=0)
    assert spread.params.equals(results.params) and spread.mle_retvals.start_llfs == results.mle_retvals.start_llfs
    other = se.fit(build(SEVERAL_MAXIMA), rng=1)
    assert other.llf == pytest.approx(results.llf, abs=1e-3)
    assert not np.array_equal(other.mle_retvals.start_llfs, results.mle_retvals.start_llfs)
