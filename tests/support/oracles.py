"""Independent references for the engine: statsmodels' smoother and a dense joint Gaussian."""

from itertools import pairwise

import numpy as np
from scipy import linalg, stats
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from statespace_em.engine import Dataset, Layout


def random_cov(rng, size, rank=None):
    root = rng.standard_normal((size, size + 2 if rank is None else rank))
    return root @ root.T / max(root.shape[1], 1)


def random_system(rng, m, n, k, radius=0.9, q_rank=None, r_rank=None):
    system = Layout(m, n, k).zeros()
    for matrix in (system.state_coef, system.obs_coef, system.initial_mean):
        matrix[:] = rng.standard_normal(matrix.shape)
    system.transition[:] *= radius / np.abs(np.linalg.eigvals(system.transition)).max()
    system.state_cov[:] = random_cov(rng, m, q_rank)
    system.obs_cov[:] = random_cov(rng, n, r_rank)
    system.initial_cov[:] = random_cov(rng, m)
    return system


def companion_system(rng, n, order, radius=0.9, noise=1.0):
    m = n * order
    system = Layout(m, n, 1).zeros()
    system.transition[:] = np.eye(m, k=-n)
    system.transition[:n] = rng.standard_normal((n, m)) / np.sqrt(m)
    shrink = radius / np.abs(np.linalg.eigvals(system.transition)).max()
    system.transition[:n] *= np.repeat(shrink ** np.arange(1, order + 1), n)
    system.design[:] = np.eye(n, m)
    system.obs_input[:] = rng.standard_normal((n, 1))
    system.state_cov[:n, :n] = random_cov(rng, n)
    system.obs_cov[:] = noise * np.diag(rng.uniform(0.5, 2, n))
    system.initial_cov[:] = np.eye(m)
    return system


def sample(rng, system, lengths, gaps=0.0, varying=None):
    """A Dataset drawn from the system's constant matrices; the first input is a constant."""
    total, m, n = sum(lengths), len(system.state_cov), len(system.obs_cov)
    u = rng.standard_normal((total, system.obs_input.shape[1]))
    u[:, :1] = 1
    x = rng.multivariate_normal(np.zeros(m), system.state_cov, total) + u @ system.state_input.T
    transition = system.transition.copy()
    for t in range(1, total):
        x[t] += transition @ x[t - 1]
    y = x @ system.design.T + u @ system.obs_input.T
    y += rng.multivariate_normal(np.zeros(n), system.obs_cov, total)
    y[rng.random(y.shape) < gaps] = np.nan
    return Dataset(y, u, np.r_[0, np.cumsum(lengths)], varying)


def matrices_by_row(system, data, rows):
    count = rows.stop - rows.start
    out = {}
    for name in ("transition", "design", "state_cov", "obs_cov"):
        constant = getattr(system, name)
        out[name] = data.varying[name][rows] if name in data.varying else np.tile(constant, (count, 1, 1))
    if "transition_scale" in data.varying:
        out["transition"] = out["transition"] * data.varying["transition_scale"][rows, None, :]
    return out


def initial_moments(system, u, initial):
    if initial != "stationary":
        return system.initial_mean[:, 0], system.initial_cov
    mean = np.linalg.solve(np.eye(len(system.state_cov)) - system.transition, system.state_input @ u[0])
    return mean, linalg.solve_discrete_lyapunov(system.transition, system.state_cov, method="direct")


def statsmodels_smoothers(system, data, initial):
    """One statsmodels smoother per panel. Its state equation at t describes the step to t + 1."""
    m, n = len(system.state_cov), len(system.obs_cov)
    for start, stop in pairwise(data.starts):
        u = data.u[start:stop]
        ssm = KalmanSmoother(n, m, m, tolerance=0)
        ssm.bind(data.y[start:stop].copy())
        first = matrices_by_row(system, data, slice(start, start + 1))
        if data.varying:
            for name, values in matrices_by_row(system, data, slice(start, stop)).items():
                shifted = np.roll(values, -1, axis=0) if name in ("transition", "state_cov") else values
                ssm[name] = np.asfortranarray(shifted.transpose(1, 2, 0))
        else:
            for name, values in first.items():
                ssm[name] = values[0]
        ssm["selection"] = np.eye(m)
        ssm["obs_intercept"] = system.obs_input @ u.T
        ssm["state_intercept"] = system.state_input @ np.roll(u, -1, axis=0).T
        if initial == "diffuse":
            ssm.initialize_diffuse()
            ssm.filter_univariate = True
        else:
            mean, cov = initial_moments(system, u, initial)
            A = first["transition"][0]
            ssm.initialize_known(A @ mean + system.state_input @ u[0], A @ cov @ A.T + first["state_cov"][0])
        yield ssm


