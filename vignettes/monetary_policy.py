"""A monetary policy shock.

What does a rise in the interest rate do to US inflation and unemployment? The data are quarterly, from 1960 to 2007.
"""

from pathlib import Path

import pandas as pd
from statsmodels.datasets import macrodata

import statespace_em as se

raw = macrodata.load_pandas().data.set_axis(pd.period_range("1959Q1", "2009Q3", freq="Q"))
frame = raw.loc["1960":"2007", ["infl", "unemp", "tbilrate"]].set_axis(["inflation", "unemployment", "rate"], axis=1)

# Inflation is found to be noisy, and that matters: with obs_cov="zero", unemployment rises after two years.
results = se.EmbeddedVAR(frame, order=4, prior="weak").fit()
draws = results.sample(rng=0)
print(draws.summary_frame().round(2).to_string())
print(results.outliers(3))

# The rate comes last: it reacts to the economy within the quarter, and the economy to it only afterwards.
irf = results.irf(20, draws=draws, var_order=["inflation", "unemployment", "rate"])
print(irf.summary_frame(orth=True, alpha=0.1).xs("rate", level="source").loc[[0, 4, 8, 12]].round(2))
print(results.fevd(12, draws=draws).summary_frame(alpha=0.1).xs((12, "rate"), level=["horizon", "source"]).round(2))

Path("figures").mkdir(exist_ok=True)
figure = irf.plot(orth=True, impulse="rate", signif=0.1, figsize=(5, 7))
figure.supxlabel("quarters after the shock")
figure.supylabel("percentage points")
figure.savefig("figures/monetary_policy.png")
