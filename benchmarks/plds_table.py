"""Run the five columns of Table 1 of Chen et al. (2015) for 30 iterations each.

Usage: python benchmarks/plds_table.py [columns, from 1 to 5]

The time covers reading the data, the start, the iterations and the final smoothing. The paper's times are from
its authors' program and machine. The last column takes many minutes and about 4 GB.
"""

import sys
import time

import numpy as np

import statespace_em as se

# Channels, states, rows, and the paper's minutes.
TABLE = [
    (100, 10, 100, 0.04),
    (1_000, 30, 300, 0.50),
    (10_000, 50, 500, 51.28),
    (100_000, 100, 1_000, 208.82),
    (100_000, 500, 1_000, 1801.00),
]


def run(channels: int, states: int, rows: int, paper: float) -> None:
    y = se.simulate.sparse_lds(channels, states, rows, rng=0).endog
    wall, processor = time.perf_counter(), time.process_time()
    model = se.PenalizedLDS(y, states, transition_penalty=10.0, design_penalty=1e-3)
    results = model.fit_em(maxiter=30, tol=0, disp=states > 100)
    wall, processor = time.perf_counter() - wall, time.process_time() - processor
    rising = np.count_nonzero(np.diff(results.em_history["objective"]) > 0)
    print(
        f"{channels:>7,} x {states:>3} x {rows:>5,}: {wall:8.2f} s ({processor:.2f} s of processor time), "
        f"paper {60 * paper:,.1f} s; the objective rose in {rising} of {len(results.em_history) - 1} iterations",
        flush=True,
    )


if __name__ == "__main__":
    for number in map(int, sys.argv[1:] or "12345"):
        run(*TABLE[number - 1])
