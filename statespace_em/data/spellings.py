"""Row labels that are times in some spelling, such as text or 201912, and the ways to read them."""

import re
from collections import Counter
from functools import lru_cache
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d.*)?")
_NUMBER = re.compile(r"[-+]?\d+(\.\d*)?(e[-+]?\d+)?")
_CLOCK = re.compile(
    r"(?:^|[\s,_]+|(?<=\d)t)(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*(?:utc|gmt|z)?\s*([+-]\d\d:?\d\d|[a-z]{3,4})?$"
)
_ZONES = {"wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3, "est": -5, "edt": -4}
_ZONES |= {"cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
# In English, German, French, Spanish, Italian, Portuguese and Dutch. A label may shorten them to three letters.
_MONTHS = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février fevrier febrero febbraio fevereiro februari",
    "march märz maerz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_FILLERS = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\b|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de)\b")
_MARKS = {"q": "q", "k": "q", "t": "q", "m": "m", "w": "w", "h": "h", "s": "h", "day": "d", "days": "d"}
# From a label's shape (Y four digits, N one or two, M a month's name, and the marks) to what its numbers may mean:
# year, month, day, quarter, half, week, the following year, elapsed days.
_MEANINGS = {"YNN": "ymd", "YMN": "ymd", "NMY": "dmy", "MNY": "mdy", "MNN": "mdy", "NMN": "dmy ymd"}
_MEANINGS |= {"NNY": "dmy mdy", "NNN": "dmy mdy ymd", "MN": "my md", "NM": "ym dm", "MY": "my", "YM": "ym"}
_MEANINGS |= {"NY": "my", "YN": "yf ym yq yh", "YmN": "ym", "YwN": "yw", "YhN": "yh", "hNY": "hy", "Nd": "e", "": ""}
_MEANINGS |= {"YqN": "yq", "qNY": "qy", "NqY": "qy", "qNN": "qy", "NqN": "qy yq"}
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}


class Reading(NamedTuple):
    """The labels as times. Unless `is_whole`, as without a year, those serve only to check the order and the gaps.

    `is_dated` marks an order of day, month and year, to which another order may be a rival.
    """

    times: pd.Index
    is_whole: bool = True
    is_dated: bool = False


class _Label(NamedTuple):
    shape: str | None
    numbers: tuple[int, ...] = ()
    seconds: float = 0.0
    zone: float = np.nan


@lru_cache(4096)
def _split_day(text: str) -> tuple[str | None, tuple[int, ...]]:
    if re.fullmatch(r"[12]\d{3}[01]\d([0-3]\d)?", text):
        text = f"{text[:4]}-{text[4:6]}-{text[6:]}"
    shape, numbers = "", []
    for word in re.findall(r"\d+|[^\d\s/.,:'-]+", _FILLERS.sub(" ", text)):
        months = [i for i, names in enumerate(_MONTHS, 1) if len(word) > 2 and f" {word}" in f" {names}"]
        if word.isdecimal():
            shape += "Y" if len(word) == 4 else "N" if len(word) < 3 else "?"
        else:
            shape += "M" if len(months) == 1 else _MARKS.get(word, "?")
        numbers += [int(word)] if word.isdecimal() else months
    # "1.2.3" and "1:02.5" are no dates.
    is_other = shape == "NNN" and (":" in text or not re.search(r"^\d\d\D|\D\d\d$", text))
    return shape if shape in _MEANINGS and not is_other else None, tuple(numbers)


def _split(label: object) -> _Label:
    text = str(label).strip().lower()
    clock = _CLOCK.search(text)
    if clock is None:
        return _Label(*_split_day(text)) if text else _Label(None)
    hour, minute, second, half, zone = clock.groups()
    hours = int(hour) if half is None else int(hour) % 12 + 12 * (half == "p")
    seconds = 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))
    if zone and zone[0] in "+-":
        offset = int(zone[0] + "1") * (int(zone[1:3]) + int(zone[-2:]) / 60)
    else:
        offset = _ZONES.get(zone, 0 if re.search("(utc|gmt|z)$", text) else np.nan)
    return _Label(*_split_day(text[: clock.start()]), seconds, 3600 * offset)


def _days(fields: dict[str, np.ndarray]) -> np.ndarray:
    """Return the first day of what each label names, NaT where there is no such day."""
    count = len(next(iter(fields.values())))
    is_leap = "y" not in fields and ((fields["m"] == 2) & (fields["d"] == 29)).any()
    year = fields.get("y", np.full(count, 2000 if is_leap else 2001))
    if year.max() < 100:
        # Two digits run on across a century, and the latest lies between 1950 and 2049.
        year = np.unwrap(year, period=100).astype(int)
        year = year - year.max() + (year.max() - 50) % 100 + 1950
    unit = next((name for name in _MONTHS_IN if name in fields), None)
    month = np.zeros(count, int) if unit is None else (fields[unit] - 1) * _MONTHS_IN[unit]
    months = (12 * (year - 1970) + month).astype("M8[M]")
    days = months.astype("M8[D]") + fields.get("d", 1) - 1
    is_valid = (month >= 0) & (month < 12) & (days.astype("M8[M]") == months)
    if "w" in fields:
        days = np.busday_offset(days + 3, fields["w"] - 1, "backward", "Mon")
        is_valid = (days + 3).astype("M8[Y]") == months.astype("M8[Y]")
    if "f" in fields:
        is_valid = fields["f"] == (year + 1) % 100
    return np.where(is_valid, days, np.datetime64("NaT"))


