"""Timing, and the example process, for the speed benchmarks."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_smoother

import statespace_em as se

# Three coupled oscillators: Eq. 42 of Mader et al. (2014), and a third that the first drives.
COEFS = np.array([[[1.3, 0.3, 0], [0, 1.7, 0], [0.2, 0, 1.5]], -0.8 * np.eye(3)])


def best_time(function: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> float:
    """Return the shortest of repeated calls: other load on the machine can only add to it."""
    times: list[float] = []
    while len(times) < least or sum(times) < seconds:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def example(nobs: int, channels: int = 3, missing: float = 0.0, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    y = se.simulate.noisy_var(COEFS[:, :channels, :channels], nobs, 0.5, rng=rng).to_numpy(copy=True)
    y[rng.random(y.shape) < missing] = np.nan
    return y


def settled(model: se.EmbeddedVAR) -> np.ndarray:
    """Return parameters typical of a fit under way."""
    return model.fit_em(maxiter=5, tol=0, acceleration=None, return_params=True)


def iteration_time(model: Any, params: np.ndarray, count: int = 200, **options: Any) -> float:
    """Return the time of one whole plain EM iteration, through the public `fit_em`, without its set-up."""
    short, long = (
        best_time(lambda n=n: model.fit_em(params, n, tol=0, acceleration=None, return_params=True, **options))
        for n in (1, count + 1)
    )
    return (long - short) / count


def statsmodels_e_step(model: se.EmbeddedVAR, params: np.ndarray) -> tuple[float, Any]:
    """Time statsmodels' compiled filter and smoother alone, with its default switch to steady gains.

    They are asked for states, covariances and lag-one covariances only, and no results object is built.
    """
    model.update(params)
    ssm = model.ssm
    ssm.tolerance, ssm.invert_univariate = 1e-19, True
    ssm.smoother_output = (
        kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV | kalman_smoother.SMOOTHER_STATE_AUTOCOV
    )
    return best_time(lambda: (ssm._filter(), ssm._smooth())), ssm.loglike()


def require_equal(ours: float, theirs: float, peer: str, tolerance: float = 1e-7) -> None:
    if not abs(ours - theirs) <= tolerance * abs(ours):
        raise SystemExit(f"{peer} gives the log-likelihood {theirs}, and statespace_em {ours}")
