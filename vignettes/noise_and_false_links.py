"""Noise and false links.

Observation noise makes least squares find a link that is not there; modelling the noise does not.
Two oscillators are sampled at 200 Hz. The slow one drives the fast one, and nothing flows back. Each is recorded
with as much noise as signal (Sommerlade et al. 2012, Eq. 12-14).
"""

from pathlib import Path

import statespace_em as se

coefs = [[[1.3, 0.3], [0, 1.7]], [[-0.8, 0], [0, -0.8]]]
frame = se.simulate.noisy_var(coefs, 5000, noise_ratio=1.0, rng=0).set_axis(["fast", "slow"], axis=1)
Path("figures").mkdir(exist_ok=True)

# Without a noise term the model is an ordinary VAR. Even ten lags do not make up for the noise.
plain = se.EmbeddedVAR(frame, order=10, obs_cov="zero").fit()

# With it, BIC finds the true order. Choose the order before testing: surplus lags spoil the p-values.
order = se.EmbeddedVAR(frame).select_order(4)["bic"].idxmin()
noisy = se.EmbeddedVAR(frame, order=order).fit()

for name, results in {"ignoring": plain, "modelling": noisy}.items():
    print(f"\n{name} the noise, order {results.model.order}")
    for caused, causing in [("fast", "slow"), ("slow", "fast")]:
        print(f"  {causing} -> {caused}: p = {results.test_causality(caused, causing).pvalue:.2g}")
    figure = results.rpdc(fs=200).plot()
    figure.suptitle(f"{name.capitalize()} the noise; only slow → fast is real")
    figure.savefig(f"figures/false_links_{name}_noise.png")

# At order 2, rPDC tests the same two coefficients at every frequency. PDC shows where the influence lies.
print(noisy.rpdc([10, 24], fs=200).to_frame())
noisy.pdc(fs=200).plot().savefig("figures/false_links_pdc.png")