def _read_as(meaning: str, labels: list[_Label]) -> Reading:
    numbers, seconds, zones = (np.array([label[part] for label in labels]) for part in (1, 2, 3))
    fields, clock = dict(zip(meaning, numbers.T, strict=True)), np.round(1e6 * seconds).astype("m8[us]")
    if meaning == "e":
        return Reading(pd.TimedeltaIndex(fields["e"].astype("m8[D]") + clock))
    if not meaning:
        return Reading(
            pd.to_timedelta(np.unwrap(seconds, period=86400) if seconds.max() < 86400 else seconds, "s"), False
        )
    days = _days(fields)
    if "y" not in fields:
        dates = pd.DatetimeIndex(days)
        elapsed = np.unwrap(np.nan_to_num(dates.day_of_year), period=365 + dates.is_leap_year.any()) + seconds / 86400
        return Reading(pd.to_timedelta(elapsed, "D").where(dates.notna()), False)
    times = pd.DatetimeIndex(days + clock)
    if "d" not in fields:
        freq = next((freq for name, freq in (("m", "M"), ("q", "Q"), ("w", "W"), ("f", "Y")) if name in fields), None)
        return Reading(times if freq is None else times.to_period(freq))
    if np.isnan(zones).any():
        return Reading(times, is_dated=True)
    # Across a clock change, days keep the local time and hours keep the universal one.
    is_daily = len(set(zones)) > 1 and len(set(seconds)) == 1
    return Reading(times if is_daily else (times - pd.to_timedelta(zones, "s")).tz_localize("UTC"), is_dated=True)


def _is_time(label: object) -> bool:
    return hasattr(label, "year") or isinstance(label, pd.Timedelta | Real)


def _read_text(texts: list[object], n_others: int) -> tuple[list[Reading], object]:
    """Return the readings of some labels, or the first stray one among times, of which there are `n_others` more."""
    sample = texts[:: max(len(texts) // 25, 1)]
    if not n_others and all(_split(one).shape is None and not _NUMBER.fullmatch(str(one).strip()) for one in sample):
        return [], None
    labels, total = [_split(text) for text in texts], len(texts) + n_others
    is_number = [bool(_NUMBER.fullmatch(str(text).strip().lower())) for text in texts]
    shapes = Counter(label.shape for label in labels if label.shape is not None)
    shape, count = shapes.most_common(1)[0] if shapes else ("?", 0)
    found = [Reading(pd.Index(pd.to_numeric(texts)))] if all(is_number) else []
    fits = np.array(is_number if sum(is_number) > count else [label.shape == shape for label in labels])
    if count == len(texts):
        tried = [_read_as(meaning, labels) for meaning in _MEANINGS[shape].split(" ")]
        found += [one for one in tried if not one.times.hasnans]
        fits = max((one.times.notna() for one in tried), key=sum)
        # Many impossible dates show that these are other numbers; a few are slips.
        fits = fits & (fits.mean() > 0.9)
    return found, texts[int(np.argmin(fits))] if not found and 2 * (fits.sum() + n_others) > total else None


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
        # Whole numbers may be dates such as 201912 or 20191231.
        is_coded = index.dtype.kind != "f" and all(_split(end).shape in ("YN", "YNN") for end in index[[0, -1]])
        coded = _read_text(index.tolist(), 0)[0][1:] if is_coded and (len(index) < 32 or np.ptp(np.diff(index))) else []
        return [Reading(index), *(one._replace(times=one.times.rename(index.name), is_dated=False) for one in coded)]
    labels = index.tolist()
    if isinstance(labels[-1], int) and labels[-1] == len(labels) - 1 and not isinstance(labels[0], int):
        return []  # labels that could only be continued with row numbers
    is_iso = hasattr(labels[0], "year") or _ISO_DATE.fullmatch(str(labels[0]))
    if is_iso and not any(isinstance(label, pd.Period | Real) for label in (labels[0], labels[-1])):
        try:
            return [Reading(pd.DatetimeIndex(pd.to_datetime(labels, format="ISO8601"), name=index.name))]
        except (TypeError, ValueError):
            labels = labels if any(isinstance(label, str) for label in labels) else list(map(str, labels))
    places = [i for i, label in enumerate(labels) if not _is_time(label)]
    found, stray = _read_text([labels[i] for i in places], len(labels) - len(places)) if places else ([], None)
    if stray is not None:
        other = next(label for label in labels if label != stray)
        raise ValueError(
            f"the index of {where} holds {stray!r}, which is no date or time among labels such as {other!r}. Drop that "
            "row if it is a total, a note or a header; otherwise spell it like the others"
        )
    for number, one in enumerate(found if len(places) < len(labels) else ()):
        merged = np.array(labels, dtype=object)
        merged[places] = one.times.astype(object)
        found[number] = one._replace(times=pd.Index(merged.tolist()))
    return [one._replace(times=one.times.rename(index.name)) for one in found if one.times.dtype != object]
