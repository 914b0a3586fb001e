"""Drift in the US economy.

Have the dynamics of inflation, unemployment and interest rates changed? The data are quarterly, from 1959 to 2009.
"""

from pathlib import Path

import pandas as pd
from matplotlib import pyplot as plt
from statsmodels.datasets import macrodata

import statespace_em as se

raw = macrodata.load_pandas().data
frame = raw[["infl", "unemp", "tbilrate"]].set_axis(pd.period_range("1959Q1", periods=len(raw), freq="Q")).iloc[1:]
Path("figures").mkdir(exist_ok=True)

# The shocks were far larger around 1980 than later. Without the volatility, that would pass for drift.
results = se.TimeVaryingVAR(frame, order=2, prior="weak", volatility="smooth").fit()
axes = results.volatility.to_timestamp().plot(logy=True, xlabel="year", ylabel="standard deviation of the shocks")
axes.figure.savefig("figures/drifting_macro_volatility.png")
results.plot_coefs().savefig("figures/drifting_macro_paths.png")

# Do the coefficients move at all? A study would take the default of 199 replicates.
print(results.test_constancy(n_boot=19).summary())

# A shock of one standard deviation to the interest rate, at three dates.
responses = results.irf(12, at=["1975Q1", "1981Q3", "1996Q1"])
responses.plot(orth=True, impulse="tbilrate", signif=0.32).savefig("figures/drifting_macro_responses.png")

# The forecast intervals include the uncertainty of the coefficients and their further drift, at the last volatility.
forecast = results.get_forecast(8).summary_frame(endog=0).to_timestamp()
figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(frame["infl"].to_timestamp(), ".", color="0.6", label="observed")
axes.plot(results.signal["infl"].to_timestamp(), label="signal")
axes.plot(forecast["mean"], label="forecast, 95% interval")
axes.fill_between(forecast.index, forecast["mean_ci_lower"], forecast["mean_ci_upper"], color="C1", alpha=0.2)
axes.set(xlabel="year", ylabel="inflation (% a year)")
axes.legend()
figure.savefig("figures/drifting_macro_inflation.png")
