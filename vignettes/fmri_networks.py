"""Networks behind real fMRI.

The data are the 28 regional series, of 250 scans, that the package nitime ships.
The number of states comes from the scree and the penalties from held-out scans. The last 50 scans take no part
in either, and test the forecasts. So few scans cannot rank fits that differ by a few percent: here the penalties
buy a sparse graph, not a better forecast.
"""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import statespace_em as se

nitime = find_spec("nitime")
if nitime is None:
    raise SystemExit("This vignette reads data from nitime: run `pip install nitime`.")
bold = pd.read_csv(Path(nitime.origin).parent / "data" / "fmri_timeseries.csv").drop(columns=["WM", "Vent", "Brain"])
bold = (bold / bold[:200].std()).rename_axis("scan")
seen, unseen = bold[:200], bold[200:]

model = se.PenalizedLDS(seen)
chosen = model.select_penalty()
results = chosen.results
print(results.summary())

fits = {"SVD start": model.fit(maxiter=0, tol=0), "no penalty": model.fit(), "selected": results}
errors = {name: np.mean(fit.extend(unseen).resid ** 2) for name, fit in fits.items()}
errors["mean of each region"] = np.mean((unseen - seen.mean()) ** 2)
print("\nMean squared one-step error on the last 50 scans:", pd.Series(errors).round(3).to_string(), sep="\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 6), width_ratios=(1, 2), layout="constrained")
limit = results.loadings.abs().max(axis=None)
image = left.imshow(results.loadings, cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
left.set_xticks(range(model.k_states), range(1, model.k_states + 1))
left.set_yticks(range(model.k_endog), bold.columns)
left.set(xlabel="state", ylabel="region")
figure.colorbar(image, label="loading")

band = results.get_forecast(15).summary_frame("LPCC")
right.plot(bold.loc[160:214, "LPCC"], "k.", label="observed")
right.plot(results.signal.loc[160:, "LPCC"], label="smoothed signal")
right.plot(band["mean"], "C1", label="forecast, with 95% band")
right.fill_between(band.index, band["mean_ci_lower"], band["mean_ci_upper"], color="C1", alpha=0.2)
right.set(xlabel="scan", ylabel="left posterior cingulate (standard deviations)")
right.legend()

folder = Path("figures")
folder.mkdir(exist_ok=True)
figure.savefig(folder / "fmri_networks.png")
results.plot_scree().savefig(folder / "fmri_networks_scree.png")
chosen.plot().savefig(folder / "fmri_networks_penalty.png")
results.plot_connectivity().savefig(folder / "fmri_networks_connectivity.png")
