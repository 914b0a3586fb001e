"""The filter's and the smoother's output for every stacked row of the data."""

from typing import NamedTuple

import numpy as np

from statespace_em.engine import by_lag, varying
from statespace_em.likelihood.representation import whiten
from statespace_em.models.time_varying_var.likelihood import VaryingLikelihood, sweep


class Paths(NamedTuple):
    """The smoothed signal with its trend; coefficients and variances ``[row, lag, target, source]``.

    `link_cov` is ``[wanted row, target, source, lag, lag]``.
    """

    signal: np.ndarray
    coefs: np.ndarray
    coefs_var: np.ndarray
    link_cov: np.ndarray


def trend_of(likelihood: VaryingLikelihood, params: np.ndarray) -> np.ndarray:
    """Return the trend of each row and channel."""
    return likelihood.data.u @ likelihood.structure.system(params).obs_input.T


def smoothed_paths(likelihood: VaryingLikelihood, params: np.ndarray, wanted: np.ndarray | None = None) -> Paths:
    """Run the smoother. The rows that only supply lags take the coefficients of the first row after them."""
    (nobs, n), k = likelihood.data.y.shape, len(likelihood.drift.base)
    order, wanted = k // n**2, np.empty(0, int) if wanted is None else wanted
    signal, coefs, variances = trend_of(likelihood, params), np.empty((nobs, k)), np.empty((nobs, k))
    links = np.empty((len(wanted), k, order))
    for panel in likelihood.panels(params):
        # One blank row gives the smoother's output for a panel that ends within its first lags.
        padded = panel if len(panel.y) else panel._replace(y=np.full((1, n), np.nan))
        own = np.flatnonzero((panel.head.start <= wanted) & (wanted < panel.rows.stop))
        own = own[np.argsort(wanted[own])]
        found = sweep(varying.smooth, padded, np.maximum(wanted[own] - panel.rows.start, 0))
        count, links[own] = len(panel.y), found.links
        signal[panel.head] += found.lags.reshape(order, n)[::-1][: panel.head.stop - panel.head.start]
        signal[panel.rows] += found.signal[:count]
        for out, values in ((coefs, found.coefs), (variances, found.coefs_var)):
            out[panel.head], out[panel.rows] = values[0], values[:count]
    link_cov = links.reshape(-1, n, order, n, order).swapaxes(2, 3)
    np.maximum(variances, 0, out=variances)
    return Paths(signal, by_lag(coefs.reshape(nobs, n, -1)), by_lag(variances.reshape(nobs, n, -1)), link_cov)


def coefs_cov(likelihood: VaryingLikelihood, params: np.ndarray, row: int) -> np.ndarray:
    """Return the smoothed covariance of all the coefficients in one stacked row, in the filter's order."""
    panel = next(one for one in likelihood.panels(params) if row < one.rows.stop)
    k = len(panel.system.drift)
    return sweep(varying.coefs_cov, panel, max(row - panel.rows.start, 0)) if len(panel.y) else panel.system.cov[:k, :k]


def innovations(likelihood: VaryingLikelihood, params: np.ndarray, check: bool = True) -> dict[str, np.ndarray]:
    """Run the filter. The rows that only supply lags are forecast by the trend, and count for nothing."""
    y, obs_cov = likelihood.data.y, likelihood.structure.system(params).obs_cov
    (nobs, n), trend = y.shape, trend_of(likelihood, params)
    predicted, loglike, counted = np.zeros((nobs, n)), np.zeros(nobs), np.zeros(nobs, bool)
    predicted_cov = np.tile(likelihood.path_prior.lags_cov[:n, :n], (nobs, 1, 1))
    for panel, found in likelihood.passes(varying.run_filter, params, check):
        predicted[panel.rows], predicted_cov[panel.rows] = found.predicted, found.predicted_cov
        loglike[panel.rows], counted[panel.rows] = found.densities, True
    whitener, standardized = whiten(y - trend - predicted, predicted_cov + obs_cov, counted)
    return {
        "predicted": predicted,
        "predicted_cov": predicted_cov,
        "forecast": trend + predicted,
        "forecast_cov": predicted_cov + obs_cov,
        "loglike": loglike,
        "whitener": whitener,
        "standardized": standardized,
    }
