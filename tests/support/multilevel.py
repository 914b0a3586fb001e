"""Dense Gaussian likelihoods and posteriors of one subject, for the tests of MultilevelVAR."""

import numpy as np
from scipy import linalg


def day_cov(coefs, sigma_u, rows):
    """The covariance of one day's stationary signal, row after row, or None if there is none."""
    order, n, _ = coefs.shape
    transition = np.vstack([np.hstack(coefs), np.eye(n * order)[:-n]])
    if np.abs(np.linalg.eigvals(transition)).max() >= 1:
        return None
    lagged = [linalg.solve_discrete_lyapunov(transition, np.pad(sigma_u, (0, n * (order - 1))))]
    for _ in range(rows - 1):
        lagged.append(transition @ lagged[-1])
    blocks, lags = np.array(lagged)[:, :n, :n], np.arange(rows)[:, None] - np.arange(rows)
    whole = np.where((lags >= 0)[:, :, None, None], blocks[np.abs(lags)], blocks[np.abs(lags)].swapaxes(2, 3))
    return whole.swapaxes(1, 2).reshape(rows * n, rows * n)


def subject_moments(table, coefs, sigma_u, obs_cov, mean_cov):
    """The log-likelihood of a subject's centred table, and the posterior means of its means and of its signal."""
    days = [day_cov(coefs, sigma_u, len(day)) for _, day in table.groupby(level=1, sort=False)]
    if days[0] is None:
        return -np.inf, np.zeros(len(obs_cov)), 0 * table.to_numpy()
    y, rows = table.to_numpy().ravel(), len(table)
    seen, signal = ~np.isnan(y), linalg.block_diag(*days) + np.kron(np.ones((rows, rows)), mean_cov)
    root = linalg.cho_factor((signal + np.kron(np.eye(rows), obs_cov))[seen][:, seen])
    weights = linalg.cho_solve(root, y[seen])
    llf = -(y[seen] @ weights + seen.sum() * np.log(2 * np.pi)) / 2 - np.log(root[0].diagonal()).sum()
    return llf, np.tile(mean_cov, rows)[:, seen] @ weights, (signal[:, seen] @ weights).reshape(table.shape)
