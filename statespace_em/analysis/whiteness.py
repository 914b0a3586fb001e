"""Tests of forecast errors for correlation over time."""

import numpy as np

from statespace_em.engine.products import observed_products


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


def cross_correlations(errors: np.ndarray, ends: np.ndarray, n_lags: int) -> np.ndarray:
    """Return the lagged correlations of whitened `errors`, rows first, each over its standard error.

    Their squares sum to Hosking's (1980) statistic. Only pairs observed in one panel count.
    """
    seen = ~np.isnan(errors)
    mean, starts = errors.sum(axis=0, where=seen) / np.maximum(seen.sum(axis=0), 1), np.r_[0, ends]
    runs = np.column_stack([starts, np.diff(starts, append=len(errors))])
    sums, pairs = observed_products(lambda a, b: errors[a:b] - mean, runs, errors.shape[1], n_lags + 1)
    cov = sums[0] / np.maximum(pairs[0], 1)
    # Under scattered gaps the channels cannot be mixed, so the filter's own whitening has to serve.
    values, vectors = np.linalg.eigh(cov if (seen == seen[:, :1]).all() else np.diag(cov.diagonal()))
    # An eigenvalue below the rounding of the largest may come out as zero, or negative.
    root = vectors / np.sqrt(np.maximum(values, np.finfo(float).eps * values[-1] + 1e-300)) @ vectors.T
    return (root @ sums[1:] @ root)[pairs[1:] > 0] / np.sqrt(pairs[1:][pairs[1:] > 0])
