"""The numbers in one table of user input."""

import re
from typing import Any

import numpy as np
import pandas as pd

_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def as_table(data: Any, name: str) -> pd.DataFrame | np.ndarray:
    """Return a DataFrame, or a two-dimensional array of real numbers, without copying where possible."""
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
    if hasattr(data, "to_pandas"):
        return as_table(data.to_pandas(), name)
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "fiub":
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{name} has rows of different lengths; pass panels as a list of arrays or DataFrames"
        ) from error
    if array.dtype.names:
        return pd.DataFrame(array)
    if array.ndim == 0:
        raise TypeError(f"{name} must be a DataFrame, Series, array or list of them, not {type(data).__name__}")
    if array.ndim > 2:
        raise ValueError(f"{name} has {array.ndim} dimensions here, where (time, channel) is expected")
    array = array[:, None] if array.ndim == 1 else array
    return array if array.dtype.kind in "fiub" else as_numbers(pd.DataFrame(array), name)


def as_numbers(table: pd.DataFrame | np.ndarray, name: str) -> np.ndarray:
    """Return a table's values as real numbers with NaN for missing. Plain numeric input is not copied."""
    if isinstance(table, np.ndarray):
        return table
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiu" for dtype in set(table.dtypes)):
        return table.to_numpy()
    out = np.empty(table.shape)
    for j, label in enumerate(table.columns):
        out[:, j] = _column(table.iloc[:, j], f"column {label!r} of {name}")
    return out


def _column(column: pd.Series, where: str) -> np.ndarray:
    kind = column.dtype.kind
    if kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if kind == "c":
        raise TypeError(f"{where} is complex; pass its real and imaginary parts as separate columns")
    out = np.full(len(column), np.nan)
    values = column.to_numpy(dtype=object)
    for i in np.flatnonzero(~column.isna().to_numpy()):
        try:
            out[i] = float(values[i])
        except (TypeError, ValueError):
            raise TypeError(_explain(values[i], column.index[i], where)) from None
    return out


def _explain(value: Any, row: Any, where: str) -> str:
    found = f"{where} is not numeric: row {row} holds {value!r}"
    if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
        return f'{found}. Read the file with decimal="," (or thousands=",") so that it becomes a number'
    if hasattr(value, "year") or isinstance(value, pd.Timedelta):
        return f"{found}. Dates belong in the index: use set_index, or drop the column"
    return f"{found}. Drop the column, move it to the index, or convert it with pandas.to_numeric"
