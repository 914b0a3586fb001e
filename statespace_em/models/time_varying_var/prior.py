"""The initial distribution of the coefficients: around the constant-coefficient fit, or the user's own."""

from typing import Any, NamedTuple, Self

import numpy as np

from statespace_em.analysis.autocovariance import block_toeplitz
from statespace_em.engine import Dataset, System, by_lag
from statespace_em.models.embedded_var import EmbeddedVAR
from statespace_em.models.time_varying_var.likelihood import PathPrior
from statespace_em.parameters.patterns import read_moments

# The prior is worth this share of a panel's rows, and at most this many. More would count the data twice. With
# much less, the first rows move the coefficients too far for the filter's linearisation, and it recovers slowly.
_SHARE, _MOST_ROWS = 0.02, 100
# The weak prior's standard deviation at the first lag, in units where each channel's forecast error has variance 1;
# and the share of it that is left at the lags which the data do not need.
_WEAK_SD, _SURPLUS = 0.25, 0.25


class Constant(NamedTuple):
    """A fit with constant coefficients and variances: its coefficients, matrices, data and forecast errors."""

    coefs: np.ndarray
    system: System
    data: Dataset
    errors: np.ndarray

    @classmethod
    def of(cls, model: EmbeddedVAR, params: np.ndarray) -> Self:
        """Return the fit of `model` at `params`."""
        system, data = model._as_linear(params)
        errors = data.y - model._trace(params, "forecast")["forecast"]
        return cls(by_lag(system.transition[: model.k_endog]).copy(), system, data, errors)


def constant_fits(endog: Any, order: int, options: dict[str, Any], n_starts: int | None) -> list[Constant]:
    """Fit constant VARs of rising order, and return those up to the best by BIC.

    Behind noise, surplus lags are barely identified, and their estimates would be a poor centre for the paths.
    """
    fits, criteria = [], list[float]()
    while len(fits) < order and (not fits or np.argmin(criteria) + 3 > len(fits)):
        model = EmbeddedVAR(endog, len(fits) + 1, **options)
        params = model._preliminary({}, n_starts=n_starts).params
        fits.append((model, params))
        criteria.append(model.k_params * np.log(model.nobs) - 2 * model.loglike(params))
    return [Constant.of(*fit) for fit in fits[: np.argmin(criteria) + 1]]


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


def regression_information(data: Dataset, order: int) -> np.ndarray:
    """Return the information in one row about each coefficient alone, as least squares would have it."""
    n, moments = data.y.shape[1], lag_moments(data, order)
    return np.outer(1 / regression_on_lags(moments, n)[1].diagonal(), moments.diagonal()[n:]).ravel()


def weak_prior(coefs: np.ndarray, data: Dataset, order: int) -> PathPrior:
    """Centre the own lags on constant `coefs`, and the links near zero unless those are large; narrow it with the lag.

    A constant fit to drifting data has small false links. Behind noise the data say so little in some directions that
    the default prior, although it is worth few rows of least squares, holds the paths to them.
    """
    n, prior = coefs.shape[1], default_prior(coefs, data, order)
    scale = np.sqrt(regression_on_lags(lag_moments(data, order), n)[1].diagonal())
    lags, is_own = np.repeat(np.arange(1, order + 1), n), np.tile(np.eye(n, dtype=bool), order).ravel()
    sizes = _WEAK_SD / lags * np.where(lags > len(coefs), _SURPLUS, 1)
    variances = np.outer(scale, sizes / np.tile(scale, order)).ravel() ** 2
    shrunk = prior.mean * ~is_own * variances / (variances + prior.mean**2)
    return prior._replace(mean=prior.mean - shrunk, cov=np.diag(variances + shrunk**2))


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
