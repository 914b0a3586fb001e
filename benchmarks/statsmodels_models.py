"""``se.fit(model)`` against ``model.fit()`` and R, all with their defaults, in CPU time on one thread.

Both Python sides include the model's construction, the final smoothing pass and the standard errors.

python benchmarks/statsmodels_models.py [real] [long] [large] [cycles] [published]

Without arguments it runs them all. `real` adds R's ``arima`` and ``StructTS`` if ``Rscript`` is on the path.
`large` includes a nowcasting model if STATESPACE_EM_DATA holds the euro-area files of benchmarks/wide_factors.py.

R's estimates are scored by the model's own likelihood; ``StructTS`` maximises one with another initial state. On the
smallest models, statsmodels' construction, ``start_params`` and results object take longer than R's whole fit.
"""

import importlib
import os
import shutil
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tsa.api import ARIMA, SARIMAX, VARMAX, DynamicFactor, DynamicFactorMQ, UnobservedComponents
from statsmodels.tsa.statespace.tests.results import results_sarimax
from threadpoolctl import threadpool_limits

import statespace_em as se

Build = Callable[[], Any]
CYCLE = {"cycle": True, "stochastic_cycle": True, "damped_cycle": True}
AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}
# Each model of long series, its number of series, and the parameters that generate the data.
LONG: dict[str, tuple[Callable, int, list[float]]] = {
    "SARIMAX(2, 0, 2)": (partial(SARIMAX, order=(2, 0, 2)), 1, [1.2, -0.5, 0.4, 0.2, 1]),
    "SARIMAX, airline": (partial(SARIMAX, **AIRLINE), 1, [-0.4, -0.6, 1]),
    "VARMAX(1, 0), 3 series, noise": (
        partial(VARMAX, trend="n", error_cov_type="diagonal", measurement_error=True),
        3,
        [0.8, 0.1, 0, 0, 0.7, 0.2, 0.1, 0, 0.6, 1, 1, 1, 0.5, 0.5, 0.5],
    ),
    "DynamicFactor, 5 series": (
        partial(DynamicFactor, k_factors=1, factor_order=2),
        5,
        [1, 0.8, 0.6, 0.5, 0.9, 1, 0.5, 0.8, 1.5, 0.7, 1.1, -0.3],
    ),
    "Level and cycle": (partial(UnobservedComponents, level="llevel", **CYCLE), 1, [1, 0.05, 0.5, 0.4, 0.9]),
}
# Prints the seconds of one call, from the fastest of three rounds of at least 0.05 s, and then the estimates.
R_SCRIPT = """
y <- ts(c({y}), frequency = {period}); x <- {x}; fit <- function() suppressWarnings({call}); found <- fit()
round <- function() {{
  n <- 0; start <- proc.time()[[1]]
  while ((spent <- proc.time()[[1]] - start) < 0.05) {{ fit(); n <- n + 1 }}
  spent / n
}}
cat(format(c(min(replicate(3, round())), {estimates}), digits = 15))
"""


def load(name: str) -> pd.DataFrame:
    return importlib.import_module(f"statsmodels.datasets.{name}").load_pandas().data


