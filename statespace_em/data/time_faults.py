"""Where a time index is not regular, and the likely cause."""

import numpy as np
import pandas as pd

from statespace_em.data.readings import Reading

# Steps may differ from the usual one by this share: rounded time stamps, or months of unequal length.
JITTER = 0.25


def is_timed(index: pd.Index) -> bool:
    """Return whether `index` holds dates, periods, durations or numbers."""
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or index.dtype.kind in "iuf"


def is_row_numbers(index: pd.Index) -> bool:
    """Return whether `index` counts from 0, as that of a table without labels does."""
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def steps_of(time: pd.Index) -> np.ndarray:
    """Return the differences of such times, as numbers."""
    kind = time.dtype.kind
    return np.diff(time.to_numpy(dtype=float if kind == "f" else np.int64) if kind in "iuf" else time.asi8)


def _uneven(time: pd.Index) -> np.ndarray:
    """Return which steps are of an unusual size, whatever their direction."""
    sizes = np.abs(steps_of(time))
    if not len(sizes) or (isinstance(time, pd.DatetimeIndex) and time.freq is not None):
        return np.zeros(len(sizes), dtype=bool)
    usual = time.freq.n if isinstance(time, pd.PeriodIndex) else np.sort(sizes)[(len(sizes) - 1) // 2]
    return np.abs(sizes - usual) > JITTER * usual


def faults(time: pd.Index) -> np.ndarray:
    """Return which steps of some times go backwards, stand still or are of an unusual size."""
    return _uneven(time) | (steps_of(time) <= 0) if is_timed(time) else np.ones(1, dtype=bool)


def explain(index: pd.Index, found: list[Reading], where: str) -> str:
    """Describe the first fault in the likeliest of the readings of `index`, of which none is regular."""
    time = min((one.times for one in found), key=lambda time: _uneven(time).sum(), default=index)
    is_spelled = time.dtype != index.dtype and (index.dtype.kind in "iu" or isinstance(index[0], str))
    steps, shown = steps_of(time) if found else np.empty(0), index if is_spelled else time
    if time.has_duplicates:
        at = int(np.argmax(time.duplicated())) - 1
        fault = f"the index of {where} holds {shown[at + 1]} more than once"
        remedy = "Average or drop the duplicates, or pass separate runs as panels"
    elif (steps < 0).any():
        at = int(np.argmax(steps < 0))
        fault = f"{where} is not in time order: {shown[at + 1]} follows {shown[at]}"
        remedy = "It is newest first: use iloc[::-1] or sort_index()" if (steps < 0).all() else "Use sort_index()"
    else:
        at, fill = _first_gap(time)
        fault = f"{where} is not evenly spaced in time: {shown[at]} is followed by {shown[at + 1]}"
        remedy = (
            f"If rows were dropped, {fill} so that they come back as NaN; if the rows are consecutive steps as they "
            "stand, use reset_index(drop=True)"
        )
    if is_spelled and (not is_timed(index) or fault.startswith(f"{where} is not evenly")):
        remedy += f". pandas sorts and fills these labels as they stand, so first {_conversion(index, time)}"
    if len({tuple(one.times[[at, at + 1]]) for one in found if one.is_dated}) > 1:
        remedy += ". Day and month are ambiguous, and neither order is regular"
    return f"{fault}. {_misreading(time, at, is_spelled) or remedy}"


def _conversion(index: pd.Index, time: pd.Index) -> str:
    """Say how to turn labels into the times that they spell."""
    if time.dtype.kind in "iuf":
        return "convert them to numbers"
    if not is_timed(index):
        return "convert them with pandas.to_datetime and a format"
    spelling = "%Y%m%d%H%M%S"[: len(str(index[0])) - 2]
    periods = '.to_period("M")' * isinstance(time, pd.PeriodIndex)
    return f'convert them with pandas.to_datetime(index.astype(str), format="{spelling}"){periods}'


def _first_gap(time: pd.Index) -> tuple[int, str]:
    """Return the row before the first gap, and how to fill it. Weekends are no gaps in business days."""
    uneven = _uneven(time)
    if not isinstance(time, pd.DatetimeIndex):
        return int(np.argmax(uneven)), "reindex to the full range"
    weekends = (np.diff(time.day_of_week) == -4) & (time[1:] - time[:-1] < pd.Timedelta(days=4))
    if time.day_of_week.max() < 5 and weekends.any() and (uneven & ~weekends).any():
        return int(np.argmax(uneven & ~weekends)), 'use asfreq("B")'
    return int(np.argmax(uneven)), "use asfreq"


def _misreading(time: pd.Index, at: int, is_spelled: bool) -> str | None:
    """Return the remedy if the step after row `at` is at fault because the dates themselves are wrong."""
    if not isinstance(time, pd.DatetimeIndex):
        return None
    before, after = time[at], time[at + 1]
    if time.year.min() == 1 and not (time.year == 2).any():
        return (
            "Dates in the year 1 come from labels such as Jan-10, whose year was read as the day. Read the file "
            'without parse_dates, or with date_format="%b-%y"'
        )
    if 99 <= before.year - after.year <= 100:
        return "Years of two digits seem to have got the wrong century. Read the file without parse_dates"
    day, month = np.where(time.day <= 12, [time.month, time.day], [time.day, time.month])
    swapped = (12 * (time.year.to_numpy(int) - 1970) + month - 1).astype("M8[M]") + (day - 1).astype("m8[D]")
    wall = time.tz_localize(None)
    if (
        not is_spelled
        and 2 * _uneven(pd.DatetimeIndex(swapped) + (wall - wall.normalize())).sum() < _uneven(time).sum()
    ):
        return "Day and month seem to have been swapped. Read the dates with dayfirst=True, or with a date_format"
    usual = np.median(np.abs(time[1:] - time[:-1]))
    is_jump = usual <= pd.Timedelta(hours=1) == abs(after - before - usual)
    if time.tz is None and is_jump and after.day_of_week == 6 and after.hour <= 4 and after.month in (3, 4, 9, 10, 11):
        first = "Convert the text with pandas.to_datetime, a format and exact=False. " * is_spelled
        return (
            f"The clocks seem to have changed then. {first}Give the dates their zone with tz_localize(zone, "
            'ambiguous="infer")'
        )
    return None
