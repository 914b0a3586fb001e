"""Blinks removed from the EEGLAB recording's 30 EEG channels by ICLSS and by MNE's ICA, each with 15 sources.

Every method is fitted to the same data and then cleans the unfiltered recording. It loses the one source that
correlates most with the vertical EOG between 1 and 10 Hz. Needs mne and scikit-learn.

"Blink left" is the peak of the blink-locked mean at FPz. "Else removed" is the power taken out between 1 and 40 Hz,
over a second from any blink, as a share of the data's there; it includes eye movements.
"""

import os
import time
import warnings
from pathlib import Path

import mne
import numpy as np
from recordings import FS, RECORDINGS, recording
from scipy import signal

import statespace_em as se

SOURCES, HALF = 15, FS // 2


def filtered(y: np.ndarray, low: float, high: float | None) -> np.ndarray:
    return mne.filter.filter_data(np.ascontiguousarray(y.T), FS, low, high).T


def by_iclss(panels: list[np.ndarray], y: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, bool]:
    """Return the sources of `y`, the mixing matrix, the time of the fit, and whether it converged."""
    start = time.process_time()
    results = se.ICLSS(panels, (2,) * SOURCES).fit()
    seconds, applied = time.process_time() - start, results.apply(y)
    return applied.sources.to_numpy(), applied.mixing.to_numpy(), seconds, results.mle_retvals["converged"]


def by_ica(panels: list[np.ndarray], y: np.ndarray, method: str) -> tuple[np.ndarray, np.ndarray, float, bool]:
    info, start = mne.create_info(y.shape[1], FS, "eeg"), time.process_time()
    ica = mne.preprocessing.ICA(SOURCES, method=method, random_state=0).fit(mne.io.RawArray(np.vstack(panels).T, info))
    seconds, sources = time.process_time() - start, ica.get_sources(mne.io.RawArray(y.T, info)).get_data().T
    return sources, ica.get_components() * ica.pre_whitener_, seconds, ica.n_iter_ < ica.max_iter


def blink_size(channel: np.ndarray, blinks: np.ndarray) -> float:
    """Return the peak of the blink-locked mean within 0.15 s of the blink, against its level 0.3 to 0.5 s before."""
    mean = np.mean([channel[at - HALF : at + HALF] for at in blinks], axis=0)
    return float(np.abs(mean - mean[: round(0.2 * FS)].mean())[HALF - round(0.15 * FS) : HALF + round(0.15 * FS)].max())


def main() -> None:
    mne.set_log_level("ERROR")
    with np.load(Path(os.environ["STATESPACE_EM_DATA"]) / RECORDINGS["EEGLAB"]) as file:
        names = file["channels"].tolist()
    whole, eeg = recording("EEGLAB"), [name for name in names if not name.startswith("EOG")]
    y, frontal = whole[:, [names.index(name) for name in eeg]], eeg.index("FPz")
    eog = filtered(y[:, frontal] - whole[:, names.index("EOG1")], 1, 10)
    blinks = HALF + signal.find_peaks(eog[HALF:-HALF], height=100, distance=HALF)[0]
    away = np.abs(np.arange(len(y))[:, None] - blinks).min(axis=1) > FS
    high, power = filtered(y, 1, None), np.sum(filtered(y, 1, 40)[away] ** 2, axis=0)
    print(f"{len(blinks)} blinks of {blink_size(y[:, frontal], blinks):.0f} uV at FPz")
    print("| Fitted to | Method | Blink left, uV | Else removed: all channels | FPz | Seconds | Converged |")
    fitted = {
        "Unfiltered": [y],
        "High-passed at 1 Hz": [high],
        "That, 1 s around each blink": [high[at - HALF : at + HALF] for at in blinks],
    }
    for label, panels in fitted.items():
        for method in ("ICLSS", "infomax", "fastica"):
            with warnings.catch_warnings(action="ignore"):
                sources, mixing, seconds, converged = (
                    by_iclss(panels, y) if method == "ICLSS" else by_ica(panels, y, method)
                )
            chosen = np.abs(np.corrcoef(eog, filtered(sources, 1, 10).T)[0, 1:]).argmax()
            removed = np.outer(sources[:, chosen], mixing[:, chosen])
            left, lost = blink_size((y - removed)[:, frontal], blinks), np.sum(filtered(removed, 1, 40)[away] ** 2, 0)
            shares = f"{lost.sum() / power.sum():.1%} | {lost[frontal] / power[frontal]:.0%}"
            print(f"| {label} | {method} | {left:.0f} | {shares} | {seconds:.1f} | {converged} |", flush=True)


if __name__ == "__main__":
    main()
