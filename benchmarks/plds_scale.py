"""Time a PenalizedLDS iteration against its floor, two products with the data, and measure the peak memory.

Usage: python benchmarks/plds_scale.py [float64 | float32]

The size is 100,000 channels, 100 states and 1,000 rows. The products are timed in the type of the data, although
the model always computes in float64. The peak is that of the whole process, the data and Python included.
"""

import resource
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from common import best_time

import statespace_em as se

CHANNELS, STATES, ROWS, ITERATIONS = 100_000, 100, 1_000, 5


def seconds(function: Callable[..., Any], *args: Any, **kwargs: Any) -> float:
    return best_time(lambda: function(*args, **kwargs), seconds=0, least=1)


def two_products(y: np.ndarray) -> float:
    design, states = np.ones((CHANNELS, STATES), y.dtype), np.ones((ROWS, STATES), y.dtype)
    return min(seconds(np.matmul, y, design) + seconds(np.matmul, states.T, y) for _ in range(2))


def main(dtype: str = "float64") -> None:
    y = se.simulate.sparse_lds(CHANNELS, STATES, ROWS, dtype=dtype, rng=0).endog
    floor = two_products(y)
    model = se.PenalizedLDS(y, STATES, transition_penalty=10.0, design_penalty=1e-3)
    start = model.fit_em(maxiter=0, tol=0)
    overhead = seconds(model.fit_em, start, maxiter=0, tol=0)
    iteration = (seconds(model.fit_em, start, maxiter=ITERATIONS, tol=0) - overhead) / ITERATIONS
    floor = min(floor, two_products(y))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{dtype}: iteration {iteration:.2f} s, two products {floor:.2f} s, ratio {iteration / floor:.2f}")
    print(f"{dtype}: peak memory {peak / 1e6:.0f} MB, data {y.nbytes / 1e6:.0f} MB, ratio {peak / y.nbytes:.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
