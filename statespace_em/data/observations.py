"""The one path from user input to the arrays that a model holds."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.adapters import adapted, check_new_epochs, has_own_times, is_adapted
from statespace_em.data.continuation import check_next, continues
from statespace_em.data.labels import BREAKS, NOTES, Labels, stack_index
from statespace_em.data.panels import are_names, listed_panels, match_columns, read_panels, read_tables
from statespace_em.data.time_faults import JITTER, is_row_numbers, is_timed
from statespace_em.data.times import following
from statespace_em.data.values import as_numbers, as_table

TRENDS = {"n": [], "c": ["const"], "ct": ["const", "trend"]}


@dataclass(frozen=True)
class Observations:
    """A private float64 copy of the data, panels stacked.

    Attributes
    ----------
    y, exog : ndarray
        Rows by channels, with NaN for missing; rows by regressors, possibly none.
    labels : Labels
        The labels of the input.
    exog_columns : Index
        The regressors.
    is_exog_named : bool
        Whether the user named them. Their new values must then have the same names, or none.
    """

    y: np.ndarray
    exog: np.ndarray
    labels: Labels
    exog_columns: pd.Index
    is_exog_named: bool = False

    def inputs(self, trend: str, offset: int = 0) -> np.ndarray:
        """Return the trend's columns and then `exog`."""
        if trend == "c" and not self.exog.shape[1]:
            return np.broadcast_to(1.0, (len(self.y), 1))
        return np.column_stack([trend_columns(trend, np.diff(self.labels.runs), offset), self.exog])

    def as_given(self) -> tuple[Any, Any]:
        """Return `endog` and `exog` in a form that reads back to these observations."""
        return self.labels.as_given(self.y), self._exog_on(self.labels.to_input(self.exog), self.labels.index)

    def panel(self, number: int) -> tuple[pd.DataFrame, Any]:
        """Return `endog` and `exog` of one panel."""
        rows, time = slice(*self.labels.starts[number : number + 2]), self.labels.times[number]
        endog = replace(self.labels.of_panel(number), kind="frame").wrap(self.y[rows])
        return endog, self._exog_on(self.exog[rows], time)

    def _exog_on(self, values: np.ndarray, index: pd.Index) -> Any:
        is_plain = not self.is_exog_named and are_default_names(self.exog_columns, "x")
        return None if not values.shape[1] else values if is_plain else pd.DataFrame(values, index, self.exog_columns)

    def conformed(self, endog: Any, exog: Any, is_continuation: bool) -> tuple[Any, Any]:
        """Put the columns of new data in this order. Other names count by position, but not in a continuation."""
        columns = self.labels.columns
        is_strict = is_continuation and len(columns) > 1 and not are_default_names(columns, "y")
        return conform(endog, columns, "endog", is_strict), conform(exog, self.exog_columns, "exog", self.is_exog_named)


def trend_columns(trend: str, lengths: Iterable[int], offset: int = 0) -> np.ndarray:
    """Return the regressors of `trend` in panels of given `lengths`. Time counts from `offset` + 1 in each."""
    times = np.concatenate([offset + 1.0 + np.arange(length) for length in lengths])
    return np.vander(times, len(TRENDS[trend]), increasing=True)


def check_trend(trend: Any) -> str:
    """Return `trend` if it is one of the known words."""
    if not isinstance(trend, str) or trend not in TRENDS:
        raise ValueError(f'trend must be "n", "c" or "ct", not {trend!r}')
    return trend


def read_observations(endog: Any, exog: Any = None) -> Observations:
    """Check and copy the data. Degenerate but well-formed data pass: only fitting refuses them."""
    endog, exog = adapted(endog), adapted(exog, "exog")
    panels, labels = read_panels(endog)
    y = np.empty((labels.starts[-1], len(labels.columns)))
    np.concatenate(panels, out=y)
    refuse_infinite(y, labels.columns, labels)
    if exog is None:
        return Observations(y, np.empty((len(y), 0)), labels, pd.Index([]))
    values, columns = read_aligned(exog, "exog", endog, labels)
    _refuse(~np.isfinite(values), "exog", columns, labels, "missing or infinite at {}; fill it, e.g. by interpolate()")
    return Observations(y, values, labels, columns, has_names(exog))


def _items(data: Any) -> list[Any]:
    return (listed_panels(data) or ([data], None))[0]


def _is_labelled(data: Any) -> bool:
    return all(map(has_own_times, _items(data)))


def _are_comparable(endog: Any, table: Any, wanted: pd.Index) -> bool:
    """Return whether a `table` must have the labels of `endog`, which are `wanted`.

    Beside another library's `endog`, the index of a pandas table counts only if it holds dates or years like those.
    """
    if not (_is_labelled(endog) and _is_labelled(table)):
        # Without times, the labels of the panels may still show that they come in another order.
        if not (is_adapted(table) and table.index.nlevels == wanted.nlevels > 1):
            return False
        ours, theirs = (index.droplevel(-1).unique() for index in (wanted, table.index))
        return set(ours) == set(theirs) and not ours.equals(theirs)
    first = _items(table)[0]
    is_alike = first.index.dtype.kind == wanted.dtype.kind in "Mi" and not is_row_numbers(first.index)
    return is_alike or is_adapted(first) or not is_adapted(_items(endog)[0])


