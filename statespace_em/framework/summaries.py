"""The table that stands in a summary for more parameters than anyone would read."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params

_MOST_GROUPS = 30


def grouped_parameters(
    names: Sequence[str], params: np.ndarray, bse: np.ndarray, pvalues: np.ndarray, alpha: float
) -> SimpleTable:
    """Return a row for each family of parameters, which share their names up to the first full stop."""
    family = pd.Series([name.split(".")[0] for name in names])
    families = family.unique()
    if len(families) > _MOST_GROUPS:
        # The families in the middle are the higher lags; those at the ends are the means and the noise.
        merged = families[_MOST_GROUPS - 5 : -4]
        family = family.mask(family.isin(merged), f"{merged[0]} to {merged[-1]}")
    table = pd.DataFrame(
        {"size": np.abs(params), "error": bse, "rejected": np.where(np.isnan(pvalues), np.nan, pvalues < alpha)}
    )
    rows = table.groupby(family, sort=False).agg(
        count=("size", "size"),
        median=("size", "median"),
        largest=("size", "max"),
        error=("error", "median"),
        share=("rejected", "mean"),
    )
    cells = [
        [f"{count:,}", *(f"{value:.4g}" for value in values), "nan" if np.isnan(share) else f"{share:.0%}"]
        for count, *values, share in rows.itertuples(index=False)
    ]
    headers = ["count", "median |coef|", "max |coef|", "median std err", f"p < {alpha:g}"]
    return SimpleTable(cells, headers, list(rows.index), title=f"{len(names):,} parameters", txt_fmt=fmt_params)
