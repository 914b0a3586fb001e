"""The text of ``summary()``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable
from statsmodels.iolib.tableformatting import fmt_params
from statsmodels.tsa.statespace.mlemodel import MLEResults

from statespace_em.reporting.markup import as_text

# Parameters that are listed one by one, which fill five pages; and the families that replace them, which fill one.
_MOST_LISTED, _MOST_GROUPS = 250, 30


def numbered(notes: Sequence[str]) -> list[str]:
    """Return the lines that end a summary."""
    return ["Warnings:", *(f"[{i}] {note}" for i, note in enumerate(notes, 1))] if notes else []


def summarize(
    results: MLEResults,
    plain: Callable[..., Summary],
    head: list[tuple[str, str]],
    methods: list[str],
    zeros: np.ndarray,
    alpha: float,
    options: dict[str, Any],
) -> Summary:
    """Return the `plain` summary with further rows in its `head`, no tests of `zeros`, the `methods` and notes."""
    lines = [*methods, *results.notes]
    rows = [(label, [value]) for label, value in head]
    options["extra_top_right"] = [*rows, *(options.get("extra_top_right") or ())]
    grouped = len(results.params) > _MOST_LISTED and "display_params" not in options
    summary = plain(**({"display_max_endog": 4, "display_params": not grouped} | options))
    _blank_zeros(summary, {results.param_names[i] for i in zeros})
    if grouped:
        summary.tables.insert(1, _by_family(results, alpha))
        lines.append("For each parameter see params, bse and pvalues, or summary(display_params=True).")
    summary.add_extra_txt(numbered(lines))
    return as_text(summary)


def _blank_zeros(summary: Summary, names: set[str]) -> None:
    """Print no test or interval for the variances `names`, which are zero."""
    for row in (row for table in summary.tables[1:] for row in table if len(row) == 7 and row[0].data in names):
        for cell in row[3:]:
            cell.data = ""


def _by_family(results: MLEResults, alpha: float) -> SimpleTable:
    """Return a row for each family of parameters, which share their names up to the first full stop."""
    names, params, bse, pvalues = results.model.param_names, results.params, results.bse, results.pvalues
    family = pd.Series([name.split(".")[0] for name in names])
    families = family.unique()
    if len(families) > _MOST_GROUPS:
        # The families in the middle are the higher lags; those at the ends are the means and the noise.
        merged = families[_MOST_GROUPS - 5 : -4]
        family = family.mask(family.isin(merged), f"{merged[0]} to {merged[-1]}")
    rejected = np.where(np.isnan(pvalues), np.nan, pvalues < alpha)
    table = pd.DataFrame({"size": np.abs(params), "error": bse, "rejected": rejected})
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
