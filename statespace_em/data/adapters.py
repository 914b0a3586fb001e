"""MNE's and xarray's objects as DataFrames. Neither package is imported here: the objects bring their own methods."""

from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.labels import RATE

_TIME = ("time", "times", "sample", "samples", "date", "t")
_PANEL = ("epoch", "epochs", "trial", "trials", "panel", "subject", "run", "session")
_CHANNEL = ("channel", "channels", "ch", "ch_name", "ch_names", "chan", "sensor", "variable", "space", "roi", "region")


def _is_from(data: Any, package: str) -> bool:
    return any(kind.__module__.partition(".")[0] == package for kind in type(data).__mro__)


def _is_epochs(data: Any) -> bool:
    return _is_from(data, "mne") and any(kind.__name__ == "BaseEpochs" for kind in type(data).__mro__)


def has_own_times(data: Any) -> bool:
    """Return whether the times of an xarray object, or of epochs, say where its rows lie. Those of a Raw restart."""
    return _is_epochs(data) or (_is_from(data, "xarray") and any(str(dim).lower() in _TIME for dim in data.indexes))


def check_new_epochs(data: Any, keys: pd.Index | None) -> None:
    """Refuse further epochs that have the numbers of fitted ones, whose continuation they would be taken for."""
    if _is_epochs(data) and keys is not None and keys.isin(data.selection).any():
        raise ValueError(
            "the new epochs have the numbers of fitted ones; join the runs with mne.concatenate_epochs and use apply"
        )


def adapted(data: Any) -> Any:
    """Return `data` with MNE's and xarray's objects, alone or as listed panels, turned into frames."""
    if _is_from(data, "mne"):
        return _from_mne(data)
    if _is_from(data, "xarray"):
        return _from_xarray(data)
    items = list(data.values()) if isinstance(data, dict) else data if isinstance(data, list | tuple) else []
    if not (items and (_is_from(items[0], "mne") or _is_from(items[0], "xarray"))):
        return data
    frames = [adapted(item) for item in items]
    if any(_is_epochs(item) for item in items):
        raise ValueError("endog lists several Epochs; join them with mne.concatenate_epochs")
    rates = {frame.attrs[RATE] for frame in frames if RATE in getattr(frame, "attrs", {})}
    if len(rates) > 1:
        raise ValueError(f"the panels of endog have different sampling rates, {sorted(rates)}; resample them to one")
    return dict(zip(data, frames, strict=True)) if isinstance(data, dict) else frames


def _frame(values: np.ndarray, axes: list[pd.Index], fs: float | None) -> pd.DataFrame:
    """Label values whose axes are any panels, then time, then channels."""
    index = axes[0] if len(axes) == 2 else pd.MultiIndex.from_product(axes[:-1])
    frame = pd.DataFrame(values.reshape(len(index), -1), index, axes[-1], copy=False)
    frame.attrs.update({} if fs is None else {RATE: float(fs)})
    return frame


def _from_mne(data: Any) -> pd.DataFrame:
    kinds = {kind.__name__ for kind in type(data).__mro__}
    if not kinds & {"BaseRaw", "BaseEpochs", "Evoked"}:
        raise TypeError(f"of MNE's objects endog can be Raw, Epochs or Evoked, not {type(data).__name__}")
    names, types = data.ch_names, data.get_channel_types()
    picks = [j for j, name in enumerate(names) if name not in data.info["bads"] and types[j] != "stim"]
    if not picks:
        raise ValueError("every channel of endog is marked bad or is a trigger")
    axes = [pd.Index(data.times, name="time"), pd.Index([names[j] for j in picks])]
    if _is_epochs(data):
        # Reading epochs that are not loaded drops the bad ones from the object.
        data = data if data.preload else data.copy()
        values = data.get_data(picks, verbose="error")
        axes.insert(0, pd.Index(data.selection, name="epoch"))
    elif "BaseRaw" in kinds:
        values = data.get_data(picks, reject_by_annotation="NaN", verbose="error")
    else:
        values = data.get_data(picks)
    return _frame(values.swapaxes(-1, -2), axes, data.info["sfreq"])


def _from_xarray(data: Any) -> Any:
    """Order the axes by their names. An attribute is not taken for the sampling rate: xarray has no such convention."""
    array = data
    if hasattr(data, "data_vars"):
        array = data.to_dataarray("variable")
        array = array.squeeze("variable", drop=True) if len(array) == 1 and array.ndim > 2 else array
    named = [[dim for dim in array.dims if str(dim).lower() in words] for words in (_TIME, _CHANNEL, _PANEL)]
    if not named[0] or array.ndim == 1:
        return data  # by position, as an array
    time = named[0][0]
    if array.ndim == 2 and array.dims[0] in named[2]:
        array, named[1] = array.expand_dims(channel=[array.name or "y"]), ["channel"]
    others = [dim for dim in array.dims if dim != time]
    candidates = named[1] or [dim for dim in others if dim not in named[2]] or others
    if len(candidates) > 1 and array.dims[-2] != time:
        raise ValueError(
            f"which of the dimensions {others} of endog holds the channels is unclear; select from the others, or "
            'rename it to "channel"'
        )
    order = [*(dim for dim in others if dim != candidates[-1]), time, candidates[-1]]
    return _frame(array.transpose(*order).to_numpy(), [array.get_index(dim).rename(dim) for dim in order], None)
