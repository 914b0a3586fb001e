"""pandas' offsets and time zones as plain values, and dates built from those."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd
from dateutil import relativedelta
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.times import with_frequency

_OFFSETS = {
    name: cls
    for name, cls in vars(pd.offsets).items()
    if isinstance(cls, type) and issubclass(cls, pd.offsets.BaseOffset)
}


def describe_calendar(index: pd.DatetimeIndex | pd.TimedeltaIndex) -> dict[str, Any] | None:
    """Return the class of an index's frequency and all its arguments, or refuse one that they would not rebuild."""
    freq = index.freq
    if freq is None:
        return None
    arguments = dict(freq.kwds)
    if (calendar := arguments.pop("calendar", None)) is not None:
        arguments["holidays"] = calendar.holidays.astype(np.int64)
        if not np.array_equal(np.busdaycalendar(freq.weekmask).weekmask, calendar.weekmask):
            arguments["weekmask"] = "".join(map(str, 1 * calendar.weekmask))
    for name, value in arguments.items():
        if name in ("start", "end"):
            arguments[name] = [time.strftime("%H:%M") for time in value]
        elif name == "weekday" and not isinstance(value, int | None):
            arguments[name] = [value.weekday, value.n]
    described = {"offset": type(freq).__name__, "n": freq.n, "normalize": freq.normalize, "arguments": arguments}
    is_rebuilt = _OFFSETS.get(type(freq).__name__) is type(freq)
    if is_rebuilt and isinstance(index, pd.DatetimeIndex) and len(index):
        is_rebuilt = with_frequency(pd.DatetimeIndex(index, freq=None), build_offset(described)).freq is not None
    if not is_rebuilt:
        raise TypeError(f"cannot save the frequency {freq!r}, which pandas would not rebuild; give the index another")
    return described


def build_offset(described: dict[str, Any]) -> pd.offsets.BaseOffset:
    """Invert `describe_calendar`."""
    arguments = dict(described["arguments"])
    if "holidays" in arguments:
        arguments["holidays"] = list(arguments["holidays"].astype("M8[D]"))
    if isinstance(arguments.get("weekday"), list):
        arguments["weekday"] = relativedelta.weekday(*arguments["weekday"])
    return _OFFSETS[described["offset"]](described["n"], described["normalize"], **arguments)


def describe_zone(zone: Any) -> str | float | None:
    """Return a time zone's IANA name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    if not name and zone.utcoffset(None) is None:
        raise TypeError(f'cannot save the time zone {zone!r}; use tz_convert with a name such as "Europe/Berlin"')
    return name.rpartition("zoneinfo/")[2] if name else zone.utcoffset(None).total_seconds()


def build_dates(name: Any, ticks: np.ndarray, unit: str, tz: Any, freq: Any) -> pd.DatetimeIndex:
    """Return saved dates with their zone and calendar."""
    index = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), name=name)
    if tz is not None:
        zone = tz if isinstance(tz, str) else datetime.timezone(datetime.timedelta(seconds=tz))
        index = index.tz_localize("UTC").tz_convert(zone)
    if freq is None:
        return index
    is_current = isinstance(freq, dict) and "offset" in freq
    dates = with_frequency(index, build_offset(freq) if is_current else _earlier_offset(freq))
    if dates.freq is None and not is_current:
        message = f"The file does not hold the arguments of its calendar {freq!r}. The dates are kept without it."
        warnings.warn(message, ValueWarning, stacklevel=2)
    elif isinstance(freq, str) and dates.freq is not None and "cb" in freq.lower():
        message = f"The file does not hold the holidays of its calendar {freq!r}, so forecasts may fall on one."
        warnings.warn(message, ValueWarning, stacklevel=2)
    return dates


def _earlier_offset(freq: str | dict[str, Any]) -> pd.offsets.BaseOffset | None:
    """Read the frequency of format versions 1 and 2, which kept the arguments of only two classes."""
    if isinstance(freq, dict):
        return pd.DateOffset(freq["n"], **freq["steps"]) if "steps" in freq else pd.offsets.CustomBusinessDay(**freq)
    try:
        return pd.tseries.frequencies.to_offset(freq)
    except ValueError:
        return None