def _are_same_rows(given: pd.Index, wanted: pd.Index, time: pd.Index) -> bool:
    """Return whether two indexes agree, but for the rounding of numbers such as those of the panel's `time`."""
    if given.equals(wanted) or given.tolist() == wanted.tolist():
        return True
    ours, theirs = wanted.get_level_values(-1), given.get_level_values(-1)
    if not (ours.dtype.kind == theirs.dtype.kind == "f" and len(time) > 1 and len(ours) == len(theirs)):
        return False
    is_close = np.allclose(ours, theirs, rtol=0, atol=JITTER * (time[1] - time[0]))
    return is_close and (wanted.nlevels == 1 or wanted.droplevel(-1).tolist() == given.droplevel(-1).tolist())


def _refuse(bad: np.ndarray, name: str, columns: pd.Index, labels: Labels, fault: str) -> None:
    if bad.any():
        row, column = np.unravel_index(np.argmax(bad), bad.shape)
        raise ValueError(f"column {columns.tolist()[column]!r} of {name} is {fault.format(labels.row_name(int(row)))}")


def refuse_infinite(block: np.ndarray, columns: pd.Index, labels: Labels) -> None:
    """Name the first infinite cell in some `columns` of `endog`, if there is one."""
    _refuse(np.isinf(block), "endog", columns, labels, "infinite at {}; replace it with NaN to treat it as missing")


