"""Table 1 of Galka et al. (2020) rebuilt: a Lorenz and a Thomas source, at orders 1 to 10 and with 1 to 3 sources.

Each row is the default fit. As in select_order, one that ends below the order before is restarted from that
order's estimates.

The separation error compares with a permutation matrix, so it includes the correlation that the two true sources
have by chance. The second table shows that part, the true sources' own score, over several samples.

Usage: python benchmarks/iclss_table1.py [seed] [samples]
"""

import sys
import warnings

import numpy as np
import pandas as pd
from iclss_recovery import fastica

import statespace_em as se

# The columns EM+BFGS of the paper, on its own sample: -2 log L and the separation error.
PAPER = {
    (1, 1): (19068.02, 0.4600),
    (2, 2): (13663.76, 0.0967),
    (3, 3): (13343.41, 0.0110),
    (4, 4): (13104.01, 0.0353),
    (5, 5): (13215.47, 0.0123),
    (6, 6): (13208.43, 0.0170),
    (7, 7): (13262.68, 0.0440),
    (8, 8): (16750.97, 0.4028),
    (9, 9): (28282.57, 0.0977),
    (10, 10): (29566.95, 0.2320),
    (2,): (37955.71, np.nan),
    (2, 2, 2): (13529.03, np.nan),
}


def table_1(seed: int) -> None:
    data, rows, fits = se.simulate.galka_chaotic(rng=seed), [], {}
    for orders, (paper_deviance, paper_error) in PAPER.items():
        model, lower = se.ICLSS(data.observed, orders), fits.get(tuple(p - 1 for p in orders))
        results = model.fit()
        restarted = lower is not None and results.llf < lower.llf
        if restarted:
            results = model.fit(lower.params.reindex(model.param_names, fill_value=0.0))
        fits[orders] = results
        rows.append(
            {
                "p": orders[0],
                "sources": len(orders),
                "parameters": len(results.params),
                "-2 log L": round(-2 * results.llf, 1),
                "best start's": round(-2 * max(results.mle_retvals["start_llfs"]), 1),
                "AIC": round(results.aic, 1),
                "error": se.separation_error(results.sources, data.sources) if len(orders) == 2 else np.nan,
                "restarted": restarted,
                "converged": results.mle_retvals["converged"],
                "paper's -2 log L": paper_deviance,
                "paper's error": paper_error,
            }
        )
    table = pd.DataFrame(rows)
    print(table.round(3).to_string(index=False))
    print("-2 log L never rises with p:", table.query("sources == 2")["-2 log L"].is_monotonic_decreasing)
    print(f"FastICA's error: {se.separation_error(fastica(data.observed), data.sources):.3f}")
    print(f"The true sources' own error: {se.separation_error(data.sources, data.sources):.3f}\n")


def over_samples(samples: int) -> None:
    rows = []
    for seed in range(samples):
        data = se.simulate.galka_chaotic(rng=seed)
        found = {f"p = {p}": se.ICLSS(data.observed, (p, p)).fit().sources for p in (2, 3, 4)}
        found |= {"FastICA": fastica(data.observed), "true sources": data.sources}
        rows.append({name: se.separation_error(sources, data.sources) for name, sources in found.items()})
    table = pd.DataFrame(rows).rename_axis("seed")
    print(pd.concat([table, table.median().to_frame("median").T]).round(3).to_string())


def main(seed: int = 0, samples: int = 20) -> None:
    warnings.simplefilter("ignore")
    table_1(seed)
    if samples:
        over_samples(samples)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
