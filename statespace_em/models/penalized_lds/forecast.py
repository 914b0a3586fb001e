"""Forecasts of many channels, with a variance for each and no covariances between them."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.arguments import critical_value
from statespace_em.data.checks import check_memory
from statespace_em.data.labels import Labels
from statespace_em.data.observations import trend_columns
from statespace_em.models.penalized_lds.channels import Channels, spans
from statespace_em.models.penalized_lds.collapse import SmoothedStates
from statespace_em.models.penalized_lds.parameters import WideParams, state_names


def _allocate(n_rows: int, n_channels: int) -> np.ndarray:
    what = f"A table of {n_rows:,} rows and {n_channels:,} channels"
    check_memory(8 * n_rows * n_channels, what, "Multiply the states by the loadings of the channels that you need.")
    return np.zeros((n_rows, n_channels))


def channel_means(params: WideParams, channels: Channels, states: np.ndarray, u: np.ndarray) -> np.ndarray:
    """Return every channel's mean, in the units of the data, given rows of states and of the trend."""
    out = _allocate(len(states), len(channels.level))
    np.matmul(u, channels.baseline.T, out=out)
    out += channels.level
    for span in spans(len(channels.used), len(states)):
        standardised = states @ params.design[span].T + u @ params.trend[span].T
        out[:, channels.used[span]] += standardised * channels.spread[span]
    return out


class PenalizedLDSForecast:
    """Forecasts that continue each panel. Their bands hold the parameters fixed.

    Attributes
    ----------
    predicted_mean : DataFrame or ndarray
        Steps by channels.
    states : DataFrame or ndarray
        The forecasts of the states.
    """

    def __init__(
        self, params: WideParams, channels: Channels, smoothed: SmoothedStates, labels: Labels, trend: str, steps: int
    ) -> None:
        last = np.searchsorted(labels.runs, labels.starts[1:]) - 1  # the last run of each panel
        self._params, self._channels, self._final_cov, self._steps = params, channels, smoothed.final_cov[last], steps
        times = [labels.ahead(steps, panel) for panel in range(len(labels.times))]
        self._labels = labels.relabelled(labels.keys, times)
        states, current = np.empty((len(times), steps, len(params.transition))), smoothed.final_state[last]
        with np.errstate(over="ignore", invalid="ignore"):
            for step in range(steps):
                states[:, step] = current = current @ params.transition.T
        states = self._bounded(states.reshape(len(times) * steps, -1))
        u = np.vstack([trend_columns(trend, [steps], rows) for rows in np.diff(labels.runs)[last]])
        self.predicted_mean = self._labels.wrap(channel_means(params, channels, states, u))
        self.states = self._labels.wrap(states, state_names(states.shape[1]))

    def _bounded(self, values: np.ndarray) -> np.ndarray:
        if not (np.abs(values) < 1e150).all():
            raise ValueError(f"the transition is explosive, and steps={self._steps} overflows; ask for fewer")
        return values

    @cached_property
    def _se(self) -> np.ndarray:
        (transition, design), channels = (self._params.transition, self._params.design), self._channels
        out, noise = _allocate(len(self._labels.index), len(channels.level)), self._params.noise
        out[:, channels.empty] = np.nan
        for rows, cov in zip(np.split(out, len(self._final_cov)), self._final_cov, strict=True):
            for row in rows:
                cov = self._bounded(transition @ cov @ transition.T + np.eye(len(cov)))
                signal = [np.einsum("ja,ja->j", design[span] @ cov, design[span]) for span in spans(*design.shape)]
                row[channels.used] = channels.spread * np.sqrt(np.concatenate(signal) + noise)
        return out

    @property
    def se_mean(self) -> Any:
        """Standard errors of the forecasts, observation noise included."""
        return self._labels.wrap(self._se.copy())

    def _bounds(self, alpha: float, pick: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        mean, se = pick(np.asarray(self.predicted_mean).reshape(self._se.shape)), pick(self._se)
        width = critical_value(alpha) * se
        return [mean, se, mean - width, mean + width]

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return bands of level 1 - `alpha` as statsmodels does: all the lower bounds, then all the upper ones."""
        names = [f"{side} {name}" for side in ("lower", "upper") for name in self._labels.names]
        return self._labels.wrap(np.hstack(self._bounds(alpha, np.asarray)[2:]), names)

    def summary_frame(self, endog: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean, standard error and band of one channel, given by position or else by name."""
        columns, count = self._labels.columns, len(self._labels.columns)
        if isinstance(endog, int | np.integer) and -count <= endog < count:
            at: Any = endog
        else:
            at = columns.get_loc(endog) if isinstance(endog, Hashable) and endog in columns else None
        if not isinstance(at, int | np.integer):
            raise ValueError(f"endog must be one channel's name, or a position from 0 to {count - 1}, not {endog!r}")
        values = np.column_stack(self._bounds(alpha, lambda table: table[:, at]))
        return pd.DataFrame(values, self._labels.index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"])
