"""The recipe of docs/recordings.md on six channels of each recording: the order that it finds, and what noise buys.

Usage: python benchmarks/eeg_recipe.py     (needs STATESPACE_EM_DATA)
"""

import os
import time
import warnings
from pathlib import Path

import mne
import numpy as np
from recordings import FS, RECORDINGS, recording

import statespace_em as se


def as_raw(name: str) -> mne.io.RawArray:
    with np.load(Path(os.environ["STATESPACE_EM_DATA"]) / RECORDINGS[name]) as file:
        names = [str(channel).strip(".") for channel in file["channels"]]
    raw = mne.io.RawArray(1e-6 * recording(name).T, mne.create_info(names, FS, "eeg"))
    return raw.pick(["Fz", "Cz", "Pz", "Oz", "C3", "C4"])


def recipe(name: str) -> None:
    start = time.perf_counter()
    epochs = mne.make_fixed_length_epochs(as_raw(name).filter(1, 40).resample(100), 4)
    options = {"passband": "auto", "prior_sd": 0.5}
    table = se.EmbeddedVAR(epochs, obs_cov="zero", **options).select_order(30)
    order = table.index[table["whiteness"] > 0.05][0]
    plain, noisy = (se.EmbeddedVAR(epochs, order, obs_cov=kind, **options).fit() for kind in ("zero", "diagonal"))
    noise = noisy.matrices.obs_cov.diagonal() / noisy.model.endog.var(axis=0)
    print(
        f"{name}: order {order} (BIC's: {table['bic'].idxmin()}), whiteness p = {plain.test_whiteness().pvalue:.2f}; "
        f"all converged: {table['converged'].all()}; the noise term changes BIC by {noisy.bic - plain.bic:+.0f}, and "
        f"finds these shares of the variances: {noise.round(4)}"
    )
    print(f"  {time.perf_counter() - start:.0f} s so far; notes:", *plain.notes, sep="\n  ")
    print(f"  time reversal flags {plain.time_reversed_granger((8, 12)).significant().sum()} of 30 links at 8-12 Hz")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    mne.set_log_level("error")
    for name in RECORDINGS:
        recipe(name)
