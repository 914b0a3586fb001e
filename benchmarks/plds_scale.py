"""Time a PenalizedLDS iteration against its floor, two products with the data, and measure the peak memory.

Usage: python benchmarks/plds_scale.py [float64 | float32] [paper | scanner]

The size is 100,000 channels, 100 states and 1,000 rows. "paper" is the simulation of Chen et al. (2015). "scanner"
has half of each channel's variance in noise, a spread of 10 and a baseline of 10,000. The products are timed in the
type of the data, in turn with the iterations, and the ratio is that of the medians of processor time on one thread.
The peak is that of the whole process, the data and Python included.
"""

import resource
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

import statespace_em as se

CHANNELS, STATES, ROWS, ITERATIONS, REPEATS = 100_000, 100, 1_000, 4, 3


def seconds(function: Callable[[], Any]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start


def two_products(y: np.ndarray) -> float:
    design, states = np.ones((CHANNELS, STATES), y.dtype), np.ones((ROWS, STATES), y.dtype)
    return seconds(lambda: y @ design) + seconds(lambda: states.T @ y)


def simulate(dtype: str, kind: str) -> np.ndarray:
    y = se.simulate.sparse_lds(CHANNELS, STATES, ROWS, smooth=kind == "paper", dtype=dtype, rng=0).endog
    if kind == "scanner":
        rng = np.random.default_rng(1)
        for block in np.split(y, 100, axis=1):
            block[:] = 1e4 + 50**0.5 * (block / block.std(axis=0) + rng.standard_normal(block.shape))
    return y


def main(dtype: str = "float64", kind: str = "paper") -> None:
    y = simulate(dtype, kind)
    model = se.PenalizedLDS(y, STATES, transition_penalty=10.0, design_penalty=1e-3)
    fit = partial(model.fit_em, model.fit_em(maxiter=0, tol=0), tol=0)
    floors, iterations, retvals = [], [], {}
    for _ in range(REPEATS):
        floors.append(two_products(y))
        short = seconds(partial(fit, maxiter=1))
        floors.append(two_products(y))
        long = seconds(lambda: retvals.update(fit(maxiter=1 + ITERATIONS).mle_retvals))
        iterations.append((long - short) / ITERATIONS)
    iteration, floor = np.median(iterations), np.median(floors)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{dtype}, {kind}: iteration {iteration:.2f} s, two products {floor:.2f} s, ratio {iteration / floor:.2f}")
    print(f"{retvals['float32_iterations']} of {retvals['iterations']} iterations were in float32")
    print(f"peak memory {peak / 1e6:.0f} MB, data {y.nbytes / 1e6:.0f} MB, ratio {peak / y.nbytes:.2f}")


if __name__ == "__main__":
    with threadpool_limits(1):
        main(*sys.argv[1:])