def statsmodels_loglike(system, data, initial):
    return sum(ssm.loglike() for ssm in statsmodels_smoothers(system, data, initial))


def dense_posterior(system, data, initial):
    """Log-likelihood, and mean and covariance of (x[0], ..., x[T]) given one panel, by conditioning."""
    T, m = len(data.y), len(system.state_cov)
    by_row = matrices_by_row(system, data, slice(0, T))
    mean0, cov0 = initial_moments(system, data.u, initial)
    steps = np.eye((T + 1) * m)
    steps[m:, :-m] -= linalg.block_diag(*by_row["transition"])
    response = np.linalg.inv(steps)
    mean = response @ np.r_[mean0, (data.u @ system.state_input.T).ravel()]
    cov = response @ linalg.block_diag(cov0, *by_row["state_cov"]) @ response.T
    seen = ~np.isnan(data.y.ravel())
    design = np.hstack([np.zeros((data.y.size, m)), linalg.block_diag(*by_row["design"])])[seen]
    error = (data.y - data.u @ system.obs_input.T).ravel()[seen] - design @ mean
    variance = design @ cov @ design.T + linalg.block_diag(*by_row["obs_cov"])[np.ix_(seen, seen)]
    gain = np.linalg.solve(variance, design @ cov).T
    llf = stats.multivariate_normal.logpdf(error, cov=variance)
    return llf, (mean + gain @ error).reshape(-1, m), (cov - gain @ design @ cov).reshape(T + 1, m, T + 1, m)


def dense_diffuse_posterior(system, data):
    """Mean and covariance of (x[1], ..., x[T]) under a flat prior on x[1], by generalised least squares."""
    T, m = len(data.y), len(system.state_cov)
    by_row = matrices_by_row(system, data, slice(0, T))
    steps = np.eye(T * m)[m:]
    steps[:, :-m] -= linalg.block_diag(*by_row["transition"][1:])
    seen = ~np.isnan(data.y.ravel())
    rows = np.vstack([steps, linalg.block_diag(*by_row["design"])[seen]])
    targets = np.r_[(data.u[1:] @ system.state_input.T).ravel(), (data.y - data.u @ system.obs_input.T).ravel()[seen]]
    noise = linalg.block_diag(*by_row["state_cov"][1:], linalg.block_diag(*by_row["obs_cov"])[np.ix_(seen, seen)])
    weighted = np.linalg.solve(noise, rows).T
    cov = np.linalg.inv(weighted @ rows)
    return (cov @ weighted @ targets).reshape(T, m), cov.reshape(T, m, T, m)


def assert_close(actual, desired, tolerance):
    """Agreement relative to the largest entry."""
    np.testing.assert_allclose(actual, desired, rtol=0, atol=tolerance * max(np.abs(desired).max(), 1e-300))


def derivative(function, x, direction):
    """Fourth-order central difference, at the step where a fourfold smaller one changes it least."""
    slopes, rounding, last_digit = [], [], np.spacing(abs(function(x)))
    for step in 4e-3 / 4.0 ** np.arange(10):
        try:
            near, far = (function(x + h * direction) - function(x - h * direction) for h in (step, 2 * step))
        except ValueError:  # the step left the region where the likelihood exists
            continue
        slopes.append((8 * near - far) / (12 * step))
        rounding.append(last_digit / step)
    # At the smallest steps the differences are a few last digits, and two slopes can agree by chance.
    return slopes[np.argmin(np.abs(np.diff(slopes)) + rounding[1:])]
