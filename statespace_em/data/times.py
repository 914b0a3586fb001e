"""Time indexes: checking that rows are evenly spaced, and continuing them."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.readings import FIRST_CODED_DATE, LONGEST_EVEN_DATES, Reading, readings
from statespace_em.data.time_faults import explain, faults, is_timed, steps_of

_is_lenient = ContextVar("statespace_em_lenient_times", default=False)


@contextmanager
def lenient(is_on: bool = True) -> Iterator[None]:
    """Within, take an index that would be refused as plain labels. Saved results were fitted to theirs already."""
    token = _is_lenient.set(is_on)
    try:
        yield
    finally:
        _is_lenient.reset(token)


def is_lenient() -> bool:
    """Return whether this runs within `lenient`."""
    return _is_lenient.get()


def regular_time(index: pd.Index, where: str) -> pd.Index:
    """Return `index` as times with their frequency, or as a range; labels that give no one time stay as they are.

    Raises
    ------
    ValueError
        If times are missing, repeated, out of order or unevenly spaced.
    """
    is_rising_range = isinstance(index, pd.RangeIndex) and index.step > 0
    if is_rising_range and (len(index) > LONGEST_EVEN_DATES or index.start < FIRST_CODED_DATE):
        return index
    try:
        regular = _regular_readings(index, where)
    except ValueError:
        if not is_lenient():
            raise
        return index.astype(object)
    if not regular or not regular[0].is_whole or _other_orders(regular):
        return pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
    time = regular[0].times
    if time.dtype.kind in "iu" and len(time) and len(steps := set(steps_of(time).tolist())) <= 1:
        step = max(steps, default=1)
        return pd.RangeIndex(int(time[0]), int(time[-1]) + step, step, name=time.name)
    return time


def _regular_readings(index: pd.Index, where: str) -> list[Reading]:
    if index.hasnans:
        raise ValueError(f"the index of {where} has no time in row {np.argmax(index.isna())}; fill or drop it")
    found = [one._replace(times=_with_calendar(one.times)) for one in readings(index, where)]
    regular = [one for one in found if not faults(one.times).any()]
    if not regular and (found or index.has_duplicates):
        raise ValueError(explain(index, found, where))
    return regular


def _other_orders(regular: list[Reading]) -> list[pd.Index]:
    """Return the other orders of day and month that give other dates."""
    return [one.times for one in regular[1:] if one.is_dated and not one.times.equals(regular[0].times)]


def doubt_about(time: pd.Index) -> str | None:
    """Say why a result of `regular_time` was left as plain labels although they look like times, if so."""
    try:
        regular = _regular_readings(time, "endog") if not is_timed(time) else []
    except ValueError as error:
        return f"The rows are taken as consecutive steps, and forecasts get row numbers, although {error}."
    for other in _other_orders(regular):
        at = int(np.argmax(other != regular[0].times))
        return (
            f"Day and month are ambiguous in the index: {time[at]!r} may be {regular[0].times[at]:%Y-%m-%d} or "
            f"{other[at]:%Y-%m-%d}. The fit is the same, but forecasts get row numbers. Convert the index with "
            "pandas.to_datetime and a format."
        )
    if not regular and not is_timed(time) and _years_fall(time):
        return (
            f"The index was not read as times, but runs from {time[0]!r} back to {time[-1]!r}. The rows are fitted in "
            "that order: if they are newest first, use iloc[::-1]."
        )
    return None


def _years_fall(labels: pd.Index) -> bool:
    """Return whether every label holds a year, and the years, or within one the numbers after it, fall."""
    keys = []
    for label in labels:
        found = re.search(r"(?<!\d)(1[89]|20)\d\d(?!\d).*", str(label))
        if found is None:
            return False
        keys.append([int(number) for number in re.findall(r"\d+", found[0])])
    if len(keys) > 1 and keys[0][0] == keys[-1][0]:
        return all(one > other for one, other in pairwise(keys))
    return len(keys) > 1 and all(one[0] >= other[0] for one, other in pairwise(keys))


def _with_calendar(time: pd.Index) -> pd.Index:
    """Attach the frequency that generates increasing dates, if pandas finds one."""
    if not isinstance(time, pd.DatetimeIndex) or time.freq is not None:
        return time
    freq = pd.DatetimeIndex(time, freq="infer").freq
    if isinstance(freq, pd.offsets.BusinessHour):  # which pandas takes to run from 9 to 17
        closing = time[time.time.argmax()] + pd.Timedelta(hours=1)
        return with_frequency(time, pd.offsets.BusinessHour(start=min(time.time), end=closing.time()))
    return time if freq is None else pd.DatetimeIndex(time, freq=freq)


def with_frequency(time: pd.DatetimeIndex, freq: pd.offsets.BaseOffset | None) -> pd.DatetimeIndex:
    """Attach `freq` if it generates exactly these dates, which pandas does not always check."""
    if freq is None or not len(time):
        return time
    made = pd.date_range(time[0], periods=len(time), freq=freq, name=time.name, unit=time.unit)
    return made if made.equals(time) else time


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
    if len(time) < 2 or not is_timed(time):
        return pd.RangeIndex(len(time), len(time) + steps, name=time.name)
    if isinstance(time, pd.DatetimeIndex) and time[-1] - time[-2] >= pd.Timedelta(days=28):
        months = months_in(time[-1] - time[-2])
        return pd.DatetimeIndex([time[-1] + pd.DateOffset(months=months * k) for k in ahead.tolist()], name=time.name)
    step: Any = (time[-1] - time[0]) / (len(time) - 1)
    return pd.Index([time[-1] + k * step for k in ahead], name=time.name)


def months_in(span: pd.Timedelta) -> int:
    """Return the nearest number of months."""
    return round(span.days / 30.436875)
