"""The starts of factor models: static factor analysis, the order of the columns, and the rotation of a run."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.multivariate.factor import Factor

import statespace_em as se
from statespace_em.models.linear_state_space.factor_analysis import factor_solutions
from statespace_em.models.linear_state_space.rotation import reordered

pytestmark = pytest.mark.filterwarnings("error")


def model(y, k, **options):
    usual = {"design": "lower", "state_cov": "identity", "initial_state": "stationary"}
    return se.LinearStateSpace(y, k, **usual | options)


def groups(sizes, noise, rows=200):
    """Each group of channels shares a factor. A small group with little noise gains the most likelihood."""
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([0.6 * np.eye(len(sizes))], rows, 0.0, rng=rng).to_numpy()
    y = factors.repeat(sizes, axis=1) + np.repeat(noise, sizes) * rng.standard_normal((rows, sum(sizes)))
    return pd.DataFrame(np.where(rng.random(y.shape) < 0.05, np.nan, y - y.mean(axis=0))).add_prefix("s")


def test_static_factor_analysis_agrees_with_statsmodels():
    y = groups([5, 4], [1.0, 0.8]).dropna().to_numpy()
    expected = Factor(y, 2, method="ml").fit()
    best = factor_solutions(y, 2)[0]
    assert_allclose(best.unique, expected.uniqueness, atol=1e-3)
    assert_allclose(best.loadings @ best.loadings.T, expected.loadings @ expected.loadings.T, atol=1e-3)


def test_a_small_group_with_little_noise_beats_the_leading_components_in_any_order():
    y, rng = groups([20, 16, 4], [1.6, 1.6, 0.1]), np.random.default_rng(0)
    fits = [model(y.iloc[:, order], 2).fit(cov_type="none") for order in (slice(None), rng.permutation(40))]
    assert fits[0].llf == pytest.approx(fits[1].llf, abs=1e-3)
    assert all(one.mle_retvals["converged"] and one.r_squared["s39"] > 0.95 for one in fits)


@pytest.mark.parametrize(
    ("options", "exists"),
    [
        ({}, True),
        ({"obs_intercept": "full", "state_intercept": "full"}, True),
        ({"transition": "diagonal"}, False),
        ({"state_cov": "diagonal"}, False),
    ],
)
def test_reordered_parameters_keep_the_likelihood_or_do_not_exist(options, exists):
    y, rng = groups([4, 4], [1.0, 1.0], 40), np.random.default_rng(0)
    one, order = model(y, 2, **options), rng.permutation(8)
    params = one.start_params * rng.uniform(0.8, 1.0, len(one.start_params))
    moved = reordered(one._spec.structure, params, order)
    assert (moved is not None) == exists
    if exists:
        assert model(y.iloc[:, order], 2, **options).loglike(moved) == pytest.approx(one.loglike(params), rel=1e-11)
        assert_allclose(reordered(one._spec.structure, moved, np.argsort(order), like=params), params, atol=1e-12)


def test_a_callback_sees_the_parameters_of_the_users_pattern():
    one, seen = model(groups([20, 20], [1.0, 1.0]), 2), []
    results = one.fit(n_starts=1, cov_type="none", callback=seen.append)
    assert one.loglike(one.transform_params(seen[-1])) == pytest.approx(results.llf, abs=1e-2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [None, 0, 1])
def test_the_euro_area_reaches_the_best_known_maximum_in_any_order(outside_data, seed):
    y, logged = outside_data("BM14_M.csv", index_col=0), outside_data("BM14_Models.csv", index_col=0)["log_trans"]
    y = y.apply(lambda column: np.log(column) if logged[column.name] else column).diff()[1:].reset_index(drop=True)
    y = y if seed is None else y.sample(frac=1, axis=1, random_state=seed)
    results = model((y - y.mean()) / y.std(), 3).fit(cov_type="none")
    assert results.mle_retvals["converged"] and results.llf == pytest.approx(results.smoother_results.llf, rel=1e-10)
    assert results.llf == pytest.approx(-28849.70, abs=0.01)
