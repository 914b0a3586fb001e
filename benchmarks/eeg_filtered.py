"""How often the planted link of eeg_links.py, and the absent one, are flagged at 5% after filters or under hum.

The 3,500 rows are taken as 128 Hz, and prepared as an MNE Raw. The hum is a 50 Hz sine with 1 and 0.7 times the
channels' standard deviation, 0.3 radians apart, whose phase walks by 0.02 radians a row. The recipe fits at order 10
with passband="auto" and prior_sd=0.5, and doubles the order if the errors are not white.

Usage: python benchmarks/eeg_filtered.py [low_pass] [band_pass] [hum] [exact] [ratio]     (needs STATESPACE_EM_DATA)
"""

import sys
import warnings

import mne
import numpy as np
import pandas as pd
from eeg_links import planted_link
from recordings import FS, RECORDINGS
from statsmodels.tsa.api import VAR

import statespace_em as se

KINDS, ORDER, RUNS = ("low_pass", "band_pass", "hum"), 10, 100


def prepared(y: np.ndarray, kind: str, rng: np.random.Generator) -> mne.io.RawArray:
    if kind == "hum":
        phase = 2 * np.pi * 50 / FS * np.arange(len(y)) + 0.02 * rng.standard_normal(len(y)).cumsum()
        y = y + np.sin(phase[:, None] + [0, 0.3]) * [1, 0.7] * y.std(axis=0)
    raw = mne.io.RawArray(y.T, mne.create_info(2, FS, "eeg"), verbose="error")
    return raw if kind == "hum" else raw.filter(1 if kind == "band_pass" else None, 40, verbose="error")


def recipe(clean: np.ndarray, raw: mne.io.RawArray) -> dict[str, bool]:
    first = se.EmbeddedVAR(raw, ORDER, prior_sd=0.5, passband="auto").fit()
    is_white = first.test_whiteness().pvalue > 0.05
    last = first if is_white else se.EmbeddedVAR(raw, 2 * ORDER, prior_sd=0.5, passband="auto").fit()
    pvalues = {
        "least squares, clean": VAR(clean).fit(ORDER).test_causality(0, 1).pvalue,
        "least squares": VAR(raw.get_data().T).fit(ORDER).test_causality(0, 1).pvalue,
        "order 10": first.test_causality(0, 1).pvalue,
        "recipe": last.test_causality(0, 1).pvalue,
        "true link, order 10": first.test_causality(1, 0).pvalue,
        "true link, recipe": last.test_causality(1, 0).pvalue,
    }
    flags = {name: pvalue < 0.05 for name, pvalue in pvalues.items()}
    return flags | {"order doubled": not is_white, "converged": last.mle_retvals["converged"]}


def exact(clean: np.ndarray, raw: mne.io.RawArray) -> dict[str, bool]:
    """Ignore the warning, and fit all frequencies."""
    results = se.EmbeddedVAR(raw, ORDER, prior_sd=0.5).fit(n_starts=1)
    return {"Wald": results.test_causality(0, 1).pvalue < 0.05, "warned": "passband" in " ".join(results.notes)}


def ratio(clean: np.ndarray, raw: mne.io.RawArray) -> dict[str, bool]:
    """Test by the likelihood ratio in place of Wald."""
    results = se.EmbeddedVAR(raw, ORDER, prior_sd=0.5, passband="auto").fit()
    links = {"order 10": (0, 1), "true link, order 10": (1, 0)}
    return {name: results.test_causality(*link, "lr").pvalue < 0.05 for name, link in links.items()}


def study(method: str, kind: str, runs: int) -> None:
    for name in RECORDINGS:
        rows = []
        for rng in map(np.random.default_rng, range(runs)):
            clean, noisy = planted_link(name, rng)
            rows.append(globals()[method](clean, prepared(noisy, kind, rng)))
        print(f"{method}, {kind}, {name}, percent of {runs}:", (100 * pd.DataFrame(rows).mean()).round().to_dict())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for word in sys.argv[1:] or (*KINDS, "exact", "ratio"):
        for kind in [word] if word in KINDS else KINDS:
            study("recipe" if word in KINDS else word, kind, 20 if word == "exact" else RUNS)
