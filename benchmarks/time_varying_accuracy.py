"""Accuracy of TimeVaryingVAR on the three time-varying examples of Sommerlade et al. (2012).

Usage: python benchmarks/time_varying_accuracy.py damped|split|switching [runs] | network [order] [runs] [0]
A final 0 fits the network by maximum likelihood, with constant variances.
"""

import resource
import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import optimize, stats

import statespace_em as se

FILTERS = ("joint", "dual", "separated")
RECOMMENDED = {"prior": "weak", "volatility": "smooth"}


def paper_em(y: np.ndarray, improved: bool, iterations: int = 300) -> tuple[np.ndarray, ...]:
    """Run the paper's EM (Table 1) with the plain or the improved dual filter, for AR(1) series in y's columns.

    It starts from the true variances, so any bias is where the iteration itself leads.
    """
    nobs, runs = y.shape
    driving, noise, drift = np.full(runs, 1.0), np.full(runs, 0.5), np.full(runs, 5e-4)
    x, px, a, pa, x_ahead, px_ahead = np.zeros((6, nobs, runs))
    for _ in range(iterations):
        x[0], px[0], a[0], pa[0] = y[0], noise, 0, 0.1
        for t in range(1, nobs):
            pa_ahead, carried = pa[t - 1] + drift, a[t - 1] ** 2 * px[t - 1]
            x_ahead[t], px_ahead[t] = a[t - 1] * x[t - 1], carried + driving + improved * x[t - 1] ** 2 * pa[t - 1]
            error, gain = y[t] - x_ahead[t], px_ahead[t] / (px_ahead[t] + noise)
            x[t], px[t] = x_ahead[t] + gain * error, (1 - gain) * px_ahead[t]
            gain = pa_ahead * x[t - 1] / (x[t - 1] ** 2 * pa_ahead + driving + noise + improved * carried)
            a[t], pa[t] = a[t - 1] + gain * error, (1 - gain * x[t - 1]) * pa_ahead
        back_x, back_a = px[:-1] * a[:-1] / px_ahead[1:], pa[:-1] / (pa[:-1] + drift)
        for t in range(nobs - 2, -1, -1):
            x[t] += back_x[t] * (x[t + 1] - x_ahead[t + 1])
            px[t] += back_x[t] ** 2 * (px[t + 1] - px_ahead[t + 1])
            a[t] += back_a[t] * (a[t + 1] - a[t])
            pa[t] += back_a[t] ** 2 * (pa[t + 1] - pa[t] - drift)
        driving = np.mean(
            (x[1:] - a[:-1] * x[:-1]) ** 2 + px[1:] * (1 - 2 * a[:-1] * back_x) + a[:-1] ** 2 * px[:-1], 0
        )
        noise = np.mean((y - x) ** 2 + px, axis=0)
        drift = np.mean(np.diff(a, axis=0) ** 2 + pa[1:] * (1 - 2 * back_a) + pa[:-1], axis=0)
    return a, driving, noise


def damped(runs: int = 50) -> None:
    """Eq. 32 and Fig. 4. With one channel the separated filter is the dual one."""
    truth = se.simulate.damped_coefficient()
    frames = [se.simulate.time_varying_var(truth, obs_var=0.5, rng=seed) for seed in range(runs)]
    table = {}
    for filter_type in FILTERS[:2]:
        fits = [se.TimeVaryingVAR(frame, filter_type=filter_type).fit() for frame in frames]
        table[filter_type] = {
            "RMSE": np.median([np.sqrt(np.mean((fit.coefs - truth) ** 2)) for fit in fits]),
            "driving (1)": np.median([fit.params["state_var.y1"] for fit in fits]),
            "noise (0.5)": np.median([fit.params["obs_var.y1"] for fit in fits]),
            "band coverage": np.mean([np.abs(fit.coefs - truth) < 1.96 * fit.coefs_se for fit in fits]),
            "converged": np.mean([fit.mle_retvals["converged"] for fit in fits]),
        }
    for name, improved in (("paper's EM, plain dual", False), ("paper's EM, improved dual", True)):
        path, driving, noise = paper_em(np.hstack(frames), improved)
        rmse = np.sqrt(np.mean((path - truth.reshape(-1, 1)) ** 2, axis=0))
        table[name] = {"RMSE": np.median(rmse), "driving (1)": np.median(driving), "noise (0.5)": np.median(noise)}
    print(f"Medians over {runs} runs", pd.DataFrame(table).T.round(3).to_string(na_rep=""), sep="\n")


def grid_loglike(y: np.ndarray, driving: float, noise: float, drift: float) -> float:
    """Integrate the coefficient of AR(1) series in y's columns over a grid, with one normal signal for each value."""
    grid = np.linspace(-1.3, 1.3, 261)[:, None]
    step, weights = np.exp(-((grid - grid.T) ** 2) / (2 * drift)), np.exp(-(grid**2) / (2 * 0.25))
    step, weights, mean, variance, total = step / step.sum(axis=0), weights / weights.sum(), y[0], noise, 0.0
    for row in y[1:]:
        mean, variance = grid * mean, grid**2 * variance + driving
        weights = weights * stats.norm.pdf(row, mean, np.sqrt(variance + noise))
        total, weights = total + np.log(weights.sum(axis=0)).sum(), weights / weights.sum(axis=0) + 1e-200
        mean, variance = mean + variance / (variance + noise) * (row - mean), variance * noise / (variance + noise)
        weights, first, second = (step @ (weights * moment) for moment in (1, mean, variance + mean**2))
        mean, variance = first / weights, second / weights - (first / weights) ** 2
    return total


