"""Figures and time axes. Matplotlib is optional, so it is imported on first use."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from statespace_em.data.arguments import is_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Figure = Any

Size = tuple[float, float] | None


def _given_axes(ax: Any, n_rows: int, n_cols: int) -> tuple[Figure, np.ndarray]:
    from matplotlib.axes import Axes

    axes = np.array(ax, dtype=object).ravel()
    if not all(isinstance(one, Axes) for one in axes):
        raise TypeError(f"ax must be matplotlib's Axes, or a list or array of them; got {type(ax).__name__}")
    if len(axes) != n_rows * n_cols:
        raise ValueError(f"this figure has {n_rows} x {n_cols} panels, so ax must hold as many axes, not {len(axes)}")
    return axes[0].figure.figure, axes.reshape(n_rows, n_cols)


def subplots(
    n_rows: int, n_cols: int, figsize: tuple[float, float], ax: Any = None, **options: Any
) -> tuple[Figure, np.ndarray]:
    """Return a figure and a two-dimensional array of axes: the user's `ax`, or else new ones."""
    if ax is not None:
        return _given_axes(ax, n_rows, n_cols)
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: run `pip install matplotlib`.") from error
    options.setdefault("layout", "constrained")
    return pyplot.subplots(n_rows, n_cols, figsize=figsize, squeeze=False, **options)


def label_grid(grid: np.ndarray, ax: Any, xlabel: str, ylabel: str, title: str = "") -> None:
    """Label a new figure as a whole, or else the outer panels of the user's `ax`, whose figure may hold more."""
    if ax is not None:
        for axes in grid[-1]:
            axes.set_xlabel(xlabel)
        for axes in grid[:, 0]:
            axes.set_ylabel(axes.get_ylabel() or ylabel)
        return
    figure = grid[0, 0].figure
    figure.supxlabel(xlabel)
    figure.supylabel(ylabel)
    if title:
        figure.suptitle(title)


def add_legend(first: Any, ax: Any, loc: str, title: str | None = None, ncols: int = 1) -> None:
    """Put the legend of the `first` panel at `loc` around a new figure, or inside it if it is the user's `ax`."""
    if ax is None:
        first.figure.legend(*first.get_legend_handles_labels(), loc=f"outside {loc}", title=title, ncols=ncols)
    else:
        first.legend(title=title, fontsize="small")


def colour_limit(vmax: float | None, default: float) -> float:
    """Return the top of a colour scale: the user's `vmax`, checked, or else a positive `default`."""
    if vmax is not None and not (is_number(vmax) and 0 < vmax < np.inf):
        raise ValueError(f"vmax must be a positive number, not {vmax!r}")
    return float(vmax or default or 1)


def literal(name: object) -> str:
    """Keep matplotlib from reading a name with dollar signs as a formula."""
    return str(name).replace("$", r"\$")


def time_axis(times: pd.Index) -> tuple[np.ndarray, str]:
    """Turn row labels into increasing positions that matplotlib can draw, and name the axis."""
    if isinstance(times, pd.PeriodIndex):
        times = times.to_timestamp()
    if isinstance(times, pd.DatetimeIndex):
        return times.tz_convert(None).to_numpy() if times.tz else times.to_numpy(), "time" + " (UTC)" * bool(times.tz)
    if isinstance(times, pd.TimedeltaIndex):
        return times.total_seconds().to_numpy(), "time (s)"
    if isinstance(times, pd.MultiIndex):
        return np.arange(len(times)), "time point (panels end to end)"
    if pd.api.types.is_numeric_dtype(times) and times.is_monotonic_increasing:
        return times.to_numpy(float), literal(times.name or "time")
    return np.arange(len(times)), "time point"


def label_time(axes: "Axes", positions: np.ndarray, name: str) -> None:
    """Name a time axis, and keep dates short enough for a narrow panel."""
    from matplotlib import dates

    axes.set_xlabel(name)
    if positions.dtype.kind != "M" and (positions % 1 == 0).all():
        axes.locator_params(axis="x", integer=True)
        axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    if positions.dtype.kind == "M":
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
