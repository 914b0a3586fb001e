"""Timing, and the example process, for the speed benchmarks."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from statsmodels.tsa.statespace import kalman_smoother

import statespace_em as se

# Three coupled oscillators: Eq. 42 of Mader et al. (2014), and a third that the first drives.
COEFS = np.array([[[1.3, 0.3, 0], [0, 1.7, 0], [0.2, 0, 1.5]], -0.8 * np.eye(3)])


def take_turns(*functions: Callable[[], Any], seconds: float = 3.0, least: int = 3) -> np.ndarray:
    """Return times by round and function. They take turns, so a change in the machine's load meets them all."""
    rounds: list[list[float]] = []
    while len(rounds) < least or np.sum(rounds) < seconds:
        rounds.append([])
        for function in functions:
            start = time.perf_counter()
            function()
            rounds[-1].append(time.perf_counter() - start)
    return np.array(rounds)


def race(*functions: Callable[[], Any], **options: Any) -> np.ndarray:
    """Return each function's shortest time: other load on the machine can only add to it."""
    return take_turns(*functions, **options).min(axis=0)


def best_time(function: Callable[[], Any], seconds: float = 1.0, least: int = 3) -> float:
    return race(function, seconds=seconds, least=least)[0]


def example(nobs: int, channels: int = 3, missing: float = 0.0, seed: int = 0) -> np.ndarray:
    rng = np.random.default_rng(seed)
    y = se.simulate.noisy_var(COEFS[:, :channels, :channels], nobs, 0.5, rng=rng).to_numpy(copy=True)
    y[rng.random(y.shape) < missing] = np.nan
    return y


def settled(model: se.EmbeddedVAR) -> np.ndarray:
    """Return parameters typical of a fit under way."""
    return model.fit_em(maxiter=5, tol=0, acceleration=None, return_params=True)


def iterations(model: Any, params: np.ndarray, count: int) -> Callable[[], Any]:
    """Return a call of `count` plain EM iterations through the public `fit_em`, its set-up included."""
    return lambda: model.fit_em(params, count, tol=0, acceleration=None, return_params=True)


def iteration_times(*runs: tuple[Any, np.ndarray, int], beside: tuple[Callable[[], Any], ...] = ()) -> list[float]:
    """Return the time of one iteration, without set-up, for each (model, params, count); then those of `beside`."""
    calls = [iterations(model, params, n) for model, params, count in runs for n in (0, count)]
    times = race(*calls, *beside, least=5)
    return [(times[2 * i + 1] - times[2 * i]) / run[2] for i, run in enumerate(runs)] + list(times[len(calls) :])


def statsmodels_e_step(model: se.EmbeddedVAR, params: np.ndarray) -> tuple[Callable[[], Any], float]:
    """Return a call of statsmodels' compiled filter and smoother alone, and their log-likelihood.

    They keep their default switch to steady gains, are asked for states, covariances and lag-one covariances only,
    and build no results object.
    """
    own = model.clone(model.endog)
    own.update(params)
    ssm = own.ssm
    ssm.tolerance, ssm.invert_univariate = 1e-19, True
    ssm.smoother_output = (
        kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV | kalman_smoother.SMOOTHER_STATE_AUTOCOV
    )
    return lambda: (ssm._filter(), ssm._smooth()), ssm.loglike()


def require_equal(ours: float, theirs: float, peer: str, tolerance: float = 1e-7) -> None:
    if not abs(ours - theirs) <= tolerance * abs(ours):
        raise SystemExit(f"{peer} gives the log-likelihood {theirs}, and statespace_em {ours}")
