"""Geweke's measures of how much one channel of a VAR helps to forecast another, given all the rest.

Without a source, the other channels are a state space model whose only hidden states are that source's lags. One
Riccati equation of the size of the order then serves all its targets (Barnett and Seth 2015).
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import EstimationWarning

from statespace_em.analysis.spectra import is_singular


class _Reduced(NamedTuple):
    """The errors of forecasts without one source: ``e[others] + design @ s``, where ``s' = loop @ s + shocks @ e``."""

    others: np.ndarray
    design: np.ndarray
    loop: np.ndarray
    shocks: np.ndarray
    variances: np.ndarray


def _standard(coefs: np.ndarray, sigma_u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the VAR in units of its shocks, with a covariance that is definite even on a boundary."""
    scale = np.sqrt(np.maximum(sigma_u.diagonal(), 0))
    if not scale.all():
        raise ValueError(
            f"Granger magnitudes are undefined: the channel at position {scale.argmin()} has no driving noise, so its "
            'signal is forecast exactly. Fit with prior="weak", or a lower order.'
        )
    cov = sigma_u / np.outer(scale, scale)
    return coefs * scale / scale[:, None], (1 - 1e-12) * cov + 1e-12 * np.eye(len(cov))


def _without(coefs: np.ndarray, cov: np.ndarray, source: int) -> _Reduced:
    others, first = np.delete(np.arange(len(cov)), source), np.eye(len(coefs), 1)
    transition, design = np.eye(len(coefs), k=-1), coefs[:, others, source].T
    transition[0] = coefs[:, source, source]
    noise, cross = cov[np.ix_(others, others)], first * cov[source, others]
    try:
        hidden = linalg.solve_discrete_are(transition.T, design.T, first * first.T, noise, s=cross)
    except (linalg.LinAlgError, ValueError):
        raise ValueError(
            f"Granger magnitudes are undefined: without the channel at position {source} the forecasts of the others "
            "have no steady state. Look for a root on the unit circle, and difference the data."
        ) from None
    variance = design @ hidden @ design.T + noise
    gain = np.linalg.solve(variance, (transition @ hidden @ design.T + cross).T).T
    shocks = np.insert(-gain, source, first[:, 0], axis=1)
    return _Reduced(others, design, transition - gain @ design, shocks, variance.diagonal())


def magnitudes(coefs: np.ndarray, sigma_u: np.ndarray) -> np.ndarray:
    """Return ``[target, source]``, the log ratio of the target's forecast variances without and with the source."""
    (coefs, cov), out = _standard(coefs, sigma_u), np.zeros(sigma_u.shape)
    for source in range(len(cov) if len(cov) > 1 else 0):
        reduced = _without(coefs, cov, source)
        out[reduced.others, source] = np.log(reduced.variances)
    return np.maximum(out, 0)


def by_frequency(coefs: np.ndarray, sigma_u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return the decomposition ``[..., frequency, target, source]`` of `magnitudes` (Geweke 1984)."""
    if coefs.ndim > 3:
        return np.array([by_frequency(one, sigma_u, cycles) for one in coefs])
    (coefs, cov), out = _standard(coefs, sigma_u), np.zeros((len(cycles), *sigma_u.shape))
    turns = np.exp(2j * np.pi * cycles)[:, None, None] * np.eye(len(coefs))
    for source in range(len(cov) if len(cov) > 1 else 0):
        others, design, loop, shocks, variances = _without(coefs, cov, source)
        # The part of each reduced error that the target's own shock accounts for.
        own = 1 + np.einsum("il,fli->fi", design, np.linalg.solve(turns - loop, (shocks @ cov[:, others])[None]))
        out[:, others, source] = np.log(variances / np.abs(own) ** 2)
    return np.maximum(out, 0)


def doubt_magnitudes(sigma_u: np.ndarray, stacklevel: int) -> None:
    """Warn if Geweke's measures can mislead, with `stacklevel` counted from the caller."""
    if is_singular(sigma_u):
        warnings.warn(
            "The driving covariance is singular, so the Granger magnitude of a strong link can be zero, and that of a "
            "weak one large. Read the coefficients instead, or try another order.",
            EstimationWarning,
            stacklevel=stacklevel + 1,
        )
