"""Whole fits, with standard errors, against the same models in statsmodels run to convergence.

Usage: python benchmarks/whole_fits.py [varmax] [plankton]     (plankton needs STATESPACE_EM_DATA)
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from common import best_time, race
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.varmax import VARMAX
from var_recovery import oscillators

import statespace_em as se


class Factors(MLEModel):
    """Random-walk factors with a lower-triangular design, as one would write them for statsmodels."""

    def __init__(self, endog: pd.DataFrame, k_factors: int) -> None:
        super().__init__(endog, k_factors, k_posdef=k_factors)
        self["transition"] = self["selection"] = self["state_cov"] = np.eye(k_factors)
        self.initialize_known(np.zeros(k_factors), 6 * np.eye(k_factors))
        self.loadings = np.tril_indices(self.k_endog, m=k_factors)
        self.split = len(self.loadings[0])
        self._start_params = np.r_[0.1 + 0.2 * (self.loadings[0] == self.loadings[1]), np.full(self.k_endog, 0.5)]

    def transform_params(self, unconstrained: np.ndarray) -> np.ndarray:
        """Square the variances' coordinates."""
        return np.r_[unconstrained[: self.split], unconstrained[self.split :] ** 2]

    def untransform_params(self, constrained: np.ndarray) -> np.ndarray:
        """Take the variances' roots."""
        return np.r_[constrained[: self.split], constrained[self.split :] ** 0.5]

    def update(self, params: np.ndarray, **kwargs: Any) -> None:
        """Write the loadings and variances."""
        params = super().update(params, **kwargs)
        self[("design", *self.loadings)] = params[: self.split]
        self["obs_cov"] = np.diag(params[self.split :])


def compare(label: str, ours: Callable[[], Any], theirs: Callable[[], Any], repeat_peer: bool) -> list[float]:
    start = time.perf_counter()
    peer = theirs()
    once = time.perf_counter() - start
    results = ours()
    fast, slow = race(ours, theirs, least=15) if repeat_peer else (best_time(ours), once)
    if results.llf < peer.llf - 1e-6 or not np.isfinite(results.bse).all():
        raise SystemExit(f"{label}: our log-likelihood {results.llf} is below the peer's {peer.llf}")
    print(
        f"{label}: {1e3 * fast:.0f} ms against {slow:.2f} s, {slow / fast:.0f}x. Log-likelihood higher by "
        f"{results.llf - peer.llf:.4f}; the peer reports converged={peer.mle_retvals['converged']}"
    )
    return [fast, slow, slow / fast, results.llf - peer.llf]


def varmax(systems: int = 9) -> pd.DataFrame:
    """Draw coupled oscillators of 2 to 4 channels and 2,000 rows, at noise ratio 0.5."""
    rows = []
    for seed in range(systems):
        rng = np.random.default_rng(seed)
        y = se.simulate.noisy_var(oscillators(rng), 2000, 0.5, rng=rng).to_numpy()
        label = f"VAR[2] with noise, {y.shape[1]} channels"
        rows.append(
            compare(
                label,
                lambda y=y: se.EmbeddedVAR(y, order=2).fit(),
                lambda y=y: VARMAX(y, order=(2, 0), measurement_error=True).fit(maxiter=5000, disp=False),
                repeat_peer=False,
            )
        )
    table = pd.DataFrame(rows, columns=["ours, s", "theirs, s", "times faster", "llf higher by"])
    print(table.describe().round(3))
    return table


def plankton() -> None:
    frame = pd.read_csv(Path(os.environ["STATESPACE_EM_DATA"]) / "lakeWAplanktonTrans.csv")
    frame = frame.loc[
        frame["Year"].between(1980, 1989), ["Cryptomonas", "Diatoms", "Greens", "Unicells", "Other.algae"]
    ]
    frame = ((frame - frame.mean()) / frame.std()).reset_index(drop=True)
    options = {
        "transition": "identity",
        "design": "lower",
        "state_cov": "identity",
        "initial_state": (np.zeros(2), 5 * np.eye(2)),
    }
    compare(
        "plankton, two factors",
        lambda: se.LinearStateSpace(frame, 2, **options).fit(),
        lambda: Factors(frame, 2).fit(maxiter=5000, disp=False, cov_type="approx"),
        repeat_peer=True,
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ("varmax", "plankton"):
        globals()[study]()
