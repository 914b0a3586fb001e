"""Recursive forecasts of US growth, inflation and interest, beside least squares and a Minnesota VAR.

Every model is fitted again each quarter on all earlier data. The score is the geometric mean over the three series
of the root mean squared error, as a ratio to that of least squares.

Usage: python benchmarks/macro_forecasts.py [first year]
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR, AutoReg
from statsmodels.tsa.vector_ar.var_model import forecast
from tables import us_economy

import statespace_em as se

HORIZONS = (1, 4, 8)
# Growth is no random walk, so its own lag has the prior mean 0, as is usual (Banbura et al. 2010).
OWN_LAGS = np.array([0.0, 1.0, 1.0])


def least_squares(y: np.ndarray, order: int) -> np.ndarray:
    return VAR(y).fit(order).forecast(y[-order:], HORIZONS[-1])


def minnesota_var(y: np.ndarray, order: int, tightness: float = 0.2) -> np.ndarray:
    """Forecast from the posterior mean under the conjugate Minnesota prior, with a flat one for the intercept."""
    n, scale = y.shape[1], np.array([AutoReg(column, order).fit().sigma2 ** 0.5 for column in y.T])
    x = np.hstack([y[order - lag : -lag] for lag in range(1, order + 1)] + [np.ones((len(y) - order, 1))])
    precision = np.diag(np.r_[np.outer(np.arange(1, order + 1), scale).ravel() / tightness, 0] ** 2)
    mean = np.eye(n * order + 1, n) * OWN_LAGS
    coefs = np.linalg.solve(x.T @ x + precision, x.T @ y[order:] + precision @ mean)
    return forecast(y[-order:], coefs[:-1].reshape(order, n, n).swapaxes(1, 2), coefs[-1], HORIZONS[-1])


def embedded(y: np.ndarray, order: int, **options: str) -> np.ndarray:
    return se.EmbeddedVAR(y, order, **options).fit(cov_type="none").forecast(HORIZONS[-1])


METHODS: dict[str, Callable[[np.ndarray, int], np.ndarray]] = {
    "least squares": least_squares,
    "Minnesota VAR": minnesota_var,
    'prior="weak"': partial(embedded, prior="weak"),
    'prior="minnesota"': partial(embedded, prior="minnesota"),
}


def errors(method: Callable[[np.ndarray, int], np.ndarray], y: np.ndarray, order: int, first: int) -> np.ndarray:
    """Return the root mean squared errors by horizon and series."""
    padded = np.vstack([y, np.full((HORIZONS[-1], y.shape[1]), np.nan)])
    misses = [method(y[:row], order) - padded[row : row + HORIZONS[-1]] for row in range(first, len(y))]
    return np.sqrt(np.nanmean(np.square(misses), axis=0))[np.subtract(HORIZONS, 1)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    data, year = us_economy()[["growth", "inflation", "interest"]], int(sys.argv[1]) if len(sys.argv) > 1 else 1985
    for lags in (2, 4):
        found = {name: errors(one, data.to_numpy(), lags, 4 * (year - 1959) - 1) for name, one in METHODS.items()}
        scores = {name: np.exp(np.log(own / found["least squares"]).mean(axis=1)) for name, own in found.items()}
        table = pd.DataFrame(scores, [f"{steps} ahead" for steps in HORIZONS]).T
        table[list(data)] = [own[0] / found["least squares"][0] for own in found.values()]
        print(f"order {lags}, from {year}; the last three columns are one step ahead", table.round(3), sep="\n")
