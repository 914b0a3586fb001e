"""Smooth trends in many subjects.

Two measures of 18 subjects have gaps (Ho, Shumway and Ombao 2006).
Each trend's second difference is white noise, which makes its smoothed value a cubic spline. The subjects share
the variances, so all of them decide how smooth each curve is.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import statespace_em as se

rng = np.random.default_rng(0)
truth, subjects = {}, {}
for subject in range(18):
    days = pd.RangeIndex(rng.integers(40, 70), name="day")
    trend = (rng.standard_normal((len(days), 2)) * [0.05, 0.1]).cumsum(axis=0).cumsum(axis=0)
    truth[subject] = pd.DataFrame(trend + rng.normal(20, 3, 2), days, ["mood", "energy"])
    observed = truth[subject] + rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], len(days))
    subjects[subject] = observed.mask(rng.random(observed.shape) < 0.2)
subjects[0].loc[15:27, "mood"] = np.nan

results = se.LinearStateSpace(
    subjects,
    4,
    transition=[[2, 0, -1, 0], [0, 2, 0, -1], [1, 0, 0, 0], [0, 1, 0, 0]],
    state_cov=[["bend.mood", 0, 0, 0], [0, "bend.energy", 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]],
    obs_cov="full",
    initial_state="diffuse",
).fit()
print(results.summary())

figure, grid = plt.subplots(2, 3, figsize=(11, 5.5), layout="constrained")
for subject, column in enumerate(grid.T):
    smoothed = results.panel(subject).get_prediction(information_set="smoothed", signal_only=True)
    limits = smoothed.conf_int()
    for name, axes in zip(["mood", "energy"], column, strict=True):
        axes.plot(subjects[subject][name], ".", color="0.5", label="observed")
        axes.plot(truth[subject][name], "k--", linewidth=1, label="truth")
        axes.plot(smoothed.predicted_mean[name], label="trend, with 95% band")
        axes.fill_between(limits.index, limits[f"lower {name}"], limits[f"upper {name}"], alpha=0.25)
        axes.set(xlabel="day", ylabel=name, title=f"subject {subject}")
grid[0, 0].legend()
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/smooth_trends.png")