def split(runs: int = 50) -> None:
    """Find why Eq. 32's noise comes out low: pool the runs, without linearising, or given the true path."""
    truth = se.simulate.damped_coefficient()
    frames = [se.simulate.time_varying_var(truth, obs_var=0.5, rng=seed) for seed in range(runs)]
    pooled = se.TimeVaryingVAR(frames, trend="n", initial_coefs=(0, 0.25)).fit().params.to_numpy()
    found = optimize.minimize(
        lambda logs: -grid_loglike(np.hstack(frames), *np.exp(logs)), np.log(pooled), method="COBYQA", tol=3e-3
    )
    options = {"transition": truth[:, 0], "design": [[1]], "obs_intercept": "zero", "initial_state": ([0], [[1]])}
    known = se.LinearStateSpace(frames, 1, state_cov="diagonal", **options).fit(n_starts=1).params
    rows = {"the filter": pooled[:2], "a grid, not linearised": np.exp(found.x[:2]), "the true path": known.to_numpy()}
    print(pd.DataFrame(rows, ["driving (1)", "noise (0.5)"]).T.round(3))


def switching(runs: int = 10) -> None:
    """Eq. 15 at noise ratio 0.5. Rows within 250 of the switch are left out of the averages."""
    truth, rows = se.simulate.switching_coupling(), {}
    for seed in range(runs):
        frame = se.simulate.time_varying_var(truth, 0.5, rng=seed)
        for filter_type in FILTERS:
            fit = se.TimeVaryingVAR(frame, 2, filter_type=filter_type).fit()
            before, after = fit.coefs[:2250, 0, 0, 1].mean(), fit.coefs[2750:, 0, 0, 1].mean()
            flagged = fit.rpdc([0.12, 0.05]).pvalue < 0.05
            rows[filter_type, seed] = {
                "before (0)": before,
                "after (0.5)": after,
                "both within 0.07": max(abs(before), abs(after - 0.5)) < 0.07,
                "RMSE, all": np.sqrt(np.mean((fit.coefs - truth) ** 2)),
                "absent flagged": flagged[:, 0, 1, 0].mean(),
                "flagged before": flagged[:2250, 1, 0, 1].mean(),
                "flagged after": flagged[2750:, 1, 0, 1].mean(),
                "converged": fit.mle_retvals["converged"],
            }
    table = pd.DataFrame(rows).T.astype(float).groupby(level=0, sort=False).mean()
    print(f"Means over {runs} runs", table.round(3).to_string(), sep="\n")


def network(order: int = 2, runs: int = 20, is_weak: int = 1) -> None:
    """Eq. 33-39 with noise ratio 0.05. Each link is tested where its source oscillates."""
    truth, seconds, rows, converged = se.simulate.changing_network(), [], {}, 0
    peaks = np.arccos(truth[0, 0].diagonal() / (2 * np.sqrt(0.8))) / (2 * np.pi)
    for seed in range(runs):
        frame, start = se.simulate.time_varying_var(truth, 0.05, rng=seed), time.process_time()
        fit = se.TimeVaryingVAR(frame, order, **RECOMMENDED if is_weak else {}).fit()
        seconds.append(time.process_time() - start)
        flagged, converged = fit.rpdc(peaks).pvalue < 0.05, converged + fit.mle_retvals["converged"]
        for target, source in np.argwhere(~np.eye(4, dtype=bool)):
            path, own = truth[:, 0, target, source], flagged[:, source, target, source]
            rows[f"{source + 1} -> {target + 1}" if path.any() else "absent", seed, target, source] = {
                "flagged where above 0.2": own[np.abs(path) > 0.2].mean() if path.any() else np.nan,
                "flagged where 0": own[path == 0].mean() if np.sum(path == 0) > 1 else np.nan,
                "RMSE, lag 1": np.sqrt(np.mean((fit.coefs[:, 0, target, source] - path) ** 2)),
            }
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    table = pd.DataFrame(rows).T
    print(table.groupby(level=0).mean().round(3).to_string(na_rep=""))
    print(f"standard error for the absent links: {table.loc['absent'].groupby(level=0).mean().sem().iloc[1]:.3f}")
    print(f"{converged} of {runs} converged; median {np.median(seconds):.1f} s of CPU a fit; peak {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    studies = {"damped": damped, "split": split, "switching": switching, "network": network}
    if len(sys.argv) < 2 or sys.argv[1] not in studies:
        sys.exit(__doc__)
    studies[sys.argv[1]](*map(int, sys.argv[2:]))
