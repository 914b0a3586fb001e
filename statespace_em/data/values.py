"""The numbers in one table of user input."""

import re
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.labels import HAS_TIMES

_THOUSANDS = re.compile(r"\s*[-+]?\d{1,3}((,\d{3})+\.\d*|(,\d{3}){2,})\s*")
_DATE = re.compile(r"\d[-/.]\d\d?[-/.]\d|\d{4}[- ]?[MQ-]\d|\d:\d\d")
_DECIMAL_COMMA = re.compile(r"\s*[-+]?[\d. ]*,\d+([eE][-+]?\d+)?\s*")


def as_table(data: Any, name: str) -> pd.DataFrame | np.ndarray:
    """Return a DataFrame, or a two-dimensional array of real numbers, without copying where possible."""
    if isinstance(data, pd.Series):
        return data.to_frame()
    if isinstance(data, pd.DataFrame):
        return data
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
        column, where = table.iloc[:, j], f"column {label!r} of {name}"
        out[:, j], is_text = _column(column, where)
        if is_text.any():
            raise TypeError(_explain(table, j, is_text, where))
    return out


def _column(column: pd.Series, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the numbers, and which cells hold something else."""
    kind, is_text = column.dtype.kind, np.zeros(len(column), dtype=bool)
    if kind in "fiub":
        return column.to_numpy(dtype=float, na_value=np.nan), is_text
    if kind == "c":
        raise TypeError(f"{where} is complex; pass its real and imaginary parts as separate columns")
    out, values = np.full(len(column), np.nan), column.to_numpy(dtype=object)
    for i in np.flatnonzero(~column.isna().to_numpy()):
        try:
            out[i] = float(values[i])
        except (TypeError, ValueError):
            is_text[i] = True
    return out, is_text


def separator_hint(table: pd.DataFrame) -> str:
    """Return advice to add to an error if the table's lines were not split into cells."""
    header = "".join(str(name) for name in [*table.index.names, *table.columns] if name is not None)
    line = "".join(map(str, [*table.index[:1], *table.iloc[:1].to_numpy().ravel()]))
    found = [mark for mark in (";", "\t", "|", ",", " ") if mark in header and mark in line]
    if not found or table.shape[1] > 1 or (found[0] in ", " and not re.search(r"\d[ ,]+[-\d]", line)):
        return ""
    separator = {" ": r'r"\s+"', "\t": r'"\t"'}.get(found[0], f'"{found[0]}"')
    return f". Its lines were not split into cells, so the file has another separator: read it with sep={separator}"


def _explain(table: pd.DataFrame, j: int, is_text: np.ndarray, where: str) -> str:
    rows = np.flatnonzero(is_text)
    value, n_numbers = table.iat[rows[0], j], table.iloc[:, j].count() - len(rows)
    found = f"{where} is not numeric: row {table.index[rows[0]]} holds {value!r}"
    if hint := separator_hint(table):
        return found + hint
    if isinstance(value, str) and _THOUSANDS.fullmatch(value):
        return f'{found}. Read the file with thousands="," so that it becomes a number'
    if isinstance(value, str) and _DECIMAL_COMMA.fullmatch(value):
        return f'{found}. Read the file with decimal="," (or thousands=",") so that it becomes a number'
    if hasattr(value, "year") or isinstance(value, pd.Timedelta) or (not n_numbers and _DATE.search(str(value))):
        how = "to_pandas().set_index" if HAS_TIMES in table.attrs else "set_index (or index_col in read_csv)"
        return f"{found}. Dates belong in the index: use {how}, or drop the column"
    if n_numbers <= len(rows):
        return f"{found}. Drop the column, move it to the index, or convert it with pandas.to_numeric"
    is_row = all(_column(table.iloc[rows[:1], k], where)[1][0] for k in range(table.shape[1]))
    if is_row and rows[-1] < 10 and table.shape[1] > 1:
        return f"{found}. That row seems to be a header or units: read the file with skiprows or header, or drop it"
    return f"{found}, among numbers. Correct it, or read the file with na_values=[{value!r}] to treat it as missing"
