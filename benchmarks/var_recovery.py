"""How often the default EmbeddedVAR fit reaches the maximum next to the truth, and its intervals cover.

Usage: python benchmarks/var_recovery.py [runs]
"""

import sys
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import statespace_em as se
from statespace_em.analysis.dynamics import companion, spectral_radius, stationary_cov

EQ_42 = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
EQ_37 = np.array([[[0.9, 0], [0.35, 0.7]], [[-0.5, 0.1], [0.2, -0.3]], [[0, 0.15], [-0.25, -0.4]]])


def oscillators(rng: np.random.Generator) -> np.ndarray:
    """Draw 2 to 4 damped oscillators, with about half of the possible links at lag 1."""
    n = rng.integers(2, 5)
    while True:
        radius, angle = rng.uniform(0.8, 0.95, n), 2 * np.pi * rng.uniform(0.03, 0.3, n)
        links = rng.uniform(-0.4, 0.4, (n, n)) * (rng.random((n, n)) < 0.5) * (1 - np.eye(n))
        coefs = np.array([np.diag(2 * radius * np.cos(angle)) + links, np.diag(-(radius**2))])
        if spectral_radius(companion(np.hstack(coefs))) < 0.98:
            return coefs


def true_params(coefs: np.ndarray, ratio: float) -> np.ndarray:
    order, n = coefs.shape[:2]
    variance = stationary_cov(companion(np.hstack(coefs)), np.diag(1.0 * (np.arange(order * n) < n))).diagonal()[:n]
    return np.r_[np.zeros(n), np.hstack(coefs).ravel(), np.eye(n)[np.tril_indices(n)], ratio * variance]


def study(draw: Callable[[np.random.Generator], np.ndarray], nobs: int, ratio: float, runs: int) -> dict[str, float]:
    rows = []
    for seed in range(runs):
        rng = np.random.default_rng([seed, int(10 * ratio)])
        coefs = draw(rng)
        model = se.EmbeddedVAR(se.simulate.noisy_var(coefs, nobs, ratio, rng=rng), order=len(coefs))
        truth = true_params(coefs, ratio)
        results, reference = model.fit(), model.fit(truth)
        limits = results.conf_int()
        covered = (limits[0] <= truth) & (truth <= limits[1])
        rows.append(
            {
                "reached": results.llf > reference.llf - 0.01,
                "converged": results.mle_retvals["converged"],
                "coverage, all": covered.mean(),
                "coverage, coefficients": covered.filter(regex=r"^L\d").mean(),
            }
        )
    return {"runs": runs, **pd.DataFrame(rows).mean()}


def main(runs: int = 200) -> None:
    warnings.simplefilter("ignore")
    table = {}
    for ratio in (0.5, 1.0):
        table[f"Eq. 42, noise ratio {ratio}"] = study(lambda rng: EQ_42, 5000, ratio, runs)
        table[f"oscillators, noise ratio {ratio}"] = study(oscillators, 5000, ratio, runs)
    table["Eq. 37-38, noise ratio 8"] = study(lambda rng: EQ_37, 30_000, 8.0, max(runs // 5, 1))
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