def real_models() -> dict[str, Build]:
    us, nile, sunspots = load("macrodata"), load("nile")["volume"], load("sunspots")["SUNACTIVITY"]
    growth = 100 * np.log(us[["realgdp", "realcons", "realinv", "realdpi"]]).diff()[1:].reset_index(drop=True)
    sea, co2 = load("elnino").iloc[-30:, 1:].to_numpy().ravel(), load("co2")["co2"].resample("MS").mean()[-468:]
    return {
        "Nile, ARIMA(1, 1, 1)": partial(ARIMA, nile, order=(1, 1, 1)),
        "Wholesale prices, ARIMA(1, 1, 1)": partial(ARIMA, 100 * np.log(results_sarimax.wpi1_data), order=(1, 1, 1)),
        "GDP growth, ARMA(1, 1)": partial(ARIMA, growth["realgdp"], order=(1, 0, 1)),
        "Consumption on income, ARMA(1, 1)": partial(ARIMA, growth["realcons"], growth["realdpi"], (1, 0, 1)),
        "Unemployment, ARIMA(2, 1, 2)": partial(ARIMA, us["unemp"], order=(2, 1, 2)),
        "Sunspots, ARMA(2, 1)": partial(ARIMA, sunspots, order=(2, 0, 1)),
        "Sunspots, AR(9)": partial(ARIMA, sunspots, order=(9, 0, 0)),
        "Air passengers, airline": partial(SARIMAX, np.log(results_sarimax.air2_data), **AIRLINE),
        "CO2, (1, 1, 1)(0, 1, 1, 12)": partial(SARIMAX, co2, order=(1, 1, 1), seasonal_order=(0, 1, 1, 12)),
        "El Nino, (2, 0, 0)(0, 1, 1, 12)": partial(SARIMAX, sea, order=(2, 0, 0), seasonal_order=(0, 1, 1, 12)),
        "Nile, local level": partial(UnobservedComponents, nile, "llevel"),
        "Inflation, local level": partial(UnobservedComponents, us["infl"].to_numpy()[1:], "llevel"),
        "GDP, local linear trend": partial(UnobservedComponents, 100 * np.log(us["realgdp"]), "lltrend"),
        "Equipment orders, trend and seasonal": partial(
            UnobservedComponents, load("elec_equip"), "lltrend", seasonal=12
        ),
        "Unemployment, level and cycle": partial(UnobservedComponents, us["unemp"], "llevel", **CYCLE),
        "Three growth rates, VAR(1)": partial(VARMAX, growth.iloc[:, :3]),
        "Four growth rates, one factor": partial(DynamicFactor, growth - growth.mean(), 1, 2),
    }


def their_fit(model: Any) -> Any:
    return model.fit() if isinstance(model, ARIMA) else model.fit(disp=False)


def fastest(*functions: Callable[[], Any], least: int = 1, seconds: float = 0.0) -> tuple[np.ndarray, list[Any]]:
    """Return each function's least CPU time and its result. They take turns, so a change in load meets them all."""
    rounds: list[list[float]] = []
    while len(rounds) < least or np.sum(rounds) < seconds:
        rounds.append([])
        results = []
        for function in functions:
            start = time.process_time()
            results.append(function())
            rounds[-1].append(time.process_time() - start)
    return np.min(rounds, axis=0), results


def compare(build: Build, **timing: Any) -> dict[str, float]:
    seconds, (ours, theirs) = fastest(lambda: se.fit(build()), lambda: their_fit(build()), **timing)
    found = {"se.fit, ms": 1e3 * seconds[0], "model.fit, ms": 1e3 * seconds[1], "times faster": seconds[1] / seconds[0]}
    # DynamicFactorMQ.fit also estimates the initial state, so its own llf is not that of the model.
    above = ours.llf - (build().loglike(theirs.params) if isinstance(ours.model, DynamicFactorMQ) else theirs.llf)
    return found | {"llf": ours.llf, "above model.fit": above, "converged": ours.mle_retvals.converged}


def in_r(model: Any) -> tuple[float, float] | None:
    """Return R's seconds, and the model's own log-likelihood at R's estimates, if R has this model."""
    y, x, period = ", ".join(map(repr, model.endog[:, 0].tolist())).replace("nan", "NA"), "NULL", 1
    if isinstance(model, SARIMAX):
        *seasonal, period = model.seasonal_order
        call = f"arima(y, c{model.order}, c{tuple(seasonal)}, x, include.mean = FALSE)"
        count = 0 if model.exog is None else model.exog.shape[1]
        estimates = f"tail(coef(found), {count}), head(coef(found), {model.k_params - count - 1}), found$sigma2"
        x = f"matrix(c{tuple(model.exog.T.ravel().tolist())}, ncol = {count})" if count else x
    elif isinstance(model, UnobservedComponents) and not model.cycle:
        period, kind = model.seasonal_periods, "BSM" if model.seasonal else "trend" if model.trend else "level"
        call, estimates = f"StructTS(y, '{kind}')", "tail(found$coef, 1), head(found$coef, -1)"
    else:
        return None
    script = R_SCRIPT.format(y=y, x=x, period=period or 1, call=call, estimates=estimates).replace(", ", ",\n")
    done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True, check=True)
    seconds, *params = map(float, done.stdout.split())
    return seconds, model.loglike(params)


