"""Where the channels lie, for figures: from MNE's montages or from the user's coordinates."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.arguments import listing

# The name and the three coordinates of each electrode, in a form that a frame's ``attrs`` and a saved file can hold.
Positions = tuple[tuple[str, float, float, float], ...]
_FORMS = '"circle", an MNE montage, its name or an object that has one, or two or three coordinates for each channel'


def electrodes(info: Any) -> Positions:
    """Return the scalp electrodes that MNE's `info` locates, in its coordinates of the head."""
    kinds = zip(info["chs"], info.get_channel_types(), strict=True)
    places = {one["ch_name"]: one["loc"][:3] for one, kind in kinds if kind in ("eeg", "csd")}
    return tuple((name, *place.tolist()) for name, place in places.items() if np.isfinite(place).all() and place.any())


def _from_mne(given: Any, names: Sequence[Hashable]) -> Positions:
    try:
        import mne
    except ImportError as error:
        raise ImportError(f"A montage's name needs MNE: run `pip install mne`. positions can be {_FORMS}.") from error
    if isinstance(info := getattr(given, "info", given), mne.Info):
        return electrodes(info)
    if not isinstance(given, str | mne.channels.DigMontage):
        raise TypeError(f"positions must be {_FORMS}, not {type(given).__name__}")
    # MNE moves a montage to the head's coordinates as it sets it.
    info = mne.create_info([str(name) for name in names], 1.0, "eeg")
    try:
        info.set_montage(given, match_case=False, on_missing="ignore", verbose="error")
    except ValueError as error:
        raise ValueError(f"positions must be {_FORMS}. MNE says: {error}") from None
    return electrodes(info)


def read_positions(given: Any, names: Sequence[Hashable], own: Positions) -> np.ndarray | None:
    """Return a row of coordinates for each channel, or None for a circle. By default they are the data's `own`."""
    if given is None:
        places = {name: place for name, *place in own}
        return np.array([places[str(name)] for name in names]) if places.keys() >= set(map(str, names)) else None
    if isinstance(given, str) and given == "circle":
        return None
    if isinstance(given, str) or any(kind.__module__.startswith("mne.") for kind in type(given).__mro__):
        given, names = {name: place for name, *place in _from_mne(given, names)}, [str(name) for name in names]
    if isinstance(given, pd.DataFrame):
        given = dict(zip(given.index, given.to_numpy(), strict=True))
    if isinstance(given, Mapping):
        if missing := [name for name in names if name not in given]:
            raise ValueError(f"positions has no place for the channels {listing(missing)}")
        given = [given[name] for name in names]
    try:
        found = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError(f"positions must be {_FORMS}") from None
    if found.shape not in ((len(names), 2), (len(names), 3)) or not np.isfinite(found).all():
        raise ValueError(f"positions must hold two or three finite coordinates for each of the {len(names)} channels")
    return found
