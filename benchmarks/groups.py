"""How often compare_groups, and the pooling of subjects' trials, find a difference at the 5% level.

Usage: python benchmarks/groups.py     (needs STATESPACE_EM_DATA)

A subject is three unrelated channels of a recording, so subjects differ in their spectra. The first is made to drive
the second, with a log-normal strength of the subject's own. Studies draw their subjects from a stock of fits.
"""

import warnings
from typing import Any

import numpy as np
from eeg_links import independent
from recordings import RECORDINGS
from scipy import signal

import statespace_em as se

ALPHA, ORDER, STOCK, STRONGER = {"band": (8, 12), "fs": 64}, 5, 200, 1.6


def subject(name: str, rng: np.random.Generator) -> list[np.ndarray]:
    """Return 10 trials of three sessions: a first, a second, and the second again with a stronger link."""
    y, strength = independent(name, 3, 2400, rng), 0.4 * rng.lognormal(0, 0.3)
    own = np.linalg.lstsq(np.c_[y[1:-1, 1], y[:-2, 1]], y[2:, 1], rcond=None)[0]
    drive = signal.lfilter([0, 1, -1], np.r_[1, -own], y[:, 0])
    usual, stronger = (y + np.outer(gain * strength * drive / drive.std(), [0, 1, 0]) for gain in (1, STRONGER))
    first, second = rng.permutation(2)
    return [one.reshape(2, 10, 120, 3)[half] for one, half in ((usual, first), (usual, second), (stronger, second))]


def fit(trials: np.ndarray) -> Any:
    return se.EmbeddedVAR(trials, ORDER, prior_sd=0.5).fit(cov_type="none", n_starts=1)


def report(label: str, without: list[np.ndarray], with_one: list[np.ndarray]) -> None:
    level, power = np.mean([one.any() for one in without]), np.mean([one[1, 0] for one in with_one])
    print(
        f"  {label}, {len(without)} studies: {level:.1%} without a difference; the stronger link in {power:.1%}",
        flush=True,
    )


def by_subjects(fits: list[list[Any]], sizes: tuple[int, int], studies: int = 300, **options: Any) -> None:
    found: dict[int, list[np.ndarray]] = {1: [], 2: []}
    for rng in map(np.random.default_rng, range(studies)):
        ours, theirs = np.split(rng.choice(len(fits), sum(sizes), replace=False), sizes[:1])
        for session, flags in found.items():
            first, second = (
                [fits[k][0] for k in ours],
                [fits[k][session] for k in (ours if options.get("paired") else theirs)],
            )
            flags.append(se.compare_groups(first, second, **ALPHA, **options, rng=rng).significant())
    report(f"{sizes} subjects, {options}", *found.values())


def pooled(data: list[list[np.ndarray]], studies: int = 40) -> None:
    """Fit all trials of each group of 12 as one, without noise for speed, and permute the trials."""
    found: dict[int, list[np.ndarray]] = {1: [], 2: []}
    for rng in map(np.random.default_rng, range(studies)):
        ours, theirs = rng.choice(len(data), (2, 12), replace=False)
        for session, flags in found.items():
            groups = np.vstack([data[k][0] for k in ours]), np.vstack([data[k][session] for k in theirs])
            first, second = (se.EmbeddedVAR(one, ORDER, obs_cov="zero").fit(cov_type="none") for one in groups)
            flags.append(first.compare_conditions(second, **ALPHA, n_permutations=19, rng=rng).significant())
    report("pooled trials", *found.values())


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in RECORDINGS:
        data = [subject(name, np.random.default_rng(seed)) for seed in range(STOCK)]
        fits = [[fit(session) for session in one] for one in data]
        print(name)
        by_subjects(fits, (12, 12))
        by_subjects(fits, (12, 12), correction="fdr_bh")
        by_subjects(fits, (8, 16))
        by_subjects(fits, (12, 12), paired=True)
        pooled(data)
