"""The number of components in a scree."""

import numpy as np


def profile_likelihood(values: np.ndarray) -> np.ndarray:
    """Return the profile log-likelihood of a split after each of the first n - 1 falling `values`.

    Those before and after the split are normal with their own means and one variance (Zhu and Ghodsi 2006).
    """
    n = len(values)
    if n < 2:
        return np.empty(0)
    unit = values[0]
    centred, before = (values - values.mean()) / unit, np.arange(1, n)
    total = centred @ centred
    within = total - np.cumsum(centred)[:-1] ** 2 * n / (before * (n - before))
    freedom = max(n - 2, 1)
    variance = np.maximum(within, max(1e-15 * total, 1e-30)) / freedom
    return -0.5 * (n * np.log(2 * np.pi * variance) + freedom) - n * np.log(unit)
