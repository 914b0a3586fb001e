"""MultilevelVAR: its errors and coverage in simulated studies, its time, and real ratings.

Usage: python benchmarks/multilevel.py accuracy [runs] | speed | ratings

The design has two series of order 1 behind noise of variance 0.5, with a fifth of the cells missing.
"""

import sys
import time
import tracemalloc
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import race
from statsmodels.regression.mixed_linear_model import MixedLM
from statsmodels.tsa.statespace.varmax import VARMAX
from tables import read

import statespace_em as se

COEFS, SPREAD = np.array([[[0.6, 0], [0.2, 0.5]]]), np.array([[0.15, 0.1], [0.1, 0.15]])


def draw(subjects: int, rows: int, spread: Any, seed: int) -> Any:
    return se.simulate.multilevel_var(COEFS, subjects, rows, coef_sd=spread, missing=0.2, rng=seed)


def separate(table: pd.DataFrame) -> np.ndarray:
    """Return each subject's own least-squares coefficients, from its complete pairs of rows."""
    found = []
    for _, own in table.groupby(level=0):
        y = own.to_numpy()
        pairs = np.c_[y[1:], y[:-1], np.ones(len(y) - 1)]
        pairs = pairs[~np.isnan(pairs).any(axis=1)]
        found.append(np.linalg.lstsq(pairs[:, 2:], pairs[:, :2])[0][:2].T)
    return np.array(found)[:, None]


def one_run(subjects: int, rows: int, spread: Any, seed: int) -> dict[str, Any]:
    study = draw(subjects, rows, spread, seed)
    results = se.MultilevelVAR(study.observed).fit()
    limits, own = results.conf_int().filter(regex="^L1", axis=0).to_numpy(), results.subject_params()
    own, truth = own[own.index.get_level_values(1).str.startswith("L1")], study.coefs.ravel()
    return {
        "bias": (results.coefs - COEFS).ravel(),
        "coverage": (limits[:, 0] < COEFS.ravel()) & (COEFS.ravel() < limits[:, 1]),
        "absent link flagged": results.pvalues["L1.y2.y1"] < 0.05,
        "subjects' squared error": np.mean((results.subject_coefs - study.coefs) ** 2),
        "that of least squares": np.mean((separate(study.observed) - study.coefs) ** 2),
        "subjects' coverage": np.mean((own["lower"] < truth) & (truth < own["upper"])),
        "converged": results.mle_retvals["converged"],
    }


def accuracy(runs: int) -> None:
    for subjects, rows, spread in ((100, 60, SPREAD), (30, 30, SPREAD), (100, 60, 0.0)):
        found = [one_run(subjects, rows, spread, seed) for seed in range(runs)]
        means = {name: np.mean([one[name] for one in found], axis=0) for name in found[0]}
        ours, theirs = (means.pop(name) ** 0.5 for name in ("subjects' squared error", "that of least squares"))
        print(f"{subjects} subjects x {rows} rows, spread up to {np.max(spread)}")
        for name, value in (means | {"subjects' RMSE, and least squares'": np.array([ours, theirs])}).items():
            print(f"  {name}: {value.round(3)}", flush=True)


def speed() -> None:
    rounds = []
    for seed in range(5):
        table, y = draw(100, 60, SPREAD, seed).observed, draw(1, 200, 0, seed).observed.to_numpy()
        rounds.append(
            race(
                lambda table=table: se.MultilevelVAR(table).fit(),
                lambda y=y: VARMAX(y, order=(1, 0)).fit(disp=False),
                lambda y=y: VARMAX(y, order=(1, 0), measurement_error=True).fit(disp=False),
                seconds=0,
                least=1,
            )
        )
    ours, plain, noisy = np.median(rounds, axis=0)
    print(f"{ours:.2f} s: {ours / plain:.1f} VARMAX fits of 200 such rows, {ours / noisy:.1f} with measurement_error")
    for subjects, n_jobs in ((100, 1), (1000, 1), (1000, 2)):
        table = draw(subjects, 60, SPREAD, 0).observed
        (seconds,) = race(lambda t=table, n=n_jobs: se.MultilevelVAR(t).fit(n_jobs=n), seconds=0, least=1)
        tracemalloc.start()
        se.MultilevelVAR(table).fit(n_jobs=n_jobs, maxiter=2)
        print(
            f"{subjects} subjects, n_jobs={n_jobs}: {seconds:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
        )
        tracemalloc.stop()


def mixed_regressions(table: pd.DataFrame) -> np.ndarray:
    """Regress each rating on all at the prompt before, centred by subject, with independent random slopes."""
    before = (table - table.groupby(level=0).transform("mean")).groupby(level=[0, 1, 2]).shift().add_prefix("last_")
    long, found = table.join(before).reset_index(), []
    for name in table:
        rows, slopes = long.dropna(subset=[name, *before]), {one: f"0 + {one}" for one in before}
        formula = f"{name} ~ {' + '.join(before)}"
        model = MixedLM.from_formula(formula, rows, groups="subject", re_formula="1", vc_formula=slopes)
        found.append(model.fit(reml=False).fe_params[list(before)])
    return np.array(found)


def ratings() -> None:
    table = read("esm_bringmann2013").set_index(["subject", "period", "day", "beep"])
    start = time.process_time()
    results = se.MultilevelVAR(table, obs_cov="zero").fit()
    middle, theirs, end = time.process_time(), mixed_regressions(table), time.process_time()
    print(f"converged: {results.mle_retvals['converged']}, in {middle - start:.0f} s; MixedLM {end - middle:.0f} s")
    print(*results.notes, results.coefs[0].round(3), theirs.round(3), sep="\n")
    correlation = np.corrcoef(results.coefs.ravel(), theirs.ravel())[0, 1]
    print(f"correlation {correlation:.3f}, largest difference {np.abs(results.coefs[0] - theirs).max():.3f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1] == "accuracy":
        accuracy(int(sys.argv[2]) if len(sys.argv) > 2 else 200)
    else:
        {"speed": speed, "ratings": ratings}[sys.argv[1]]()
