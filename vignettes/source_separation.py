"""Three rhythms behind two sensors.

Separate Gaussian sources from their noisy mixtures, and take one out of the recording.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import statespace_em as se

# Rhythms at 10, 24 and 50 Hz, sampled at 250 Hz. The last stands for mains hum.
FS = 250
ar = [[2 * radius * np.cos(2 * np.pi * hz / FS), -(radius**2)] for hz, radius in [(10, 0.97), (24, 0.96), (50, 0.99)]]
mixing = [[1.0, 0.4, 1.0], [0.3, -1.5, 1.2]]
data = se.simulate.arma_mixture(ar, [[0.3], [0.0], [0.0]], mixing, nobs=5000, noise_std=2.0, rng=0)

table = se.ICLSS(data.observed).select_order(max_order=2, n_sources=(1, 2, 3))
print(table.round(1), "\n")
n_sources, order = table["aic"].idxmin()

results = se.ICLSS(data.observed, orders=(order,) * n_sources).fit()
print(results.summary(), results.source_summary().round(3).to_string(), sep="\n\n")
matched = se.match_sources(results.sources, data.sources)
print(f"\nThe true sources and their estimates:\n{matched.round(3)}")

frequencies = np.linspace(0, FS / 2, 501)
peaks = results.source_spectra(frequencies, fs=FS).idxmax()
hum = (peaks - 50).abs().idxmin()
print(f"\nSpectral peaks in Hz: {peaks.to_dict()}; removing {hum}")

folder = Path("figures")
folder.mkdir(exist_ok=True)
results.plot_spectra(frequencies, fs=FS).savefig(folder / "source_spectra.png")
results.plot_poles().savefig(folder / "source_poles.png")

shown, seconds = slice(0, FS), np.arange(FS) / FS
figure, axes = plt.subplots(len(matched) + 1, figsize=(9, 8), sharex=True, layout="constrained")
axes[0].plot(seconds, data.observed["y1"][shown], color="0.7", label="recorded")
axes[0].plot(seconds, results.remove_sources(hum)["y1"][shown], label="without the hum")
axes[0].set_ylabel("sensor y1")
for own, (name, (partner, correlation)) in zip(axes[1:], matched.iterrows(), strict=True):
    own.plot(seconds, data.sources[name][shown], color="0.7", linewidth=3, label="true")
    own.plot(seconds, np.sign(correlation) * results.sources[partner][shown], color="C1", label="estimated")
    own.set_ylabel(f"source at {peaks[partner]:.0f} Hz")
for own in axes[:2]:
    own.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
axes[-1].set_xlabel("time (s)")
figure.savefig(folder / "source_separation.png")
print("The figures are in figures/source_*.png")
