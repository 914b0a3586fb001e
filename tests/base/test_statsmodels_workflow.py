"""The statsmodels workflow on EmbeddedVAR, checked against statsmodels' own filter and models."""

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_fprime_cs, approx_hess_cs
from statsmodels.tsa.statespace.varmax import VARMAX

import statespace_em as se

pytestmark = pytest.mark.usefixtures("no_doubts")


@pytest.fixture(scope="module")
def data():
    frame = with_gaps(monthly(300), 0.05)
    exog = pd.DataFrame(np.random.default_rng(1).standard_normal((300, 2)), frame.index, ["u", "v"])
    return frame + exog.to_numpy() @ [[1, 2], [0, -1]] + 0.02 * np.arange(300)[:, None], exog


@pytest.fixture(scope="module")
def fitted(data):
    return se.EmbeddedVAR(data[0][:280], order=2, exog=data[1][:280], trend="ct").fit()


@pytest.fixture(scope="module")
def pair():
    """Our results and those of VARMAX with measurement error, at the same parameters."""
    frame = monthly(300)
    ours = se.EmbeddedVAR(frame, order=2, trend="n", state_cov="diagonal").fit()
    model = VARMAX(frame, order=(2, 0), trend="n", error_cov_type="diagonal", measurement_error=True, tolerance=0)
    return ours, model.smooth(ours.params.to_numpy(), cov_type="approx")


