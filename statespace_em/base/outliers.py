"""The table of a fit's outliers, and the note that names the clear ones."""

from collections.abc import Iterator
from itertools import islice, takewhile

import numpy as np
import pandas as pd
from scipy import special

from statespace_em.base.specification import Specification
from statespace_em.data.arguments import listing
from statespace_em.likelihood.auxiliary import Outlier, OutlierSearch
from statespace_em.reporting.notes import Note

# Every summary makes the test, so its note needs this p-value for all cells and shocks together. It names so many.
_CLEAR_LEVEL, _MOST_NAMED = 1e-3, 5
# Two explanations are alike if their squared statistics, twice their log-likelihood ratios, differ by less.
_ALIKE = 4.0
# A summary searches while that takes some hundredths of a second. In more data a single row has little weight.
_CHEAP_BYTES = 3e7
_ADVICE = {
    "cell": "Set a bad cell to NaN.",
    "shock": "For a large shock, end the sample before it, or pass the rows before and after it as two panels.",
}
_VAR_ADVICE = (
    "For a large shock, give its few rows a regime of their own: pass volatility= a label for each row. Or pass the "
    "rows before and after it as two panels."
)
_TREND_ADVICE = ' A trend starts afresh in each panel, so then give the time in exog, with trend="c".'


def search_bytes(spec: Specification) -> float:
    """Return roughly the memory that the search needs."""
    rows, n = spec.dataset.y.shape
    return 8.0 * rows * ((2 * np.log2(rows) + 8) * spec.structure.layout.k_states**2 + 4 * n**2)


def is_cheap(spec: Specification) -> bool:
    """Return whether a summary can afford the search."""
    return search_bytes(spec) < _CHEAP_BYTES


def _in_turn(search: OutlierSearch) -> Iterator[Outlier]:
    for _ in range(search.n_tests):
        yield (outlier := search.largest())
        search.remove(outlier)


def _pvalue(search: OutlierSearch, outlier: Outlier) -> float:
    return min(2 * search.n_tests * float(special.ndtr(-abs(outlier.z))), 1.0)


def outlier_table(search: OutlierSearch, spec: Specification, count: int) -> pd.DataFrame:
    """Return the table that ``results.outliers`` describes."""
    labels, found = spec.labels, sorted(islice(_in_turn(search), count), key=lambda one: -abs(one.z))
    channels, shocks = dict(zip(labels.names, labels.columns, strict=True)), np.array(spec.shock_names)[search.shocks]
    names = [*labels.columns, *(channels.get(name, name) for name in shocks.tolist())]
    kinds = ["cell"] * len(labels.columns) + ["shock"] * len(shocks)
    rows = [(kinds[one.column], names[one.column], one.size, one.z, _pvalue(search, one), one.z_other) for one in found]
    places = [one.row if labels.rows is None else labels.rows[one.row] for one in found]
    return pd.DataFrame(rows, labels.index[places], ["kind", "name", "size", "z", "pvalue", "z_other"])


def outlier_notes(search: OutlierSearch, spec: Specification) -> list[Note]:
    """Return a note that names the clear outliers, and says what to do about each kind."""
    clear = takewhile(lambda one: _pvalue(search, one) < _CLEAR_LEVEL, _in_turn(search))
    found, labels = list(islice(clear, _MOST_NAMED + 1)), spec.labels
    names, n = [*labels.names, *np.array(spec.shock_names)[search.shocks]], len(labels.names)
    texts, advice = [], dict[str, str]()
    for one in found[:_MOST_NAMED]:
        kinds = ["cell", "shock"] if one.z**2 - one.z_other**2 < _ALIKE else ["cell" if one.column < n else "shock"]
        size = f"{abs(one.z):.1f} standard errors"
        texts.append(f"a {' or '.join(kinds)} of {names[one.column]} at {labels.row_name(one.row)} ({size})")
        advice |= {kind: _ADVICE[kind] for kind in kinds}
    if "shock" in advice and "volatility" in spec.options:
        advice["shock"] = _VAR_ADVICE
    if "shock" in advice and spec.options.get("trend") == "ct":
        advice["shock"] += _TREND_ADVICE
    more = " and more" * (len(found) > _MOST_NAMED)
    text = f"Outliers can move the estimates far: {listing(texts)}{more}. See outliers(). {' '.join(advice.values())}"
    return [Note(text)] * bool(found)
