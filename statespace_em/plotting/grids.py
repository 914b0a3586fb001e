"""Channel-by-channel figures, with sources in columns and targets in rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from statespace_em.plotting.canvas import Figure, Size, label_time, literal, subplots, time_axis

# The channels up to which a grid of curves is laid out by measuring its labels.
_FEW = 3


class Grid(NamedTuple):
    """What to draw: `values[..., frequency, target, source]`, and `power[..., frequency, channel]`."""

    values: np.ndarray
    power: np.ndarray
    frequencies: np.ndarray
    names: Sequence[str]
    label: str
    unit: str
    directed: bool
    logarithmic: bool
    threshold: np.ndarray | None

    def title(self, target: int, source: int) -> str:
        """Name one panel."""
        names = [self.names[target]] if target == source else [self.names[source], self.names[target]]
        return (" → " if self.directed else " and ").join(map(literal, names))

    def links(self) -> np.ndarray:
        """Gather the finite values off the diagonal."""
        values = self.values[..., ~np.eye(len(self.names), dtype=bool)]
        return values[np.isfinite(values)]


def _end_to_end(times: pd.Index) -> np.ndarray | slice:
    """Select the rows one panel after another, where the data interleave them."""
    if not isinstance(times, pd.MultiIndex) or times.nlevels == 1:
        return slice(None)
    return np.argsort(times.droplevel(-1).factorize()[0], kind="stable")


def _square(n: int, figsize: Size, margin: float = 0, sharey: bool = False) -> tuple[Figure, np.ndarray]:
    return subplots(n, n, figsize or (2.8 * n + 1.5 + margin, 2.1 * n + 1), sharex=True, sharey=sharey)


def _large_square(n: int, figsize: Size) -> tuple[Figure, np.ndarray]:
    """Return a grid with fixed margins and few ticks, since measuring its labels would take most of the time."""
    margins = {"left": 0.35 / n, "right": 1 - 0.05 / n, "bottom": 0.3 / n, "top": 1 - 0.2 / n}
    spacing = margins | {"wspace": 0.45, "hspace": 0.3}
    figure, axes = subplots(n, n, figsize or (2.8 * n + 1.5, 2.1 * n + 1), layout=None, gridspec_kw=spacing)
    for (i, _), panel in np.ndenumerate(axes):
        panel.locator_params(nbins=3)
        panel.tick_params(labelbottom=i == n - 1)
        panel.yaxis.set_label_coords(-0.28, 0.5)
        panel.xaxis.set_label_coords(0.5, -0.2)
    return figure, axes


def matrix(
    values: np.ndarray,
    names: Sequence[object],
    label: str,
    title: str,
    directed: bool,
    figsize: Size,
    signed: bool = False,
) -> Figure:
    """Draw ``values[target, source]`` in colour. NaN stays grey, and so does the diagonal, which is no link."""
    n = len(names)
    side = np.clip(2.5 + 0.2 * n, 4, 14)
    figure, grid = subplots(1, 1, figsize or (side + 1.3, side))
    axes, links = grid[0, 0], np.ma.masked_where(np.eye(n, dtype=bool) | ~np.isfinite(values), values)
    top = np.abs(np.ma.filled(links, 0)).max() or 1
    image = axes.imshow(links, "RdBu_r" if signed else None, vmin=-top * signed, vmax=top)
    size, ticks = np.clip(45 * side / n, 4, 10), [literal(name) for name in names]
    axes.set_xticks(range(n), ticks, rotation=90, fontsize=size)
    axes.set_yticks(range(n), ticks, fontsize=size)
    axes.set(xlabel="source" if directed else "channel", ylabel="target" if directed else "channel", title=title)
    axes.set_facecolor("0.85")
    figure.colorbar(image, ax=axes, label=label, shrink=0.85)
    return figure


def curves(grid: Grid, figsize: Size = None) -> Figure:
    """Draw a measure against frequency, on one scale for all links."""
    n, by_frequency = len(grid.names), np.argsort(grid.frequencies)
    frequencies = grid.frequencies[by_frequency]
    marker = "o" if len(frequencies) < 10 else None
    figure, axes = _square(n, figsize) if n <= _FEW else _large_square(n, figsize)
    for (i, j), panel in np.ndenumerate(axes):
        panel.set_title(grid.title(i, j), y=1)
        panel.set_ylabel("power density" if i == j else grid.label)
        if i == n - 1:
            panel.set_xlabel(f"frequency ({grid.unit})")
        if i == j:
            panel.semilogy(frequencies, grid.power[by_frequency, i], color="0.2", marker=marker)
            continue
        panel.plot(frequencies, grid.values[by_frequency, i, j], marker=marker)
        if (i, j) != (0, 1):
            panel.sharey(axes[0, 1])
        if grid.threshold is not None:
            panel.plot(frequencies, grid.threshold[by_frequency, i, j], "C3--", marker=marker, label="threshold")
    if n > 1 and grid.threshold is not None:
        # Strong links exceed the threshold a hundredfold, which would hide it on a linear scale.
        axes[0, 1].set_yscale("symlog", linthresh=10 ** np.ceil(np.log10(grid.threshold.max() or 1)))
        axes[0, 1].set_ylim(top=2 * grid.links().max(initial=grid.threshold.max() or 1))
        axes[0, 1].legend(fontsize="small")
    if n > 1 and grid.logarithmic and grid.links().any():
        axes[0, 1].set_yscale("log")
    elif n > 1:
        axes[0, 1].set_ylim(bottom=0)
    for panel in axes.flat if n > _FEW else ():
        panel.minorticks_off()
    return figure


def changes(grid: Grid, kept: np.ndarray, times: pd.Index, is_baseline: np.ndarray, figsize: Size = None) -> Figure:
    """Draw signed changes of the links: curves with dots on those `kept` or, with frequencies, maps of those alone."""
    n, by_frequency, top = len(grid.names), np.argsort(grid.frequencies), np.abs(grid.links()).max() or 1
    (figure, axes), (positions, time_name) = _square(n, figsize, sharey=True), time_axis(times)
    for (i, j), panel in np.ndenumerate(axes):
        values, shown = grid.values[..., i, j], kept[..., i, j]
        if j == 0:
            panel.set_ylabel(f"frequency\n({grid.unit})" if len(by_frequency) else grid.label)
        if i == n - 1:
            label_time(panel, positions, time_name)
        if i == j:
            continue
        panel.set_title(grid.title(i, j))
        for end in positions[is_baseline][[0, -1]]:
            panel.axvline(end, color="0.4", linestyle="--", linewidth=0.8)
        if len(by_frequency):
            image = np.ma.masked_where(~shown, values)[:, by_frequency].T
            style = {"cmap": "RdBu_r", "vmin": -top, "vmax": top, "shading": "nearest", "rasterized": True}
            mesh = panel.pcolormesh(positions, grid.frequencies[by_frequency], image, **style)
            panel.set_facecolor("0.85")
        else:
            panel.axhline(0, color="0.6", linewidth=0.8)
            panel.plot(positions, values)
            panel.plot(positions[shown], values[shown], "C3.")
    if len(by_frequency):
        figure.colorbar(mesh, ax=axes, label=grid.label, aspect=15 * n, pad=0.01)
    return figure


def maps(grid: Grid, times: pd.Index, figsize: Size = None) -> Figure:
    """Draw time-frequency maps, on one colour scale for the links and another for the spectra."""
    n, by_frequency = len(grid.names), np.argsort(grid.frequencies)
    figure, axes = _square(n, figsize, margin=1.5, sharey=True)
    from matplotlib.colors import LogNorm, Normalize

    rows = _end_to_end(times)
    positions, time_name = time_axis(times[rows])
    links, floor = grid.links(), 0.0
    if grid.threshold is not None:
        floor = grid.threshold[grid.threshold > 0].min(initial=1)
    elif grid.logarithmic and links.any():
        floor = links[links > 0].min()
    ceiling = links.max(initial=2 * floor) if floor else 1
    link_scale = LogNorm(floor, ceiling) if floor else Normalize(0, 1)
    # A local model close to a unit root has a peak that would otherwise take up the whole scale.
    power_scale = LogNorm(*np.quantile(grid.power[grid.power > 0], [0, 0.999]))
    meshes = {}
    for (i, j), panel in np.ndenumerate(axes):
        values = grid.power[..., i] if i == j else np.minimum(grid.values[..., i, j], ceiling)
        if i != j and grid.threshold is not None:
            values = np.ma.masked_where(grid.values[..., i, j] <= grid.threshold[..., i, j], values)
        meshes[i == j] = panel.pcolormesh(
            positions,
            grid.frequencies[by_frequency],
            values[rows][:, by_frequency].T,
            norm=power_scale if i == j else link_scale,
            cmap="magma" if i == j else "viridis",
            shading="nearest",
            rasterized=True,
        )
        panel.set(title=grid.title(i, j), facecolor="0.92")
        if j == 0:
            panel.set_ylabel(f"frequency\n({grid.unit})")
        if i == n - 1:
            label_time(panel, positions, time_name)
    labels = {True: "power density", False: grid.label + " (grey: not significant)" * (grid.threshold is not None)}
    for diagonal, mesh in meshes.items():
        figure.colorbar(mesh, ax=axes, label=labels[diagonal], aspect=15 * n, pad=0.01)
    return figure


def paths(
    coefs: np.ndarray, margin: np.ndarray, lags: Sequence[int], times: pd.Index, names: Sequence[str], figsize: Size
) -> Figure:
    """Draw `coefs[time, lag - 1, target, source]` for the given lags, with bands of half-width `margin`."""
    n = len(names)
    figure, axes = _square(n, figsize)
    rows = _end_to_end(times)
    positions, time_name = time_axis(times[rows])
    for (i, j), panel in np.ndenumerate(axes):
        panel.axhline(0, color="0.6", linewidth=0.8)
        for lag in lags:
            path, width = coefs[rows, lag - 1, i, j], margin[rows, lag - 1, i, j]
            (line,) = panel.plot(positions, path, label=f"lag {lag}")
            panel.fill_between(positions, path - width, path + width, color=line.get_color(), alpha=0.2, lw=0)
        panel.set(title=f"{literal(names[j])} → {literal(names[i])}", ylabel="coefficient")
        if i == n - 1:
            label_time(panel, positions, time_name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=min(len(lags), 5))
    return figure
