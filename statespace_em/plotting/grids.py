"""Channel-by-channel figures, with sources in columns and targets in rows."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace_em.plotting.canvas import (
    Figure,
    Size,
    add_legend,
    colour_limit,
    label_time,
    literal,
    subplots,
    time_axis,
)

# The rows and columns up to which a grid of curves is laid out by measuring its labels.
_FEW = 3
# A local model close to a unit root has a peak that would take up the whole colour scale, so it ends at this quantile.
_TOP = 0.999


class Grid(NamedTuple):
    """What to draw: ``values[..., frequency, target, source]`` of the channels at `targets` and `sources`."""

    values: np.ndarray
    frequencies: np.ndarray
    names: Sequence[Hashable]
    targets: list[int]
    sources: list[int]
    label: str
    unit: str
    directed: bool
    signed: bool
    logarithmic: bool = False
    threshold: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The rows and columns of panels."""
        return len(self.targets), len(self.sources)

    def panels(self, axes: np.ndarray) -> Iterator[tuple[int, int, Any]]:
        """Yield the target, the source and the axes of each panel."""
        return ((self.targets[row], self.sources[column], one) for (row, column), one in np.ndenumerate(axes))

    def title(self, target: int, source: int) -> str:
        """Name one panel."""
        names = [self.names[target]] if target == source else [self.names[source], self.names[target]]
        return (" → " if self.directed else " and ").join(map(literal, names))

    def links(self) -> np.ndarray:
        """Gather the finite values that are drawn off the diagonal."""
        values = self.values[..., self.targets, :][..., self.sources]
        values = values[..., np.not_equal.outer(self.targets, self.sources)]
        return values[np.isfinite(values)]


def _end_to_end(times: pd.Index) -> np.ndarray | slice:
    """Select the rows one panel after another, where the data interleave them."""
    if not isinstance(times, pd.MultiIndex) or times.nlevels == 1:
        return slice(None)
    return np.argsort(times.droplevel(-1).factorize()[0], kind="stable")


def _size(shape: tuple[int, int], margin: float = 0) -> tuple[float, float]:
    return 2.8 * shape[1] + 1.5 + margin, 2.1 * shape[0] + 1


def _axes(
    shape: tuple[int, int], ax: Any, figsize: Size, margin: float = 0, sharey: bool = False
) -> tuple[Figure, np.ndarray]:
    return subplots(*shape, figsize or _size(shape, margin), ax, sharex=True, sharey=sharey)


def _many_axes(shape: tuple[int, int], figsize: Size) -> tuple[Figure, np.ndarray]:
    """Return a grid with fixed margins and few ticks, since measuring its labels would take most of the time."""
    rows, columns = shape
    margins = {"left": 0.35 / columns, "right": 1 - 0.05 / columns, "bottom": 0.3 / rows, "top": 1 - 0.2 / rows}
    spacing = margins | {"wspace": 0.45, "hspace": 0.3}
    figure, axes = subplots(*shape, figsize or _size(shape), layout=None, gridspec_kw=spacing)
    for (row, _), panel in np.ndenumerate(axes):
        panel.locator_params(nbins=3)
        panel.tick_params(labelbottom=row == rows - 1)
        panel.yaxis.set_label_coords(-0.28, 0.5)
        panel.xaxis.set_label_coords(0.5, -0.2)
    return figure, axes


def _one_scale(grid: Grid, panels: list[Any]) -> None:
    """Give the `panels` of links one scale, which also holds the curves that they had before."""
    drawn = np.concatenate([line.get_ydata() for panel in panels for line in panel.lines], dtype=float)
    drawn = drawn[np.isfinite(drawn)]
    top, options = np.abs(drawn).max(initial=0) or 1, {}
    scale, limits = "linear", (-1.05 * top * grid.signed, 1.05 * top)
    if grid.threshold is not None:
        # Strong links exceed the threshold a hundredfold, which would hide it on a linear scale.
        scale, limits, options = (
            "symlog",
            (0, 2 * top),
            {"linthresh": 10 ** np.ceil(np.log10(grid.threshold.max() or 1))},
        )
    elif grid.logarithmic and (drawn > 0).any():
        scale, limits = "log", (drawn[drawn > 0].min() / 2, 2 * top)
    for panel in panels:
        if scale != "linear":
            panel.set_yscale(scale, **options)
        panel.set_ylim(limits)


def curves(grid: Grid, power: np.ndarray, bands: np.ndarray, label: str | None, ax: Any, figsize: Size) -> Figure:
    """Draw a measure against frequency, on one scale for all links, and ``power[frequency, channel]`` between them.

    A curve joins only frequencies that have the same number in `bands`.
    """
    by_frequency, is_large = np.argsort(grid.frequencies), min(grid.shape) > _FEW
    gaps = np.flatnonzero(np.diff(bands[by_frequency])) + 1

    def broken(values: np.ndarray) -> np.ndarray:
        return np.insert(values[by_frequency], gaps, np.nan)

    frequencies, name = broken(grid.frequencies), None if label is None else literal(label)
    marker, is_alone = "o" if len(frequencies) < 10 else None, label is None and ax is None
    figure, axes = _many_axes(grid.shape, figsize) if is_large and ax is None else _axes(grid.shape, ax, figsize)
    for i, j, panel in grid.panels(axes):
        panel.set_title(grid.title(i, j), y=1)
        panel.set_ylabel("power density" if i == j else grid.label)
        if i == grid.targets[-1]:
            panel.set_xlabel(f"frequency ({grid.unit})")
        if i == j:
            panel.semilogy(
                frequencies, broken(power[:, i]), color="0.2" if is_alone else None, marker=marker, label=name
            )
            continue
        (line,) = panel.plot(frequencies, broken(grid.values[:, i, j]), marker=marker, label=name)
        if grid.threshold is not None:
            color, text = "C3" if is_alone else line.get_color(), "threshold" if name is None else f"threshold, {name}"
            panel.plot(frequencies, broken(grid.threshold[:, i, j]), "--", color=color, marker=marker, label=text)
    if links := [panel for i, j, panel in grid.panels(axes) if i != j]:
        _one_scale(grid, links)
    if (first := (links or [axes[0, 0]])[0]).get_legend_handles_labels()[0]:
        first.legend(fontsize="small")
    for panel in axes.flat if is_large else ():
        panel.minorticks_off()
    return figure


