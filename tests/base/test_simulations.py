"""Simulations from every fitted model."""

import pytest
from cases import exact_models, statsmodels_models
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

pytestmark = pytest.mark.filterwarnings("error")


@exact_models
def test_simulations_have_the_forecast_distribution(case):
    results, future = case.fitted, case.future(3)
    paths = results.simulate(3, anchor="end", repetitions=2000, rng=0, **future)
    forecast = results.get_forecast(3, **future)
    assert paths.index.equals(future["exog"].index)
    for name, se_mean in forecast.se_mean.items():
        assert_allclose((paths[name].mean(axis=1) - forecast.predicted_mean[name]) / se_mean, 0, atol=0.1)
        assert_allclose(paths[name].std(axis=1), se_mean, rtol=0.07)


@statsmodels_models
def test_simulations_are_seeded_and_reach_past_the_sample(case):
    results, model = case.fitted, case.fitted.model
    assert model.simulate(results.params, model.nobs + 3, rng=1, **case.future(3)).shape == (
        model.nobs + 3,
        model.k_endog,
    )
    assert_frame_equal(results.simulate(5, rng=3), results.simulate(5, rng=3))
