"""Stability and stationary moments of linear dynamics."""

from contextlib import suppress
from typing import Any

import numpy as np

from statespace_em.engine import System, interruptibly
from statespace_em.engine.basis import MOST_GROWTH, stationary_root

# Doubling settles a root within 1e-10 of the unit circle in this many steps, and has settled at this relative change.
_DOUBLINGS, _SETTLED = 40, 1e-13


def companion(coefs: np.ndarray) -> np.ndarray:
    """Return the transition of each VAR whose coefficient matrices stand side by side in the last two axes."""
    *batch, n, m = coefs.shape
    out = np.tile(np.eye(m, k=-n), (*batch, 1, 1))
    out[..., :n, :] = coefs
    return out


def spectral_radius(transition: np.ndarray) -> Any:
    """Return the largest modulus of an eigenvalue of each matrix; below one, it is stable."""
    return np.abs(interruptibly(np.linalg.eigvals, transition)).max(axis=-1)


def largest_root(coefs: np.ndarray) -> Any:
    """Return the spectral radius of each VAR, given as (..., lag, target, source)."""
    *batch, order, n, _ = coefs.shape
    return spectral_radius(companion(np.swapaxes(coefs, -3, -2).reshape(*batch, n, order * n)))


def moving_average(coefs: np.ndarray, periods: int) -> np.ndarray:
    """Return the responses ``[..., horizon, target, source]`` of each VAR to unit shocks, up to horizon `periods`."""
    coefs = np.moveaxis(coefs, -3, 0)
    out = np.zeros((periods + 1, *coefs.shape[1:]))
    out[0] = np.eye(coefs.shape[-1])
    for horizon in range(1, periods + 1):
        out[horizon] = (coefs[:horizon] @ out[horizon - 1 :: -1][: len(coefs)]).sum(axis=0)
    return np.moveaxis(out, 0, -3)


def stationary_cov(transition: np.ndarray, state_cov: np.ndarray) -> np.ndarray:
    """Solve the Lyapunov equation by doubling, which unlike SciPy's solvers is indifferent to units.

    If the transition's powers grow, it is done in a basis in which they do not.
    """
    cov, power, largest = state_cov, transition, np.abs(transition)
    if spectral_radius(transition.real) >= 1:
        raise ValueError(
            "the transition has an eigenvalue on or outside the unit circle: there is no stationary initial state"
        )
    with np.errstate(all="ignore"):
        for _ in range(60):
            cov, before = cov + power @ cov @ power.T, cov
            if np.array_equal(cov, before):
                break
            power = power @ power
            largest = np.maximum(largest, np.abs(power))
        scale = np.sqrt(np.abs(cov.diagonal()))
        is_accurate = np.isfinite(cov).all() and (largest * scale <= MOST_GROWTH * scale[:, None])[scale > 0].all()
        found = None if is_accurate or np.iscomplexobj(cov) else stationary_root(transition, state_cov)
    if found is not None:
        cov = found[0] @ found[1] @ found[0].T
    return (cov + cov.T) / 2


def steady_covariances(transition: np.ndarray, information: np.ndarray, cov: np.ndarray) -> np.ndarray:
    """Return the steady predicted covariances of a stack of filters by doubling (Anderson 1978), or NaN."""
    is_settled, identity = np.zeros(len(cov), bool), np.eye(cov.shape[-1])
    with np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
        for _ in range(_DOUBLINGS):
            inverse = np.linalg.inv(identity + cov @ information)
            carried = transition @ inverse
            information = information + transition.mT @ information @ inverse @ transition
            cov, transition = cov + carried @ cov @ transition.mT, carried @ transition
            if (is_settled := np.sum(transition**2, axis=(1, 2)) < _SETTLED).all():
                break
    return np.where(is_settled[:, None, None], cov, np.nan)


def spectral_zeros(system: System) -> np.ndarray:
    """Return the zeros of the spectrum within the unit circle, which are the steady filter's poles; or none."""
    transition, design, state_cov = system.transition, system.design, system.state_cov
    seen, cross = design @ transition, state_cov @ design.T
    noise = design @ cross + system.obs_cov
    precision = np.linalg.inv(noise + 1e-10 * np.diag(noise.diagonal()))
    loop, information = transition - cross @ precision @ seen, seen.T @ precision @ seen
    (cov,) = steady_covariances(loop[None], information[None], (state_cov - cross @ precision @ cross.T)[None])
    if not np.isfinite(cov).all():
        return np.empty(0)
    return interruptibly(np.linalg.eigvals, np.linalg.solve((np.eye(len(cov)) + cov @ information).T, loop.T))
