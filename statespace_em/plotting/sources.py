"""Figures of separated sources."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.plotting.canvas import Figure, Size, add_legend, label_time, subplots, time_axis


def plot_series(sources: pd.DataFrame, ax: Any, figsize: Size) -> Figure:
    """Draw each column against time, one above the other."""
    count = sources.shape[1]
    figure, axes = subplots(count, 1, figsize or (9, 0.8 + 1.3 * count), ax, sharex=True)
    positions, name = time_axis(sources.index)
    for number, (own, label) in enumerate(zip(axes[:, 0], sources, strict=True)):
        own.plot(positions, sources[label].to_numpy(), color=f"C{number}", linewidth=0.8)
        own.set_ylabel(label)
        own.margins(x=0)
    label_time(axes[-1, 0], positions, name)
    return figure


def plot_spectra(spectra: pd.DataFrame, unit: str, ax: Any, figsize: Size) -> Figure:
    """Draw each column against the frequencies of the index, on a logarithmic scale."""
    figure, ((axes,),) = subplots(1, 1, figsize or (6.5, 4), ax)
    for label in spectra:
        axes.semilogy(spectra.index, spectra[label].to_numpy(), label=label)
    # A zero on the unit circle would otherwise stretch the axis over thirty decades.
    values = spectra.to_numpy()
    axes.set_ylim(max(values.min(), 1e-3 * np.quantile(values, 0.1, axis=0).min()) / 2, 2 * values.max())
    axes.set(xlabel=f"frequency ({unit})", ylabel="spectral density")
    axes.margins(x=0)
    axes.legend(title="source")
    return figure


def plot_roots(poles: Mapping[str, np.ndarray], zeros: Mapping[str, np.ndarray], ax: Any, figsize: Size) -> Figure:
    """Draw each source's poles as crosses and its zeros as rings, with the unit circle."""
    figure, ((axes,),) = subplots(1, 1, figsize or (6, 4.5), ax)
    circle, ticks = np.exp(1j * np.linspace(0, 2 * np.pi, 200)), np.linspace(-1, 1, 5)
    axes.plot(circle.real, circle.imag, color="0.6", linewidth=0.8)
    for number, name in enumerate(poles):
        for roots, marker, kind in ((poles[name], "x", "poles"), (zeros[name], "o", "zeros")):
            if len(roots):
                axes.plot(roots.real, roots.imag, marker, color=f"C{number}", fillstyle="none", label=f"{name} {kind}")
    axes.set(xlabel="real part", ylabel="imaginary part", xticks=ticks, yticks=ticks)
    axes.set_aspect("equal", adjustable="datalim")
    add_legend(axes, ax, "right upper")
    return figure
