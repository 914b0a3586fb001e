"""The weak prior on real tables: whether state_cov stays regular, and the time of a fit with draws beside VARMAX's.

Usage: python benchmarks/posterior.py
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import race
from statsmodels.tsa.statespace.varmax import VARMAX
from tables import cases, tables, us_economy

import statespace_em as se


def regularity(results: Any) -> float:
    """Return the least eigenvalue of state_cov, in units where each forecast error has variance 1."""
    scale = np.nanstd(results.forecasts_error[:, results.model.order :], axis=1)
    return np.linalg.eigvalsh(results.sigma_u / np.outer(scale, scale))[0]


def singular_fits() -> None:
    models = [model for _, model in cases() if isinstance(model, se.EmbeddedVAR)]
    for prior in (None, "weak"):
        fits = [model.clone(model.endog, prior=prior).fit() for model in models]
        least, converged = (
            np.array([regularity(one) for one in fits]),
            sum(one.mle_retvals["converged"] for one in fits),
        )
        print(
            f"prior={prior}: {np.sum(least < 1e-6)} of {len(fits)} singular, least eigenvalue {least.min():.2g}, "
            f"{converged} converged"
        )


def timed(table: pd.DataFrame, seeds: int = 5) -> dict[str, float]:
    y, sizes = table.to_numpy(), []

    def ours() -> None:
        sizes.append(se.EmbeddedVAR(y, 2, prior="weak").fit().sample(rng=len(sizes)).ess_bulk.min())

    own, theirs = race(ours, lambda: VARMAX(y, order=(2, 0)).fit(disp=False), seconds=0, least=seeds)
    return {"seconds": own, "VARMAX fits": own / theirs, "least ESS, median": np.median(sizes), "worst": min(sizes)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    real = tables()
    three = {"US growth, inflation, interest": us_economy()[["growth", "inflation", "interest"]]}
    three |= {name: real[name] for name in ("US rates", "plankton", "blood")}
    three["US output, growth rates"] = real["US output"].diff()[1:]
    print(pd.DataFrame({name: timed(table) for name, table in three.items()}).T.round(2).to_string())
    singular_fits()
