"""Other libraries' objects as pandas objects. A library is imported only if the user passes one of them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.from_mne import epoch_numbers, from_mne, mne_kind
from statespace_em.data.from_xarray import from_xarray
from statespace_em.data.labels import HAS_TIMES, RATE, is_same_rate
from statespace_em.data.time_faults import is_row_numbers


def _is_from(data: Any, package: str) -> bool:
    return any(base.__module__.partition(".")[0] == package for base in type(data).__mro__)


def _is_epochs(data: Any) -> bool:
    return _is_from(data, "mne") and mne_kind(data) == "BaseEpochs"


def is_adapted(data: Any) -> bool:
    """Return whether `data` was made from another library's object."""
    return isinstance(data, pd.DataFrame | pd.Series) and HAS_TIMES in data.attrs


def has_own_times(data: Any) -> bool:
    """Return whether the index of `data` says where its rows lie. The times of a Raw restart, and a table has none."""
    return isinstance(data, pd.DataFrame | pd.Series) and data.attrs.get(HAS_TIMES, True)


def check_new_epochs(data: Any, keys: pd.Index | None) -> None:
    """Refuse further epochs that have the numbers of fitted ones, whose continuation they would be taken for."""
    if _is_epochs(data) and keys is not None and keys.isin(epoch_numbers(data)).any():
        raise ValueError(
            "the new epochs have the numbers of fitted ones; join the runs with mne.concatenate_epochs and use apply"
        )


def adapted(data: Any, name: str = "endog") -> Any:
    """Return the argument `name` with other libraries' objects, alone or as listed panels, turned into pandas'."""
    if _needs_converting(data):
        return _converted(data, name)
    items = list(data.values()) if isinstance(data, Mapping) else data if isinstance(data, list | tuple) else []
    # A list of single numbers is a series, even if xarray wraps each.
    is_series = not items or np.isscalar(items[0]) or getattr(items[0], "ndim", 1) == 0
    if is_series or not any(map(_needs_converting, items)):
        return data
    if any(map(_is_epochs, items)):
        raise ValueError(
            f"{name} lists several Epochs. Join the runs of one subject with mne.concatenate_epochs. Fit different "
            "subjects one by one, and pass their results to compare_groups: pooled trials give false differences"
        )
    frames = [_converted(item, name) for item in items]
    rates = sorted({frame.attrs[RATE] for frame in frames if RATE in getattr(frame, "attrs", {})})
    if rates and not is_same_rate(rates[0], rates[-1]):
        raise ValueError(f"the panels of {name} have different sampling rates, {rates}; resample them to one")
    return dict(zip(data, frames, strict=True)) if isinstance(data, Mapping) else frames


def _needs_converting(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    if isinstance(data, pd.DataFrame | pd.Series | list | tuple):
        return False
    return hasattr(type(data), "to_pandas") or _is_from(data, "mne") or _is_from(data, "polars")


def _converted(data: Any, name: str) -> Any:
    if not _needs_converting(data):
        return data
    if _is_from(data, "mne"):
        return from_mne(data, name)
    if _is_from(data, "xarray"):
        return from_xarray(data, name)
    if _is_from(data, "polars"):
        table = _from_polars(data, name)
    else:
        table = pd.DataFrame(data) if isinstance(data, np.ndarray) else data.to_pandas().copy(deep=False)
    # An Arrow table that pandas wrote brings its index back.
    table.attrs[HAS_TIMES] = not is_row_numbers(table.index)
    return table


def _from_polars(data: Any, name: str) -> pd.DataFrame | pd.Series:
    """Convert through NumPy, since polars' own ``to_pandas`` needs pyarrow."""
    if hasattr(data, "get_columns"):
        return pd.DataFrame({column.name: column.to_numpy() for column in data.get_columns()})
    if hasattr(data, "to_numpy"):
        return pd.Series(data.to_numpy(), name=data.name or None)
    raise TypeError(
        f"{name} must be a polars DataFrame or Series, not {type(data).__name__}; use collect() or select()"
    )


def import_xarray() -> Any:
    """Return the module, for a user who has asked for its objects."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("This needs xarray: run `pip install xarray`.") from error
    return xarray
