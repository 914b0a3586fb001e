"""The initial distribution of the coefficients: around the constant-coefficient fit, or the user's own."""

from typing import Any

import numpy as np

from statespace_em.analysis.autocovariance import block_toeplitz
from statespace_em.engine import Dataset, System
from statespace_em.models.embedded_var import EmbeddedVAR
from statespace_em.models.time_varying_var.likelihood import PathPrior
from statespace_em.parameters.patterns import read_moments

# The prior is worth this share of a panel's rows, and at most this many. More would count the data twice. With
# much less, the first rows move the coefficients too far for the filter's linearisation, and it recovers slowly.
_SHARE, _MOST_ROWS = 0.02, 100


def constant_fit(endog: Any, order: int, options: dict[str, Any]) -> tuple[np.ndarray, System]:
    """Fit constant VARs of rising order and return the coefficients and matrices of the best by BIC.

    Behind noise, surplus lags are barely identified, and their estimates would be a poor centre for the paths.
    """
    models = (EmbeddedVAR(endog, lags, **options) for lags in range(1, order + 1))
    fits = (model.smooth(model._preliminary({}).params) for model in models)
    best = next(fits)
    for fit in fits:
        if fit.bic < best.bic:
            best = fit
        elif fit.model.order >= best.model.order + 2:
            break
    return best.coefs, best.model._spec.structure.system(np.asarray(best.params))


def lag_moments(data: Dataset, order: int) -> np.ndarray:
    """Return a positive definite covariance of `order` + 1 successive rows of the data, newest first."""
    moments = block_toeplitz(data.autocovariances(order + 1), order + 1)
    variance = np.where(moments.diagonal() > 0, moments.diagonal(), 1.0)
    # Autocovariances from data with gaps need not be positive definite.
    least = np.linalg.eigvalsh(moments / np.sqrt(np.outer(variance, variance)))[0]
    return moments + np.diag(variance) * (max(-2 * least, 0) + 1e-10)


def regression_on_lags(moments: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the inverse of the lags' covariance, and the covariance that least squares leaves in `n` channels."""
    scale = np.sqrt(np.outer(moments.diagonal()[n:], moments.diagonal()[n:]))
    inverse = np.linalg.inv(moments[n:, n:] / scale) / scale
    residual = moments[:n, :n] - moments[:n, n:] @ inverse @ moments[n:, :n]
    return inverse, (residual + residual.T) / 2


def default_prior(coefs: np.ndarray, data: Dataset, order: int) -> PathPrior:
    """Centre the prior on constant `coefs`, with the covariance that least squares would have on a few rows.

    The constant fit estimates the average of a path. A random walk's first value varies around that average as
    it would after a third of the path's steps, which the prior's lead adds.
    """
    n, moments = coefs.shape[1], lag_moments(data, order)
    mean = np.zeros((n, order, n))
    mean[:, : len(coefs)] = coefs.swapaxes(0, 1)
    inverse, residual = regression_on_lags(moments, n)
    length = data.lengths.mean()
    cov = np.kron(residual, inverse) / min(_SHARE * length, _MOST_ROWS)
    return PathPrior(mean.ravel(), (cov + cov.T) / 2, length / 3, moments[n:, n:])


def read_initial_coefs(given: Any, order: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the user's (mean, cov), with the coefficients in the filter's order."""
    shape, k = (order, n, n), order * n * n
    expected = (
        f"None or (mean, cov): a mean that broadcasts to {shape}, and variances that do or a ({k}, {k}) covariance of "
        "mean.ravel()"
    )
    mean, cov = read_moments(given, shape, "initial_coefs", expected, "leave it at None")
    by_target = np.arange(k).reshape(shape).swapaxes(0, 1).ravel()
    return mean[by_target], cov[np.ix_(by_target, by_target)]
