"""Any form of `endog` as a list of numeric panels with their labels."""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.adapters import adapted, is_adapted
from statespace_em.data.checks import SWAPPED, seems_swapped
from statespace_em.data.labels import BREAKS, FILTERS, NOTES, POSITIONS, RATE, Labels, stack_index
from statespace_em.data.readings import readings
from statespace_em.data.times import is_lenient, regular_time
from statespace_em.data.values import as_numbers, as_table, separator_hint

# Fewer dates than this among the columns may well be names, such as those of contracts.
_MANY_DATES = 12
_TIME_OF_DAY = re.compile(r"morning|noon|evening|night|^[ap]m$", re.I)


def listed_panels(data: Any) -> tuple[list[Any], pd.Index] | None:
    """Return the panels and their keys if `data` is a list or dict of tables or a 3-D array, else None."""
    if isinstance(data, Mapping):
        keys = pd.Index(list(data))
        return list(data.values()), keys if keys.nlevels > 1 else keys.rename("panel")
    is_list = isinstance(data, list | tuple) and len(data) > 0
    if getattr(data, "ndim", 0) == 3 or (is_list and (getattr(data[0], "ndim", 0) or _depth(data) == 3)):
        return list(data), pd.RangeIndex(len(data), name="panel")
    return None


def _depth(data: Any) -> int:
    return 1 + _depth(data[0]) if isinstance(data, list | tuple) and len(data) else 0


def match_columns(table: pd.DataFrame, columns: pd.Index, where: str) -> pd.DataFrame:
    """Return `table` with the given columns in their order, or say how they differ."""
    if table.columns.equals(columns):
        return table
    check_unique(table.columns, where)
    missing, extra = (columns.difference(table.columns, sort=False), table.columns.difference(columns, sort=False))
    if len(missing) or len(extra):
        raise ValueError(
            f"{where} lacks the columns {missing.tolist()} and has the unexpected columns {extra.tolist()}; rename or "
            "drop them" + ", and fill a channel that was not recorded with NaN" * where.endswith("endog")
        )
    return table[columns]


def check_unique(columns: pd.Index, where: str) -> None:
    """Refuse repeated column names."""
    if columns.has_duplicates:
        raise ValueError(f"{where} has the duplicate column name {columns[columns.duplicated()][0]!r}; rename it")


def _first_reading(index: pd.Index) -> pd.Index | None:
    with suppress(ValueError):
        return next((one.times for one in readings(index[:50], "endog")), None)
    return None


def _are_dates(index: pd.Index) -> bool:
    """Return whether `index` starts with dates or periods, in any spelling."""
    return isinstance(_first_reading(index), pd.DatetimeIndex | pd.PeriodIndex)


def are_names(index: pd.Index) -> bool:
    """Return whether `index` starts with text that is no time."""
    return index.nlevels == 1 and len(index) > 0 and isinstance(index[0], str) and _first_reading(index) is None


def _suspect(fault: str, is_sure: bool) -> None:
    """Refuse a layout that is surely at fault, and warn of one that may be meant. A saved one is never refused."""
    if is_sure and not is_lenient():
        raise ValueError(fault)
    warnings.warn(f"Unless this is meant: {fault}.", ValueWarning, stacklevel=2)


def _is_series(data: Any) -> bool:
    """Return whether the user gave a Series. Another library's single column counts as a frame."""
    return isinstance(data, pd.Series) and not is_adapted(data)


def _columns(table: pd.DataFrame | np.ndarray, original: Any, name: str, stem: str) -> pd.Index:
    if isinstance(table, np.ndarray) or (_is_series(original) and original.name is None):
        count = table.shape[1]
        return pd.Index([stem] if count == 1 and stem == "y" else [f"{stem}{j + 1}" for j in range(count)])
    check_unique(table.columns, name)
    fault = f"the columns of {name} are dates, but time must run down the rows; pass its transpose"
    if isinstance(table.columns, pd.DatetimeIndex | pd.PeriodIndex):
        raise ValueError(fault)
    if table.shape[1] >= _MANY_DATES and are_names(table.index) and _are_dates(table.columns):
        _suspect(fault, table.shape[1] > len(table))
    return table.columns


def read_tables(items: list[Any], keys: pd.Index | None, name: str, stem: str) -> tuple[list[Any], pd.Index]:
    """Return tables with one set of columns, and those columns. `stem` names the columns of arrays."""
    if not items:
        raise ValueError(f"{name} has no panels")
    places = [name] if keys is None else [f"panel {key!r} of {name}" for key in keys]
    tables = [as_table(item, place) for item, place in zip(items, places, strict=True)]
    lead = next((i for i, item in enumerate(items) if isinstance(item, pd.DataFrame)), 0)
    columns = _columns(tables[lead], items[lead], places[lead], stem)
    for i, (item, place) in enumerate(zip(items, places, strict=True)):
        if isinstance(item, pd.DataFrame):
            tables[i] = match_columns(item, columns, place)
        elif tables[i].shape[1] != len(columns):
            raise ValueError(f"{place} has {tables[i].shape[1]} columns, but {places[lead]} has {len(columns)}")
    return tables, columns


