"""A first fit: US inflation.

Inflation and the Treasury bill rate are modelled as a vector autoregression seen through noise.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import statsmodels.api as sm

import statespace_em as se

macro = sm.datasets.macrodata.load_pandas().data
frame = macro[["infl", "tbilrate"]].set_axis(pd.date_range("1959-01-01", periods=len(macro), freq="QS"))

# Inflation is measured with much noise. The bill rate is a quoted price, so its noise is fixed at zero.
results = se.EmbeddedVAR(frame, order=1, obs_cov=[["obs_var.infl", 0], [0, 0]]).fit()
print(results.summary())

least_squares = sm.tsa.VAR(frame).fit(1)
print(f"\nPersistence of inflation: {results.coefs[0, 0, 0]:.2f}; by least squares {least_squares.coefs[0, 0, 0]:.2f}")

forecast = results.get_forecast(12)
limits = forecast.conf_int()
figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(frame["infl"], ".", color="0.6", label="observed")
axes.plot(results.signal["infl"], label="signal")
axes.plot(forecast.predicted_mean["infl"], color="C1", label="forecast, with 95% interval")
axes.fill_between(limits.index, limits["lower infl"], limits["upper infl"], color="C1", alpha=0.2)
axes.set(xlabel="quarter", ylabel="inflation (% a year)")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/quickstart.png")
print("The figure is in figures/quickstart.png")
