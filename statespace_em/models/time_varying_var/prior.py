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
# The standard deviation of the prior of a first fit, and of a shared path's mean, where each channel has variance 1.
PRIOR_SD = 0.5
# The weak prior's at the first lag, for a channel's own coefficient and for a link, in units where each channel's
# forecast error has variance 1; and the share of them that is left at the lags which the data do not need.
_OWN_SD, _LINK_SD, _SURPLUS = 0.25, 0.15, 0.25
# A link is beyond doubt at this many standard errors of least squares.
_CLEAR = 3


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
    fits, criteria = list[tuple[EmbeddedVAR, np.ndarray]](), list[float]()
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


def _own_autoregressions(data: Dataset, lags: int, is_noisy: bool) -> np.ndarray:
    """Return the coefficients ``[channel, lag]`` of each channel on its own past alone."""
    found, noise = [], "diagonal" if is_noisy else "zero"
    for channel in data.centred(0, len(data.y)).T:
        model = EmbeddedVAR(
            np.split(channel[:, None], data.starts[1:-1]), lags, trend="n", obs_cov=noise, prior_sd=PRIOR_SD
        )
        found.append(model._as_linear(model._preliminary({}, n_starts=1).params)[0].transition[0])
    return np.array(found)


def weak_prior(data: Dataset, order: int, needed: int, is_noisy: bool) -> PathPrior:
    """Centre the prior on each channel's own autoregression with the `needed` lags, as Litterman's is on a random walk.

    A constant fit to all channels is a poor centre: on drifting data it has false links, and behind noise the data say
    too little in some directions to undo them. The prior narrows with the lag. It is wider for a link that least
    squares finds beyond doubt, which it would otherwise shrink in proportion to its size.
    """
    n, moments = data.y.shape[1], lag_moments(data, needed)
    mean, excess = np.zeros((2, n, order, n))
    mean[range(n), :needed, range(n)] = _own_autoregressions(data, needed, is_noisy)
    inverse, residual = regression_on_lags(moments, n)
    errors = np.outer(residual.diagonal(), inverse.diagonal()) / data.observed_rows
    excess[:, :needed] = np.maximum((moments[:n, n:] @ inverse) ** 2 - _CLEAR**2 * errors, 0).reshape(n, needed, n)
    lags, is_own = np.arange(1, order + 1)[:, None], np.eye(n, dtype=bool)[:, None]
    sizes, variances = np.where(lags > needed, _SURPLUS, 1) / lags, residual.diagonal()
    links = (_LINK_SD * sizes) ** 2 * (variances[:, None] / variances)[:, None] + excess
    cov = np.diag(np.where(is_own, (_OWN_SD * sizes) ** 2, links).ravel())
    return PathPrior(mean.ravel(), cov, data.lengths.mean() / 3, lag_moments(data, order - 1))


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
