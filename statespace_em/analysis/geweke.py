"""Geweke's measures of how much one channel of a VAR helps to forecast another, given all the rest.

Without a source, the other channels are a state space model whose only hidden states are that source's lags. One
Riccati equation of the size of the order then serves all its targets (Barnett and Seth 2015).
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import linalg
from statsmodels.tools.sm_exceptions import EstimationWarning

from statespace_em.analysis.dynamics import steady_covariances
from statespace_em.analysis.spectra import is_singular, power

# Doubling inverts the shocks' correlation matrix. If that has an eigenvalue below this, the slower QZ method serves.
_WELL_CONDITIONED = 1e-4


class _Reduced(NamedTuple):
    """The errors of forecasts without one source: ``e[others] + design @ s``, where ``s' = loop @ s + shocks @ e``.

    All but `others` have a first axis for the VARs.
    """

    others: np.ndarray
    design: np.ndarray
    loop: np.ndarray
    shocks: np.ndarray
    variances: np.ndarray


def _standard(coefs: np.ndarray, sigma_u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the VARs as a stack, in units of their shocks, with covariances that are definite even on a boundary."""
    n, scale = coefs.shape[-1], np.sqrt(np.maximum(power(sigma_u), 0))[..., None, :]
    if not scale.all():
        raise ValueError(
            f"Granger magnitudes are undefined: the channel at position {scale.argmin() % n} has no driving noise, so "
            'its signal is forecast exactly. Fit with prior="weak", or a lower order.'
        )
    cov = (1 - 1e-12) * sigma_u / (scale * scale.mT) + 1e-12 * np.eye(n)
    coefs = (coefs * (scale / scale.mT)[..., None, :, :]).reshape(-1, *coefs.shape[-3:])
    return coefs, np.broadcast_to(cov.reshape(-1, n, n), (len(coefs), n, n))


def _without(coefs: np.ndarray, cov: np.ndarray, source: int) -> _Reduced:
    count, order, n, _ = coefs.shape
    others, first = np.delete(np.arange(n), source), np.eye(order, 1)
    transition, design = np.tile(np.eye(order, k=-1), (count, 1, 1)), coefs[:, :, others, source].mT
    transition[:, 0] = coefs[:, :, source, source]
    noise, cross = cov[:, others][:, :, others], first * cov[:, None, source, others]
    hidden = np.full(transition.shape, np.nan)
    if count > 1 and np.linalg.eigvalsh(cov).min() > _WELL_CONDITIONED:
        precision = np.linalg.inv(noise)
        unexplained = first * first.T - cross @ precision @ cross.mT
        hidden = steady_covariances(
            transition - cross @ precision @ design, design.mT @ precision @ design, unexplained
        )
    for i in np.flatnonzero(~np.isfinite(hidden).all(axis=(1, 2))):
        try:
            hidden[i] = linalg.solve_discrete_are(transition[i].T, design[i].T, first * first.T, noise[i], s=cross[i])
        except (linalg.LinAlgError, ValueError):
            raise ValueError(
                f"Granger magnitudes are undefined: without the channel at position {source} the forecasts of the "
                "others have no steady state. Look for a root on the unit circle, and difference the data."
            ) from None
    variance = design @ hidden @ design.mT + noise
    gain = np.linalg.solve(variance, (transition @ hidden @ design.mT + cross).mT).mT
    shocks = np.insert(-gain, source, first[:, 0], axis=2)
    return _Reduced(others, design, transition - gain @ design, shocks, power(variance))


def magnitudes(coefs: np.ndarray, sigma_u: np.ndarray) -> np.ndarray:
    """Return ``[target, source]``, the log ratio of the target's forecast variances without and with the source."""
    (coefs, cov), out = _standard(coefs, sigma_u), np.zeros(sigma_u.shape)
    for source in range(len(out) if len(out) > 1 else 0):
        reduced = _without(coefs, cov, source)
        out[reduced.others, source] = np.log(reduced.variances[0])
    return np.maximum(out, 0)


def by_frequency(coefs: np.ndarray, sigma_u: np.ndarray, cycles: np.ndarray) -> np.ndarray:
    """Return the decomposition ``[..., frequency, target, source]`` of `magnitudes` (Geweke 1984)."""
    *stack, order, n, _ = coefs.shape
    coefs, cov = _standard(coefs, sigma_u)
    out, turns = np.zeros((len(coefs), len(cycles), n, n)), np.exp(2j * np.pi * cycles)[:, None, None] * np.eye(order)
    for source in range(n if n > 1 else 0):
        others, design, loop, shocks, variances = _without(coefs, cov, source)
        # The part of each reduced error that the target's own shock accounts for.
        responses = np.linalg.solve(turns - loop[:, None], (shocks @ cov[:, :, others])[:, None])
        own = 1 + np.einsum("til,tfli->tfi", design, responses)
        out[:, :, others, source] = np.log(variances[:, None] / np.abs(own) ** 2)
    return np.maximum(out, 0).reshape(*stack, *out.shape[1:])


def doubt_magnitudes(sigma_u: np.ndarray, stacklevel: int) -> None:
    """Warn if Geweke's measures can mislead, with `stacklevel` counted from the caller."""
    if is_singular(sigma_u):
        warnings.warn(
            "The driving covariance is singular, so the Granger magnitude of a strong link can be zero, and that of a "
            "weak one large. Read the coefficients instead, or try another order.",
            EstimationWarning,
            stacklevel=stacklevel + 1,
        )
