"""Six networks behind 102,400 voxels.

The fit reads a memory-mapped float32 file.
The simulated slice has a round brain, and zeros outside it. Each network is a blob, and they are coupled in pairs.
The loadings span the blobs but mix them, since the states are rotated to make the transition as small as possible.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import statespace_em as se

rng = np.random.default_rng(0)
side, scans, networks = 320, 300, 6
across, down = np.meshgrid(*[np.linspace(-1, 1, side)] * 2)
brain = (across**2 + down**2 < 0.95).ravel()
angles = 2 * np.pi * np.arange(networks)[:, None] / networks
maps = np.exp(-((across.ravel() - 0.6 * np.cos(angles)) ** 2 + (down.ravel() - 0.6 * np.sin(angles)) ** 2) / 0.05)
transition = np.diag([0.7, 0.2, 0.6, 0.1, 0.5, 0.3]) + np.kron(np.eye(3), [[0, -0.3], [0.3, 0]])
states = rng.standard_normal((scans, networks))
for t in range(1, scans):
    states[t] += transition @ states[t - 1]

with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
    path = Path(scratch) / "bold.npy"
    bold = np.lib.format.open_memmap(path, "w+", np.float32, (scans, side * side))
    for t in range(scans):
        bold[t] = brain * (100 + states[t] @ maps + rng.standard_normal(side * side, np.float32))
    bold.flush()

    results = se.PenalizedLDS(np.load(path, mmap_mode="r"), transition_penalty=2 * np.sqrt(scans)).fit()
    print(results.summary())

truth = (maps * brain).T
unexplained = np.linalg.lstsq(results.loadings, truth)[1].sum() / (truth**2).sum()
print(f"\nThe loadings explain {1 - unexplained:.1%} of the true maps.")

figure, grid = plt.subplots(2, 3, figsize=(9, 5.5), sharex=True, sharey=True, layout="constrained")
for axes, (name, loading) in zip(grid.flat, results.loadings.items(), strict=False):
    image = axes.imshow(np.where(brain, loading, np.nan).reshape(side, side), cmap="RdBu", vmin=-1, vmax=1)
    axes.set(title=name, facecolor="0.75")
figure.supxlabel("voxel column")
figure.supylabel("voxel row")
figure.colorbar(image, ax=grid, label="loading")

folder = Path("figures")
folder.mkdir(exist_ok=True)
figure.savefig(folder / "many_voxels_loadings.png")
results.plot_connectivity().savefig(folder / "many_voxels_connectivity.png")
