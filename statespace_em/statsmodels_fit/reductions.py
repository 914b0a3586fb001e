"""Forms of a model with fewer states, in which differences of the data do the work of the others."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from statsmodels.tsa.api import SARIMAX
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.tools import diff

from statespace_em.engine import Dataset, System
from statespace_em.statsmodels_fit.likelihood import Likelihood

# Each gap spoils several differences. They stand for the series if they lose no more than this share of its rows.
_MOST_LOST = 0.1


class Reduction(NamedTuple):
    """A stationary model of `data`, whose `matrices` are a function of the model's own."""

    data: Dataset
    k_states: int
    matrices: Callable[[System], System]


def differences(model: MLEModel, data: Dataset, kinds: list[str]) -> Reduction | None:
    """Return the model of a SARIMAX's differences. Its likelihood is the model's but for gaps and the first state."""
    if not isinstance(model, SARIMAX) or model.simple_differencing or model.measurement_error:
        return None
    orders = model.k_diff, model.k_seasonal_diff, model.seasonal_periods
    lost = orders[0] + orders[1] * orders[2]
    if not 0 < lost < len(data.y) or set(kinds[lost:]) != {"stationary"}:
        return None
    y = diff(data.y, *orders)
    if np.isnan(y).mean() > np.isnan(data.y).mean() + _MOST_LOST:
        return None
    u = np.hstack([data.u[lost:], diff(data.u, *orders)])
    return Reduction(Dataset(y, u), len(kinds) - lost, partial(_of_differences, slice(lost, None)))


def _of_differences(kept: slice, system: System) -> System:
    """Keep the ARMA's states. Their equation takes the inputs as they are, and the observations' their differences."""
    return System(
        np.hstack([system.transition[kept, kept], system.state_input[kept], 0 * system.state_input[kept]]),
        np.hstack([system.design[:, kept], 0 * system.obs_input, system.obs_input]),
        system.state_cov[kept, kept],
        system.obs_cov,
        system.initial_mean[kept],
        system.initial_cov[kept, kept],
    )


def quasi_differences(likelihood: Likelihood) -> Reduction | None:
    """Return a factor model without the states that are a series' own AR(1) error. The likelihood is the same.

    If y[t] = c f[t] + e[t] and e[t] = a e[t-1] + w[t], then y[t] = c f[t] - a c f[t-1] + a y[t-1] + w[t], with white
    noise. The first value of the series, whose error has the stationary variance, becomes a channel of its own. A
    series with a gap after that keeps its state.
    """
    data, layout = likelihood.data, likelihood.layout
    used, base = layout.unpack(likelihood.is_free | (likelihood.base != 0)), layout.unpack(likelihood.base)
    if likelihood.initial != "stationary" or likelihood.burn or data.varying or np.triu(used.obs_cov, 1).any():
        return None
    links = (used.transition | used.transition.T | used.state_cov) & ~np.eye(layout.k_states, dtype=bool)
    is_alone = ~links.any(axis=1) & ~used.state_input.any(axis=1) & (used.design.sum(axis=0) == 1)
    seen, is_error = ~np.isnan(data.y), (base.design == 1) & is_alone
    is_first = seen & ~np.vstack([0 * seen[:1], seen[:-1]]).astype(bool)
    is_plain = (is_error.sum(axis=1) == 1) & (is_first.sum(axis=0) == 1) & ~used.obs_cov.diagonal()
    channels, errors = np.nonzero(is_error & is_plain[:, None])
    kept = np.delete(np.arange(layout.k_states), errors)
    lagged = kept[used.design[np.ix_(channels, kept)].any(axis=0)]
    if not 0 < len(lagged) < len(errors):
        return None
    later, first, is_first = data.y.copy(), data.y[:, channels], is_first[:, channels]
    later[:, channels] = np.where(is_first, np.nan, first)
    u = np.hstack([data.u, np.roll(np.hstack([data.u, np.nan_to_num(first)]), 1, axis=0)])
    data = Dataset(np.hstack([later, np.where(is_first, first, np.nan)]), u)
    return Reduction(data, len(kept) + len(lagged), partial(_of_quasi_differences, channels, errors, kept, lagged))


def _of_quasi_differences(
    channels: np.ndarray, errors: np.ndarray, kept: np.ndarray, lagged: np.ndarray, system: System
) -> System:
    """Take the `kept` states and lags of the `lagged`, with the inputs u[t], u[t-1] and y[t-1, channels]."""
    (n, k), count, size = system.obs_input.shape, len(channels), len(kept) + len(lagged)
    slopes, variances = system.transition[errors, errors], system.state_cov[errors, errors]
    width, rows, old = size + 2 * k + count, np.r_[:n, channels], slice(len(kept))
    state, obs, state_cov = (np.zeros(shape, object) for shape in ((size, width), (n + count, width), (size, size)))
    state[old, old], state_cov[old, old] = system.transition[np.ix_(kept, kept)], system.state_cov[np.ix_(kept, kept)]
    state[len(kept) :, old], state[old, size : size + k] = 1.0 * (lagged[:, None] == kept), system.state_input[kept]
    obs[:, old], obs[:, size : size + k] = system.design[np.ix_(rows, kept)], system.obs_input[rows]
    obs[channels, len(kept) : size] = -slopes[:, None] * system.design[np.ix_(channels, lagged)]
    obs[channels, size + k : size + 2 * k] = -slopes[:, None] * system.obs_input[channels]
    obs[channels, size + 2 * k + np.arange(count)] = slopes
    noise = np.concatenate([system.obs_cov.diagonal(), variances / (1 - slopes**2)])
    noise[channels] = variances
    return System(state, obs, state_cov, np.diag(noise), np.zeros(size), np.zeros((size, size)))
