"""xarray's objects as frames: which dimension is time, which holds the channels, and which the panels.

- Time is the dimension named ``time``; or else the only one with dates, unless ``t`` or a later ``sample`` counts the
  time within each date; one named ``date``, ``t`` or ``sample``; or one of durations that is not the second of two.
  Failing those, it is the last one not named like channels or panels, with the channels last as in an array.
- The channels are the dimension named like ``channel``, or else the one not named like ``epoch`` or ``trial``. So
  ``(epoch, time)`` is one channel. Each of a Dataset's variables is taken at each ``channel``.
- All other dimensions are panels. Stacked ones keep their levels.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.checks import CLOCK_NAME
from statespace_em.data.labels import EPOCH_NAMES, HAS_TIMES
from statespace_em.data.time_faults import is_row_numbers

_TIME = ("time", "times")
_PANEL = (*EPOCH_NAMES, "panel", "subject", "run", "session")
_CHANNEL = ("channel", "channels", "ch", "ch_name", "ch_names", "chan", "sensor", "variable", "space", "roi", "region")
# The dimension of a Dataset's variables, under a name that none of its own has.
_VARIABLES = "statespace_em.variables"


def _named(dims: Iterable[Any], words: tuple[str, ...]) -> list[Any]:
    return [dim for dim in dims if str(dim).lower() in words]


def _is_dated(index: pd.Index) -> bool:
    return index.inferred_type in ("datetime64", "datetime", "date", "period") or type(index).__name__ == "CFTimeIndex"


def _unclear(dims: list[Any], name: str, role: str, remedy: str) -> ValueError:
    return ValueError(f"which of the dimensions {dims} of {name} {role} is unclear; {remedy}")


def _unclear_time(dims: list[Any], name: str) -> ValueError:
    return _unclear(dims, name, "is time", 'rename that one, and no other, to "time"')


def _dates_panels(dim: Any, dims: list[Any]) -> bool:
    """Return whether a dated dimension holds recordings, such as nights, since another counts the time within each."""
    later = dims[dims.index(dim) + 1 :] if len(dims) > 2 else []
    is_named = any(word in str(dim).lower() for word in ("time", "date"))
    return not is_named and bool(_named(dims, ("t",)) or _named(later, ("sample", "samples")))


def _find_time(data: Any, name: str) -> Any:
    """Return the dimension that its name or its coordinates show to be time, or None."""
    free = [dim for dim in data.dims if not _named([dim], _PANEL + _CHANNEL)]
    indexes = {dim: data.get_index(dim) for dim in free}
    dated = [dim for dim in free if _is_dated(indexes[dim])]
    # Durations along the second of two dimensions may as well be maturities, so their position decides.
    for found in (
        [dim for dim in free if _named([dim, *indexes[dim].names], _TIME)],
        [dim for dim in dated if not _dates_panels(dim, list(data.dims))],
        _named(free, ("date", "t")),
        _named(free, ("sample", "samples")),
        [dim for dim in free if indexes[dim].dtype.kind == "m" and not (len(data.dims) == 2 and free[1:] == [dim])],
    ):
        if len(found) > 1:
            raise _unclear_time(found, name)
        if found:
            return found[0]
    return None


def _time_by_position(dims: list[Any], name: str, is_ordered: bool) -> Any:
    """Return the last of the `dims` that is not named like panels or channels. A Dataset's have no order."""
    others = [dim for dim in dims if not _named([dim], _CHANNEL)]
    if is_ordered and len(others) == len(dims) > 1:
        *others, last = dims
        if CLOCK_NAME.fullmatch(str(last)) and not _named([last], _PANEL) and not CLOCK_NAME.fullmatch(str(others[-1])):
            raise _unclear_time(dims, name)
    found = [dim for dim in others if not _named([dim], _PANEL)] or others or dims
    if len(found) > 1 and not (is_ordered and found[-1] == dims[-2] and not _named(dims[-1:], _PANEL)):
        raise _unclear_time(found, name)
    return found[-1]


