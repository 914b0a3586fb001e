"""Tests of forecast errors for correlation over time."""

import numpy as np


def portmanteau(errors: np.ndarray, ends: np.ndarray, n_lags: int, method: str | None) -> np.ndarray:
    """Return one channel's Ljung-Box or Box-Pierce statistics up to each lag, from the pairs observed in one panel.

    `errors` is NaN where missing, and `ends` holds the first row of each panel after the first.
    """
    lags, seen = np.arange(1, n_lags + 1), ~np.isnan(errors)
    count, centred = seen.sum(), np.nan_to_num(errors - errors[seen].mean(), copy=False)
    if len(ends):
        seen, centred = (np.insert(values, ends.repeat(n_lags), 0) for values in (seen, centred))
    squares = np.array([centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]) ** 2
    pairs = np.maximum([np.count_nonzero(seen[lag:] & seen[:-lag]) for lag in lags], 1)
    return np.cumsum(count * (count - lags if method == "boxpierce" else count + 2) * squares / pairs)
