"""A population's network, and the spread of its subjects."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statespace_em.plotting.canvas import Figure, Size, add_legend, label_grid, literal, subplots
from statespace_em.plotting.links import circle
from statespace_em.plotting.series import Band

_POSITIVE, _NEGATIVE = "#2166ac", "#b2182b"
# The radius of a node, in points.
_NODE = 30


def plot_network(
    coefs: np.ndarray, shown: np.ndarray, names: Sequence[str], title: str, ax: Any, figsize: Size
) -> Figure:
    """Draw the `shown` ones of ``coefs[target, source]`` as arrows around a circle, and the own lags in the nodes."""
    n = len(names)
    figure, ((ax,),) = subplots(1, 1, figsize or ((4 + 0.5 * n,) * 2 if n > 2 else (5, 2.6)), ax)
    places, links = circle(n), shown & ~np.eye(n, dtype=bool)
    ax.scatter(*places.T, s=(2 * _NODE) ** 2, color="0.95", edgecolors="0.4", zorder=2, clip_on=False)
    for place, name, own in zip(places, names, coefs.diagonal(), strict=True):
        ax.text(*place, f"{literal(name)}\n{own:.2f}", ha="center", va="center", fontsize=9, zorder=3)
    for target, source in np.argwhere(links):
        value, step = coefs[target, source], places[target] - places[source]
        color, width = _POSITIVE if value > 0 else _NEGATIVE, 0.6 + 3.4 * abs(value) / np.abs(coefs[links]).max()
        style = {"arrowstyle": "-|>", "connectionstyle": "arc3,rad=0.12", "color": color, "linewidth": width}
        ax.annotate("", places[target], places[source], arrowprops=style | {"shrinkA": _NODE + 2, "shrinkB": _NODE + 3})
        # The label lies on the arc, nearer to its end, so that those of crossing arrows stay apart.
        beside = places[source] + 0.62 * step + 0.057 * np.array([step[1], -step[0]])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        ax.text(*beside, f"{value:.2f}", color=color, ha="center", va="center", fontsize=9, bbox=box, zorder=4)
    height = 1.3 if n > 2 else 0.5
    ax.set(xlim=(-1.35, 1.35), ylim=(-height, height), aspect="equal", title=title)
    ax.set_axis_off()
    return figure


def plot_spread(
    band: Band, means: np.ndarray, names: Sequence[str], width: int, title: str, ax: Any, figsize: Size
) -> Figure:
    """Draw ``band[subject, effect]`` with the subjects in rising order, in a grid of `width` columns."""
    width = min(max(width, 2), len(names))
    height = -(-len(names) // width)
    if ax is not None:
        height, width = np.shape(ax) if np.ndim(ax) == 2 and np.size(ax) >= len(names) else (1, len(names))
    figure, grid = subplots(height, width, figsize or (1 + 2.6 * width, 1 + 1.8 * height), ax, sharex=True)
    ranks = np.arange(len(band.mean)) + 1
    for j, axes in enumerate(grid.ravel()[: len(names)]):
        mean, lower, upper = (part[np.argsort(band.mean[:, j]), j] for part in band)
        axes.vlines(ranks, lower, upper, color="C0", alpha=0.35, linewidth=np.clip(100 / len(ranks), 0.5, 2))
        axes.plot(ranks, mean, ".", color="C0", markersize=3, label="subject")
        axes.axhline(means[j], color="C1", linewidth=1.2, label="population")
        axes.set_title(literal(names[j]), fontsize=10)
    for axes in grid.ravel()[len(names) :]:
        axes.set_visible(False)
    label_grid(grid, ax, "subjects, in rising order", "estimate")
    add_legend(grid[0, 0], ax, "upper center", title, 2)
    return figure
