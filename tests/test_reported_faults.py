"""Faults that users report against similar libraries."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.sm_exceptions import ModelWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def test_one_missing_channel_does_not_cost_its_row():
    y = np.array([[1.0, np.nan], [np.nan, -2.0], [0.5, 0.3]])
    cov = np.array([[2.0, 0.6], [0.6, 1.0]])
    model = se.LinearStateSpace(y, 2, transition="zero", state_cov=cov, obs_cov="zero", initial_state="stationary")
    expected = [
        stats.norm.logpdf(1, scale=2**0.5),
        stats.norm.logpdf(-2),
        stats.multivariate_normal.logpdf(y[2], cov=cov),
    ]
    assert_allclose(model.loglikeobs([]), expected)
    assert_allclose(model.smooth([]).signal[:2], [[1, 0.3], [-1.2, -2]])


def test_covariances_survive_hundreds_of_iterations_on_70_channels():
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([0.8 * np.eye(5)], 1000, 0.0, rng=rng).to_numpy()
    y = factors @ rng.standard_normal((5, 70)) + rng.standard_normal((1000, 70))
    results = se.LinearStateSpace(y, 5, design="full", obs_cov="full").fit_em(maxiter=300, tol=0, acceleration=None)
    assert len(results.em_history) == 301 and results.em_history["llf"].is_monotonic_increasing
    for cov in (results.matrices.state_cov, results.matrices.obs_cov, *results.smoothed_state_cov.T[::100]):
        assert np.array_equal(cov, cov.T) and np.linalg.eigvalsh(cov)[0] > 0


@pytest.mark.parametrize(
    "build",
    [
        lambda y: se.EmbeddedVAR(y),
        lambda y: se.LinearStateSpace(y, 1, transition="identity"),
        lambda y: se.LinearStateSpace(y, 1, transition="identity", initial_state="diffuse"),
    ],
)
def test_51_to_58_fits_as_well_as_1_to_8(build):
    low, high = (build(first + np.arange(8.0)).fit() for first in (1, 51))
    assert high.llf == pytest.approx(low.llf, abs=1e-4)
    assert_allclose(high.signal - 50, low.signal, atol=1e-3)


@pytest.mark.parametrize("initial", ["estimated", "diffuse", "stationary"])
def test_one_early_observation_and_a_long_gap(initial):
    y = monthly(400).to_numpy(copy=True)
    y[1:300] = np.nan
    model = se.LinearStateSpace(y, 2, initial_state=initial)
    results = model.fit_em(maxiter=60, tol=0, acceleration=None)
    llf = results.em_history["llf"]
    assert len(llf) == 61 and llf.is_monotonic_increasing and llf.iloc[-1] > llf.iloc[0]
    assert model.ssm.loglike() == pytest.approx(results.llf)


@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_intercept_of_a_state_without_variance(method):
    t = np.arange(1, 61)
    y = 3 + 0.25 * t + np.random.default_rng(0).standard_normal(60)
    model = se.LinearStateSpace(y, 1, transition="identity", state_intercept="full", state_cov="zero")
    results = getattr(model, method)([0.0, 1.0, 0.0])
    slope, level = np.polyfit(t, y, 1)
    assert_allclose([results.state_intercept[0], results.initial_state[0][0]], [slope, level], rtol=1e-5)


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


def test_a_likelihood_without_a_maximum_does_not_look_converged():
    results = se.LinearStateSpace(np.arange(1.0, 40), 1, transition="identity", state_intercept="full").fit()
    assert not results.mle_retvals["converged"] and "did not converge" in str(results.summary())


@pytest.mark.parametrize("kind", ["trend", "explosive", "very explosive", "twice integrated"])
@pytest.mark.parametrize("build", [lambda y: se.EmbeddedVAR(y, order=2), lambda y: se.LinearStateSpace(y, 2)])
def test_trending_and_explosive_data(build, kind):
    noise, t = np.random.default_rng(0).standard_normal((300, 2)), np.arange(300.0)[:, None]
    y = (
        noise
        + {
            "trend": t * [1, -2],
            "explosive": [1.03, 1.02] ** t,
            "very explosive": [1.1, 1.08] ** t,
            "twice integrated": noise[::-1].cumsum(axis=0).cumsum(axis=0),
        }[kind]
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        results = build(y).fit()
        text = str(results.summary())
    assert np.isfinite(results.llf) and np.isfinite(results.signal).all()
    assert not [warning for warning in caught if warning.category is RuntimeWarning]
    assert "may trend or explode" in text or isinstance(results.model, se.LinearStateSpace)


def test_a_failed_fit_of_explosive_data_names_the_cause_wherever_it_stopped():
    y = np.random.default_rng(0).standard_normal(100) + 1.1 ** np.arange(100)
    with pytest.warns(ModelWarning):
        results = se.EmbeddedVAR(y, trend="n").fit([0.2, 1e6, 1e6], maxiter=0, em_iter=0, cov_type="none")
    assert any(re.match(r"Least squares finds a root of modulus 1\.(09|10).*explode", note) for note in results.notes)


@pytest.mark.parametrize(
    "build", [lambda y: se.EmbeddedVAR(y, order=2), lambda y: se.LinearStateSpace(y, 4, obs_cov="scalar")]
)
def test_shuffling_columns_changes_nothing(build):
    frame = with_gaps(pd.concat([monthly(600, 1), monthly(600, 2).set_axis(["c", "d"], axis=1)], axis=1), 0.02)
    plain, shuffled = build(frame).fit(), build(frame[["c", "a", "d", "b"]]).fit()
    assert shuffled.llf == pytest.approx(plain.llf, abs=1e-7)
    assert_allclose(shuffled.fittedvalues[frame.columns], plain.fittedvalues, atol=1e-4)
    common = plain.params.index.intersection(shuffled.params.index)
    assert_allclose(shuffled.bse[common], plain.bse[common], rtol=1e-3)
