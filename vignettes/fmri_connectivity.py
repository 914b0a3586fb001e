"""Connectivity between brain regions.

Three regions share a known haemodynamic regressor h (Ho, Shumway and Ombao 2006).
Each region's signal is a baseline plus its activation times h. The activations drive one another
in proportion to h at the scan before.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import statespace_em as se

rng = np.random.default_rng(0)
regions, scans = ["V1", "V5", "PPC"], 720
stimulus = np.arange(scans) % 20 < 12
response = stats.gamma.pdf(2.0 * np.arange(16), 6) - stats.gamma.pdf(2.0 * np.arange(16), 16) / 6
h = np.convolve(stimulus, response / response.sum())[:scans]
h_before = np.r_[0, h[:-1]]

links = np.array([[0.6, 0, 0], [0.5, 0.4, 0], [0, 0.5, 0.3]])
activation = rng.standard_normal((scans, 3))
for t in range(1, scans):
    activation[t] += links @ (h_before[t] * activation[t - 1])
bold = pd.DataFrame([100, 80, 90] + h[:, None] * activation + 0.4 * rng.standard_normal((scans, 3)), columns=regions)

model = se.LinearStateSpace(
    bold,
    3,
    transition=[[f"{source} to {target}" for source in regions] for target in regions],
    transition_scale=np.tile(h_before[:, None], 3),
    design=h[:, None, None] * np.eye(3),
    state_cov="diagonal",
    obs_intercept="full",
    initial_state=(np.zeros(3), np.eye(3)),
)
results = model.fit()
table = results.bootstrap(100).summary_frame()[:9].assign(truth=links.ravel(), hessian=results.bse)
print(table.round(3))

figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
axes.hlines(table.index, table["lower"], table["upper"], label="95% bootstrap interval")
axes.plot(table["coef"], table.index, "o", label="estimate")
axes.plot(table["truth"], table.index, "kx", label="truth")
axes.set(xlabel="coefficient", ylabel="link")
axes.legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/fmri_connectivity.png")