def read_panels(endog: Any) -> tuple[list[np.ndarray], Labels]:
    """Split `endog` into panels with time down the rows, and those at their breaks. Empty panels are left out.

    Numeric arrays are neither copied nor converted, so they may be float32, read-only or memory-mapped.
    """
    endog = adapted(endog)
    items, keys = listed_panels(endog) or ([endog], None)
    panels, labels = _read_items(items, keys)
    marks: list[Any] = [item.attrs if isinstance(item, pd.DataFrame | pd.Series) else {} for item in items]
    notes = tuple(dict.fromkeys(note for own in marks for note in own.get(NOTES, ())))
    labels = replace(labels, fs=marks[0].get(RATE) if isinstance(items[0], pd.DataFrame) else None, notes=notes)
    labels = replace(labels, positions=marks[0].get(POSITIONS, ()), filters=tuple(marks[0].get(FILTERS, ())))
    if not any(own.get(BREAKS) for own in marks):
        return panels, labels
    is_break = np.concatenate([_is_break(item, own.get(BREAKS, ())) for item, own in zip(items, marks, strict=True)])
    is_break = is_break if labels.rows is None else is_break[labels.rows]
    runs: list[np.ndarray] = []
    breaks: list[int] = []
    for panel, first in zip(panels, labels.starts.tolist(), strict=False):
        # A run without observations stays with a neighbour.
        rows, seen = np.flatnonzero(is_break[first : first + len(panel)]), np.flatnonzero(~np.isnan(panel).all(axis=1))
        rows = rows[np.unique(np.searchsorted(rows, seen, side="right"))[1:] - 1]
        runs, breaks = runs + np.split(panel, rows), breaks + (first + rows).tolist()
    return runs, replace(labels, breaks=tuple(breaks))


def _is_break(table: Any, breaks: tuple[Any, ...]) -> np.ndarray:
    """Return which rows have the labels `breaks`. Those of another type were left behind by a change of index."""
    if breaks and len(table) and type(table.index[:1].tolist()[0]) is type(breaks[0]):
        return table.index.isin(breaks)
    return np.zeros(len(table), dtype=bool)


def _read_items(items: list[Any], keys: pd.Index | None) -> tuple[list[np.ndarray], Labels]:
    if keys is not None and items and isinstance(items[0], np.ndarray) and seems_swapped(items[0]):
        _suspect(SWAPPED, False)
    tables, columns = read_tables(items, keys, "endog", "y")
    if not len(columns):
        raise ValueError("endog has no columns" + (separator_hint(tables[0]) if hasattr(tables[0], "index") else ""))
    indexes = [table.index if isinstance(table, pd.DataFrame) else pd.RangeIndex(len(table)) for table in tables]
    if keys is None and not isinstance(indexes[0], pd.MultiIndex):
        if not len(indexes[0]):
            raise ValueError("endog has no rows")
        kind = "array" if isinstance(tables[0], np.ndarray) else "series" if _is_series(items[0]) else "frame"
        values, time = as_numbers(tables[0], "endog"), regular_time(indexes[0], "endog")
        return [values], Labels(kind, columns, indexes[0], [time])
    if keys is None:
        index, values = indexes[0], as_numbers(tables[0], "endog")
        keys, rows = _group(index)
        time = index.get_level_values(-1)
        panels = [values[own[0] : own[-1] + 1] if own[-1] - own[0] < len(own) else values[own] for own in rows]
        indexes = [time[own] for own in rows]
    else:
        panels = [as_numbers(table, f"panel {key!r} of endog") for key, table in zip(keys, tables, strict=True)]
        indexes = [_own_time(index, key) for key, index in zip(keys, indexes, strict=True)]
        index = stack_index(keys, indexes)
        rows = [np.arange(*span) for span in pairwise(np.cumsum([0, *map(len, panels)]))]
    used = np.array([any(not np.isnan(row).all() for row in panel) for panel in panels], dtype=bool)
    if not used.any():
        raise ValueError("every panel of endog is empty or missing throughout")
    kept = np.flatnonzero(used)
    order = np.concatenate([rows[i] for i in kept])
    times = [regular_time(indexes[i], f"panel {key!r} of endog") for i, key in zip(kept, keys[used], strict=True)]
    unchanged = np.array_equal(order, np.arange(len(index)))
    labels = Labels("frame", columns, index, times, keys[used], None if unchanged else order, keys[~used].tolist())
    return [panels[i] for i in kept], labels


def _group(index: pd.MultiIndex) -> tuple[pd.Index, list[np.ndarray]]:
    """Return the panels of an index that ends in time, in order of appearance, and the rows of each."""
    if index.nlevels < 2 or not len(index):
        raise ValueError("a MultiIndex of endog needs rows, and one or more panel levels followed by time")
    if any((codes < 0).any() for codes in index.codes[:-1]):
        raise ValueError("a panel label in the index of endog is missing; fill it or drop the row")
    _, first, number = np.unique(np.column_stack(index.codes[:-1]), axis=0, return_index=True, return_inverse=True)
    number = np.argsort(np.argsort(first))[number.ravel()]
    rows = np.split(np.argsort(number, kind="stable"), np.cumsum(np.bincount(number))[:-1])
    outer, inner = index.levels[0], index.levels[-1]
    if are_names(inner) and _are_dates(outer):
        # Days may be panels, but hardly if their rows are interleaved, or if they outnumber the rows in each.
        is_sure = isinstance(outer, pd.DatetimeIndex | pd.PeriodIndex) or (
            len(rows) > len(inner) and bool((np.diff(number) < 0).any())
        )
        if is_sure or (len(rows) > len(inner) and not any(_TIME_OF_DAY.search(str(name)) for name in inner)):
            _suspect("the MultiIndex of endog must end in time, but it starts with it; use swaplevel()", is_sure)
    return index[np.sort(first)].droplevel(-1), rows


def _own_time(index: pd.Index, key: Any) -> pd.Index:
    """Return the time level of a listed panel, such as one group of a groupby."""
    if not isinstance(index, pd.MultiIndex):
        return index
    if index.nlevels > 1 and index.droplevel(-1).nunique() > 1:
        raise ValueError(f"panel {key!r} of endog holds several panels itself; join the frames with pandas.concat")
    return index.get_level_values(-1)
