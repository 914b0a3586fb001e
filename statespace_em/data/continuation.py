"""New labels against old times: reading them alike, where they lie, and whether they follow straight on."""

from contextlib import suppress
from datetime import timezone
from typing import Any

import pandas as pd

from statespace_em.data.readings import readings
from statespace_em.data.time_faults import JITTER, faults, is_timed
from statespace_em.data.times import following, has_calendar, months_in, regular_time


def is_ruled(time: pd.Index) -> bool:
    """Return whether `time` has a step of its own, which even one row of it shows."""
    return has_calendar(time) or isinstance(time, pd.RangeIndex)


def read_beside(time: pd.Index, more: pd.Index, where: str, spelled: pd.Index | None = None) -> list[pd.Index]:
    """Return the times that `more` may stand for beside `time`; just one, if they match the `spelled` old labels."""
    if spelled is not None and spelled.dtype != time.dtype and spelled.dtype.kind == more.dtype.kind:
        with suppress(ValueError):
            for one in readings(spelled.append(more), where):
                if one.times.dtype == time.dtype and one.times[: len(spelled)].equals(time[-len(spelled) :]):
                    return [one.times[len(spelled) :]]
    found = [one.times for one in readings(more, where) if one.is_whole]
    return found + [other for one in found for other in _converted(one, time, more.dtype.kind == "O")]


def _converted(one: pd.Index, time: pd.Index, is_text: bool) -> list[pd.Index]:
    """Return other forms of the times `one` that are of the type of `time`."""
    if isinstance(one, pd.PeriodIndex) and isinstance(time, pd.DatetimeIndex) and time.tz is None:
        return [one.start_time, one.end_time.normalize()]
    if isinstance(one, pd.DatetimeIndex) and isinstance(time, pd.PeriodIndex) and one.tz is None:
        periods = one.to_period(time.freq)
        is_exact = (one == periods.start_time).all() or (one == periods.end_time.normalize()).all()
        return [periods] if is_exact else []
    if isinstance(one, pd.DatetimeIndex) and isinstance(time, pd.DatetimeIndex) and is_text:
        # Days written with an offset keep their local time when the clocks change.
        is_daily = isinstance(time.tz, timezone) and time.freq and (time[-1] + time.freq).time() == time[-1].time()
        return [one.tz_localize(None).tz_localize(time.tz)] if time.tz is None or is_daily else []
    return []


def matches(one: pd.Index, other: pd.Index) -> bool:
    """Return whether two indexes hold the same times."""
    return one.equals(other) or one.tolist() == other.tolist()


def continues(time: pd.Index, more: pd.Index, where: str) -> pd.Index:
    """Return the labels of rows that come straight after `time`, or say why `more` does not."""
    expected = following(time, len(more))
    given = (read_beside(time, more, where) if is_timed(time) else []) or [more]
    if any(matches(one, expected) for one in given):
        return expected
    if not is_ruled(time):
        more = next((one for one in given if is_timed(one) and not faults(time.append(one)).any()), given[0])
        regular_time(time.append(more), where)
        return more
    at = next(i for i, (one, wanted) in enumerate(zip(given[0], expected, strict=True)) if one != wanted)
    raise ValueError(
        f"{where} must continue the model's index: expected {expected[at]} but found {more[at]}. Reindex it, "
        "with NaN for rows that were not observed"
    )


def locate(time: pd.Index, more: pd.Index, spelled: pd.Index) -> tuple[int, pd.Index] | None:
    """Return how many steps after the last of `time` the labels `more` start, and their times, unless in doubt."""
    with suppress(ValueError):
        given = read_beside(time, more, "endog", spelled) if is_timed(time) else []
        found = {steps: one for one in given[::-1] if (steps := _steps_after(time, one)) is not None}
        return found.popitem() if len(found) == 1 else None
    return None


def row_before(time: pd.Index, first: pd.Index) -> pd.Index | None:
    """Return the time one step before `first`, which lies on the calendar of `time`, as an index that has its step."""
    if isinstance(time, pd.RangeIndex):
        return pd.RangeIndex(int(first[0]) - time.step, int(first[0]), time.step) if first.dtype.kind != "f" else None
    if isinstance(time, pd.PeriodIndex):
        return first[:1] - 1
    return pd.date_range(end=first[0], periods=2, freq=time.freq)[:1] if has_calendar(time) else None


def check_next(time: pd.Index, more: pd.Index, where: str) -> None:
    """Refuse labels beside new rows, such as those of regressors, if they name other times than those after `time`."""
    if not is_timed(time) or not len(more) or more.nlevels > 1:
        return
    found = _as_times(more)
    if all(one.dtype.kind in "iuf" for one in found):
        is_position = any(more.tolist() == list(range(start, start + len(more))) for start in (0, 1, len(time)))
        if not found or is_position or time.dtype.kind not in "iuf":
            return
    # Row numbers are no times, so the rows of another table may follow them.
    if not (isinstance(time, pd.RangeIndex) and (time.start, time.step) == (0, 1) and found[0].is_monotonic_increasing):
        continues(time, more, where)


def _as_times(labels: pd.Index) -> list[pd.Index]:
    with suppress(ValueError):
        return [one.times for one in readings(labels, "") if one.is_whole]
    return []


def _steps_after(time: pd.Index, other: pd.Index) -> int | None:
    """Return how many steps after the last of `time` the rows `other` start; None if their calendar is another."""
    kinds = [(one.dtype.kind in "iuf", getattr(one, "tz", None) is None) for one in (time, other)]
    if kinds[0] != kinds[1] or not (kinds[0][0] or type(time) is type(other)) or not is_timed(time):
        return None
    if isinstance(time, pd.PeriodIndex) and time.dtype != other.dtype:
        return None
    steps = [_steps_to(time, label) for label in other[:2]]
    is_on = all(step is not None and abs(step - round(step)) <= JITTER for step in steps)
    return round(steps[0]) if is_on and (len(steps) < 2 or round(steps[1]) == round(steps[0]) + 1) else None


def _steps_to(time: pd.Index, label: Any) -> Any:
    last = time[-1]
    if isinstance(time, pd.PeriodIndex):
        return (label.ordinal - last.ordinal) / time.freq.n
    if has_calendar(time) and (isinstance(time.freq, pd.offsets.Day) or not isinstance(time.freq, pd.offsets.Tick)):
        label = label.tz_convert(last.tz) if last.tz else label
        between = pd.date_range(min(last, label), max(last, label), freq=time.freq)
        is_on = len(between) and (between[0], between[-1]) == (min(last, label), max(last, label))
        return (len(between) - 1) * (1 if label > last else -1) if is_on else None
    if len(time) < 2 and not is_ruled(time):
        return None
    step = following(time, 1)[0] - last
    is_monthly = isinstance(time, pd.DatetimeIndex) and step >= pd.Timedelta(days=28)
    return months_in(label - last) / months_in(step) if is_monthly else (label - last) / step
