"""The ways to read a whole index as times."""

import re
from collections import Counter
from collections.abc import Iterator
from datetime import timedelta, timezone
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace_em.data.spellings import MEANINGS, Parts, split, split_all
from statespace_em.runtime.warning_filters import filtering

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?")
_DURATION = re.compile(r"(-?\d+ days?,? \+?)?\d+:\d\d:\d\d(\.\d+)?")
_STOPWATCH = re.compile(r"\d+(:[0-5]\d){1,2}(\.\d+)?")
_DAY = np.timedelta64(1, "D")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_PERIODS = {"m": "M", "q": "Q", "w": "W", "v": "W", "u": "W-SAT", "h": None, "y": "Y"}
# January 1800 as a number. Smaller ones are counts, not dates.
FIRST_CODED_DATE = 180001
# Dates as numbers jump at the end of a month or year, so more even steps than this are plain numbers.
LONGEST_EVEN_DATES = 60
# The share of labels that must be possible dates. A few that are not are typing errors; many show other numbers.
_MOSTLY_DATES = 0.9


class Reading(NamedTuple):
    """The labels as times. Unless `is_whole`, as without a year, those serve only to check the order and the gaps.

    `is_dated` marks an order of day, month and year, for which another order may be possible too. A reading that
    `is_remote` is less likely than any other that fits.
    """

    times: pd.Index
    is_whole: bool = True
    is_dated: bool = False
    is_remote: bool = False


def _days(fields: dict[str, np.ndarray]) -> np.ndarray:
    """Return the first day of what each label names, NaT where there is no such day."""
    year = fields["y"]
    if year.max() < 100:
        # Two digits run on across a century, and the latest lies between 1950 and 2049.
        year = np.unwrap(year, period=100).astype(int)
        year = year - year.max() + (year.max() - 50) % 100 + 1950
    unit = next((name for name in _MONTHS_IN if name in fields), None)
    month = np.zeros(len(year), int) if unit is None else (fields[unit] - 1) * _MONTHS_IN[unit]
    months = (12 * (year - 1970) + month).astype("M8[M]")
    days = months.astype("M8[D]") + (fields.get("d", 1) - 1) * _DAY
    is_valid = (month >= 0) & (month < 12) & (days.astype("M8[M]") == months)
    if "w" in fields:
        days = np.busday_offset(days + 3 * _DAY, fields["w"] - 1, "backward", "Mon")
        is_valid = (days + 3 * _DAY).astype("M8[Y]") == months.astype("M8[Y]")
    for name in fields.keys() & {"v", "u"}:
        days = np.busday_offset(days, fields[name] - 1, "forward", "Mon" if name == "v" else "Sun")
        is_valid = fields[name] <= 53
    if "f" in fields:
        is_valid = (fields["f"] == (year + 1) % 100) | (fields["f"] == year + 1)
    return np.where(is_valid, days, np.datetime64("NaT", "D"))


