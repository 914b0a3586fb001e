"""Time indexes: checking that rows are evenly spaced, and continuing them."""

import re
from typing import Any

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
# Steps may differ from the usual one by this share: rounded time stamps, or months of unequal length.
_JITTER = 0.25


def regular_time(index: pd.Index, where: str) -> pd.Index:
    """Return `index` with its frequency, or as a range, if it has one.

    Raises
    ------
    ValueError
        If times are missing, repeated, out of order or unevenly spaced.
    """
    if isinstance(index, pd.RangeIndex) and index.step > 0:
        return index
    index = _as_times(index)
    if index.hasnans:
        raise ValueError(f"the index of {where} has no time in row {np.argmax(index.isna())}; fill or drop it")
    if index.has_duplicates:
        raise ValueError(
            f"the index of {where} holds {index[index.duplicated()][0]} more than once; average or drop the "
            "duplicates, or pass separate runs as panels"
        )
    clock = _clock(index)
    if clock is None:
        return index
    steps = np.diff(clock)
    if (steps < 0).any():
        at = int(np.argmax(steps < 0))
        raise ValueError(f"{where} is not in time order: {index[at + 1]} follows {index[at]}. Use sort_index()")
    if isinstance(index, pd.DatetimeIndex):
        index = index if index.freq else pd.DatetimeIndex(index, freq="infer")
        if index.freq is not None:
            return index
    if len(steps):
        _check_even(index, steps, where)
    if index.dtype.kind in "iu" and len(index) and len(set(steps.tolist())) <= 1:
        step = int(steps[0]) if len(steps) else 1
        return pd.RangeIndex(int(index[0]), int(index[-1]) + step, step, name=index.name)
    return index


def _as_times(index: pd.Index) -> pd.Index:
    """Recognise dates and numbers held as objects, ISO strings, categories or Arrow values."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or not len(index):
        return index
    if isinstance(index.dtype, np.dtype) and index.dtype.kind != "O":
        return index
    if len(index) > 1 and isinstance(index[-1], int) and not isinstance(index[0], int):
        return index  # labels that `following` could only continue with row numbers
    first = index[0]
    try:
        if isinstance(first, pd.Period) or not (hasattr(first, "year") or _ISO_DATE.fullmatch(str(first))):
            return pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
        return pd.DatetimeIndex(pd.to_datetime(index.tolist(), format="ISO8601"), name=index.name)
    except (TypeError, ValueError):
        return index


def _clock(index: pd.Index) -> np.ndarray | None:
    """Return the times as numbers, or None for labels that are not times."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
        return index.asi8
    if index.dtype.kind in "iuf":
        return index.to_numpy(dtype=float if index.dtype.kind == "f" else np.int64)
    return None


def _check_even(index: pd.Index, steps: np.ndarray, where: str) -> None:
    usual = index.freq.n if isinstance(index, pd.PeriodIndex) else np.sort(steps)[(len(steps) - 1) // 2]
    uneven = np.abs(steps - usual) > _JITTER * usual
    if not uneven.any():
        return
    remedy = "reindex to the full range"
    if isinstance(index, pd.DatetimeIndex):
        remedy = "use asfreq"
        days = np.diff(index.day_of_week) == -4
        weekends = days & (index[1:] - index[:-1] < pd.Timedelta(days=4))
        if index.day_of_week.max() < 5 and weekends.any() and (uneven & ~weekends).any():
            uneven, remedy = uneven & ~weekends, 'use asfreq("B")'
    at = int(np.argmax(uneven))
    raise ValueError(
        f"{where} is not evenly spaced in time: {index[at]} is followed by {index[at + 1]}. If rows were "
        f"dropped, {remedy} so that they come back as NaN; if the rows are consecutive steps as they stand, use "
        "reset_index(drop=True)"
    )


def has_calendar(time: pd.Index) -> bool:
    """Return whether `time` consists of dates with a frequency."""
    return isinstance(time, pd.DatetimeIndex | pd.PeriodIndex) and time.freq is not None


def following(time: pd.Index, steps: int) -> pd.Index:
    """Return the `steps` times after a regular index; row numbers if its labels cannot be continued."""
    ahead = np.arange(1, steps + 1)
    if isinstance(time, pd.RangeIndex):
        return pd.RangeIndex(time[-1] + time.step, time[-1] + (steps + 1) * time.step, time.step, name=time.name)
    if isinstance(time, pd.PeriodIndex):
        return pd.period_range(time[-1], periods=steps + 1, name=time.name)[1:]
    if has_calendar(time):
        return pd.date_range(time[-1], periods=steps + 1, freq=time.freq, name=time.name, unit=time.unit)[1:]
    if len(time) < 2 or _clock(time) is None:
        return pd.RangeIndex(len(time), len(time) + steps, name=time.name)
    if isinstance(time, pd.DatetimeIndex) and time[-1] - time[-2] >= pd.Timedelta(days=28):
        months = round((time[-1] - time[-2]).days / 30.44)
        return pd.DatetimeIndex([time[-1] + pd.DateOffset(months=months * k) for k in ahead.tolist()], name=time.name)
    step: Any = (time[-1] - time[0]) / (len(time) - 1)
    return pd.Index([time[-1] + k * step for k in ahead], name=time.name)


def continues(time: pd.Index, more: pd.Index, where: str) -> pd.Index:
    """Return the labels of rows that come straight after `time`, or say why `more` does not."""
    expected, more = following(time, len(more)), _as_times(more)
    if len(more) == len(expected) and (more.equals(expected) or more.tolist() == expected.tolist()):
        return expected
    if not has_calendar(time) and not isinstance(time, pd.RangeIndex):
        regular_time(time.append(more), where)
        return more
    at = next(i for i, (given, wanted) in enumerate(zip(more, expected, strict=True)) if given != wanted)
    raise ValueError(
        f"{where} must continue the model's index: expected {expected[at]} but found {more[at]}. Reindex it, "
        "with NaN for rows that were not observed"
    )
