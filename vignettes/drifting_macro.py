"""Have the dynamics of US inflation, unemployment and interest rates drifted? Quarterly data, 1959-2009."""

from pathlib import Path

import pandas as pd
from matplotlib import pyplot as plt
from statsmodels.datasets import macrodata

import statespace_em as se

raw = macrodata.load_pandas().data
frame = raw[["infl", "unemp", "tbilrate"]].set_axis(pd.period_range("1959Q1", periods=len(raw), freq="Q")).iloc[1:]
Path("figures").mkdir(exist_ok=True)

# Two hundred rows cannot support a variance for every coefficient, so the lags of each link share one.
# The same class with coef_cov="zero" gives a constant VAR whose AIC can be compared.
fits = {name: se.TimeVaryingVAR(frame, order=2, coef_cov=name).fit() for name in ("zero", "link")}
print(pd.DataFrame({name: {"llf": fit.llf, "aic": fit.aic} for name, fit in fits.items()}))
results = fits["link"]

# The summary warns that the local VAR is often explosive: these series are close to unit roots. Read the gain in
# AIC with care too. The noise variances are constant, so the volatile years around 1980 also count as drift.
print(results.summary())
results.plot_coefs().savefig("figures/drifting_macro_paths.png")

# The forecast intervals include the uncertainty of the coefficients and their further drift.
forecast = results.get_forecast(8).summary_frame(endog=0).to_timestamp()
figure, axes = plt.subplots(figsize=(8, 4), layout="constrained")
axes.plot(frame["infl"].to_timestamp(), ".", color="0.6", label="observed")
axes.plot(results.signal["infl"].to_timestamp(), label="signal")
axes.plot(forecast["mean"], label="forecast, 95% interval")
axes.fill_between(forecast.index, forecast["mean_ci_lower"], forecast["mean_ci_upper"], color="C1", alpha=0.2)
axes.set(xlabel="year", ylabel="inflation (% a year)")
axes.legend()
figure.savefig("figures/drifting_macro_inflation.png")
