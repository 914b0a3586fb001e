"""The figure that every model's results draw: data, signal, band and forecast on the user's own index."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from statespace_em.data.arguments import check_count, critical_value, read_channels
from statespace_em.data.labels import Labels
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_bands

# More panels than this would not fit a page.
_MOST_CHANNELS = 8


class SeriesResults(ABC):
    """What the results of all models share: their panels, and the figure of data, signal and forecast."""

    _labels: Labels
    panel: Callable[[Any], Any]
    get_forecast: Callable[..., Any]

    @abstractmethod
    def _signal_moments(self, channels: list[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the data, the signal and its variance in some channels of one series."""

    @property
    def skipped_panels(self) -> list[Any]:
        """The labels of the panels that had no observations."""
        return list(self._labels.skipped)

    def _one_series(self, panel: Any) -> tuple[Self, str]:
        """Return the results on `panel`, by default the first if there are any, and its name for a title."""
        if panel is None and self._labels.keys is None:
            return self, ""
        panel = self._labels.panels[0] if panel is None else panel
        return self.panel(panel), f", panel {panel}"

    def plot(
        self,
        steps: int = 0,
        channels: Any = None,
        alpha: float = 0.05,
        *,
        start: int = 0,
        panel: Any = None,
        ax: Any = None,
        figsize: Size = None,
        **kwargs: Any,
    ) -> Figure:
        """Draw the data, the smoothed signal with its band, and a forecast with its band.

        The signal's band leaves out the observation noise, and the forecast's includes it. Both take the parameters as
        known, unless the forecast is given ``draws``.

        Parameters
        ----------
        steps : int
            Rows to forecast.
        channels : label, position or list of them, optional
            By default the first eight.
        alpha : float
            The bands have level 1 - `alpha`.
        start : int
            The position of the first row to show; a negative one counts from the end.
        panel : label, optional
            With panels, the one to draw; by default the first.
        ax : Axes or array of them, optional
            Where to draw: one for each panel, row by row.
        figsize : tuple, optional
            Width and height in inches.
        **kwargs
            Passed to ``get_forecast``, such as ``exog`` for the new rows, or ``draws``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        steps, width, (one, where) = check_count("steps", steps), critical_value(alpha), self._one_series(panel)
        labels, count = one._labels, len(one._labels.times[0])
        every = list(range(min(len(labels.columns), _MOST_CHANNELS)))
        chosen = every if channels is None else read_channels(labels.columns, channels, "channels")
        if not chosen or not isinstance(start, int | np.integer) or start >= count:
            raise ValueError(
                f"there is nothing to draw: give at least one channel, and as start a position below {count}"
            )
        if kwargs and not steps:
            raise TypeError(f"{', '.join(kwargs)} would be for the forecast, but steps is 0")
        first = max(start + count * (start < 0), 0)
        data, signal, variance = (values[first:] for values in one._signal_moments(chosen))
        bands = {"signal": Band.around(signal, width * np.sqrt(np.maximum(variance, 0)))}
        if steps:
            found = one.get_forecast(steps, **kwargs)
            parts = np.asarray(found.predicted_mean), *np.hsplit(np.asarray(found.conf_int(alpha=alpha)), 2)
            bands["forecast"] = Band(*(part.reshape(steps, -1)[:, chosen] for part in parts))
        names, title = [labels.names[j] for j in chosen], f"{100 * (1 - alpha):g}% bands{where}"
        return plot_bands(labels.through(count + steps)[first:], names, bands, data, title, ax, figsize)
