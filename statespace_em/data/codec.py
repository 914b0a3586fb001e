"""Nested Python, numpy and pandas values as JSON plus plain arrays; docs/saving.md gives the format."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.calendars import build_dates, build_offset, describe_calendar, describe_zone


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
        return "durations", named | {"ticks": index.asi8, "unit": index.unit, "freq": describe_calendar(index)}
    if isinstance(index, pd.DatetimeIndex):
        fields = {"ticks": index.asi8, "unit": index.unit, "tz": describe_zone(index.tz)}
        return "dates", named | fields | {"freq": describe_calendar(index)}
    if isinstance(index, pd.CategoricalIndex):
        return "categories", named | {"codes": index.codes, "levels": index.categories, "ordered": index.ordered}
    return "labels", named | {"values": index.to_numpy() if index.dtype.kind in "fiub" else index.tolist()}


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
    "durations": lambda name, ticks, unit, freq=None: pd.TimedeltaIndex(
        ticks.view(f"m8[{unit}]"), name=name, freq=freq and build_offset(freq)
    ),
    "dates": build_dates,
    "categories": lambda name, codes, levels, ordered: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "labels": lambda name, values: pd.Index(values, name=name, tupleize_cols=False),
}


def decode(data: Any, arrays: dict[int, np.ndarray], most_rows: int) -> Any:
    """Invert `encode`. Only the types it writes can be built, each array once, and no range beyond `most_rows`."""
    if isinstance(data, list):
        return [decode(item, arrays, most_rows) for item in data]
    if not isinstance(data, dict):
        return data
    if data["type"] == "array":
        return arrays.pop(data["number"])
    fields = {name: decode(field, arrays, most_rows) for name, field in data.items() if name != "type"}
    if data["type"] == "range" and len(range(*fields["limits"])) > most_rows:
        raise ValueError("an index is declared longer than the data in the file")
    return _BUILDERS[data["type"]](**fields)
