"""Figures of a model with few states behind many channels."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from statespace_em.plotting.canvas import Figure, subplots

# More tick labels than this would overlap.
_MOST_NAMES = 20


def plot_scree(
    eigenvalues: np.ndarray,
    profile: np.ndarray,
    chosen: int,
    elbows: Sequence[int],
    ax: Any,
    figsize: tuple[float, float],
) -> Figure:
    """Draw the eigenvalues beside their profile likelihood, and mark the number of states and the `elbows`."""
    figure, grid = subplots(1, 2, figsize, ax, sharex=True)
    for axes, values, name in zip(grid[0], (eigenvalues, profile), ("variance", "profile log-likelihood"), strict=True):
        axes.plot(np.arange(1, len(values) + 1), values, ".-")
        axes.axvline(chosen, color="0.4", linestyle="--", label=f"k_states = {chosen}")
        axes.set(xlabel="principal component", ylabel=name)
        axes.locator_params(axis="x", integer=True)
    shown = np.array([elbow for elbow in elbows if elbow <= len(eigenvalues)], dtype=int)
    label = "elbows: " + (", ".join(map(str, elbows)) or "none")
    grid[0, 0].plot(shown, eigenvalues[shown - 1], "o", fillstyle="none", markersize=10, label=label)
    grid[0, 0].legend()
    return figure


def plot_connectivity(transition: np.ndarray, names: Sequence[str], ax: Any, figsize: tuple[float, float]) -> Figure:
    """Draw a transition matrix, with its exact zeros in grey."""
    figure, grid = subplots(1, 1, figsize, ax)
    axes, limit = grid[0, 0], np.abs(transition).max() or 1.0
    image = axes.imshow(np.ma.masked_equal(transition, 0.0), cmap="RdBu", vmin=-limit, vmax=limit, aspect="auto")
    ticks = range(0, len(names), -(-len(names) // _MOST_NAMES))
    axes.set_xticks(ticks, [names[i] for i in ticks], rotation=90)
    axes.set_yticks(ticks, [names[i] for i in ticks])
    axes.set(xlabel="source, at t - 1", ylabel="target, at t", facecolor="0.75")
    figure.colorbar(image, ax=axes, label="transition (grey: exactly zero)")
    return figure


def plot_penalty_path(
    transition_penalties: np.ndarray,
    design_penalties: np.ndarray,
    errors: np.ndarray,
    ax: Any,
    figsize: tuple[float, float],
) -> Figure:
    """Draw the held-out errors, design penalties by transition penalties, and mark the least."""
    figure, grid = subplots(1, 1, figsize, ax)
    axes, positive = grid[0, 0], transition_penalties[transition_penalties > 0]
    for penalty, path in zip(design_penalties, errors, strict=True):
        axes.plot(transition_penalties, path, ".-", label=f"design penalty {penalty:.3g}")
    best = transition_penalties[errors.min(axis=0).argmin()]
    axes.plot(best, errors.min(), "ko", markersize=10, fillstyle="none", label="selected")
    axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())) if len(positive) else 1.0)
    axes.set(xlabel="transition penalty", ylabel="mean squared forecast error, held-out rows")
    axes.legend()
    return figure