def changes(
    grid: Grid,
    kept: np.ndarray,
    bands: Sequence[Hashable],
    times: pd.Index,
    is_baseline: np.ndarray,
    ax: Any,
    figsize: Size,
) -> Figure:
    """Draw signed changes of the links: a curve for each band with dots where `kept`, or maps of those cells alone."""
    by_frequency, top = np.argsort(grid.frequencies), np.abs(grid.links()).max(initial=0) or 1
    (figure, axes), (positions, time_name) = _axes(grid.shape, ax, figsize, sharey=True), time_axis(times)
    mesh, needs_legend = None, bool(bands)
    for i, j, panel in grid.panels(axes):
        values, shown = (one[..., i, j].reshape(len(times), -1) for one in (grid.values, kept))
        if j == grid.sources[0]:
            panel.set_ylabel(f"frequency\n({grid.unit})" if len(by_frequency) else grid.label)
        if i == grid.targets[-1]:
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
            continue
        panel.axhline(0, color="0.6", linewidth=0.8)
        lines = panel.plot(positions, values)
        for line, own, marked in zip(lines, values.T, shown.T, strict=True):
            panel.plot(positions[marked], own[marked], ".", color=line.get_color() if bands else "C3")
        if needs_legend:
            panel.legend(lines, [literal(band) for band in bands], fontsize="small")
            needs_legend = False
    if mesh is not None:
        figure.colorbar(mesh, ax=axes, label=grid.label, aspect=15 * len(axes), pad=0.01)
    return figure


def _link_scale(grid: Grid, vmax: float | None) -> Any:
    from matplotlib.colors import LogNorm, Normalize

    sizes = np.abs(grid.links())
    top = colour_limit(vmax, np.quantile(sizes, _TOP) if len(sizes) else 0)
    if grid.threshold is not None:
        floor = grid.threshold[grid.threshold > 0].min(initial=1)
    elif grid.logarithmic and sizes.any():
        floor = sizes[sizes > 0].min()
    else:
        return Normalize(-top * grid.signed, top)
    return LogNorm(floor, max(top, 2 * floor))


def maps(grid: Grid, power: np.ndarray, times: pd.Index, vmax: float | None, ax: Any, figsize: Size) -> Figure:
    """Draw time-frequency maps, on one colour scale for the links, another for ``power[time, frequency, channel]``."""
    figure, axes = _axes(grid.shape, ax, figsize, margin=1.5, sharey=True)
    from matplotlib.colors import LogNorm

    rows, by_frequency = _end_to_end(times), np.argsort(grid.frequencies)
    positions, time_name = time_axis(times[rows])
    link_scale, power_scale = _link_scale(grid, vmax), LogNorm(*np.quantile(power[power > 0], [0, _TOP]))
    meshes = {}
    for i, j, panel in grid.panels(axes):
        values = power[..., i] if i == j else np.minimum(grid.values[..., i, j], link_scale.vmax)
        if i != j and grid.threshold is not None:
            values = np.ma.masked_where(grid.values[..., i, j] <= grid.threshold[..., i, j], values)
        meshes[i == j] = panel.pcolormesh(
            positions,
            grid.frequencies[by_frequency],
            values[rows][:, by_frequency].T,
            norm=power_scale if i == j else link_scale,
            cmap="magma" if i == j else "RdBu_r" if grid.signed else "viridis",
            shading="nearest",
            rasterized=True,
        )
        panel.set(title=grid.title(i, j), facecolor="0.92")
        if j == grid.sources[0]:
            panel.set_ylabel(f"frequency\n({grid.unit})")
        if i == grid.targets[-1]:
            label_time(panel, positions, time_name)
    labels = {True: "power density", False: grid.label + " (grey: not significant)" * (grid.threshold is not None)}
    for diagonal, mesh in meshes.items():
        extend = "both" if grid.signed and not diagonal else "max"
        figure.colorbar(mesh, ax=axes, label=labels[diagonal], aspect=15 * len(axes), pad=0.01, extend=extend)
    return figure


def paths(
    coefs: np.ndarray,
    margin: np.ndarray,
    lags: Sequence[int],
    times: pd.Index,
    names: Sequence[str],
    ax: Any,
    figsize: Size,
) -> Figure:
    """Draw `coefs[time, lag - 1, target, source]` for the given lags, with bands of half-width `margin`."""
    n = len(names)
    figure, axes = _axes((n, n), ax, figsize)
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
    add_legend(axes[0, 0], ax, "upper center", ncols=min(len(lags), 5))
    return figure
