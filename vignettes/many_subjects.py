"""Worry and mood in a diary study.

Does worry lower mood at the next prompt, and does a therapy weaken that link? The diaries are simulated.
"""

from pathlib import Path

import pandas as pd

import statespace_em as se

# Two groups of 50 answer ten prompts on each of six days. Worry carries over to mood less in the second.
groups = [
    se.simulate.multilevel_var([[[0.6, 0], [link, 0.5]]], 50, 10, n_days=6, missing=0.15, rng=seed).observed
    for seed, link in enumerate([-0.35, -0.1])
]
long = pd.concat([groups[0].assign(therapy=0), groups[1].rename(lambda name: name + 50, level=0).assign(therapy=1)])
long.rename(columns={"y1": "worry", "y2": "mood"}).dropna(subset=["worry", "mood"], how="all").to_csv("diary.csv")

diary = pd.read_csv("diary.csv").set_index(["subject", "day", "prompt"])
therapy = diary["therapy"].groupby("subject").first()
results = se.MultilevelVAR(diary[["worry", "mood"]], between=therapy).fit()
print(results.summary())
print(results.granger())
print(results.t_test("between.therapy.L1.worry.mood = 0"))
print(results.subject_params().loc[1].round(2))

Path("figures").mkdir(exist_ok=True)
results.plot_network().savefig("figures/many_subjects_network.png")
results.plot_subjects().savefig("figures/many_subjects_spread.png")
results.plot(3, panel=1).savefig("figures/many_subjects_first.png")