def show(table: pd.DataFrame) -> None:
    print(table.astype(float).round(3).to_string(), end="\n\n")


def real() -> None:
    rows = {}
    for name, build in real_models().items():
        rows[name] = row = {"rows": build().nobs} | compare(build, least=3, seconds=1.0)
        if shutil.which("Rscript") and (found := in_r(build())):
            row |= {"R, ms": 1e3 * found[0], "times faster than R": 1e3 * found[0] / row["se.fit, ms"]}
            row["above R"] = row["llf"] - found[1]
    show(table := pd.DataFrame(rows).T.astype(float).drop(columns="llf"))
    ratios = table.filter(like="times faster")
    show(pd.DataFrame({"geometric mean": np.exp(np.log(ratios).mean()), "least": ratios.min()}))


def long(rows: int = 20_000) -> None:
    table = {}
    for name, (build, n, params) in LONG.items():
        source = build(np.zeros((10, n)) if n > 1 else np.zeros(30))
        sample = partial(build, source.simulate(params, rows, initial_state=np.zeros(source.k_states), rng=0))
        calls = lambda b=sample: se.fit(b()).llf, lambda b=sample, p=params: b().smooth(p, cov_type="none").llf
        (ours, smoothing), (llf, true) = fastest(*calls, least=3)
        table[name] = {"se.fit, ms": 1e3 * ours, "smoothing, ms": 1e3 * smoothing, "passes": ours / smoothing}
        table[name]["above the truth"] = llf - true
    show(pd.DataFrame(table).T)


def large() -> None:
    rng = np.random.default_rng(7)
    y = np.cumsum(0.5 * rng.normal(size=139)) + np.resize(3 * rng.normal(size=52), 139) + rng.normal(size=139)
    models = {"Weekly airline": partial(SARIMAX, y, order=(0, 1, 1), seasonal_order=(0, 1, 1, 52))}
    if (folder := Path(os.environ.get("STATESPACE_EM_DATA", "."))).joinpath("BM14_M.csv").exists():
        levels, about = (pd.read_csv(folder / f"BM14_{name}.csv", index_col=0) for name in ("M", "Models"))
        levels = levels.set_axis(pd.PeriodIndex(levels.index, freq="M"))[
            [name for name in levels if about.medium[name]]
        ]
        monthly = levels.apply(lambda one: 100 * np.log(one) if about.log_trans[one.name] else one).diff()
        gdp = load("macrodata")[["realgdp"]].set_axis(pd.period_range("1959", periods=203, freq="Q"))
        data = {"endog": monthly["1985-01":"2008-10"], "endog_quarterly": 400 * np.log(gdp).diff()["1985Q1":"2008Q3"]}
        models["Nowcast, 40 series"] = partial(DynamicFactorMQ, **data, factors=1, factor_orders=2)
    show(pd.DataFrame({name: compare(build) for name, build in models.items()}).T)


def cycles(samples: int = 20, rows: int = 240) -> None:
    """Count the samples of a random walk, a sine and noise in which the estimated period is within 5% of the truth."""
    table = {}
    for period in (5, 8, 12, 17, 29, 45):
        found = {"se.fit": 0, "model.fit": 0}
        for rng in map(np.random.default_rng, range(samples)):
            y = np.cumsum(0.1 * rng.normal(size=rows)) + 2 * np.sin(2 * np.pi * np.arange(rows) / period)
            model = UnobservedComponents(y + 0.7 * rng.normal(size=rows), "local level", cycle=True)
            for name, fit in (("se.fit", se.fit), ("model.fit", their_fit)):
                found[name] += abs(2 * np.pi / fit(model).params[-1] / period - 1) < 0.05
        table[f"Period {period}, of {samples}"] = found
    show(pd.DataFrame(table).T)


def published() -> None:
    sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
    from published_models import MODELS

    table = pd.DataFrame({name: compare(build, seconds=0.3) for name, (build, _) in MODELS.items()}).T.astype(float)
    table["above published"] = table.pop("llf") - [llf for _, llf in MODELS.values()]
    show(pd.concat([table, table.median().to_frame("Median").T]))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {part.__name__: part for part in (real, long, large, cycles, published)}
    with threadpool_limits(1):
        for name in sys.argv[1:] or parts:
            parts[name]()
