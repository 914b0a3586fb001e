"""Changing variances: the level of bands and tests on simulations, and forecasts of US data.

python benchmarks/volatility.py shrink [runs] | trials [runs] | constancy [runs] | macro [rows between fits]

`trials` is a shared path of 80 trials of 100 rows. `macro` forecasts each quarter from 1975 on, by a fit to the
quarters before it. Its loss to least squares, and most of its bands' narrowness, come from 1975 to 1984, when the
volatility was rising.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.datasets import macrodata
from statsmodels.tsa.api import VAR

import statespace_em as se
from statespace_em.analysis.dynamics import largest_root

Z68 = stats.norm.isf(0.16)
RECOMMENDED = {"prior": "weak", "volatility": "smooth"}
# The second oscillator drives the first; the reverse link is absent.
COEFS = np.array([[[1.3, 0.3], [0, 1.7]], -0.8 * np.eye(2)])
FREQUENCIES = [0.05, 0.12]


def draw(sizes: np.ndarray, rng: np.random.Generator, coefs: np.ndarray = COEFS, noise: float = 0.5) -> np.ndarray:
    """Return a VAR whose shocks and noise have the standard deviations `sizes`, in each row, and `noise`."""
    x = np.vstack([sizes[[0] * 200], sizes]) * rng.standard_normal((200 + len(sizes), 2))
    paths = np.broadcast_to(coefs, (len(sizes), 2, 2, 2))
    for t in range(2, len(x)):
        x[t] += paths[max(t - 200, 0), 0] @ x[t - 1] + paths[max(t - 200, 0), 1] @ x[t - 2]
    return x[200:] + noise * rng.standard_normal(sizes.shape)


def judged(results: object, y: np.ndarray, is_late: np.ndarray, sizes: np.ndarray) -> dict[str, float]:
    """Return the percent that one-step bands cover in each half, and that of the absent link which is flagged."""
    variances = np.diagonal(results.forecasts_error_cov).reshape(y.shape)
    inside = np.abs(np.reshape(results.resid, y.shape)) < Z68 * np.sqrt(variances)
    is_early = ~is_late & (np.arange(len(is_late)) >= 2)
    return {
        "68% bands, first half": 100 * inside[..., is_early, :].mean(),
        "second half": 100 * inside[..., is_late, :].mean(),
        "absent link flagged": 100 * np.mean(results.rpdc(FREQUENCIES).pvalue[..., 1, 0] < 0.05),
        "volatility off by": 100 * np.abs(np.asarray(results.volatility) / sizes - 1).mean(),
        "note": 100 * any("changes with time" in note for note in results.notes),
        "converged": 100 * results.mle_retvals["converged"],
    }


def report(rows: dict) -> None:
    by_call = pd.DataFrame(rows).T.groupby(level=0, sort=False)
    print(by_call.mean().assign(**{"± flagged": by_call.sem()["absent link flagged"]}).round(1).to_string())


def shrink(runs: int = 150) -> None:
    """Constant coefficients in 400 rows, whose shocks have the standard deviation 3 and then 1."""
    is_late, rows = np.arange(400) >= 200, {}
    sizes = np.where(is_late, 1.0, 3.0)[:, None] * np.ones(2)
    calls = {
        "TimeVaryingVAR": (se.TimeVaryingVAR, {}),
        "  smooth": (se.TimeVaryingVAR, {"volatility": "smooth"}),
        "  smooth, weak": (se.TimeVaryingVAR, RECOMMENDED),
        "  regimes, weak": (se.TimeVaryingVAR, RECOMMENDED | {"volatility": is_late}),
        "EmbeddedVAR": (se.EmbeddedVAR, {}),
        "   smooth": (se.EmbeddedVAR, {"volatility": "smooth"}),
        "   regimes": (se.EmbeddedVAR, {"volatility": is_late}),
    }
    for seed in range(runs):
        y = draw(sizes, np.random.default_rng(seed))
        for name, (model, options) in calls.items():
            rows[name, seed] = judged(model(y, 2, **options).fit(), y, is_late, sizes)
    report(rows)


def trials(runs: int = 100) -> None:
    """Constant coefficients in 80 noisier trials of 100 rows. From row 50 on, the driver's shocks are halved."""
    is_late, rows = np.arange(100) >= 50, {}
    sizes = np.where(is_late[:, None], [1.0, 0.5], 1.0)
    calls = {"constant": {}, "smooth": {"volatility": "smooth"}, "smooth, weak": RECOMMENDED}
    calls["regimes, weak"] = RECOMMENDED | {"volatility": is_late}
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        y = np.array([draw(sizes, rng, noise=2) for _ in range(80)])
        for name, options in calls.items():
            results = se.TimeVaryingVAR(y, 2, shared_paths=True, **options).fit()
            rows[name, seed] = judged(results, y, is_late, sizes)
    report(rows)