def _variables(data: Any, time: Any, name: str) -> Any:
    """Return a Dataset as an array, with a last dimension for its variables unless one holds all the channels."""
    for label, variable in data.data_vars.items():
        if time not in variable.dims or variable.dtype.kind in "mM":
            raise ValueError(
                f"the variable {label!r} of {name} is no series of numbers along {time!r}; remove it with drop_vars"
            )
    if len(data.data_vars) == 1 and len(data.dims) > 1:
        return next(iter(data.data_vars.values()))
    return data.to_dataarray(_VARIABLES).transpose(..., _VARIABLES)


def _channel_dims(array: Any, time: Any, name: str) -> list[Any]:
    others = [dim for dim in array.dims if dim != time]
    if _VARIABLES in others:
        return [_VARIABLES, *_named(others, _CHANNEL)]
    if not others or (array.ndim == 2 and _named(array.dims[:1], _PANEL) and array.dims[1] == time):
        return []
    found = _named(others, _CHANNEL) or [dim for dim in others if not _named([dim], _PANEL)] or others
    if len(found) > 1 and array.dims[-2] != time:
        remedy = f'select from the others, rename it to "channel", or join them with stack(channel={found})'
        raise _unclear(others, name, "holds the channels", remedy)
    return found[-1:]


def _product(array: Any, dims: list[Any], last: pd.Index | None = None) -> pd.Index:
    """Return every combination of the labels of `dims`, and then of `last`. Stacked dimensions keep their levels."""
    indexes = [array.get_index(dim) for dim in dims]
    indexes = [one if one.nlevels > 1 else one.rename(dim) for dim, one in zip(dims, indexes, strict=True)]
    index, *later = indexes if last is None else [*indexes, last]
    for inner in later:
        outer, inner = index.repeat(len(inner)), inner[np.tile(np.arange(len(inner)), len(index))]
        index = pd.MultiIndex.from_arrays(
            [one.get_level_values(i) for one in (outer, inner) for i in range(one.nlevels)]
        )
    return index.set_names(["variable" if one == _VARIABLES else one for one in index.names])


def _times(array: Any, dim: Any) -> pd.Index:
    """Return the labels of the time dimension. A stacked one holds panels and then time, or the parts of a date."""
    index = _product(array, [dim])
    if index.nlevels == 1:
        return index
    if inner := _named(index.names, _TIME) or [level.name for level in index.levels if _is_dated(level)]:
        return index.reorder_levels([*(level for level in index.names if level != inner[0]), inner[0]])
    return index.to_flat_index().rename(dim) if _named([dim], _TIME) and not _named(index.names, _PANEL) else index


def from_xarray(data: Any, name: str) -> Any:
    """Return the argument `name` as a frame, or a Series. No attribute is taken for the sampling rate."""
    is_dataset, dims = hasattr(data, "data_vars"), list(data.dims)
    if is_dataset and not data.data_vars:
        raise ValueError(f"{name} has no data variables")
    if not dims:
        return from_xarray(data.to_dataarray(), name) if is_dataset else data.to_numpy()
    time = found = _find_time(data, name)
    if found is None:
        if is_dataset and len(data.data_vars) == 1 and len(dims) > 1:
            return from_xarray(next(iter(data.data_vars.values())), name)
        time = _time_by_position(dims, name, not is_dataset)
    array = _variables(data, time, name) if is_dataset else data
    channels = _channel_dims(array, time, name)
    panels = [dim for dim in array.dims if dim not in (time, *channels)]
    if found is None and array.dims == (*panels, time, *channels) and array.ndim == 3 and not is_dataset:
        return [from_xarray(panel, name) for panel in array]  # numbered, like an array's
    index = _product(array, panels, _times(array, time))
    values = array.transpose(*panels, time, *channels).to_numpy()
    if array.ndim == 1:
        # One row of channels is named by its time, as in pandas.
        stamps = [one.to_numpy()[()] for label, one in array.coords.items() if not one.ndim and _named([label], _TIME)]
        table = pd.Series(values, index, name=pd.Index(stamps)[0] if stamps else array.name)
    else:
        columns = _product(array, channels) if channels else pd.Index([array.name or "y"], name="channel")
        table = pd.DataFrame(values.reshape(len(index), len(columns)), index, columns, copy=False)
    is_counter = is_row_numbers(array.get_index(time)) and (found is None or array.ndim == 1)
    table.attrs[HAS_TIMES] = time in array.indexes and not is_counter
    return table
