"""Cost and memory as the rows, channels, panels and threads grow.

Usage: python benchmarks/scaling.py [rows] [memory] [threads] [panels] [wide]
"""

import cProfile
import pstats
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import example, iteration_times, race, settled, take_turns

import statespace_em as se

# Peak memory is that of a new process; VmHWM, unlike getrusage, does not inherit the parent's.
CHILD = """
import re, sys, warnings
import numpy as np, pandas as pd, statespace_em as se
peak = lambda: int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1e3
warnings.simplefilter("ignore")
imports = peak()
results = se.EmbeddedVAR(pd.DataFrame(np.load(sys.argv[1]), copy=False), order=int(sys.argv[2])).fit()
fitted = peak()
str(results.summary())
print(imports, fitted, peak(), int(results.mle_retvals["converged"]))
"""


def rows() -> None:
    y = example(3_000_000)
    for order in (2, 10):
        short, long = (se.EmbeddedVAR(data, order=order) for data in (y[:30_000], y))
        params = settled(short)
        times = iteration_times(*((model, params, 6000 // order) for model in (short, long)))
        print(
            f"order {order}: an iteration takes {1e3 * times[0]:.3f} ms at 30,000 rows "
            f"and {times[1] / times[0]:.2f}x that at 3,000,000"
        )


def memory() -> None:
    for nobs, order in ((30_000, 10), (3_000_000, 2)):
        y = example(nobs)
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "y.npy", y)
            output = subprocess.run(
                [sys.executable, "-c", CHILD, path, str(order)], cwd=folder, capture_output=True, check=True
            )
        imports, fitted, summary, converged = map(float, output.stdout.split())
        above = [(value - imports) / (y.nbytes / 1e6) for value in (fitted, summary)]
        print(
            f"{nobs:,} rows, order {order}: peak {summary:.0f} MB, of which imports {imports:.0f}. Above them, "
            f"counting the data: fit {above[0]:.1f}x the data, with summary {above[1]:.1f}x. "
            f"Converged: {bool(converged)}"
        )


def threads() -> None:
    model = se.EmbeddedVAR([example(2000, missing=0.1, seed=seed) for seed in range(64)], order=2)
    params = settled(model)

    def score(n_threads: int) -> None:
        model.n_threads = n_threads
        model.score(params)

    times = take_turns(lambda: score(1), lambda: score(2), least=100)
    best, median = times.min(axis=0), np.median(times, axis=0)
    print(
        f"64 panels of 2,000 rows with gaps: a pass takes {1e3 * best[0]:.0f} ms. Two threads are "
        f"{best[0] / best[1]:.2f}x as fast by the shortest times, {median[0] / median[1]:.2f}x by the medians"
    )


def panels() -> None:
    every = example(2000 * 60, missing=0.1).reshape(2000, 60, 3)
    models = [se.LinearStateSpace(every[:count], 3) for count in (20, 200, 2000)]
    params, counts = models[0].start_params, np.array([20, 200, 2000])
    built = race(*(lambda count=count: se.LinearStateSpace(every[:count], 3) for count in counts)) / counts
    costs = iteration_times(*((model, params, 6000 // n) for model, n in zip(models, counts, strict=True))) / counts
    for count, set_up, cost in zip(counts, 1e6 * built, 1e6 * costs, strict=True):
        print(f"{count} panels of 60 rows with gaps, per panel: set-up {set_up:.0f} us, iteration {cost:.0f} us")


def wide() -> None:
    rng = np.random.default_rng(0)
    n, order = 16, 5
    # Every lag matters, so that the order is identified: each channel has two resonances and a real root.
    poles = rng.uniform(0.75, 0.9, (n, 2)) * np.exp(2j * np.pi * rng.uniform([0.04, 0.25], [0.15, 0.4], (n, 2)))
    own = np.array([-np.poly([*pair, *pair.conj(), 0.6]).real[1:] for pair in poles])
    coefs = np.array([np.diag(column) for column in own.T])
    coefs[0] += 0.15 * np.eye(n, k=-1)
    model = se.EmbeddedVAR(se.simulate.noisy_var(coefs, 30_000, 0.1, rng=rng), order=order)
    with cProfile.Profile() as profile:
        results = model.fit()
    spent = {key[2]: value[3] for key, value in pstats.Stats(profile).stats.items() if "statespace_em" in key[0]}
    parts = ", ".join(
        f"{label} {spent[name]:.0f} s"
        for label, name in [
            ("starts", "choose_strategy"),
            ("scoring", "run_scoring"),
            ("standard errors", "covariance"),
        ]
    )
    z = (results.params.filter(regex=r"^L\d") - np.hstack(coefs).ravel()) / results.bse.filter(regex=r"^L\d")
    print(
        f"16 channels, order 5, 30,000 rows, {model.k_params} parameters: {spent['fit']:.0f} s ({parts}). Converged: "
        f"{results.mle_retvals['converged']}; finite standard errors: {results.bse.notna().all()}; intervals cover "
        f"{(z.abs() < 1.96).mean():.0%} of the coefficients"
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ("rows", "memory", "threads", "panels", "wide"):
        globals()[study]()
