"""Predictions and forecasts, with their intervals."""

import numpy as np
import pytest
from cases import HELD_OUT, cases, every_model, reversed_columns, statsmodels_models
from examples import monthly
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.datasets import macrodata

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")


@statsmodels_models
def test_dynamic_may_lie_before_a_start_beyond_the_sample(case):
    results, n, future = case.fitted, case.fitted.nobs, case.future(3)
    whole = results.get_prediction(n - 10, n + 2, dynamic=True, **future).conf_int()
    for dynamic in (-11, results.signal.index[-10]):
        assert_allclose(results.get_prediction(n + 1, n + 2, dynamic=dynamic, **future).conf_int(), whole[-2:])


@statsmodels_models
def test_mse_counts_observed_cells(case):
    assert case.fitted.mse == pytest.approx((case.fitted.resid**2).mean().sum())
    assert case.fitted.mse > case.fitted.sse / case.fitted.nobs


@pytest.mark.usefixtures("any_doubts")
def test_bands_of_a_channel_without_noise_are_its_observations():
    growth = 100 * np.log(macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]).diff().dropna()
    results = se.EmbeddedVAR(growth, 2).fit()
    assert results.params["obs_var.realgdp"] == 0
    for information_set in ("filtered", "smoothed"):
        bands = results.get_prediction(information_set=information_set, signal_only=True).conf_int()
        assert bands.notna().all(axis=None)
        assert_allclose(bands["upper realgdp"], growth["realgdp"] - results.params["const.realgdp"], atol=1e-5)
    for covs in (results.smoothed_state_cov, results.filtered_state_cov, results.smoothed_measurement_disturbance_cov):
        assert covs.diagonal().min() >= 0


@every_model
def test_a_forecast_is_the_fit_to_blank_rows(case):
    results, rows, future = case.fitted, case.rows(), case.future(HELD_OUT)
    blank = results.apply(**rows | {"endog": rows["endog"][:-HELD_OUT].reindex(rows["endog"].index)})
    forecast = results.get_forecast(HELD_OUT, **reversed_columns(future))
    assert_frame_equal(forecast.predicted_mean, blank.fittedvalues[-HELD_OUT:], rtol=1e-7)
    if case.is_statsmodels:
        assert_allclose(forecast.var_pred_mean, blank.forecasts_error_cov.T[-HELD_OUT:])
        assert_allclose(
            results.predict(results.nobs - 10, blank.nobs - 1, **future), blank.fittedvalues[-HELD_OUT - 10 :]
        )
    with pytest.raises(ValueError, match="steps must be at least 1"):
        results.forecast(0)


@cases(lambda case: case.has_exog)
def test_forecasts_need_the_right_regressors(case):
    for future, message in [
        ({}, "exog"),
        (case.future(2), "exog has 2 rows"),
        ({"exog": case.rows(0, 3)["exog"]}, "must continue the model's index"),
    ]:
        with pytest.raises(ValueError, match=message):
            case.fitted.forecast(3, **future)


def test_prediction_above_order_one_and_extension_by_one_row():
    frame = monthly(300, ratio=0.0)
    results = se.EmbeddedVAR(frame[:-1], order=3, obs_cov="zero", trend="n").fit()
    extended = results.extend(frame[-1:])
    by_hand = sum(coefs @ frame.iloc[-lag] for lag, coefs in enumerate(results.coefs, 1))
    assert_allclose(extended.forecast(1).iloc[0], by_hand)


def test_intervals_with_a_time_varying_design():
    rng = np.random.default_rng(0)
    design = rng.uniform(0.5, 2, (103, 1, 1))
    y = design[:100, 0, 0] * np.cumsum(rng.standard_normal(100)) + rng.standard_normal(100)
    results = se.LinearStateSpace(y, 1, transition="identity", design=design[:100]).fit()
    q, r = results.matrices.state_cov[0, 0], results.matrices.obs_cov[0, 0]
    variance = design[100:, 0, 0] ** 2 * (results.filtered_state_cov[0, 0, -1] + q * np.arange(1, 4)) + r
    limits = results.get_forecast(3, design=design[100:]).conf_int()
    assert_allclose(limits[:, 1] - limits[:, 0], 2 * stats.norm.ppf(0.975) * np.sqrt(variance))
    assert np.isfinite(results.get_prediction().conf_int()).all()
