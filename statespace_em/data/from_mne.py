"""MNE's Raw, Epochs and Evoked as frames, with warnings of what they hold that a fit would misread."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ValueWarning

from statespace_em.data.arguments import listing
from statespace_em.data.evoked import differing_channels
from statespace_em.data.labels import BREAKS, FILTERS, HAS_TIMES, NOTES, POSITIONS, RATE
from statespace_em.data.positions import electrodes

# The annotations at which a recording is not continuous: MNE's own, EEGLAB's and BrainVision's.
_JOIN = re.compile(r"((bad|edge)[ _])?boundary|edge|new segment/?", re.I)
# The share of repeated rows that passes in silence. It raises the size of a 5% test to about 6%.
_SMALL_OVERLAP = 0.05


def mne_kind(data: Any) -> str | None:
    """Return which of MNE's three base classes of time series `data` has."""
    names = (kind.__name__ for kind in type(data).__mro__)
    return next((name for name in names if name in ("BaseRaw", "BaseEpochs", "Evoked")), None)


def epoch_numbers(epochs: Any) -> pd.Index:
    """Return each epoch's number in ``selection``. Repeats get new numbers, after those of all events."""
    numbers = np.array(epochs.selection)
    is_repeat = pd.Index(numbers).duplicated()
    numbers[is_repeat] = max(len(epochs.drop_log), numbers.max(initial=0) + 1) + np.arange(is_repeat.sum())
    return pd.Index(numbers, name="epoch")


def from_mne(data: Any, name: str) -> pd.DataFrame:
    """Return the good channels of the argument `name`. Only ``endog`` loses its triggers and bad stretches."""
    kind, is_endog = mne_kind(data), name == "endog"
    if kind is None:
        raise TypeError(f"of MNE's objects {name} can be Raw, Epochs or Evoked, not {type(data).__name__}")
    types = dict(zip(data.ch_names, data.get_channel_types(), strict=True))
    channels = [one for one in types if one not in data.info["bads"] and not (is_endog and types[one] == "stim")]
    if not channels:
        raise ValueError(f"every channel of {name} is marked bad" + " or is a trigger" * is_endog)
    picks, index = [j for j, one in enumerate(types) if one in channels], pd.Index(data.times, name="time")
    doubts, notes, breaks = [_other_channels(data, channels), _projectors(data, channels)] if is_endog else [], [], []
    if kind == "BaseEpochs":
        # Reading epochs that are not loaded drops the bad ones from the object.
        data = data if data.preload else data.copy()
        values = data.get_data(picks, verbose="error")
        index = pd.MultiIndex.from_product([epoch_numbers(data), index])
        if is_endog:
            doubts += [_overlap(data, values), _conditions(data, values, channels)]
        if repeats := len(values) - len(set(data.selection)):
            notes.append(f"{repeats} of the epochs repeat others, but standard errors and tests count them as new.")
    else:
        values = data.get_data(picks)
    if kind == "BaseRaw" and is_endog:
        breaks = _apply_annotations(data, values, channels)
    for doubt in filter(None, doubts):
        warnings.warn(doubt, ValueWarning, stacklevel=2)
        notes.append(doubt)
    frame = pd.DataFrame(values.swapaxes(-1, -2).reshape(len(index), len(picks)), index, channels, copy=False)
    frame.attrs = {RATE: float(data.info["sfreq"]), HAS_TIMES: kind == "BaseEpochs", NOTES: tuple(notes)}
    frame.attrs[BREAKS] = tuple(index[breaks].tolist())
    frame.attrs[POSITIONS] = electrodes(data.info)
    frame.attrs[FILTERS] = tuple(float(data.info.get(key) or 0) for key in ("highpass", "lowpass", "line_freq"))
    return frame


def _apply_annotations(raw: Any, values: np.ndarray, channels: list[str]) -> list[int]:
    """Write NaN over the bad stretches of a copy of the `values`, and return the first row after each join."""
    marks, rate, breaks = raw.annotations, raw.info["sfreq"], []
    starts = (marks.onset - raw.first_time) * rate
    for start, seconds, text, own in zip(starts, marks.duration, marks.description, marks.ch_names, strict=True):
        if _JOIN.fullmatch(text):
            # EEGLAB puts a boundary halfway between two samples, which must round to the later one.
            breaks.append(round(start + 0.1))
        if text.lower().startswith("bad"):
            rows = slice(max(round(start), 0), max(round(start + seconds * rate), 0))
            values[np.isin(channels, own) if len(own) else slice(None), rows] = np.nan
    return sorted({row for row in breaks if 0 < row < values.shape[1]})


def _other_channels(data: Any, channels: list[str]) -> str | None:
    """Return a doubt if data channels, in MNE's sense, are mixed with others."""
    import mne

    try:
        by_type = mne.channel_indices_by_type(data.info, "data")
    except ValueError:  # there are none
        return None
    proper = {data.ch_names[j] for indices in by_type.values() for j in indices}
    others = [one for one in channels if one not in proper]
    text = (
        f"These channels of endog are not data channels, but are modelled like them: {listing(others)}. Leave them out "
        'with copy().pick("data"). If they are meant, give them a data type with set_channel_types.'
    )
    return text if 0 < len(others) < len(channels) else None


def _projectors(data: Any, channels: list[str]) -> str | None:
    """Return a doubt if a projector of these `channels` is not in their values."""
    pending = [
        repr(one["desc"])
        for one in data.info["projs"]
        if not one["active"] and not set(channels).isdisjoint(one["data"]["col_names"])
    ]
    text = (
        f"These projectors of endog have not been applied, so the model sees the data without them: {listing(pending)}."
        " Use copy().apply_proj(), and drop one channel for each projector; or remove them with del_proj()."
    )
    return text if pending else None


def _overlap(epochs: Any, values: np.ndarray) -> str | None:
    """Return a doubt if different epochs share many rows."""
    # Events count the samples of the recording, whose rate decimated epochs keep under no public name.
    rate, length = epochs.info["sfreq"], values.shape[2]
    events, order = np.unique(epochs.events[:, 0], return_index=True)
    lags = np.round(np.diff(events) * rate / float(np.squeeze(getattr(epochs, "_raw_sfreq", rate)))).astype(int)
    shared = 0
    for first, second, lag in zip(order[:-1], order[1:], np.maximum(lags, 1), strict=True):
        # Events may be made up, as those of an EpochsArray are, so the values must agree too, but for a baseline.
        end = values[first, :, lag:]
        if end.shape[1] > 1:
            other, own = ((end - values[epoch, :, :-lag]).var(axis=1) for epoch in (second, first))
            shared += (length - lag) * (np.mean(other < own / 4) >= 0.5)
    share = shared / max(len(order) * length, 1)
    text = (
        f"The epochs overlap: {share:.0%} of their rows repeat others, so standard errors are too small and tests find "
        "false links. Cut them without overlap, shorten them with crop, or pass the Raw."
    )
    return text if share > _SMALL_OVERLAP else None


def _conditions(epochs: Any, values: np.ndarray, channels: list[str]) -> str | None:
    """Return a doubt if the conditions have different responses, which no one mean over all epochs removes."""
    names = [channels[j] for j in differing_channels(values, epochs.events[:, 2])]
    text = (
        f"The conditions have different evoked responses in {listing(names)}, which gives false links. Subtract each "
        "one's own: mne.concatenate_epochs([epochs[name].subtract_evoked() for name in epochs.event_id])."
    )
    return text if names else None
