"""The two real EEG recordings in the folder STATESPACE_EM_DATA, at 128 Hz and in microvolts."""

import os
from functools import cache
from pathlib import Path

import numpy as np

RECORDINGS = {"EEGLAB": "eeglab_tutorial.npz", "BCI2000": "bci2000_64ch.npz"}
FS = 128


@cache
def recording(name: str) -> np.ndarray:
    with np.load(Path(os.environ["STATESPACE_EM_DATA"]) / RECORDINGS[name]) as file:
        return file["data"] * file["uv_per_unit"]


def montage(name: str, channels: int, rows: int = 15_000) -> np.ndarray:
    """Return the first rows of channels that are spread evenly over the recording's."""
    y = recording(name)
    return np.ascontiguousarray(y[:rows, np.linspace(0, y.shape[1] - 1, channels).round().astype(int)])
