"""The likelihood of a noisy stationary VAR by the textbook filter, in 60 decimal digits."""

from decimal import Decimal, localcontext
from operator import sub

import numpy as np

_decimal = np.frompyfunc(Decimal, 1, 1)


def _inverse(matrix):
    """Return the inverse of a positive definite matrix and its log determinant."""
    size = len(matrix)
    work, logdet = np.hstack([matrix, _decimal(np.eye(size))]), Decimal(0)
    for k in range(size):
        logdet += work[k, k].ln()
        work[k] = work[k] / work[k, k]
        others = np.arange(size) != k
        work[others] -= np.outer(work[others, k], work[k])
    return work[:, size:], logdet


def _loglike(y, coefs, state_cov, obs_cov):
    n, m = coefs.shape
    power, cov = np.vstack([coefs, _decimal(np.eye(m - n, m))]), _decimal(np.zeros((m, m)))
    cov[:n, :n] = state_cov
    while abs(power).max() > 1e-20:
        cov, power = cov + power @ cov @ power.T, power @ power

    def shifted(x):
        return np.concatenate([coefs @ x, x[:-n]])

    state, deviance, settled, before = _decimal(np.zeros(m)), Decimal(0), False, None
    least = state_cov[0, 0] / 10**32
    for row in y:
        seen = np.flatnonzero(~np.isnan(row))
        if not (settled and np.array_equal(seen, before)):
            predicted = shifted(shifted(cov).T)
            predicted[:n, :n] += state_cov
            precision, logdet = _inverse((predicted[:n, :n] + obs_cov)[np.ix_(seen, seen)])
            gain = predicted[:, seen] @ precision
            old, cov = cov, predicted.copy()
            for i in range(m):
                cov[i, i:] = cov[i:, i] = predicted[i, i:] - gain[i] @ predicted[seen, i:]
            settled, before = all(abs(change) < least for change in map(sub, cov.flat, old.flat)), seen
        state = shifted(state)
        error = _decimal(row[seen]) - state[seen]
        state = state + gain @ error
        deviance += logdet + error @ precision @ error
    return -deviance / 2


def _constant(y):
    return -np.count_nonzero(~np.isnan(y)) * np.log(2 * np.pi) / 2


def precise_loglike(y, coefs, state_cov, obs_cov):
    """`y` has mean zero and NaN where missing, and `coefs` holds the lags side by side."""
    with localcontext(prec=60):
        return float(_loglike(y, *map(_decimal, (coefs, state_cov, obs_cov)))) + _constant(y)


def precise_tangent(y, matrices, direction):
    """`precise_loglike` at the three `matrices`, and its derivative along three others."""
    with localcontext(prec=60):
        step = Decimal("1e-12")
        ahead, behind = (
            _loglike(y, *(_decimal(a) + sign * step * _decimal(b) for a, b in zip(matrices, direction, strict=True)))
            for sign in (1, -1)
        )
        return float((ahead + behind) / 2) + _constant(y), float((ahead - behind) / (2 * step))