@pytest.mark.parametrize(
    "name",
    [
        "llf",
        "aic",
        "bic",
        "hqic",
        "aicc",
        "df_model",
        "df_resid",
        "llf_obs",
        "fittedvalues",
        "resid",
        "forecasts",
        "forecasts_error",
        "sse",
        "mae",
        "mse",
        "forecasts_error_cov",
        "standardized_forecasts_error",
        "filtered_state",
        "filtered_state_cov",
        "predicted_state",
        "predicted_state_cov",
        "smoothed_state",
        "smoothed_state_cov",
        "smoothed_state_autocov",
        "smoothed_state_disturbance",
        "smoothed_measurement_disturbance",
        "smoothed_measurement_disturbance_cov",
    ],
)
def test_attributes_equal_varmax(pair, name):
    assert_allclose(getattr(pair[0], name), getattr(pair[1], name), rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("name", ["approx", "oim", "opg", "robust", "robust_oim", "robust_approx"])
def test_covariances_equal_varmax(pair, name):
    ours, theirs = (getattr(results, f"cov_params_{name}").to_numpy() for results in pair)
    scale = np.sqrt(np.outer(theirs.diagonal(), theirs.diagonal()))
    assert_allclose(ours / scale, theirs / scale, atol=2e-3)
    refit = pair[0].model.fit(pair[0].params, cov_type=name)
    assert refit.cov_type == name
    assert_allclose(refit.bse, np.sqrt(ours.diagonal()), rtol=1e-4)


def test_methods_equal_varmax(pair):
    calls = [
        lambda r: r.forecast(5),
        lambda r: r.get_forecast("2006-03-01").conf_int(alpha=0.1),
        lambda r: r.predict("2004-01-01", "2005-06-01", dynamic="2004-06-01"),
        lambda r: r.get_prediction(5, 303, information_set="smoothed", signal_only=True).se_mean,
        lambda r: r.get_prediction(-3).summary_frame(endog=1),
        lambda r: r.impulse_responses(6, impulse="b", orthogonalized=True, cumulative=True),
        lambda r: r.test_serial_correlation("ljungbox"),
        lambda r: r.test_serial_correlation("boxpierce", lags=[2, 20], df_adjust=True),
        lambda r: r.test_normality("jarquebera"),
        lambda r: r.test_heteroskedasticity("breakvar"),
        lambda r: r.info_criteria("aic", method="lutkepohl"),
        lambda r: r.states.predicted,
        lambda r: r.states.smoothed_cov,
        lambda r: r.simulate(4, np.ones((4, 2)), np.ones((4, 2)), np.arange(4.0), anchor="end"),
        lambda r: r.news(r.append(np.ones((1, 2))), start=301, periods=2).total_impacts,
    ]
    for call in calls:
        ours, theirs = map(call, pair)
        assert_allclose(ours, theirs, rtol=1e-7, atol=1e-8)
        if isinstance(ours, pd.DataFrame):
            assert ours.index.get_level_values(-1).equals(theirs.index.get_level_values(-1))


def test_score_and_hessian_equal_complex_steps_through_statsmodels(fitted):
    model, params = fitted.model, 0.98 * fitted.params.to_numpy()
    assert_allclose(model.score(params), approx_fprime_cs(params, model.loglike), rtol=1e-7, atol=1e-7)
    assert_allclose(model.hessian(params) * model.nobs, approx_hess_cs(params, model.loglike), rtol=2e-3, atol=0.05)
    assert_allclose(model.score_obs(params).sum(axis=0), model.score(params), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("fixed", [{}, {"L1.a.b": 0.0, "state_var.a": 1.2}])
def test_derivatives_in_unconstrained_parameters(fitted, fixed):
    model = fitted.model
    free = ~np.isin(model.param_names, list(fixed))
    x = model.untransform_params(fitted.params)[free] * 0.99
    with model.fix_params(fixed):
        numeric = approx_fprime(x, lambda z: model.loglike(z, transformed=False), centered=True)
        assert_allclose(model.score(x, {"transformed": False}), numeric, rtol=1e-5, atol=1e-4)
        numeric = approx_fprime(x, lambda z: model.score(z, transformed=False), centered=True)
        assert_allclose(model.hessian(x, transformed=False) * model.nobs, numeric, rtol=1e-4, atol=1e-2)


def test_missing_cells_carry_no_information():
    frame = monthly(300)
    results = se.EmbeddedVAR(frame, order=2).fit(cov_type="oim")
    longer = frame.reindex(pd.date_range(frame.index[0], periods=600, freq="MS"))
    assert_allclose(se.EmbeddedVAR(longer, order=2).smooth(results.params, cov_type="oim").bse, results.bse, rtol=1e-5)


@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_fixed_parameters(method):
    model = se.EmbeddedVAR(monthly(600), order=2)
    fixed = {"L1.a.b": 0.0, "L2.a.b": 0.0, "state_cov.a.b": 0.1, "obs_var.b": 5.0}
    with model.fix_params(fixed):
        results = getattr(model, method)()
    assert results.params[list(fixed)].to_dict() == fixed and results.df_model == 11
    assert results.bse[list(fixed)].isna().all() and results.bse.notna().sum() == 11
    assert np.abs(model.score(results.params) * results.bse).max() < (1e-5 if method == "fit" else 0.02)
    assert "L1.a.b (fixed)" in str(results.summary())
    assert results.apply(monthly(500, seed=2), refit=True).params["obs_var.b"] == 5.0
    assert model.fit().llf > results.llf


def test_results_do_not_share_the_model_state(pair):
    model = pair[0].model
    first, second = model.smooth(pair[0].params), model.smooth(0.9 * pair[0].params)
    assert_allclose(first.forecast(2), pair[1].forecast(2))
    assert_allclose(first.filtered_state, pair[1].filtered_state, atol=1e-9)
    assert not np.allclose(first.matrices.transition, second.matrices.transition)


def test_fit_summary_and_signal_run_no_statsmodels_filter(monkeypatch):
    monkeypatch.setattr("statsmodels.tsa.statespace.kalman_filter.KalmanFilter._filter", None)
    results = se.EmbeddedVAR(monthly(), order=2).fit()
    assert "nan" not in str(results.summary()) and results.signal.notna().all(axis=None)


def test_impulse_responses_need_a_step(fitted):
    with pytest.raises(ValueError, match="steps must be at least 1"):
        fitted.impulse_responses(0)


@pytest.mark.parametrize("form", [lambda y: y, lambda y: y.to_numpy(), lambda y: y.to_frame()])
def test_one_channel(form):
    endog = form(monthly()["b"])
    results = se.EmbeddedVAR(endog, order=2).fit()
    assert type(results.signal) is type(endog) and results.signal.shape == endog.shape
    assert results.forecast(3).shape == (3,) and results.get_forecast(1).conf_int().shape == (1, 2)
    assert results.extend(np.array([1.0, 2.0])).nobs == 2 and results.append([1.0]).nobs == 401
    assert results.impulse_responses(3).shape == (4,) and "Converged" in str(results.summary())


@pytest.mark.parametrize("initial", ["diffuse", "estimated", (np.ones(2), np.eye(2))], ids=str)
def test_initial_states(initial):
    frame = with_gaps(monthly(300))
    results = se.EmbeddedVAR(frame, obs_cov="zero", initial_state=initial).fit(cov_type="robust")
    assert results.mle_retvals["converged"] and results.bse.notna().all()
    assert results.model.ssm.loglike() == pytest.approx(results.llf, rel=1e-10)
    assert results.llf_obs.sum() == pytest.approx(results.llf, rel=1e-10)
    assert results.llf + results.extend(np.ones((2, 2))).llf == pytest.approx(results.append(np.ones((2, 2))).llf)
    assert "nan" not in str(results.summary()) and results.simulate(3, rng=0).shape == (3, 2)
