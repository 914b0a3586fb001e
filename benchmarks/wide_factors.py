"""Factor models with many channels and gaps.

python benchmarks/wide_factors.py scaling | euro | subsets | large
"""

import os
import resource
import sys
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from common import race, require_equal
from statsmodels.tsa.statespace.dynamic_factor_mq import DynamicFactorMQ

import statespace_em as se
from statespace_em.engine import GRADIENT, Engine


def simulated(channels: int, rows: int = 500, factors: int = 5) -> np.ndarray:
    """Return a panel with 10% of its cells missing."""
    rng = np.random.default_rng(0)
    states = se.simulate.noisy_var([np.diag(np.linspace(0.85, 0.3, factors))], rows, 0.0, rng=rng).to_numpy()
    y = states @ rng.standard_normal((factors, channels))
    y += rng.uniform(0.5, 2, channels) * rng.standard_normal(y.shape)
    return np.where(rng.random(y.shape) < 0.1, np.nan, y)


def factor_model(y: np.ndarray | pd.DataFrame, factors: int) -> se.LinearStateSpace:
    return se.LinearStateSpace(y, factors, design="lower", state_cov="identity", initial_state="stationary")


def scaling() -> None:
    counts = (32, 64, 125, 250, 500, 1000)
    models = [factor_model(simulated(count), 5) for count in counts]
    points = [(model._likelihood(), model.start_params) for model in models]
    for likelihood, params in points[:3]:
        dense = Engine(likelihood.data, 5, "stationary").evaluate(likelihood.structure.pack(params), GRADIENT)
        llf, score = likelihood.value_and_gradient(params)
        require_equal(llf, dense.llf, "the dense filter", 1e-11)
        miss = np.abs(score - likelihood.structure.total(dense.gradient)).max() / np.abs(score).max()
        print(f"score against the dense filter's: {miss:.0e}")
    # Without the check, no earlier answer is remembered.
    times = race(*(lambda one=one: one[0].value_and_gradient(one[1] * (1 + 1e-9), check=False) for one in points))
    print(
        pd.DataFrame({"ms": 1e3 * times, "over half the channels": times / np.r_[np.nan, times[:-1]]}, counts).round(2)
    )


def euro_panel() -> pd.DataFrame:
    folder = Path(os.environ["STATESPACE_EM_DATA"])
    y, logged = pd.read_csv(folder / "BM14_M.csv", index_col=0), pd.read_csv(folder / "BM14_Models.csv", index_col=0)
    y = y.apply(lambda column: np.log(column) if logged["log_trans"][column.name] else column).diff()[1:]
    return ((y - y.mean()) / y.std()).reset_index(drop=True)


def against_statsmodels(y: pd.DataFrame, factors: int) -> dict[str, float]:
    """Time our fit with standard errors, and that of `DynamicFactorMQ`, which has none."""
    found = {}

    def ours() -> None:
        results = factor_model(y, factors).fit()
        found["llf"], _ = results.llf, results.bse

    def theirs() -> None:
        model = DynamicFactorMQ(y, factors=1, factor_multiplicities=factors, idiosyncratic_ar1=False, standardize=False)
        found["their llf"] = model.loglike(model.fit(disp=False).params)

    times = race(ours, theirs)
    return {"series": y.shape[1], "factors": factors, "seconds": times[0], "times faster": times[1] / times[0]} | found


def euro() -> None:
    """Fit the whole panel in its own order of the columns and in three random ones."""
    y, rng = euro_panel(), np.random.default_rng(0)
    orders = [np.arange(y.shape[1]), *(rng.permutation(y.shape[1]) for _ in range(3))]
    print(pd.DataFrame(against_statsmodels(y.iloc[:, order], 3) for order in orders).round(2))
    start = time.perf_counter()
    results = factor_model(y, 6).fit()
    print(f"six factors: {time.perf_counter() - start:.1f} s, log-likelihood {results.llf:.2f}")


def subsets() -> None:
    """Fit random subsets of the panel, and compare with the best of 20 starts that all run to their end."""
    y, rng, rows = euro_panel(), np.random.default_rng(1), []
    for count, factors in product((40, 55, 70), (2, 3, 4)):
        part = y.iloc[:, rng.permutation(y.shape[1])[:count]]
        longer = factor_model(part, factors).fit(n_starts=20, em_iter=1, cov_type="none")
        rows.append(against_statsmodels(part, factors) | {"of 20 starts": longer.llf})
    print(pd.DataFrame(rows).round(2).to_string())


def large() -> None:
    y, start = simulated(500), time.perf_counter()
    results = factor_model(y, 5).fit()
    seconds = time.perf_counter() - start
    results.summary()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(f"{len(results.params)} parameters: {seconds:.1f} s, {peak:.0f} MB, {results.mle_retvals['reason']}")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"scaling": scaling, "euro": euro, "subsets": subsets, "large": large}[sys.argv[1]]()
