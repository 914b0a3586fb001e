"""Factor models with many channels: the maximum, standard errors, memory and what is reported."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.multivariate.factor_rotation import rotate_factors
from statsmodels.tools.sm_exceptions import EstimationWarning, HessianInversionWarning

import statespace_em as se

pytestmark = pytest.mark.filterwarnings("error")


def panel(n, rows, k=2, missing=0.1):
    """Each channel loads mostly on one factor."""
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([np.diag(np.linspace(0.8, 0.4, k))], rows, 0.0, rng=rng).to_numpy()
    loadings = np.eye(k)[np.arange(n) % k] + 0.15 * rng.standard_normal((n, k))
    y = factors @ loadings.T + rng.uniform(0.5, 1.5, n) * rng.standard_normal((rows, n))
    return pd.DataFrame(np.where(rng.random(y.shape) < missing, np.nan, y)).add_prefix("s")


def model(y, k=2, **options):
    usual = {"design": "lower", "state_cov": "identity", "initial_state": "stationary", "obs_intercept": "full"}
    return se.LinearStateSpace(y, k, **usual | options)


@cache
def fitted():
    return model(panel(70, 120)).fit()


def test_the_maximum_and_its_errors_are_those_of_the_whole_hessian():
    results = fitted()
    assert (results.engine_path, results.cov_type, results.mle_retvals["converged"]) == ("collapsed", "channels", True)
    assert results.llf == pytest.approx(results.smoother_results.llf, rel=1e-11)
    exact, score = np.asarray(results.cov_params_approx), results.model.score(results.params)
    assert score @ exact @ score / 2 < 1e-4
    assert_allclose(results.bse, np.sqrt(exact.diagonal()), rtol=0.03)
    assert_allclose(
        results.standardized_forecasts_error,
        np.where(np.isnan(results.resid.T), np.nan, results.smoother_results.standardized_forecasts_error),
        atol=1e-9,
    )


def test_a_channel_without_noise_ends_on_the_boundary():
    """An aggregate shares its parts' noise, so the likelihood would give it a negative variance of its own."""
    y = panel(70, 120)
    y["s2"] = panel(70, 120, missing=0).iloc[:, 4::2].mean(axis=1)
    with pytest.warns(EstimationWarning, match="obs_var.s2"):
        results = model(y).fit()
    assert results.mle_retvals["converged"] and results.params["obs_var.s2"] == 0
    assert results.model.score(results.params)[results.model.param_names.index("obs_var.s2")] < 0
    assert results.r_squared["s2"] == pytest.approx(1) and np.isfinite(results.bse).all()


def test_free_rotations_are_named_and_change_nothing_that_is_reported():
    with pytest.warns(HessianInversionWarning, match="do not identify transition"):
        free = model(panel(70, 120), design="full", state_cov="full").fit()
    assert free.llf == pytest.approx(fitted().llf, abs=1e-3)
    assert_allclose(free.bse.filter(like="obs_"), fitted().bse.filter(like="obs_"), rtol=0.01)
    assert_allclose(free.rotate_factors().loadings, fitted().rotate_factors().loadings, atol=1e-3)


def test_r_squared_is_one_less_the_share_of_noise():
    results = fitted()
    noise = results.matrices.obs_cov.diagonal()
    assert_allclose(results.r_squared, 1 - noise / panel(70, 120).var(ddof=0), atol=1e-3)
    assert results.r_squared.index.equals(results.signal.columns)


@pytest.mark.parametrize("method", ["varimax", "quartimax", "biquartimax", "quartimin", None])
def test_rotated_factors_give_the_same_signal(method):
    results, found = fitted(), fitted().rotate_factors(method)
    assert_allclose(found.factors @ found.loadings.T + results.obs_intercept, results.signal, atol=1e-9)
    assert_allclose(np.diag(found.correlation), 1, rtol=1e-6)
    assert (abs(found.correlation.iloc[0, 1]) < 1e-6) == (method != "quartimin")
    if method is not None:
        assert_allclose(
            rotate_factors(found.standardized.to_numpy() @ np.linalg.cholesky(found.correlation), method)[0],
            found.standardized,
            atol=1e-3,
        )
        assert found.standardized.idxmax(axis=1).groupby(np.arange(70) % 2).nunique().tolist() == [1, 1]


def test_refusals():
    with pytest.raises(ValueError, match="method must be None or one of 'varimax'"):
        fitted().rotate_factors("promax")
    with pytest.raises(ValueError, match="needs many channels"):
        model(panel(4, 50)).fit(cov_type="channels")


@pytest.mark.slow
@pytest.mark.usefixtures("any_doubts")
@pytest.mark.parametrize(
    ("shape", "options", "cov_type"),
    [
        ((200, 30), {}, "channels"),
        ((20, 2000, 5), {}, "none"),
        ((60, 100, 2, 0), {}, "whittle"),
        ((50, 60), {}, "approx"),
        ((40, 60), {"obs_cov": "equal"}, "none"),
        ((22, 400, 2, 0), {"obs_cov": "full"}, "whittle"),
    ],
)
def test_the_memory_estimate_covers_the_peak_of_every_stage(shape, options, cov_type, monkeypatch):
    y = panel(*shape)

    def study():
        results = model(y, *shape[2:3], **options).fit(n_starts=1, em_iter=1, maxiter=1, cov_type=cov_type)
        return results.summary(), results.signal

    tracemalloc.start()
    study()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", str(peak / 1e9))
    with pytest.raises(ValueError, match="GB of memory"):
        study()
    monkeypatch.setenv("STATESPACE_EM_MEMORY_GB", str((10 * peak + 2e8) / 1e9))
    model(y, *shape[2:3], **options)._check_stages(cov_type)


def test_a_channel_with_few_rows_does_not_turn_the_factors():
    y = panel(70, 120)
    y.loc[4:, "s9"] = np.nan
    found = fitted().apply(y).rotate_factors()
    assert (found.standardized**2).sum(axis=1).max() < 1
    assert_allclose(found.standardized, fitted().rotate_factors().standardized, atol=0.01)


def test_one_noise_variance_for_all_keeps_the_whole_hessian():
    assert model(panel(90, 120), obs_cov="scalar").smooth(np.full(274, 0.3)).cov_type == "approx"


def test_the_common_share_leaves_out_states_that_belong_to_one_channel():
    """One factor and an autoregressive error for each channel. The truth is the factor's share of the variance."""
    rng, loadings = np.random.default_rng(0), np.array([0.5, 1.0, 2.0])
    transition, design = np.diag([0.8, 0.3, 0.3, 0.3]), np.column_stack([loadings, np.eye(3)])
    y = se.simulate.noisy_var([transition], 20_000, 0.0, rng=rng).to_numpy() @ design.T
    options = {"transition": transition, "design": design, "obs_cov": "zero", "initial_state": "stationary"}
    results = se.LinearStateSpace(y, 4, state_cov="scalar", **options).smooth([1.0])
    common = loadings**2 / (1 - 0.8**2)
    assert_allclose(results.r_squared, 1)
    assert_allclose(results.r_squared_common, common / (common + 1 / (1 - 0.3**2)), atol=0.02)
    means = se.LinearStateSpace(y + 10, 4, state_cov="scalar", state_intercept=[0, 7, 7, 7], **options).smooth([1.0])
    assert_allclose(means.r_squared_common, results.r_squared_common)
    assert_allclose(fitted().r_squared_common, fitted().r_squared, rtol=1e-9)
