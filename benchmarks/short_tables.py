"""Errors and coverage on 100 and 200 rows: the weak prior beside maximum likelihood and least squares.

Each truth is the least-squares VAR of a real table. Errors are in units where each true signal has variance 1.
Coverage is that of 95% intervals, for the coefficients and for the orthogonalized responses at horizons 0 to 12.

Usage: python benchmarks/short_tables.py [runs] [--tuning] [--quick]

--tuning takes the truths on which the prior's constants were chosen.
--quick leaves out the bootstrap and maximum likelihood, which otherwise take every fourth run.
"""

import sys
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from statsmodels.tsa.api import VAR
from tables import plankton, read, shipped, tables, us_economy

import statespace_em as se
from statespace_em.analysis.dynamics import companion, moving_average, stationary_cov

HORIZON, NOISE, N_BOOT = 12, 0.3, 100


class Truth(NamedTuple):
    """A VAR whose signals have variance 1, and how it is observed."""

    coefs: np.ndarray
    sigma_u: np.ndarray
    noise: float
    rows: int

    @classmethod
    def of(cls, table: pd.DataFrame, order: int, noise: float, rows: int) -> "Truth":
        """Return the truth that is fitted to a table, with its gaps interpolated."""
        fit, n = VAR(table.interpolate(limit_area="inside").dropna().to_numpy()).fit(order), table.shape[1]
        driving = np.pad(fit.sigma_u, (0, n * (order - 1)))
        scale = np.sqrt(stationary_cov(companion(np.hstack(fit.coefs)), driving).diagonal()[:n])
        return cls(fit.coefs * scale / scale[:, None], fit.sigma_u / np.outer(scale, scale), noise, rows)

    def draw(self, seed: int) -> np.ndarray:
        """Return a sample."""
        return se.simulate.noisy_var(self.coefs, self.rows, self.noise, sigma_u=self.sigma_u, rng=seed).to_numpy()

    @property
    def responses(self) -> np.ndarray:
        """The orthogonalized responses."""
        return moving_average(self.coefs, HORIZON) @ np.linalg.cholesky(self.sigma_u)


def truths() -> Iterator[tuple[str, Truth]]:
    euro, recent = read("BM14_M"), us_economy()[99:]
    households = np.log(shipped("macrodata")[["realcons", "realdpi", "m1"]]).diff()
    for name, table, order, noise, rows in (
        ("euro interest rates", euro[["ir_long", "ir_short"]], 1, NOISE, 100),
        ("US unemployment, interest, from 1984", recent[["unemployment", "interest"]], 2, NOISE, 200),
        ("other euro surveys", euro[["ecs_cstr_conf", "ecs_serv_conf", "ecs_ind_stocks"]], 2, NOISE, 100),
        ("plankton", tables()["plankton"], 1, NOISE, 200),
        ("Danish interest rates", shipped("danish_data")[["ibo", "ide"]], 4, 0, 100),
        ("US growth, inflation, interest, from 1984", recent[["growth", "inflation", "interest"]], 2, 0, 200),
        ("US consumption, income, money, growth rates", households, 1, 0, 100),
        ("four other fMRI regions", read("nitime_fmri").iloc[:, 6:10], 1, 0, 200),
    ):
        yield name, Truth.of(table, order, noise, rows)


def tuning_truths() -> Iterator[tuple[str, Truth]]:
    real, euro, us = tables(), read("BM14_M"), us_economy()
    surveys, rates = euro[["ecs_ind_conf", "ecs_cons_conf", "ecs_ret_tr_conf"]], euro[["ir_long", "ir_short"]].diff()
    output = np.log(euro[["ip_total", "ip_capital", "new_cars"]]).diff()
    for name, table, order, noise, rows in (
        ("German prices", real["German prices"], 4, 0, 100),
        ("German prices", real["German prices"], 1, 0, 200),
        ("Danish money", real["Danish money"], 2, NOISE, 200),
        ("blood", real["blood"], 1, NOISE, 100),
        ("fMRI", real["fMRI"], 2, 0, 100),
        ("euro surveys", surveys, 1, 0, 100),
        ("euro surveys", surveys, 2, NOISE, 100),
        ("euro rates, changes", rates, 1, 0, 200),
        ("euro output, growth rates", output, 1, 0, 100),
        ("euro money, growth rates", np.log(euro[["m3", "loans"]]).diff(), 4, 0, 100),
        ("blood", real["blood"], 2, 0, 200),
        ("inflation, interest", real["inflation, interest"], 4, 0, 100),
        ("inflation, interest", real["inflation, interest"], 1, NOISE, 100),
        ("US inflation, interest", us[["inflation", "interest"]], 4, 0, 100),
        ("US unemployment, interest", us[["unemployment", "interest"]], 2, NOISE, 200),
        ("US growth, inflation, interest", us[["growth", "inflation", "interest"]], 2, 0, 200),
        ("US output, growth rates", real["US output"].diff(), 1, 0, 100),
        ("US rates", real["US rates"], 2, NOISE, 100),
        ("US, four series", us, 1, 0, 200),
        ("algae", plankton(1970, ["Cryptomonas", "Greens"]), 1, NOISE, 200),
    ):
        yield name, Truth.of(table, order, noise, rows)


