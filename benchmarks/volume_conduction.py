"""How often links are flagged at the 5% level when 30% of each real EEG channel leaks into the other.

Usage: python benchmarks/volume_conduction.py [reversal] [others] [neighbours] [speed]     (needs STATESPACE_EM_DATA)
"""

import gc
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from eeg_links import independent, planted_link
from recordings import FS, RECORDINGS, montage
from scipy import signal

import statespace_em as se

ORDER, ALPHA = 10, {"band": (8, 12), "fs": 64}


def leak(sources: np.ndarray) -> np.ndarray:
    return sources @ (0.3 + 0.7 * np.eye(sources.shape[1]))


def pairs(name: str, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return mixtures of unrelated channels, and of two of which the first drives the second, also behind noise."""
    unrelated, (clean, noisy) = independent(name, 2, 3500, rng), planted_link(name, rng)
    return {"unrelated": leak(unrelated), "linked": leak(clean), "noisy": leak(clean) + noisy - clean}


def rejected(y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    y = y.copy()
    for first in rng.integers(len(y), size=8):
        y[first : first + 96] = np.nan
    return y


def tally(flags: dict[str, np.ndarray]) -> dict[str, bool]:
    row = {"unrelated pair": flags["unrelated"].any()}
    for case in ("linked", "noisy"):
        row |= {f"{case}, true": flags[case][1, 0], f"{case}, backward": flags[case][0, 1]}
    return row


def study(runs: int, one_run: Callable[[str, np.random.Generator], dict[str, dict]]) -> None:
    for name in RECORDINGS:
        rows = [pd.DataFrame(one_run(name, np.random.default_rng(seed))).T.astype(float) for seed in range(runs)]
        print(f"{name}: percent of {runs} runs", (100 * sum(rows) / runs).round(1).to_string(), sep="\n", flush=True)


def reversal(runs: int = 100) -> None:
    """Time reversal reads only the model's order, so the quickest fit serves."""

    def one_run(name: str, rng: np.random.Generator) -> dict[str, dict]:
        data, rows = pairs(name, rng), {}
        for label, form, options in (
            ("one series", lambda y: y, {}),
            ("8-12 Hz", lambda y: y, ALPHA),
            ("35 epochs", lambda y: y.reshape(35, 100, 2), {}),
            ("8 gaps", lambda y: rejected(y, rng), {}),
            (
                "low-pass",
                lambda y: signal.lfilter(signal.firwin(43, 22.5, fs=64), 1, y, axis=0)[42:],
                {"band": (0, 20), "fs": 64},
            ),
        ):
            fits = {case: se.EmbeddedVAR(form(y), ORDER, obs_cov="zero") for case, y in data.items()}
            tests = {case: one.smooth(one.start_params).time_reversed_granger(**options) for case, one in fits.items()}
            rows[label] = tally({case: test.significant() for case, test in tests.items()})
        return rows

    study(runs, one_run)


def others(runs: int = 100) -> None:
    """Run the other tests on unrelated pairs, and count the notes on mixing. Wald's two links share the 5%."""

    def one_run(name: str, rng: np.random.Generator) -> dict[str, dict]:
        sources = independent(name, 2, 3500, rng)
        rows = {}
        for label, y in (("mixed", leak(sources)), ("not mixed", sources)):
            results = se.EmbeddedVAR(y, ORDER, prior_sd=0.5).fit(n_starts=1)
            plain = se.EmbeddedVAR(y, ORDER, obs_cov="zero").fit(cov_type="none")
            rows[label] = {
                "note": any("within a row" in note for note in results.notes),
                "Wald": (results.granger()["pvalue"] <= 0.025).any(),
            }
            for measure in ("spectral_granger", "imaginary_coherence") if label == "mixed" else ():
                test = plain.surrogate_test(measure, **ALPHA, n_surrogates=19, rng=rng)
                rows[label][f"surrogates, {measure}"] = test.significant().any()
        return rows

    study(runs, one_run)


def neighbours(runs: int = 100) -> None:
    """Two further, unrelated channels beside a linked pair: mixed only with each other, or with the pair too."""

    def one_run(name: str, rng: np.random.Generator) -> dict[str, dict]:
        # Both draws take their channels from the two halves of the recording, so one is reversed in time.
        linked, apart = planted_link(name, rng)[0], independent(name, 2, 3500, rng)[::-1]
        rows = {}
        for label, y in (("apart", np.c_[leak(linked), leak(apart)]), ("all mixed", leak(np.c_[linked, apart]))):
            model = se.EmbeddedVAR(y, ORDER, obs_cov="zero")
            flags = model.smooth(model.start_params).time_reversed_granger().significant()
            rows[label] = {"true": flags[1, 0], "backward": flags[0, 1], "any other": flags.sum() > flags[:2, :2].sum()}
        return rows

    study(runs, one_run)


def speed() -> None:
    for channels in (8, 32, 64):
        model = se.EmbeddedVAR(montage("BCI2000", channels), ORDER, obs_cov="zero")
        results, start = model.smooth(model.start_params), time.process_time()
        results.time_reversed_granger((8, 12), fs=FS)
        print(f"{channels} channels: {time.process_time() - start:.2f} s", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    gc.freeze()  # statsmodels collects the garbage in each Holm correction, which would take most of the time
    for name in sys.argv[1:] or ("reversal", "others", "neighbours", "speed"):
        globals()[name]()
