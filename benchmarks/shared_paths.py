"""One path for many trials: accuracy and coverage on simulations, and the time on a real recording.

python benchmarks/shared_paths.py swell [runs [trials [share of cells missing]]]
python benchmarks/shared_paths.py baseline [studies without a change [with one [replicates]]]
python benchmarks/shared_paths.py eeg | stimulus

`swell` has a noise ratio of 0.5. `baseline` tests Granger's magnitude at 8 frequencies. `stimulus` takes Fz, Cz, Pz and
Oz at order 5 and 4-30 Hz. In `eeg` the noise variances end at zero and nearly every link is significant: order 5 is too
low for that recording, and its channels mix the same sources.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from recordings import FS, RECORDINGS, recording

import statespace_em as se

ROWS, WINDOW = 200, 21
ENTRIES = {"swelling link": (0, 0, 1), "absent link": (0, 1, 0), "own lag": (0, 1, 1)}


def true_path() -> np.ndarray:
    path = np.tile([np.diag([1.3, 1.7]), -0.8 * np.eye(2)], (ROWS, 1, 1, 1))
    path[:, 0, 0, 1] = 0.4 * np.exp(-(((np.arange(ROWS) - 100) / 25) ** 2) / 2)
    return path


def draw(seed: int, trials: int, missing: float) -> np.ndarray:
    """Return trials whose noise has half the variance of each channel's signal."""
    rng = np.random.default_rng(seed)
    signal = np.array([se.simulate.time_varying_var(true_path(), rng=rng) for _ in range(trials)])
    noisy = signal + np.sqrt(0.5) * signal.std(axis=(0, 1)) * rng.standard_normal(signal.shape)
    return np.where(rng.random(signal.shape) < missing, np.nan, noisy)


def pooled_least_squares(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress over all trials in a sliding window. Return the coefficients and their standard errors."""
    rows = np.concatenate([y[:, 2:], y[:, 1:-1], y[:, :-2]], axis=2)
    coefs, errors = np.empty((2, ROWS, 2, 2, 2))
    for t in range(ROWS):
        window = rows[:, max(t - 2 - WINDOW // 2, 0) : t - 1 + WINDOW // 2].reshape(-1, 6)
        now, lags = np.hsplit(window[~np.isnan(window).any(axis=1)], [2])
        inverse = np.linalg.inv(lags.T @ lags)
        found = inverse @ lags.T @ now
        variances = np.outer(inverse.diagonal(), (now - lags @ found).var(axis=0))
        coefs[t], errors[t] = (part.reshape(2, 2, 2).swapaxes(1, 2) for part in (found, np.sqrt(variances)))
    return coefs, errors


def swell(runs: float = 50, trials: float = 80, missing: float = 0.0) -> None:
    rows, converged = [], 0
    for seed in range(int(runs)):
        y = draw(seed, int(trials), missing)
        results = se.TimeVaryingVAR(y, 2, shared_paths=True).fit()
        converged += results.mle_retvals["converged"]
        fits = {"shared path": (results.coefs, results.coefs_se), "pooled least squares": pooled_least_squares(y)}
        for method, (coefs, errors) in fits.items():
            for name, entry in ENTRIES.items():
                miss, error = (part[:, *entry] for part in (coefs - true_path(), errors))
                rows.append((method, name, np.mean(miss**2), 100 * np.mean(np.abs(miss) < 1.96 * error)))
    table = pd.DataFrame(rows, columns=["method", "entry", "RMSE", "coverage"]).groupby(["method", "entry"]).mean()
    print(table.assign(RMSE=np.sqrt(table["RMSE"])).round(3), f"\n{converged} of {runs:g} fits converged")


def study(truth: np.ndarray, number: int) -> se.TimeVaryingVAR:
    """Return the model of docs/trials.md on 20 trials of a path."""
    trials = [se.simulate.time_varying_var(truth, noise_ratio=0.2, rng=20 * number + seed) for seed in range(20)]
    return se.TimeVaryingVAR(trials, 2, shared_paths=True, remove_evoked=True)


def baseline(unchanged: float = 100, changed: float = 40, n_boot: float = 59) -> None:
    """Test against rows 0-29. Without a change, the link is absent throughout, or in every other study present."""
    switch, rows = se.simulate.switching_coupling(100), {}
    paths = [switch[[-(number % 2)] * 100] for number in range(int(unchanged))] + [switch] * int(changed)
    for number, truth in enumerate(paths):
        results, frequencies = study(truth, number).fit(), np.linspace(0.02, 0.3, 8)
        tests = {
            name: results.compare_baseline((0, 29), frequencies=frequencies, correction=name, n_boot=int(n_boot))
            for name in ("max", "cluster")
        }
        for name, test in tests.items():
            flagged = test.significant().any(axis=1)
            found = {"any cell": flagged.any()}
            if truth is switch:
                found = {"found": flagged[50:, 0, 1].any(), "over 10 rows early": flagged[:40].any()}
                found |= {"rows found": flagged[50:, 0, 1].mean(), "reverse link": flagged[:, 1, 0].any()}
            rows["switch" if truth is switch else "no change", name, number] = found
    print((100 * pd.DataFrame(rows).T.astype(float).groupby(level=[0, 1]).mean()).round(1).to_string(na_rep=""))


def epochs(channels: tuple[str, ...], before: int, after: int) -> np.ndarray:
    with np.load(Path(os.environ["STATESPACE_EM_DATA"]) / RECORDINGS["EEGLAB"]) as file:
        names, onsets = file["channels"].tolist(), file["event_sample"][file["event_type"] == "square"]
    chosen = [names.index(name) for name in channels]
    return np.array([recording("EEGLAB")[onset - before : onset + after + 1, chosen] for onset in onsets])


def stimulus() -> None:
    """Compare what rPDC and the baseline test flag in real epochs, from half a second before the stimulus."""
    trials, frequencies = epochs(("Fz", "Cz", "Pz", "Oz"), FS // 2, FS), np.arange(4, 31, 2)
    results = se.TimeVaryingVAR(
        trials, 5, shared_paths=True, remove_evoked=True, prior="weak", volatility="smooth"
    ).fit()
    start, links = time.process_time(), ~np.eye(4, dtype=bool)
    flagged = results.compare_baseline((None, 0.35 * FS), frequencies=frequencies, fs=FS, n_boot=99).significant()
    print(
        f"rPDC flags {np.mean(results.rpdc(frequencies, FS).pvalue[..., links] < 0.05):.0%} of the cells. The baseline "
        f"test flags {flagged[: FS // 2, :, links].mean():.1%} before the stimulus and "
        f"{flagged[FS // 2 :, :, links].mean():.1%} after, in {time.process_time() - start:.0f} s"
    )


def eeg() -> None:
    trials = epochs(("Fz", "C3", "Cz", "C4", "P3", "Pz", "P4", "Oz"), FS, 2 * FS)
    for remove_evoked in (False, True):
        start = time.perf_counter()
        results = se.TimeVaryingVAR(trials, 5, shared_paths=True, remove_evoked=remove_evoked).fit()
        fitted = time.perf_counter()
        results.rpdc(stride=4)
        print(
            f"{trials.shape}, {remove_evoked=}: fit {fitted - start:.0f} s, bands and rPDC "
            f"{time.perf_counter() - fitted:.0f} s, converged {results.mle_retvals['converged']}, "
            f"{np.count_nonzero(results.coef_var)} of {results.coef_var.size} coefficients move"
        )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"swell": swell, "baseline": baseline, "eeg": eeg, "stimulus": stimulus}
    studies[sys.argv[1]](*map(float, sys.argv[2:]))