def covered(limits: Any, truth: np.ndarray) -> np.ndarray:
    return (limits[0] <= truth) & (truth <= limits[1])


def judged(truth: Truth, coefs: np.ndarray, of_coefs: Any, of_responses: Any) -> list[float]:
    """Return the mean squared error and the two coverages. Responses that are zero by construction do not count."""
    responses = truth.responses
    coverage = covered(of_coefs, truth.coefs).mean(), covered(of_responses, responses)[responses != 0].mean()
    return [np.mean((coefs - truth.coefs) ** 2), *coverage]


def ours(truth: Truth, results: Any, draws: Any = None) -> list[float]:
    """Judge the bands of `draws`, or those of the delta method. Where there are none, they do not cover."""
    order, n = truth.coefs.shape[:2]
    limits = np.asarray((draws or results).conf_int())[n : n + truth.coefs.size].T.reshape(2, n, order, n)
    try:
        bands = results.irf(HORIZON, draws=draws).conf_int(orth=True)
    except ValueError:
        bands = np.nan, np.nan
    return judged(truth, results.coefs, limits.swapaxes(1, 2), bands)


def least_squares(truth: Truth, y: np.ndarray) -> list[float]:
    order, n = truth.coefs.shape[:2]
    irf = (fit := VAR(y).fit(order)).irf(HORIZON)
    errors, margin = 1.96 * fit.stderr_endog_lagged.reshape(order, n, n).swapaxes(1, 2), 1.96 * irf.stderr(orth=True)
    limits = (fit.coefs - errors, fit.coefs + errors), (irf.orth_irfs - margin, irf.orth_irfs + margin)
    return judged(truth, fit.coefs, *limits)


def one_run(truth: Truth, seed: int, prior: Any = "weak", is_quick: bool = False) -> tuple[dict, Any]:
    y, order = truth.draw(seed), len(truth.coefs)
    weak = se.EmbeddedVAR(y, order, prior=prior).fit()
    posterior = weak.sample(rng=seed)
    found = {"least squares": least_squares(truth, y), "weak, posterior": ours(truth, weak, posterior)}
    found["weak, delta"] = ours(truth, weak)
    if not is_quick:
        plain = se.EmbeddedVAR(y, order).fit()
        found["likelihood, delta"] = ours(truth, plain)
        found["weak, bootstrap"] = ours(truth, weak, weak.bootstrap(N_BOOT, rng=seed))
    return found, posterior


def study(truth: Truth, runs: int, is_quick: bool) -> pd.DataFrame:
    tables, sizes, doubts = [], [], []
    for seed in range(runs):
        found, posterior = one_run(truth, seed, is_quick=is_quick or seed % 4 > 0)
        tables.append(pd.DataFrame(found, ["rmse", "coefficients", "responses"]).T)
        sizes.append(posterior.ess_bulk.min())
        doubts.append(bool(posterior.notes))
    table = pd.concat(tables).groupby(level=0, sort=False).mean()
    table["rmse"] **= 0.5
    table.insert(1, "ratio", table["rmse"] / table.loc["least squares", "rmse"])
    print(f"median of the least effective sample size {np.median(sizes):.0f}; {np.mean(doubts):.1%} of samples warn")
    return table


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count, found = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200), []
    for label, one in tuning_truths() if "--tuning" in sys.argv else truths():
        print(f"\n{label}: {one.coefs.shape[1]} series, order {len(one.coefs)}, noise {one.noise}, {one.rows} rows")
        found.append(study(one, count, "--quick" in sys.argv))
        print(found[-1].round(3), flush=True)
    print("\nmeans over the designs", (sum(found) / len(found)).round(3), sep="\n")