def _without_year(fields: dict[str, np.ndarray], seconds: np.ndarray) -> Iterator[Reading]:
    """Yield the days elapsed in a common and in a leap year, and the business days if weekends may be left out."""
    for year, length in ((2001, 365), (2000, 366)):
        dates = pd.DatetimeIndex(_days(fields | {"y": np.full(len(seconds), year)}))
        days = np.unwrap(np.nan_to_num(dates.day_of_year), period=length)
        counts = [days] + [days - 2 * ((days + k) // 7) for k in range(7) if ((days + k) % 7 < 5).all()]
        for count in counts if np.abs(np.diff(days)).min(initial=2) == 1 else counts[:1]:
            yield Reading(pd.to_timedelta(count + seconds / 86400, "D").where(dates.notna()), False)


def _as_periods(times: pd.DatetimeIndex, freq: str | None) -> Reading:
    """Return periods; or their first days, if the labels name only every second or third."""
    if freq is None:
        return Reading(times)
    periods = times.to_period(freq)
    is_strided = len(times) > 2 and not times.hasnans and np.gcd.reduce(np.diff(periods.asi8)) > 1
    return Reading(times, is_remote=True) if is_strided else Reading(periods, is_remote=freq[0] == "W")


def _as_dates(times: pd.DatetimeIndex, seconds: np.ndarray, zones: np.ndarray) -> pd.DatetimeIndex:
    if np.isnan(zones).any():
        return times
    if len(set(zones)) == 1 and abs(zones[0]) < 86400:
        return times.tz_localize(timezone(timedelta(seconds=float(zones[0]))))
    # Across a clock change, days keep the local time and hours keep the universal one.
    return times if len(set(seconds)) == 1 else (times - pd.to_timedelta(zones, "s")).tz_localize("UTC")


def _read_as(shape: str, labels: list[Parts]) -> Iterator[Reading]:
    """Yield a reading for each meaning of the labels' shape, with NaT for a label that cannot have it."""
    numbers, seconds, zones = (np.array([label[part] for label in labels]) for part in (1, 2, 3))
    clock = np.round(1e6 * seconds).astype("m8[us]")
    for meaning in MEANINGS[shape].split(" "):
        fields = dict(zip(meaning, numbers.T, strict=True))
        if meaning == "e":
            yield Reading(pd.TimedeltaIndex(fields["e"].astype("m8[D]") + clock))
        elif not meaning:
            elapsed = np.unwrap(seconds, period=86400) if seconds.max() < 86400 else seconds
            yield Reading(pd.to_timedelta(elapsed, "s"), False)
        elif "y" not in fields:
            yield from _without_year(fields, seconds)
        elif "d" in fields:
            yield Reading(_as_dates(pd.DatetimeIndex(_days(fields) + clock), seconds, zones), is_dated=True)
        else:
            freq = next(freq for name, freq in _PERIODS.items() if name in fields)
            one = _as_periods(pd.DatetimeIndex(_days(fields) + clock), freq)
            # Without a W, numbers are weeks only if they run on as weeks do.
            if shape != "YN" or meaning[1] not in "wvu" or len(set(np.diff(one.times.asi8))) <= 1:
                yield one


def _is_time(label: object) -> bool:
    return hasattr(label, "year") or isinstance(label, pd.Timedelta | Real)


def _is_span(text: str) -> bool:
    return bool(_DURATION.fullmatch(text) or _STOPWATCH.fullmatch(text))


def _read_durations(texts: list[str]) -> list[Reading]:
    """Read elapsed times that no clock shows: with days, as pandas and Python write them, or past 99:59."""
    if all(map(_DURATION.fullmatch, texts)) and any("day" in text for text in texts):
        return [Reading(pd.to_timedelta(texts))]
    if all(map(_STOPWATCH.fullmatch, texts)) and any(text.index(":") == 3 for text in texts):
        ticks = [sum(float(part) / 60**k for k, part in enumerate(text.split(":"))) for text in texts]
        return [Reading(pd.Index(ticks), False)]
    return []


def _read_text(texts: list[object], n_others: int) -> tuple[list[Reading], tuple[object, object] | None]:
    """Return the readings of some labels. Failing that, among times with `n_others` more, a stray label and a time."""
    words, total = [str(text).strip().lower() for text in texts], len(texts) + n_others
    if durations := _read_durations(words):
        return durations, None
    sample = words[:: max(len(words) // 25, 1)]
    could_be_times = (split(one).shape is not None or _NUMBER.fullmatch(one) or _is_span(one) for one in sample)
    if not n_others and not any(could_be_times):
        return [], None
    labels, is_number = split_all(texts), [bool(_NUMBER.fullmatch(word)) for word in words]
    shapes = Counter(label.shape for label in labels if label.shape is not None)
    shape, count = shapes.most_common(1)[0] if shapes else ("?", 0)
    found = []
    fits = np.array(is_number if sum(is_number) > count else [label.shape == shape for label in labels])
    if fits.sum() < sum(spans := list(map(_is_span, words))) < len(texts):
        fits = np.array(spans)
    if count == len(texts):
        tried = list(_read_as(shape, labels))
        found = sorted((one for one in tried if not one.times.hasnans), key=lambda one: one.is_remote)
        fits = max((one.times.notna() for one in tried), key=sum)
        fits = fits & (fits.mean() > _MOSTLY_DATES)
    if all(is_number):
        return _beside_numbers(pd.Index(pd.to_numeric(texts)), found), None
    is_stray = not found and 2 * (fits.sum() + n_others) > total
    return found, (texts[int(np.argmin(fits))], texts[int(np.argmax(fits))]) if is_stray else None


def _beside_numbers(numbers: pd.Index, dates: list[Reading]) -> list[Reading]:
    """Put digits as `numbers` before them as `dates`, unless months or days such as 201012 would go on to 201013."""
    if numbers.dtype.kind == "f" or not dates:
        return [Reading(numbers), *dates]
    dates, first = [one._replace(is_dated=False) for one in dates], dates[0].times
    is_week = isinstance(first, pd.PeriodIndex) and first.freqstr[0] == "W"
    is_yearly = len(numbers) > 1 and len({str(number)[4:] for number in numbers}) == 1
    is_date = 1800 <= first[0].year < 2200 and not (is_week or is_yearly)
    return [dates[0], Reading(numbers), *dates[1:]] if is_date else [Reading(numbers), *dates]


def _read_numbers(index: pd.Index) -> list[Reading]:
    """Whole numbers may be dates such as 201912 or 20191231."""
    is_coded = index.dtype.kind != "f" and all(split(end).shape in ("YN", "YNN") for end in index[[0, -1]])
    if not is_coded or (len(index) > LONGEST_EVEN_DATES and not np.ptp(np.diff(index))):
        return [Reading(index)]
    return [one._replace(times=one.times.rename(index.name)) for one in _read_text(index.tolist(), 0)[0]]


def readings(index: pd.Index, where: str) -> list[Reading]:
    """Return each way to read `index` as times; none for other labels.

    Raises
    ------
    ValueError
        If most labels are times and one is not.
    """
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex) or not len(index):
        return [Reading(index)]
    if not isinstance(index.dtype, np.dtype) or index.dtype.kind == "O":
        index = pd.Index(index.tolist(), name=index.name, tupleize_cols=False)
        if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex | pd.TimedeltaIndex):
            return [Reading(index)]
    if index.dtype.kind in "iuf":
        return _read_numbers(index)
    labels = index.tolist()
    if isinstance(labels[-1], int) and labels[-1] == len(labels) - 1 and not isinstance(labels[0], int):
        return []  # labels that could only be continued with row numbers
    is_iso = hasattr(labels[0], "year") or _ISO_DATE.fullmatch(str(labels[0]))
    if is_iso and not any(isinstance(label, pd.Period | Real) for label in (labels[0], labels[-1])):
        try:
            # Of mixed offsets from UTC, pandas 2 only warns where pandas 3 raises a ValueError.
            with filtering("error", FutureWarning):
                return [Reading(pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"), name=index.name))]
        except (TypeError, ValueError, FutureWarning):
            labels = labels if any(isinstance(label, str) for label in labels) else list(map(str, labels))
    places = [i for i, label in enumerate(labels) if not _is_time(label)]
    found, pair = _read_text([labels[i] for i in places], len(labels) - len(places)) if places else ([], None)
    if pair is not None:
        stray, other = pair if pair[0] != pair[1] else (pair[0], next(filter(_is_time, labels)))
        raise ValueError(
            f"the index of {where} holds {stray!r}, which is no date or time among labels such as {other!r}. Drop that "
            "row if it is a total, a note or a header; otherwise spell it like the others"
        )
    for number, one in enumerate(found if len(places) < len(labels) else ()):
        merged = np.array(labels, dtype=object)
        merged[places] = one.times.astype(object)
        found[number] = one._replace(times=pd.Index(merged.tolist()))
    return [one._replace(times=one.times.rename(index.name)) for one in found if one.times.dtype != object]
