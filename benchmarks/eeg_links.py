"""How often absent and true links are flagged at the 5% level, with prior_sd, another prior or none.

Usage: python benchmarks/eeg_links.py [planted] [unrelated] [mader] [weak] [plain]     (needs STATESPACE_EM_DATA)
"""

import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from recordings import RECORDINGS, recording
from scipy import signal
from statsmodels.tsa.api import VAR

import statespace_em as se

Draw = Callable[[np.random.Generator], tuple[np.ndarray, np.ndarray]]
USUAL = {"prior_sd": 0.5}
EQ_42 = np.array([[[1.7, 0], [0.3, 1.3]], [[-0.8, 0], [0, -0.8]]])


@cache
def halved(name: str) -> np.ndarray:
    """Return a recording at 64 Hz, which leaves out the mains."""
    return signal.decimate(recording(name), 2, axis=0, ftype="fir")[20:-20]


def independent(name: str, count: int, rows: int, rng: np.random.Generator) -> np.ndarray:
    """Return standardized channels, each from another part of the recording."""
    eeg, part = halved(name), len(halved(name)) // count
    firsts = rng.integers(0, part - rows, count) + part * np.arange(count)
    channels = rng.choice(eeg.shape[1], count, replace=False)
    y = np.column_stack([eeg[first : first + rows, channel] for first, channel in zip(firsts, channels, strict=True)])
    return (y - y.mean(axis=0)) / y.std(axis=0)


def planted_link(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Let the first channel drive the second through the second's own dynamics, then hide the first behind noise."""
    u, v = independent(name, 2, 3500, rng).T
    own = np.linalg.lstsq(np.c_[v[1:-1], v[:-2]], v[2:], rcond=None)[0]
    drive = signal.lfilter([0, 1, -1], np.r_[1, -own], u)
    clean = np.c_[u, v + 0.8 * drive / drive.std()]
    return clean, clean + rng.standard_normal(clean.shape) * [0.3**0.5, 0.05]


def no_link(name: str, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    return (independent(name, 3, 2400, rng),) * 2


def maders_link(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    clean = se.simulate.noisy_var(EQ_42, 5000, 0.0, rng=rng).to_numpy()
    return clean, clean + rng.standard_normal(clean.shape) * clean.std(axis=0) * 0.5**0.5


def one_run(draw: Draw, order: int, prior: dict[str, Any], seed: int) -> list[dict[str, float]]:
    clean, noisy = draw(np.random.default_rng(seed))
    results, peers = se.EmbeddedVAR(noisy, order, **prior).fit(), [VAR(y).fit(order) for y in (noisy, clean)]
    rows = []
    for target, source in permutations(range(noisy.shape[1]), 2):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                wald = results.test_causality(target, source).pvalue
                # 0.05 and 0.12 are where Mader's two channels oscillate.
                rpdc = results.rpdc([0.05, 0.12, 0.25]).pvalue[:, target, source]
            except ValueError:
                wald, rpdc = np.nan, np.full(3, np.nan)
        doubted = bool(caught) or np.isnan(wald)
        pvalues = [*(peer.test_causality(target, source).pvalue for peer in peers), wald, *rpdc]
        names = ["least squares", "without noise", "Wald", "rPDC 0.05", "rPDC 0.12", "rPDC 0.25"]
        row = dict(zip(names, np.less(pvalues, 0.05), strict=True))
        row |= {"warned": doubted, "Wald, unwarned": np.nan if doubted else wald < 0.05}
        rows.append(row | {"link": "true" if noisy.shape[1] == 2 and source == 0 else "absent"})
    return rows


def study(label: str, draw: Draw, order: int, runs: int, prior: dict[str, Any] = USUAL) -> None:
    table = pd.DataFrame([row for seed in range(runs) for row in one_run(draw, order, prior, seed)])
    shares = 100 * table.set_index("link").astype(float).groupby("link").mean()
    print(f"{label}, order {order}, {prior}: percent of {runs} runs", shares.round(1).to_string(), sep="\n")


def planted(runs: int = 100, prior: dict[str, Any] = USUAL) -> None:
    for name in RECORDINGS:
        study(f"Planted link, {name}", partial(planted_link, name), 10, runs, prior)


def unrelated(runs: int = 100, prior: dict[str, Any] = USUAL) -> None:
    for name in RECORDINGS:
        study(f"Three unrelated channels, {name}", partial(no_link, name), 5, runs, prior)


def mader(runs: int = 200, prior: dict[str, Any] = USUAL) -> None:
    study("Mader's Eq. 42 at noise ratio 0.5", maders_link, 10, runs, prior)


def weak() -> None:
    planted(prior={"prior": "weak"})


def plain() -> None:
    for one in (unrelated, planted, mader):
        one(40, {})


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ("planted", "unrelated", "mader", "weak", "plain"):
        globals()[name]()
