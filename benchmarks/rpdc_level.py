"""How often each test flags the absent and the true link of the stationary example (Sommerlade 2012, Eq. 12-14).

Usage: python benchmarks/rpdc_level.py [order] [runs] [noise ratios ...]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR

import statespace_em as se
from statespace_em.models.embedded_var import EmbeddedVARResults

# y2 drives y1. Each direction is tested where its source oscillates.
COEFS = np.array([[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]])
FREQUENCIES = (0.12, 0.05)


def rpdc_pvalues(results: EmbeddedVARResults) -> tuple[float, float]:
    try:
        pvalue = results.rpdc(FREQUENCIES).pvalue
    except ValueError:  # no standard errors; counted in the table
        return np.nan, np.nan
    return pvalue[0, 1, 0], pvalue[1, 0, 1]


def one_run(order: int, ratio: float, seed: int) -> dict[str, float]:
    frame = se.simulate.noisy_var(COEFS, 5000, ratio, rng=[seed, int(100 * ratio)])
    results, plain, links = se.EmbeddedVAR(frame, order).fit(), VAR(frame).fit(order), [("y2", "y1"), ("y1", "y2")]
    pvalues = {
        "least squares": [plain.test_causality(*link).pvalue for link in links],
        "rpdc": rpdc_pvalues(results),
    }
    if order > 2:
        pvalues["score"] = [results.test_causality(*links[0], kind="score").pvalue, np.nan]
        if seed % 4 == 0:  # a fit without the true link is slow
            pvalues["score"][1] = results.test_causality(*links[1], kind="score").pvalue
        chosen = results.model.select_order(3)["bic"].idxmin()
        pvalues["rpdc, order by BIC"] = rpdc_pvalues(se.EmbeddedVAR(frame, chosen).fit())
    row = {
        f"{test} {link}": np.nan if np.isnan(p) else float(p < 0.05)
        for test, pair in pvalues.items()
        for link, p in zip(("absent", "true"), pair, strict=True)
    }
    return row | {"no rpdc": np.isnan(pvalues["rpdc"][0]), "converged": results.mle_retvals["converged"]}


def main(order: int = 2, runs: int = 200, *ratios: float) -> None:
    warnings.simplefilter("ignore")
    print(f"Percent of {runs} runs flagged at the 5% level, order {order}")
    for ratio in ratios or (0, 0.25, 0.5, 0.75, 1):
        shares = pd.DataFrame([one_run(order, ratio, seed) for seed in range(runs)]).mean()
        print(
            f"noise ratio {ratio}:",
            "; ".join(f"{key} {100 * v:.1f}" for key, v in shares.items()),
            flush=True,
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *map(float, sys.argv[3:]))
