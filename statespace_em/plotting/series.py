"""Estimates with bands: against time, or against the horizon of a response."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from statespace_em.plotting.canvas import Figure, Size, add_legend, label_grid, label_time, literal, subplots, time_axis


class Band(NamedTuple):
    """Estimates, rows first, and the limits of their intervals."""

    mean: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def around(cls, mean: np.ndarray, margin: np.ndarray) -> "Band":
        """Return the band with the half-width `margin`."""
        return cls(mean, mean - margin, mean + margin)


def plot_bands(
    times: pd.Index,
    names: Sequence[str],
    bands: dict[str, Band],
    data: np.ndarray | None,
    title: str,
    ax: Any,
    figsize: Size,
) -> Figure:
    """Draw a panel for each column: any `data`, and the `bands` one after another along `times`."""
    figure, grid = subplots(len(names), 1, figsize or (9, 1.2 + 1.7 * len(names)), ax, sharex=True)
    positions, time_name = time_axis(times)
    for j, (axes, name) in enumerate(zip(grid[:, 0], names, strict=True)):
        if data is not None:
            size = np.clip(60 / len(data) ** 0.5, 1, 6)
            axes.plot(positions[: len(data)], data[:, j], ".", color="0.35", markersize=size, label="data")
        first = 0
        for label, (mean, lower, upper) in bands.items():
            own, first = positions[first : first + len(mean)], first + len(mean)
            (line,) = axes.plot(own, mean[:, j], linewidth=1.3, marker="o" if len(own) == 1 else None, label=label)
            shade = axes.vlines if len(own) == 1 else axes.fill_between
            shade(own, lower[:, j], upper[:, j], color=line.get_color(), alpha=0.25, linewidth=4 * (len(own) == 1))
        axes.set_ylabel(literal(name))
    label_time(grid[-1, 0], positions, time_name)
    add_legend(grid[0, 0], ax, "upper center", literal(title), 3)
    return figure


def plot_responses(
    band: Band | dict[str, Band],
    names: Sequence[str],
    targets: Sequence[int],
    sources: Sequence[int],
    title: str,
    ax: Any,
    figsize: Size,
    are_shares: bool = False,
) -> Figure:
    """Draw ``band[horizon, target, source]`` for some of the channels `names`, with targets in rows.

    Several bands are drawn over one another, under their names. Shares of a variance begin at horizon 1, and have
    one scale.
    """
    size = figsize or (2.8 * len(sources) + 1.5, 2.1 * len(targets) + 1)
    figure, grid = subplots(len(targets), len(sources), size, ax, sharex=True)
    bands = band if isinstance(band, dict) else {"": band}
    for (row, column), axes in np.ndenumerate(grid):
        axes.axhline(0, color="0.6", linewidth=0.8)
        for name, one in bands.items():
            mean, lower, upper = (values[:, targets[row], sources[column]] for values in one)
            horizons = np.arange(len(mean)) + are_shares
            axes.plot(horizons, mean, label=literal(name))
            axes.fill_between(horizons, lower, upper, alpha=0.25, linewidth=0)
        axes.set_title(f"{literal(names[sources[column]])} → {literal(names[targets[row]])}")
        axes.locator_params(axis="x", integer=True)
        if are_shares:
            axes.set_ylim(0, 1)
    if isinstance(band, dict):
        add_legend(grid[0, 0], ax, "right center")
    labels = ("rows ahead", "share of the forecast variance") if are_shares else ("rows after the shock", "response")
    label_grid(grid, ax, *labels, title)
    return figure


def plot_shares(shares: np.ndarray, names: Sequence[str], ax: Any, figsize: Size) -> Figure:
    """Draw ``shares[target, horizon, source]`` as stacked bars."""
    figure, grid = subplots(len(names), 1, figsize or (8, 1.2 + 1.7 * len(names)), ax, sharex=True)
    for axes, name, own in zip(grid[:, 0], names, shares, strict=True):
        for source, share, top in zip(names, own.T, own.cumsum(axis=1).T, strict=True):
            axes.bar(np.arange(len(own)) + 1, share, bottom=top - share, label=literal(source))
        axes.set(ylabel=literal(name), ylim=(0, 1))
        axes.locator_params(axis="x", integer=True)
    label_grid(grid, ax, "rows ahead", "share of the forecast variance")
    add_legend(grid[0, 0], ax, "right upper", "shock to")
    return figure
