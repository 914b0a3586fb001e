"""Whether Markov chains have converged, and what their draws are worth (Vehtari et al. 2021).

Draws are indexed ``[chain, iteration, quantity]``.
"""

import numpy as np
from scipy import fft, special, stats


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = stats.rankdata(draws.reshape(-1, draws.shape[2]), axis=0)
    return special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(draws.shape)


def _variances(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean variance within a chain, and the estimate of the variance that also counts their differences."""
    within = draws.var(axis=1, ddof=1).mean(axis=0)
    return within, within * (1 - 1 / draws.shape[1]) + draws.mean(axis=1).var(axis=0, ddof=1)


def _effective_size(draws: np.ndarray) -> np.ndarray:
    """Sum the autocorrelations in pairs, for as long as these are positive, and as if they fell (Geyer 1992)."""
    (chains, length, _), (within, total) = draws.shape, _variances(draws)
    power = np.abs(fft.rfft(draws - draws.mean(axis=1, keepdims=True), 2 * length, axis=1)) ** 2
    correlations = 1 - (within - fft.irfft(power.mean(axis=0), axis=0)[:length] / length) / total
    correlations[0] = 1
    pairs = correlations[: length - 1 : 2] + correlations[1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs), 0).sum(axis=0) - 1
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))


def diagnose(draws: np.ndarray) -> dict[str, np.ndarray]:
    """Return the rank-normalized ``r_hat``, and the effective sample sizes ``ess_bulk`` and ``ess_tail``.

    Chains that never moved have an infinite ``r_hat`` and are worth no draws.
    """
    halves, limits = _split(draws), np.quantile(draws, [0.05, 0.5, 0.95], axis=(0, 1))
    bulk, spread = _normal_scores(halves), _normal_scores(np.abs(halves - limits[1]))
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = [total / within for within, total in map(_variances, (bulk, spread))]
        tails = [_effective_size(1.0 * (halves <= limit)) for limit in limits[::2]]
        return {
            "r_hat": np.nan_to_num(np.sqrt(np.maximum(*ratios)), nan=np.inf, posinf=np.inf),
            "ess_bulk": np.nan_to_num(_effective_size(bulk)),
            "ess_tail": np.nan_to_num(np.minimum(*tails)),
        }
