"""Trace PenalizedLDS's accuracy against the penalty on the simulation of Chen et al. (2015).

Usage: python benchmarks/plds_penalty.py [runs]

Each run fits 100 rows of 300 channels with 10 states, and is scored on the 500 rows that follow, which the
selection never sees. As in the paper, the two penalties grow in proportion.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ModelWarning

import statespace_em as se

ROWS, STATES, RATIO = 100, 10, 10.0
DESIGN_PENALTIES = [0.0, 0.001, 0.01, 0.1, 1.0, 10.0]


def one_run(seed: int) -> pd.DataFrame:
    truth = se.simulate.sparse_lds(300, STATES, ROWS + 500, rng=seed)
    seen, unseen = truth.endog[:ROWS], truth.endog[ROWS:]
    model, fits, previous = se.PenalizedLDS(seen, STATES), {}, None
    for l2 in DESIGN_PENALTIES:
        penalised = se.PenalizedLDS(seen, STATES, transition_penalty=RATIO * l2, design_penalty=l2)
        fits[f"{RATIO * l2:g}, {l2:g}"] = previous = penalised.fit(previous)
    fits |= {"selected": model.select_penalty().results, "SVD start": model.fit(maxiter=0, tol=0)}
    table = {
        name: {
            "d(transition)": se.matrix_distance(truth.transition, fit.transition),
            "d(design)": se.matrix_distance(truth.design, fit.loadings),
            "nonzero": np.count_nonzero(fit.transition),
            "forecast mse": np.mean(fit.extend(unseen).resid ** 2),
            "converged": float(fit.mle_retvals["converged"]),
        }
        for name, fit in fits.items()
    }
    table = pd.DataFrame(table).T.rename_axis("penalties")
    table["forecast mse"] /= table["forecast mse"].iloc[0]
    return table


def main(runs: int = 20) -> None:
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        table = pd.concat([one_run(seed) for seed in range(runs)], keys=range(runs))
    print(f"Means over {runs} runs; the forecast error is relative to that without penalties.")
    print(table.groupby("penalties", sort=False).mean().round(3).to_string())
    errors = table["forecast mse"].unstack()
    for other in "0, 0", "SVD start":
        ratio = errors["selected"] / errors[other]
        print(f"selected over '{other}': {ratio.mean():.3f} +- {ratio.sem():.3f}, lower in {(ratio < 1).sum()} runs")
    distances = table["d(transition)"].unstack()
    for other in "0, 0", "0.1, 0.01", "SVD start":
        loss = distances["selected"] - distances[other]
        print(
            f"selected less '{other}', d(transition): {loss.mean():.2f} +- {loss.sem():.2f}, {(loss > 0).sum()} worse"
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
