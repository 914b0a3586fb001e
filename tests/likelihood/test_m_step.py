"""The M-step of the linear model."""

import numpy as np
import pytest
from examples import monthly, with_gaps
from numpy.testing import assert_allclose
from oracles import dense_posterior, random_cov

import statespace_em as se


def test_one_step_equals_the_textbook_update_with_gaps_and_a_full_covariance():
    """Shumway and Stoffer's step, from the moments of a dense joint Gaussian of states and noise."""
    rng = np.random.default_rng(0)
    frame = with_gaps(monthly(15), 0.25)
    model = se.LinearStateSpace(frame, 2, obs_cov="full", initial_state=(np.ones(2), np.eye(2)))
    lower, (Q, R) = np.tril_indices(2), (random_cov(rng, 2), 4 * random_cov(rng, 2))
    start = np.r_[0.7, 0.1, -0.2, 0.5, Q[lower], R[lower]]
    _, mean, cov = dense_posterior(model._spec.structure.system(start), model._spec.dataset, "known")
    t = np.arange(1, 16)
    s11, s10, s00 = (mean[a].T @ mean[b] + cov[a, :, b].sum(axis=0) for a, b in [(t, t), (t, t - 1), (t - 1, t - 1)])
    noise = np.zeros((2, 2))
    for y, x, V in zip(frame.to_numpy(), mean[1:], cov[t, :, t], strict=True):
        seen = ~np.isnan(y)
        spread = R[:, seen] @ np.linalg.inv(R[np.ix_(seen, seen)])
        error = (y - x)[seen]
        noise += spread @ (np.outer(error, error) + V[np.ix_(seen, seen)]) @ spread.T + R - spread @ R[seen]
    A = s10 @ np.linalg.inv(s00)
    expected = np.r_[A.ravel(), ((s11 - A @ s10.T) / 15)[lower], (noise / 15)[lower]]
    assert_allclose(model.fit_em(start, maxiter=1, tol=0, acceleration=None, return_params=True), expected, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
def test_covariances_survive_hundreds_of_iterations_on_70_channels():
    rng = np.random.default_rng(0)
    factors = se.simulate.noisy_var([0.8 * np.eye(5)], 1000, 0.0, rng=rng).to_numpy()
    y = factors @ rng.standard_normal((5, 70)) + rng.standard_normal((1000, 70))
    results = se.LinearStateSpace(y, 5, design="full", obs_cov="full").fit_em(maxiter=300, tol=0, acceleration=None)
    assert len(results.em_history) == 301 and results.em_history["llf"].is_monotonic_increasing
    for cov in (results.matrices.state_cov, results.matrices.obs_cov, *results.smoothed_state_cov.T[::100]):
        assert np.array_equal(cov, cov.T) and np.linalg.eigvalsh(cov)[0] > 0


@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
@pytest.mark.parametrize("method", ["fit", "fit_em"])
def test_intercept_of_a_state_without_variance(method):
    t = np.arange(1, 61)
    y = 3 + 0.25 * t + np.random.default_rng(0).standard_normal(60)
    model = se.LinearStateSpace(y, 1, transition="identity", state_intercept="full", state_cov="zero")
    results = getattr(model, method)([0.0, 1.0, 0.0])
    slope, level = np.polyfit(t, y, 1)
    assert_allclose([results.state_intercept[0], results.initial_state[0][0]], [slope, level], rtol=1e-5)
