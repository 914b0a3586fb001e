"""From MNE's epochs to a matrix of links with family-wise control.

The epochs are simulated: a 10 Hz rhythm at Oz drives Pz, which drives Cz; Fz stands apart. Put your own in their place.
"""

from pathlib import Path

import mne

import statespace_em as se

lag1 = [[1.5, 0, 0, 0], [0.3, 0.9, 0, 0], [0, 0.3, 0.7, 0], [0, 0, 0, 1.1]]
lag2 = [[-0.8, 0, 0, 0], [0, -0.5, 0, 0], [0, 0, -0.4, 0], [0, 0, 0, -0.6]]
volts = 1e-6 * se.simulate.noisy_var([lag1, lag2], 40 * 100, noise_ratio=0.1, rng=0).to_numpy()
info = mne.create_info(["Oz", "Pz", "Cz", "Fz"], 100.0, "eeg")
epochs = mne.EpochsArray(volts.reshape(40, 100, 4).swapaxes(1, 2), info, verbose="error")

order = se.EmbeddedVAR(epochs, prior_sd=0.5).select_order(3)["bic"].idxmin()
results = se.EmbeddedVAR(epochs, order, prior_sd=0.5).fit()
print(f"order {order}; whiteness of the errors: p = {results.test_whiteness().pvalue:.2f}")

test = results.surrogate_test("spectral_granger", band=(8, 12), n_surrogates=59)
print(test)
Path("figures").mkdir(exist_ok=True)
test.plot_matrix(alpha=0.05).savefig("figures/epochs_to_links.png")