def read_aligned(table: Any, name: str, endog: Any, labels: Labels) -> tuple[np.ndarray, pd.Index]:
    """Return the stacked values and the columns of a table that must have the rows of `endog`."""
    table, endog = adapted(table, name), adapted(endog, name)
    items, keys = (listed_panels(table) if labels.keys is not None else None) or ([table], None)
    if isinstance(table, dict) and labels.keys is not None:
        order = labels.index.droplevel(-1).unique()
        if set(order) != set(table):
            raise ValueError(f"{name} must have the same panel keys as endog")
        items, keys = [table[key] for key in order], order
    tables, columns = read_tables(items, keys, name, "x")
    values = [np.array(as_numbers(part, name), dtype=float) for part in tables]
    stacked = per_row(values if keys is not None else values[0], labels, name)
    if _are_comparable(endog, table, labels.index):
        given = tables[0].index if keys is None else stack_index(keys, [t.index.get_level_values(-1) for t in tables])
        wanted = labels.index
        if keys is not None or given.nlevels != wanted.nlevels:
            given, wanted = given.get_level_values(-1), wanted.get_level_values(-1)
            given = given.append([given] * (len(wanted) // len(given) - 1))
        if not _are_same_rows(given, wanted, labels.times[0]):
            ours, theirs = next(pair for pair in zip(wanted, given, strict=False) if pair[0] != pair[1])
            remedy = "Select the rows of endog from it" if is_adapted(table) else f"Use {name}.reindex(endog.index)"
            raise ValueError(
                f"{name} is on another index than endog: it has {theirs} where endog has {ours}. {remedy}, "
                "or pass an array if the rows match by position"
            )
    return stacked, columns


def per_row(values: np.ndarray | list[np.ndarray], labels: Labels, name: str) -> np.ndarray:
    """Stack an array with time first like the data.

    It may cover the rows of the input, or one panel if all are equally long; or it is a list with one array
    for each panel.
    """
    lengths = [len(time) for time in labels.times]
    if isinstance(values, list):
        used = values
        if len(values) != len(lengths) and labels.keys is not None:
            every = zip([v for v in values if len(v)], labels.index.droplevel(-1).unique(), strict=False)
            used = [v for v, key in every if key not in labels.skipped]
        if len(values) not in (len(lengths), len(lengths) + len(labels.skipped)) or list(map(len, used)) != lengths:
            raise ValueError(f"{name} must have one entry for each panel of endog, with as many rows as that panel")
        return np.concatenate(used)
    if len(values) == len(labels.index):
        return values if labels.rows is None else values[labels.rows]
    if set(lengths) == {len(values)}:
        return np.concatenate([values] * len(lengths))
    raise ValueError(
        f"{name} has {len(values)} rows, but endog has {len(labels.index)}; give one row for each row of endog, on "
        "the same index"
    )


def has_names(data: Any) -> bool:
    """Return whether a table, or any of some panels, has a column whose label is more than a position."""
    listed = None if isinstance(data, np.ndarray) else listed_panels(data)
    if listed is not None:
        return any(map(has_names, listed[0]))
    labels = [data.name] if isinstance(data, pd.Series) else getattr(data, "columns", ())
    return any(label is not None and label != number for number, label in enumerate(labels))


def are_default_names(columns: pd.Index, stem: str) -> bool:
    """Return whether `columns` are the names that an array gets."""
    return columns.tolist() in ([stem], [f"{stem}{j + 1}" for j in range(len(columns))])


def conform(data: Any, columns: pd.Index, name: str, is_strict: bool = False) -> Any:
    """Put the columns of new data in a model's order. Unless `is_strict`, wholly other names count by position."""
    listed = listed_panels(data := adapted(data, name))
    if listed is not None and not isinstance(data, np.ndarray):
        items = [conform(item, columns, name, is_strict) for item in listed[0]]
        return dict(zip(data, items, strict=True)) if isinstance(data, dict) else items
    table = as_table(data, name) if is_strict and has_names(data) else data
    if isinstance(table, pd.DataFrame) and ((is_strict and has_names(table)) or not set(table).isdisjoint(columns)):
        return match_columns(table, columns, name)
    return data


def read_following(old: Observations, endog: Any, exog: Any, keeps_text: bool = False) -> tuple[Any, Any]:
    """Return `endog` and `exog` for the rows after `old`, labelled as its continuation.

    With `keeps_text`, dates that were given as text stay so where the old ones are text too.
    """
    check_new_epochs(endog, old.labels.keys)
    labels, endog, exog = old.labels, adapted(endog), adapted(exog, "exog")
    if labels.keys is None:
        endog = _as_rows(endog, labels.columns, "endog", labels.past())
        exog = None if exog is None else _as_rows(exog, old.exog_columns, "exog", labels.past())
    new = read_observations(*old.conformed(endog, exog, is_continuation=True))
    is_labelled = _is_labelled(endog)
    check_widths(old, new)
    if (new.labels.keys is None) != (labels.keys is None):
        raise ValueError("the new endog must hold panels if, and only if, the model does")
    if labels.kind == "array":
        new.labels.require_unbroken("continuing a model of an array", "use apply, or fit to the Raw")
    if labels.keys is None and has_own_times(exog) and not is_labelled:
        check_next(labels.past(), exog.index, "exog")
    times, dated = [], is_labelled and labels.kind != "array"
    for number, time in enumerate(new.labels.times):
        key = None if new.labels.keys is None else new.labels.keys[number]
        if labels.keys is None or key in labels.keys:
            before = labels.past(0 if labels.keys is None else labels.panel_number(key))
            spelled = new.labels.given(number)
            time = continues(before, spelled, "the new endog") if dated else following(before, len(time))
        times.append(time)
    if keeps_text and dated and labels.keys is None and labels.index.dtype == new.labels.index.dtype != times[0].dtype:
        times = [new.labels.index]
    labels = replace(labels.relabelled(new.labels.keys, times), breaks=new.labels.breaks, notes=new.labels.notes)
    return replace(old, y=new.y, exog=new.exog, labels=labels).as_given()


def _as_rows(data: Any, columns: pd.Index, name: str, past: pd.Index) -> Any:
    """Read a flat sequence as one row if there are several columns, or if it is a Series on names rather than times."""
    if np.ndim(data) > 1:
        return data
    if not isinstance(data, pd.Series):
        return np.ma.atleast_1d(data) if len(columns) <= 1 else np.ma.atleast_2d(data)
    if not len(columns):
        return data
    if len(columns) == 1:
        is_lone = len(data) == 1 and data.name not in columns and is_timed(past) and are_names(data.index)
        if not (is_lone or (isinstance(columns[0], str) and columns[0] in data.index.tolist())):
            return data
    row = conform(data.to_frame().T, columns, name, not are_default_names(columns, "y" if name == "endog" else "x"))
    if data.name is not None:
        check_next(past, pd.Index([data.name], tupleize_cols=False), name if name == "exog" else "the new endog")
    return as_numbers(row, name)


def check_widths(old: Observations, new: Observations) -> None:
    """Refuse new data with another number of channels or regressors."""
    old.labels.check_rate(new.labels)
    if new.y.shape[1] != old.y.shape[1]:
        raise ValueError(f"the new endog has {new.y.shape[1]} columns, but the model has {old.y.shape[1]}")
    if new.exog.shape[1] and not old.exog.shape[1]:
        raise ValueError("exog was given for the new rows, but the model has no regressors; leave it out")
    if new.exog.shape[1] != old.exog.shape[1]:
        raise ValueError(
            f"the model has {old.exog.shape[1]} exog columns {old.exog_columns.tolist()}, but {new.exog.shape[1]} "
            "were given for the new rows; pass their values as exog"
        )


def concatenate(first: Any, second: Any, order: np.ndarray | slice = slice(None)) -> Any:
    """Join two results of `Observations.as_given` along time, and put the rows in `order`."""
    if first is None or isinstance(first, np.ndarray):
        return None if first is None else np.concatenate([first, second])[order]
    whole = pd.concat([first, second]).iloc[order]
    marks = {key: (*first.attrs.get(key, ()), *second.attrs.get(key, ())) for key in (BREAKS, NOTES)}
    whole.attrs = first.attrs | marks
    return whole


def panel_order(first: Any, second: Any) -> np.ndarray | slice:
    """Return the order that puts the joined rows of two such tables panel by panel, as a model holds them."""
    if isinstance(first, np.ndarray) or first.index.nlevels == 1:
        return slice(None)
    return np.argsort(first.index.append(second.index).droplevel(-1).factorize()[0], kind="stable")
