"""Whittle's information, and which fits take their standard errors from it."""

import numpy as np
import pytest
from examples import chain
from numpy.testing import assert_allclose

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


def models():
    y, rng = chain(3, 20_000, 0.3), np.random.default_rng(0)
    exog = np.column_stack([rng.standard_normal(len(y)), np.sin(np.arange(len(y)) / 3)])
    tied = {"transition": [["a", "b"], ["c", "a"]], "design": "lower", "state_cov": "identity", "obs_cov": "equal"}
    return {
        "regressors": (se.EmbeddedVAR(y, 2, exog=exog, trend="ct", obs_cov="full"), {}),
        "fixed coefficients": (se.EmbeddedVAR(y, 2, obs_cov="scalar"), {"L1.y3.y1": 0, "L2.y2.y1": 0}),
        "ties": (se.LinearStateSpace(y, 2, state_intercept="full", initial_state="stationary", **tied), {}),
    }


@pytest.mark.parametrize("name", models())
def test_information_from_the_spectrum_is_harveys_on_the_models_own_data(name):
    model, fixed = models()[name]
    with model.fix_params(fixed):
        params = model.fit_em(maxiter=10, tol=0, return_params=True)
    model = model.clone(model.simulate(params, model.nobs, rng=0), model.exog)
    with model.fix_params(fixed):
        free, problem = model._free(), model._likelihood(model._fixed)
        harvey = model.nobs * model.observed_information_matrix(params)
    whittle, scale = problem.spectrum.whittle(params[free]), np.sqrt(harvey.diagonal())
    assert_allclose(whittle.matrix() / np.outer(scale, scale), harvey / np.outer(scale, scale), atol=0.06)
    step = np.random.default_rng(1).standard_normal(len(free)) / scale
    assert_allclose(whittle.times(step) / scale, whittle.matrix() @ step / scale, atol=1e-10)


def test_what_is_not_identified_has_no_standard_error():
    y = chain(3, 2000, 0.3)
    model = se.LinearStateSpace(y, 1, design="full", obs_intercept="full", initial_state="stationary")
    results = model.fit(cov_type="whittle")
    lost = [name for name in model.param_names if name.startswith(("design", "state_var"))]
    assert np.isnan(results.bse).pipe(lambda nan: nan.index[nan].tolist()) == lost and "singular" in results.notes[-1]


def test_scattered_gaps_keep_the_hessian_and_long_ones_do_not():
    noisy = se.EmbeddedVAR(chain(10, 6000, 0.15), 2).fit()
    y = noisy.model.endog.copy()
    y[1000:1128] = y[3000:3128] = np.nan
    gappy = se.EmbeddedVAR(y, 2).smooth(noisy.params.to_numpy())
    assert_allclose(gappy.bse[10:] / noisy.bse[10:], np.sqrt(5998 / (6000 - 256 - 6)), rtol=1e-4)
    y[::9, 0] = np.nan
    assert se.EmbeddedVAR(y, 2).smooth(noisy.params.to_numpy()).cov_type == "approx"


def test_trends_and_regressors_count_only_what_is_observed():
    y, exog = chain(3, 6000, 0.2).to_numpy().reshape(20, 300, 3).copy(), np.random.default_rng(0).random((20, 300, 1))
    y[::2, 100:160], exog[::2, 100:160] = np.nan, 50
    results = se.EmbeddedVAR(y, 2, exog=exog, trend="ct").fit()
    assert_allclose(np.sqrt(results.cov_params_whittle.diagonal()[:9]), results.bse[:9], rtol=0.01)
    guide = results.model._likelihood().spectrum.whittle(np.asarray(results.params))
    assert_allclose(
        np.sqrt(np.linalg.inv(guide.linear_information).diagonal()), np.asarray(results.bse)[guide.linear], rtol=0.15
    )


def test_a_short_table_keeps_quasi_newton_and_the_hessian():
    results = se.EmbeddedVAR(chain(10, 400, 0.15), 2).fit(n_starts=1, maxiter=3)
    assert results.cov_type == "approx" and results.mle_retvals["reason"] == "lbfgs reached maxiter=3"
