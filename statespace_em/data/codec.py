"""Nested Python, numpy and pandas values as JSON plus plain arrays; docs/saving.md gives the format."""

import datetime
from typing import Any

import numpy as np
import pandas as pd


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """Return `value` as JSON data. Numeric arrays are appended to `arrays` and referred to by position."""

    def tagged(kind: str, **fields: Any) -> dict[str, Any]:
        return {"type": kind} | {name: encode(field, arrays) for name, field in fields.items()}

    if isinstance(value, np.generic) and value.dtype.kind in "fiubU":
        value = value.item()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if np.isfinite(value) else {"type": "float", "text": repr(value)}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, tuple | range):
        return tagged("tuple", items=list(value))
    if isinstance(value, dict):
        return tagged("dict", keys=list(value), values=list(value.values()))
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "fiub":
            return encode(value.tolist(), arrays)
        arrays.append(value)
        return {"type": "array", "number": len(arrays) - 1}
    if isinstance(value, pd.DataFrame):
        return tagged("frame", values=value.to_numpy(), index=value.index, columns=value.columns)
    if isinstance(value, pd.Series):
        return tagged("series", values=value.to_numpy(), index=value.index, name=value.name)
    if isinstance(value, pd.Index):
        kind, fields = _describe_index(value)
        return tagged(kind, **fields)
    if isinstance(value, datetime.date) and not isinstance(value, datetime.datetime):
        return tagged("date", text=value.isoformat())
    if isinstance(value, datetime.datetime | datetime.timedelta | pd.Period):
        return tagged("first", index=pd.Index([value]))
    raise TypeError(f"cannot save the label or option {value!r} of type {type(value).__name__}; use text or a number")


def _describe_index(index: pd.Index) -> tuple[str, dict[str, Any]]:
    if isinstance(index, pd.MultiIndex):
        return "multiindex", {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)}
    named = {"name": index.name}
    if isinstance(index, pd.RangeIndex):
        return "range", named | {"limits": [index.start, index.stop, index.step]}
    if isinstance(index, pd.PeriodIndex):
        return "periods", named | {"ordinals": index.asi8, "freq": index.freqstr}
    if isinstance(index, pd.TimedeltaIndex):
        return "durations", named | {"ticks": index.asi8, "unit": index.unit}
    if isinstance(index, pd.DatetimeIndex):
        fields = {"ticks": index.asi8, "unit": index.unit, "tz": _zone_name(index.tz)}
        return "dates", named | fields | {"freq": _describe_freq(index.freq)}
    if isinstance(index, pd.CategoricalIndex):
        return "categories", named | {"codes": index.codes, "levels": index.categories, "ordered": index.ordered}
    return "labels", named | {"values": index.to_numpy() if index.dtype.kind in "fiub" else index.tolist()}


def _zone_name(zone: Any) -> str | float | None:
    """Return a time zone's IANA name, or its fixed offset in seconds."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None) or getattr(zone, "_filename", None)
    return name.rpartition("zoneinfo/")[2] if name else zone.utcoffset(None).total_seconds()


def _describe_freq(freq: Any) -> Any:
    if isinstance(freq, pd.offsets.CustomBusinessDay):
        return {"n": freq.n, "weekmask": freq.weekmask, "holidays": [str(day) for day in freq.holidays]}
    if type(freq) is pd.DateOffset:
        return {"n": freq.n, "steps": freq.kwds}
    return None if freq is None else freq.freqstr


def _dates(name: Any, ticks: np.ndarray, unit: str, tz: Any, freq: Any) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), name=name)
    if tz is not None:
        zone = tz if isinstance(tz, str) else datetime.timezone(datetime.timedelta(seconds=tz))
        index = index.tz_localize("UTC").tz_convert(zone)
    if isinstance(freq, dict):
        freq = pd.DateOffset(freq["n"], **freq["steps"]) if "steps" in freq else pd.offsets.CustomBusinessDay(**freq)
    return index if freq is None else pd.DatetimeIndex(index, freq=freq)


_BUILDERS: dict[str, Any] = {
    "float": lambda text: float(text),
    "tuple": lambda items: tuple(items),
    "dict": lambda keys, values: dict(zip(keys, values, strict=True)),
    "frame": lambda values, index, columns: pd.DataFrame(values, index, columns),
    "series": lambda values, index, name: pd.Series(values, index, name=name),
    "date": lambda text: datetime.date.fromisoformat(text),
    "first": lambda index: index[0],
    "multiindex": lambda levels, codes, names: pd.MultiIndex(levels, codes, names=names),
    "range": lambda name, limits: pd.RangeIndex(*limits, name=name),
    "periods": lambda name, ordinals, freq: pd.PeriodIndex.from_ordinals(ordinals, freq=freq, name=name),
    "durations": lambda name, ticks, unit: pd.TimedeltaIndex(ticks.view(f"m8[{unit}]"), name=name),
    "dates": _dates,
    "categories": lambda name, codes, levels, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "labels": lambda name, values: pd.Index(values, name=name, tupleize_cols=False),
}


def decode(data: Any, arrays: list[np.ndarray]) -> Any:
    """Invert `encode`. Only the types it writes can be built."""
    if isinstance(data, list):
        return [decode(item, arrays) for item in data]
    if not isinstance(data, dict):
        return data
    if data["type"] == "array":
        return arrays[data["number"]]
    return _BUILDERS[data["type"]](**{name: decode(field, arrays) for name, field in data.items() if name != "type"})
