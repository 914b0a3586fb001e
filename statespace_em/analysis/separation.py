"""How well estimated sources match known ones."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment


def _table(values: Any, name: str) -> pd.DataFrame:
    try:
        shape = np.shape(values)
    except ValueError:
        shape = ()
    if len(shape) not in (1, 2) or 0 in shape[1:]:
        raise ValueError(f"{name} must have time down the rows and one column for each source; put panels end to end")
    table = pd.DataFrame(values)
    for label, dtype in table.dtypes.items():
        if dtype.kind in "Mmc":
            raise TypeError(f"{name} must hold real numbers only, but its column {label!r} is {dtype}")
    try:
        numbers = table.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers only") from error
    if np.isinf(numbers).any():
        raise ValueError(f"{name} holds an infinite value; mark it as missing with NaN")
    return pd.DataFrame(numbers, table.index, table.columns)


def _correlations(estimated: Any, truth: Any) -> pd.DataFrame:
    """Return the correlations of the true sources (rows) with the estimated ones, over the complete rows."""
    labelled = all(isinstance(values, pd.DataFrame | pd.Series) for values in (estimated, truth))
    tables = {"estimated": _table(estimated, "estimated"), "truth": _table(truth, "truth")}
    estimated, truth = tables.values()
    if len(estimated) != len(truth):
        raise ValueError(f"estimated has {len(estimated)} rows and truth {len(truth)}; they must cover the same times")
    if labelled and not estimated.index.equals(truth.index):
        raise ValueError("estimated and truth have different indexes; align them, or pass arrays to pair rows in order")
    complete = estimated.notna().all(axis=1).to_numpy() & truth.notna().all(axis=1).to_numpy()
    if complete.sum() < 3:
        raise ValueError("estimated and truth have fewer than 3 complete rows in common")
    standardized = []
    for name, table in tables.items():
        values = table.to_numpy()[complete]
        constant = np.ptp(values, axis=0) == 0
        if constant.any():
            raise ValueError(f"column {table.columns[constant].tolist()[0]!r} of {name} is constant; drop it")
        values = values / np.abs(values).max(axis=0)
        standardized.append((values - values.mean(axis=0)) / values.std(axis=0))
    return pd.DataFrame(standardized[1].T @ standardized[0] / complete.sum(), truth.columns, estimated.columns)


def match_sources(estimated: Any, truth: Any) -> pd.DataFrame:
    """Pair true sources with estimated ones so that the absolute correlations have the largest sum.

    Parameters
    ----------
    estimated, truth : DataFrame or array_like
        Time down the rows and a column for each source. Their numbers may differ. Rows with NaN are left out.

    Returns
    -------
    DataFrame
        For each true source that has a partner, its label ``source`` and their signed ``correlation``.
    """
    table = _correlations(estimated, truth)
    rows, columns = linear_sum_assignment(table.abs().to_numpy(), maximize=True)
    pairs = {"source": table.columns[columns], "correlation": table.to_numpy()[rows, columns]}
    return pd.DataFrame(pairs, table.index[rows])


def separation_error(estimated: Any, truth: Any) -> float:
    """Return the Frobenius distance from the sources' cross-correlations to the nearest signed permutation.

    This is the measure of Galka et al. (2020). It ignores order, sign and scale. It is 0 for a perfect separation
    of uncorrelated sources, and about 1 when two sources are not separated at all.

    Parameters
    ----------
    estimated, truth : DataFrame or array_like
        Time down the rows and equally many columns, one for each source. Rows with NaN are left out.

    Returns
    -------
    float
    """
    distance = _correlations(estimated, truth).abs().to_numpy(copy=True)
    if distance.shape[0] != distance.shape[1]:
        raise ValueError(
            f"estimated has {distance.shape[1]} sources and truth {distance.shape[0]}; the measure needs equal "
            "numbers, so use match_sources"
        )
    distance[linear_sum_assignment(distance, maximize=True)] -= 1
    return float(np.linalg.norm(distance))
