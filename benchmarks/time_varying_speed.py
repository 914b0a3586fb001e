"""One filter and smoother pass at 4 channels and order 10, against statsmodels and against the length.

Usage: python benchmarks/time_varying_speed.py

Without observation noise the model is statsmodels' regression with 160 random-walk states, so the answers can be
compared. statsmodels is asked only for the smoothed states and their covariances. Our pass does the same work with
or without noise.
"""

import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from common import best_time
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV, KalmanSmoother
from threadpoolctl import threadpool_limits

import statespace_em as se

CHANNELS, ORDER, DRIFT, WIDTH = 4, 10, 1e-6, 0.01
STATES = CHANNELS**2 * ORDER


def ours(y: np.ndarray, filter_type: str) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
    options = {"trend": "n", "state_cov": "scalar", "obs_cov": "zero", "coef_cov": DRIFT, "initial_coefs": (0, WIDTH)}
    results = se.TimeVaryingVAR(y, ORDER, filter_type=filter_type, **options).smooth([1.0])

    def run() -> tuple[np.ndarray, np.ndarray]:
        results.remove_data()  # forget the paths, so that the filter and the smoother run again
        return results.coefs, results.coefs_se

    return run


def peer(y: np.ndarray) -> Callable[[], Any]:
    lags = np.stack([y[ORDER - lag : -lag] for lag in range(1, ORDER + 1)], axis=1)
    smoother = KalmanSmoother(CHANNELS, STATES)
    smoother.bind(y[ORDER:].copy())
    smoother["design"] = np.einsum("ij,tls->iljst", np.eye(CHANNELS), lags).reshape(CHANNELS, STATES, -1)
    smoother["transition"] = smoother["selection"] = np.eye(STATES)
    smoother["obs_cov"], smoother["state_cov"] = np.eye(CHANNELS), DRIFT * np.eye(STATES)
    smoother.initialize_known(np.zeros(STATES), WIDTH * np.eye(STATES))
    return partial(smoother.smooth, smoother_output=SMOOTHER_STATE | SMOOTHER_STATE_COV)


def main() -> None:
    coefs = np.tile(se.simulate.changing_network(), (10, 1, 1, 1))
    y = se.simulate.time_varying_var(coefs, rng=0).to_numpy()
    run = peer(y[:1000])
    expected, reference = run(), best_time(run)
    print(f"1,000 rows: statsmodels {reference:.2f} s")
    for filter_type in ("joint", "dual", "separated"):
        run = ours(y[:1000], filter_type)
        (mean, error), seconds = run(), best_time(run)
        gap = max(
            np.abs(mean[ORDER:].reshape(-1, STATES) - expected.smoothed_state.T).max(),
            np.abs(error[ORDER:].reshape(-1, STATES) ** 2 - expected.smoothed_state_cov.diagonal()).max(),
        )
        print(f"  {filter_type}: {seconds:.3f} s, {reference / seconds:.0f} times faster, largest difference {gap:.0e}")
    print("joint filter:")
    for nobs in (5_000, 12_500, 25_000, 50_000):
        run = ours(y[:nobs], "joint")
        tracemalloc.start()
        seconds, peak = best_time(run, seconds=0, least=1), tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"  {nobs:,} rows: {seconds:.2f} s, {1e6 * seconds / nobs:.0f} us a row, peak {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
