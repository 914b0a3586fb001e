"""The time-varying filters against dense textbook recursions, statsmodels and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.stats import multivariate_normal
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from statespace_em.engine import varying

SHAPES = [(1, 1), (2, 1), (1, 3), (2, 2), (3, 3), (5, 2)]


def random_cov(rng, n, size):
    root = rng.standard_normal((n, 2 * n + 2))
    return size * (root @ root.T) / (2 * n + 2)


def example(filter_type, n, order, nobs=41):
    rng = np.random.default_rng([n, order])
    m, k = n * order, n * n * order
    y = rng.standard_normal((nobs, n))
    y[rng.random(y.shape) < 0.15] = np.nan
    y[7:10] = np.nan
    mean = np.r_[0.4 / m * rng.standard_normal(k), rng.standard_normal(m)]
    cov = block_diag(random_cov(rng, k, 0.05 / m), random_cov(rng, m, 0.5))
    drift = 0.002 / m * rng.random(k) * (np.arange(k) % 4 != 3)
    return varying.VaryingSystem(filter_type, random_cov(rng, n, 1), random_cov(rng, n, 0.5), drift, mean, cov), y


def linearisation(coefs, lags, n):
    k, m = len(coefs), len(lags)
    transition = block_diag(np.eye(k), np.eye(m, k=-n))
    transition[k : k + n] = np.hstack([np.kron(np.eye(n), lags), coefs.reshape(n, m)])
    intercept = np.zeros(k + m)
    intercept[k : k + n] = -coefs.reshape(n, m) @ lags
    return transition, intercept


def dense_filter(system, y):
    """An extended Kalman filter that drops the covariances which the filter type ignores."""
    n, k = y.shape[1], len(system.drift)
    m = k // n
    group = {"joint": np.zeros(k + m), "dual": np.arange(k + m) // k, "separated": np.arange(k + m) // m}
    keep = np.equal.outer(group[system.filter_type], group[system.filter_type])
    z, cov, densities = system.mean, system.cov * keep, []
    for values in y:
        transition, intercept = linearisation(z[:k], z[k:], n)
        z, cov = transition @ z + intercept, transition @ cov @ transition.T
        cov[k : k + n, k : k + n] += system.state_cov
        seen = np.flatnonzero(~np.isnan(values))
        error, spread = values[seen] - z[k + seen], cov[np.ix_(k + seen, k + seen)]
        spread = spread + system.obs_cov[np.ix_(seen, seen)]
        densities.append(multivariate_normal.logpdf(error, cov=spread) if len(seen) else 0)
        gain = cov[:, k + seen] @ np.linalg.inv(spread)
        if system.filter_type == "separated":
            gain[:k] = cov[:k, k + seen] / np.diag(spread)
        z, cov = z + gain @ error, (cov - gain @ cov[k + seen]) * keep
        cov = (cov + cov.T) / 2 + np.diag(np.r_[system.drift, np.zeros(m)])
    return np.array(densities), z, cov


def statsmodels_smoother(y, design, obs_cov, transition, intercept, state_cov, mean, cov):
    smoother = KalmanSmoother(y.shape[1], len(mean), tolerance=0)
    smoother.bind(np.ascontiguousarray(y))
    matrices = {"design": design, "obs_cov": obs_cov, "transition": transition, "state_cov": state_cov}
    for name, value in matrices.items():
        smoother[name] = np.moveaxis(value, 0, -1) if np.ndim(value) == 3 else value
    smoother["state_intercept"], smoother["selection"] = np.transpose(intercept), np.eye(len(mean))
    smoother.initialize_known(mean, cov)
    return smoother.smooth()


def within_links(cov, n, order):
    c = np.arange(n * n * order)[:, None]
    return cov[:, c, c // (n * order) * n * order + n * np.arange(order) + c % n]


@pytest.mark.parametrize("filter_type", varying.FILTER_TYPES)
@pytest.mark.parametrize(("n", "order"), SHAPES)
def test_filter_matches_dense_recursions(filter_type, n, order):
    system, y = example(filter_type, n, order)
    found = varying.run_filter(system, y)
    for ours, expected in zip((found.densities, found.mean, found.cov), dense_filter(system, y), strict=True):
        assert_allclose(ours, expected, atol=1e-11)
    assert np.array_equal(found.cov, found.cov.T)


@pytest.mark.parametrize(("n", "order"), SHAPES)
def test_joint_smoother_matches_statsmodels_on_the_linearised_model(n, order):
    system, y = example("joint", n, order)
    k, m = len(system.drift), n * order
    path = varying.run_filter(system, y)
    transition, intercept = map(np.array, zip(*map(linearisation, path.coefs, path.lags, [n] * len(y)), strict=True))
    noise = block_diag(np.diag(system.drift), system.state_cov, np.zeros((m - n, m - n)))
    # statsmodels' state at row t is (coefficients of row t + 1, lags up to row t).
    first = transition[0] @ system.mean + intercept[0], transition[0] @ system.cov @ transition[0].T + noise
    expected = statsmodels_smoother(
        y,
        np.eye(n, k + m, k),
        system.obs_cov,
        np.roll(transition, -1, 0),
        np.roll(intercept, -1, 0),
        noise,
        *first,
    )
    state, cov = expected.smoothed_state.T, expected.smoothed_state_cov.T
    variance = np.diagonal(cov, axis1=1, axis2=2)
    found = varying.smooth(system, y, np.arange(1, len(y)))
    assert_allclose(path.densities, expected.llf_obs, atol=1e-10)
    assert_allclose(found.signal, state[:, k : k + n], atol=1e-10)
    assert_allclose(found.lags[: m - n], state[0, k + n :], atol=1e-10)
    assert_allclose(found.coefs[1:], state[:-1, :k], atol=1e-10)
    assert_allclose(found.coefs_var[1:], variance[:-1, :k], atol=1e-12)
    assert_allclose(found.links, within_links(cov[:-1], n, order), atol=1e-12)
    precision = np.linalg.inv(first[1])
    total = expected.scaled_smoothed_estimator_cov.sum(axis=-1) + precision - precision @ cov[0] @ precision
    assert_allclose(varying.weights(system, y).drift, total.diagonal()[:k], rtol=1e-8)


@pytest.mark.parametrize("filter_type", ["dual", "separated"])
@pytest.mark.parametrize(("n", "order"), SHAPES)
def test_dual_smoothers_match_statsmodels_on_their_coefficient_models(filter_type, n, order):
    system, y = example(filter_type, n, order)
    k, m = len(system.drift), n * order
    path = varying.run_filter(system, y)
    before = [system.cov] + [varying.run_filter(system, y[:t]).cov for t in range(1, len(y))]
    keep = np.ones((n, n)) if filter_type == "dual" else np.eye(n)
    coefs = path.coefs.reshape(-1, n, m)
    carried = coefs @ np.array(before)[:, k:, k:] @ coefs.mT
    expected = statsmodels_smoother(
        y,
        np.array([np.kron(np.eye(n), lags) for lags in path.lags]),
        (carried + system.state_cov + system.obs_cov) * keep,
        np.eye(k),
        np.zeros(k),
        np.diag(system.drift),
        system.mean[:k],
        system.cov[:k, :k] * np.kron(keep, np.ones((m, m))),
    )
    found = varying.smooth(system, y, np.arange(len(y)))
    assert_allclose(found.coefs, expected.smoothed_state.T, atol=1e-10)
    assert_allclose(found.links, within_links(expected.smoothed_state_cov.T, n, order), atol=1e-12)


@pytest.mark.parametrize("filter_type", varying.FILTER_TYPES)
@pytest.mark.parametrize(("n", "order"), SHAPES)
def test_gradient_matches_finite_differences(filter_type, n, order):
    system, y = example(filter_type, n, order)
    rng, k, m = np.random.default_rng(0), len(system.drift), n * order
    found = varying.gradient(system, y)
    directions = {
        "y": (found.y, rng.standard_normal(y.shape)),
        "state_cov": (found.state_cov, random_cov(rng, n, 1)),
        "obs_cov": (found.obs_cov, random_cov(rng, n, 1)),
        "drift": (found.drift, 0.01 * rng.standard_normal(k)),
        "mean": (np.r_[np.zeros(k), found.lags], np.r_[np.zeros(k), rng.standard_normal(m)]),
        "cov": (
            block_diag(np.diag(found.coefs_var), found.lags_cov),
            block_diag(np.eye(k) / 99, random_cov(rng, m, 1)),
        ),
    }

    def moved(name, step):
        if name == "y":
            return varying.loglike(system, y + step).sum()
        return varying.loglike(system._replace(**{name: getattr(system, name) + step}), y).sum()

    for name, (slope, step) in directions.items():
        expected = (moved(name, 1e-5 * step) - moved(name, -1e-5 * step)) / 2e-5
        assert_allclose(np.sum(slope * step), expected, rtol=1e-6, atol=1e-8, err_msg=name)


@pytest.mark.parametrize("filter_type", varying.FILTER_TYPES)
@pytest.mark.parametrize("nobs", [40, 41, 42, 43])
def test_checkpoints_change_nothing(filter_type, nobs, monkeypatch):
    system, y = example(filter_type, 2, 3, nobs)
    whole = *varying.gradient(system, y), *varying.smooth(system, y, np.array([0, 0, 17]))
    monkeypatch.setattr(varying, "TAPE_BYTES", 1)
    pieces = *varying.gradient(system, y), *varying.smooth(system, y, np.array([0, 0, 17]))
    for ours, expected in zip(pieces, whole, strict=True):
        assert_allclose(ours, expected, atol=1e-10)


def test_an_explosion_inside_a_gap_is_reported():
    system = varying.VaryingSystem("joint", np.eye(1), np.eye(1), np.zeros(1), np.array([3.0, 1]), np.eye(2))
    with pytest.raises(varying.DivergenceError, match="diverged"):
        varying.loglike(system, np.full((1000, 1), np.nan))
