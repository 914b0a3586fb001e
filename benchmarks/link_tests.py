"""How often surrogate and permutation tests flag absent links at the 5% level, and how often intervals cover.

Usage: python benchmarks/link_tests.py [surrogates] [permutations] [intervals] [speed]     (needs STATESPACE_EM_DATA)

With 19 replicates a p-value of 0.05 is the smallest, and a valid test has the same level as with 199.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from eeg_links import halved, independent
from recordings import FS, RECORDINGS, montage

import statespace_em as se

ALPHA = {"band": (8, 12), "fs": 64}
CHAIN = np.array([[[0.9, 0, 0], [0.4, 0.6, 0], [0, 0.5, 0.3]], [[-0.5, 0, 0], [-0.1, -0.4, 0], [0, 0, -0.3]]])


def fit(y: np.ndarray, order: int = 5):  # noqa: ANN201
    return se.EmbeddedVAR(y, order, prior_sd=0.5).fit(cov_type="none", n_starts=1)


def percent(by_run: list[float]) -> str:
    return f"{100 * np.mean(by_run):.1f} ± {100 * np.std(by_run, ddof=1) / np.sqrt(len(by_run)):.1f}"


def report(label: str, tests: list) -> None:
    flagged = [(test.to_frame()[["pvalue", "pvalue_corrected"]] <= 0.05).to_numpy() for test in tests]
    links, family = percent([one[:, 0].mean() for one in flagged]), percent([one[:, 1].any() for one in flagged])
    failed = sum(test.n_failed for test in tests)
    print(f"{label}, {len(tests)} runs: links {links}%, family-wise {family}%, {failed} refits failed", flush=True)


def surrogates(runs: int = 80) -> None:
    """Three channels from different thirds of a recording: one series to shift, or 20 trials to shuffle."""
    for name in RECORDINGS:
        for method, shape in {"trials": (20, 120, 3), "shift": (2400, 3)}.items():
            tests = []
            for rng in map(np.random.default_rng, range(runs)):
                results = fit(independent(name, 3, 2400, rng).reshape(shape))
                tests.append(results.surrogate_test(**ALPHA, n_surrogates=19, method=method, rng=rng))
            report(f"Surrogates, {method}, {name}", tests)


def permutations(runs: int = 25) -> None:
    """Three simultaneous, and so coupled, channels; 40 trials, dealt at random into conditions of 25 and 15."""
    for name in RECORDINGS:
        eeg, tests = halved(name), []
        for rng in map(np.random.default_rng, range(runs)):
            first, channels = rng.integers(len(eeg) - 4800), rng.choice(eeg.shape[1], 3, replace=False)
            trials = rng.permutation(eeg[first : first + 4800, channels].reshape(40, 120, 3))
            one, other = fit(trials[:25]), fit(trials[25:])
            tests.append(one.compare_conditions(other, **ALPHA, n_permutations=19, rng=rng))
        report(f"Permutations, {name}", tests)


def intervals(runs: int = 40) -> None:
    """Simulate a chain of three channels with noise, in 40 trials of 100 rows. Only its two true links count."""
    model = se.EmbeddedVAR(
        np.random.default_rng(0).standard_normal((50, 3)), 2, trend="n", state_cov="identity", obs_cov="zero"
    )
    exact = model.smooth(np.hstack(CHAIN).ravel()).spectral_granger(fs=64)
    truth, covered = exact.band_average(8, 12).to_numpy(), []
    for rng in map(np.random.default_rng, range(runs)):
        trials = se.simulate.noisy_var(CHAIN, 4000, 0.2, rng=rng).to_numpy().reshape(40, 100, 3)
        lower, upper = fit(trials, 2).resample_trials(**ALPHA, n_boot=39, rng=rng).conf_int()
        covered.append(((lower <= truth) & (truth <= upper))[[1, 2], [0, 1]].mean())
    print(f"95% intervals, {runs} runs: cover {percent(covered)}%", flush=True)


def speed(count: int = 19) -> None:
    """EEGLAB's 80 epochs of one second, 8 channels, order 5."""
    with np.load(Path(os.environ["STATESPACE_EM_DATA"]) / RECORDINGS["EEGLAB"]) as file:
        onsets = file["event_sample"][file["event_type"] == "square"]
    epochs = montage("EEGLAB", 8, 10**6)[onsets[:, None] + np.arange(FS)]
    epochs -= epochs.mean(axis=1, keepdims=True)
    for options in ({"prior_sd": 0.5}, {"obs_cov": "zero"}):
        model, band = se.EmbeddedVAR(epochs, 5, **options), {"band": (8, 12), "fs": FS}
        start, results, middle = time.perf_counter(), model.fit(), time.perf_counter()
        even, odd = (model.clone(epochs[i::2]).fit() for i in (0, 1))
        print(f"{options}: fit {middle - start:.2f} s")
        for method, arguments in (
            (results.surrogate_test, {"n_surrogates": count}),
            (results.resample_trials, {"n_boot": count}),
            (even.compare_conditions, {"other": odd, "n_permutations": count}),
        ):
            start, found, end = time.perf_counter(), method(**band, **arguments), time.perf_counter()
            frame = found.to_frame()
            flagged = f", {(frame['pvalue'] <= 0.05).sum()} of {len(frame)} flagged" if "pvalue" in frame else ""
            print(f"  {method.__name__}: {(end - start) / count:.2f} s a replicate, {found.n_failed} failed{flagged}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("surrogates", "permutations", "intervals", "speed"):
        globals()[name]()
