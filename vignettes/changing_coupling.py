"""Who drives whom, and when.

Four noisy oscillators have links that come and go (Sommerlade et al. 2012, Fig. 8).
y1 drives y3 throughout, y1 drives y2 in the first third and y2 drives y1 in the last. The influence of y4 on y3
rises and falls, and that of y4 on y1 oscillates and fades.
"""

from pathlib import Path

import numpy as np

import statespace_em as se

# Every second row of the paper's paths: the same story in half the time.
truth = se.simulate.changing_network()[::2]
frame = se.simulate.time_varying_var(truth, noise_ratio=0.05, rng=0)
Path("figures").mkdir(exist_ok=True)

# Under the weak prior a coefficient moves only on evidence, and needless lags would cost little.
results = se.TimeVaryingVAR(frame, order=2, prior="weak", volatility="smooth").fit()
print("The coefficients that move most:")
print(results.params.filter(like="coef_var").nlargest(6).to_string())

# Time-frequency maps: spectra on the diagonal, and rPDC where it survives control of the false discovery rate.
results.rpdc(stride=10, correction="fdr_bh").plot().savefig("figures/changing_coupling_rpdc.png")

figure = results.plot_coefs(lags=1)
for axes, (target, source) in zip(figure.axes, np.ndindex(4, 4), strict=True):
    axes.plot(truth[:, 0, target, source], "k--", linewidth=1)
    axes.set_ylim(np.mean(axes.get_ylim()) + np.array([-1, 1]))
figure.supxlabel("dashed: the true coefficient")
figure.savefig("figures/changing_coupling_paths.png")
