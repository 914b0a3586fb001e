"""Forecasts that allow for the uncertainty of the parameters: a mixture of the normal forecasts of many draws."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.tsa.statespace.mlemodel import PredictionResults

from statespace_em.data.arguments import check_level
from statespace_em.engine import Infeasible
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.runtime.progress import stage, tick

# Halvings of the range of the draws' own quantiles, which holds that of their mixture.
_BISECTIONS = 40


class NormalMixture(NamedTuple):
    """The `means` and `variances` of each draw, as ``[draw, row, channel]``, and the mixture's `cov` in each row."""

    means: np.ndarray
    variances: np.ndarray
    cov: np.ndarray

    def quantile(self, share: float) -> np.ndarray:
        """Return the values below which the mixture has this share."""
        errors = np.sqrt(np.maximum(self.variances, 1e-300))
        own = self.means + special.ndtri(share) * errors
        low, high = own.min(axis=0), own.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_below = special.ndtr((middle - self.means) / errors).mean(axis=0) < share
            low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
        return (low + high) / 2


def forecast_mixture(
    past: LinearLikelihood, future: LinearLikelihood, draws: np.ndarray, signal_only: bool
) -> NormalMixture:
    """Filter the `past` with each draw, and from there the blank rows of `future`, whose initial state is known."""
    varying, (rows, n) = future.data.varying, future.data.y.shape
    (means, variances), total = np.empty((2, len(draws), rows, n)), np.zeros((rows, n, n))
    with stage("Forecasts", len(draws)):
        for number, params in enumerate(draws):
            system = future.structure.layout.unpack(flat := future.load(params))
            try:
                final = past.engine.trace(past.load(params), "final", check=False)
                system.initial_mean[:, 0], system.initial_cov[:] = final["final_state"][-1], final["final_cov"][-1]
                found = future.engine.trace(flat, "forecast", "predicted_cov", check=False)
            except Infeasible as error:
                raise ValueError(f"draw {number} gives no forecast: {error}") from None
            design, noise = (varying.get(name, getattr(system, name)) for name in ("design", "obs_cov"))
            cov = design @ found["predicted_cov"] @ design.mT + (0 if signal_only else noise)
            means[number] = found["forecast"] - (future.data.u @ system.obs_input.T if signal_only else 0)
            variances[number], total = cov.diagonal(axis1=1, axis2=2), total + cov
            tick()
    spread = means - means.mean(axis=0)
    return NormalMixture(means, variances, (total + np.einsum("dti,dtj->tij", spread, spread)) / len(draws))


def _like(template: Any, values: np.ndarray) -> Any:
    """Return `values` in the shape of `template`, and with any labels that it has."""
    values = values.reshape(np.shape(template))
    if isinstance(template, pd.DataFrame):
        return pd.DataFrame(values, template.index, template.columns)
    return pd.Series(values, template.index, name=template.name) if isinstance(template, pd.Series) else values


class PredictiveForecast:
    """A forecast whose errors and intervals are those of the predictive distribution, with statsmodels' names.

    Attributes
    ----------
    predicted_mean
        The forecast at the estimates, as without draws.
    se_mean, var_pred_mean
        The standard deviations and covariances of the predictive distribution.
    row_labels : Index
        The times of the forecast.
    """

    def __init__(self, plain: PredictionResults, mixture: NormalMixture) -> None:
        self._plain, self._mixture = plain, mixture
        self.predicted_mean, self.row_labels = plain.predicted_mean, plain.row_labels
        self._errors = np.sqrt(np.maximum(mixture.cov.diagonal(axis1=1, axis2=2), 0))
        self.se_mean, self.var_pred_mean = _like(plain.se_mean, self._errors), _like(plain.var_pred_mean, mixture.cov)

    def _limits(self, alpha: float) -> list[np.ndarray]:
        check_level(alpha)
        return [self._mixture.quantile(share) for share in (alpha / 2, 1 - alpha / 2)]

    def conf_int(self, alpha: float = 0.05) -> Any:
        """Return the central intervals of level 1 - `alpha`: the lower limits of all channels, then the upper."""
        return _like(self._plain.conf_int(), np.hstack(self._limits(alpha)))

    def summary_frame(self, endog: int = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Return the forecast, standard error and interval of the channel at position `endog`."""
        table = self._plain.summary_frame(endog=endog)
        table.iloc[:, 1:] = np.column_stack([one[:, endog] for one in (self._errors, *self._limits(alpha))])
        return table