def constancy(runs: int = 100) -> None:
    """Test constant coefficients at the 5% level, on the data of `shrink` and with a link that grows by 0.3."""
    is_late, rows = np.arange(400) >= 200, {}
    sizes, drifting = np.where(is_late, 1.0, 3.0)[:, None] * np.ones(2), np.tile(COEFS, (400, 1, 1, 1))
    drifting[:, 0, 0, 1] = np.linspace(0.15, 0.45, 400)
    for seed in range(runs):
        for name, coefs in (("constant", COEFS), ("drifting", drifting))[: 1 + (seed < runs / 4)]:
            y = draw(sizes, np.random.default_rng(seed), coefs)
            results = se.TimeVaryingVAR(y, 2, volatility=is_late, coef_cov="link").fit()
            rows[name, seed] = 100.0 * (results.test_constancy(19, rng=seed).pvalue <= 0.05)
    print(pd.Series(rows).groupby(level=0).agg(["mean", "sem", "count"]).round(1))


def macro(step: int = 1) -> None:
    """Fit all quarters; then forecast each from 1975 on, from the data before it, and compare with least squares."""
    raw = macrodata.load_pandas().data
    frame = raw[["infl", "unemp", "tbilrate"]].set_axis(pd.period_range("1959Q1", periods=len(raw), freq="Q")).iloc[1:]
    periods, first = np.where(frame.index.year < 1985, "before 1985", "from 1985"), frame.index.get_loc("1975Q1")
    for options in ({"coef_cov": "link"}, RECOMMENDED):
        results = se.TimeVaryingVAR(frame, 2, **options).fit()
        inside = np.abs(results.resid) < Z68 * results.get_prediction().se_mean.to_numpy()
        print(f"\n{options}: explosive in {np.mean(largest_root(results.coefs) >= 1):.0%} of the rows")
        print("68% bands cover", (100 * inside[2:].groupby(periods[2:]).mean()).round(0), sep="\n")
        ours, theirs, inside = np.full((3, len(frame), 4, 3), np.nan)
        for t in range(first, len(frame)):
            if (t - first) % step == 0:
                fitted = se.TimeVaryingVAR(frame[:t], 2, **options).fit(cov_type="none")
            forecast = (fitted.append(frame[fitted.nobs : t]) if t > fitted.nobs else fitted).get_forecast(4)
            actual = frame.reindex(forecast.row_labels).to_numpy()
            ours[t] = actual - forecast.predicted_mean.to_numpy()
            theirs[t] = actual - VAR(frame.to_numpy()[:t]).fit(2).forecast(frame.to_numpy()[t - 2 : t], 4)
            inside[t] = np.abs(ours[t]) < Z68 * forecast.se_mean.to_numpy()
        table = {}
        for name, rows in {"1975-1984": periods < "c", "from 1985": periods > "c", "all": slice(None)}.items():
            ratios = np.sqrt(np.nanmean(ours[rows] ** 2, axis=0) / np.nanmean(theirs[rows] ** 2, axis=0))
            table |= {(name, "RMSE ratio, 1 quarter"): ratios[0], (name, "4 quarters"): ratios[3]}
            table[name, "68% bands cover"] = np.nanmean(inside[rows], axis=0)[0]
        table = pd.DataFrame(table, frame.columns).T
        print("Out of sample", table.assign(mean=table.mean(axis=1)).round(2), sep="\n", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"shrink": shrink, "trials": trials, "constancy": constancy, "macro": macro}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*map(int, sys.argv[2:]))
