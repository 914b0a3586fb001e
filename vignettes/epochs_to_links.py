"""From MNE's epochs to a figure of links that allows for volume conduction.

The epochs are simulated: a 10 Hz rhythm under Oz drives one under Cz, the sources under F3 and F4 stand apart, and
those two leak into each other's electrode. Put your own epochs in their place.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import mne
import numpy as np

import statespace_em as se

coefs = np.array([np.diag([1.5, 0.9, 0.3, 1.1]), np.diag([-0.8, -0.5, -0.4, -0.7])])
coefs[0, 1, 0] = 0.3
leakage = np.eye(4)
leakage[2, 3] = leakage[3, 2] = 0.3
volts = 1e-6 * se.simulate.noisy_var(coefs, 40 * 100, noise_ratio=0.05, rng=0).to_numpy() @ leakage
info = mne.create_info(["Oz", "Cz", "F3", "F4"], 100.0, "eeg").set_montage("easycap-M1")
epochs = mne.EpochsArray(volts.reshape(40, 100, 4).swapaxes(1, 2), info, verbose="error")

order = se.EmbeddedVAR(epochs, prior_sd=0.5).select_order(3)["bic"].idxmin()
results = se.EmbeddedVAR(epochs, order, prior_sd=0.5).fit()
print(f"order {order}; whiteness of the errors: p = {results.test_whiteness().pvalue:.2f}", *results.notes, sep="\n")

test = results.time_reversed_granger(band=(8, 12))
print(test)

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
results.spectral_granger().plot(source="F4", target="F3", label="a false link, from leakage", ax=left)
test.plot_matrix(ax=middle)
test.plot_network(ax=right)
Path("figures").mkdir(exist_ok=True)
figure.savefig("figures/epochs_to_links.png")
