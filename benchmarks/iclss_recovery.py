"""How often the default ICLSS fit reaches the maximum next to the truth, and how well it and FastICA separate.

Usage: python benchmarks/iclss_recovery.py [runs]
"""

import sys
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.decomposition import FastICA

import statespace_em as se

NOBS = 8192


class Truth(NamedTuple):
    """The arguments of `arma_mixture`, for ARMA(2, 1) sources."""

    ar: np.ndarray
    ma: np.ndarray
    mixing: np.ndarray
    noise_std: np.ndarray

    @property
    def params(self) -> np.ndarray:
        """The same as parameters of ICLSS."""
        return np.concatenate([0 * self.noise_std, np.hstack([self.ar, self.ma]), self.mixing, self.noise_std**2], None)


def resonance(radius: float, angle: float) -> list[float]:
    return [2 * radius * np.cos(angle), -(radius**2)]


def equation_76(rng: np.random.Generator) -> Truth:
    return Truth(*map(np.array, ([[1.4, -0.5], [1.7, -0.75]], [[0.9], [0.7]], [[0.25, 0.75], [0.5, 0.9]], [0.4, 0.6])))


def with_noise(
    ar: np.ndarray, ma: np.ndarray, mixing: np.ndarray, share: np.ndarray, rng: np.random.Generator
) -> Truth:
    spreads = se.simulate.arma_mixture(ar, ma, mixing, NOBS, rng=rng).observed.std().to_numpy()
    return Truth(ar, ma, mixing, share * spreads)


def drawn(rng: np.random.Generator) -> Truth:
    """Draw two sources with complex or real poles, Gaussian mixing, and noise of 10 to 50% of the signal's spread."""
    ar = [
        resonance(rng.uniform(0.5, 0.97), rng.uniform(0.1, 3))
        if rng.random() < 0.7
        else -np.poly(rng.uniform(-0.9, 0.95, 2))[1:]
        for _ in range(2)
    ]
    return with_noise(
        np.array(ar), rng.uniform(-0.9, 0.9, (2, 1)), rng.standard_normal((2, 2)), rng.uniform(0.1, 0.5, 2), rng
    )


def three_from_two(rng: np.random.Generator) -> Truth:
    """Draw three resonances in separate bands, from directions 60 degrees apart, with 20% noise."""
    ar = [resonance(0.95, 2 * np.pi * rng.uniform(low, low + 0.05)) for low in (0.05, 0.2, 0.35)]
    angles = rng.uniform(0, np.pi) + np.pi / 3 * rng.permutation(3)
    mixing = np.array([np.cos(angles), np.sin(angles)])
    return with_noise(np.array(ar), rng.uniform(-0.5, 0.5, (3, 1)), mixing, np.full(2, 0.2), rng)


def fastica(observed: pd.DataFrame) -> np.ndarray:
    return FastICA(whiten="unit-variance", max_iter=1000, random_state=0).fit_transform(observed.to_numpy())


def study(draw: Callable[[np.random.Generator], Truth], runs: int) -> dict[str, float]:
    rows = []
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        truth = draw(rng)
        data = se.simulate.arma_mixture(truth.ar, truth.ma, truth.mixing, NOBS, truth.noise_std, rng=rng)
        model = se.ICLSS(data.observed, orders=(2,) * len(truth.ar))
        results = model.fit()
        reference = max(model.fit(truth.params, em_iter=count, cov_type="none").llf for count in (0, None))
        square = len(truth.ar) == len(truth.mixing)
        rows.append(
            {
                "reached": results.llf > reference - 0.05,
                "converged": results.mle_retvals["converged"],
                "error": se.separation_error(results.sources, data.sources),
                "FastICA": se.separation_error(fastica(data.observed), data.sources) if square else np.nan,
                "correlation": se.match_sources(results.sources, data.sources)["correlation"].abs().min(),
            }
        )
    table = pd.DataFrame(rows)
    return {
        "runs": runs,
        "reached": table["reached"].sum(),
        "converged": table["converged"].sum(),
        "median error": table["error"].median(),
        "FastICA's": table["FastICA"].median(),
        "lowest correlation": table["correlation"].min(),
    }


def main(runs: int = 40) -> None:
    warnings.simplefilter("ignore")
    table = {
        "Eq. 76-77": study(equation_76, runs),
        "drawn sources and mixing": study(drawn, runs),
        "3 sources, 2 sensors": study(three_from_two, max(runs // 4, 1)),
    }
    print(pd.DataFrame(table).T.round(3).to_string())


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
