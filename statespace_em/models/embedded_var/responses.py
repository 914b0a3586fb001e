"""Impulse responses of a VAR's signal with their standard errors, and the variance decomposition."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import moving_average
from statespace_em.base.shocks import shock_root
from statespace_em.data.arguments import critical_value, listing, read_channels
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_responses, plot_shares


def _root_slopes(cov: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the changes in the Cholesky factor of `cov` that its `slopes` make. A column at zero stays there."""
    root, rest, out = shock_root(cov), slopes.copy(), np.zeros(slopes.shape)
    for j, column in enumerate(root.T):
        if column[j]:
            out[:, j:, j] = (rest[:, j:, j] - rest[:, j, j, None] * column[j:] / (2 * column[j])) / column[j]
            change = out[:, :, j, None] * column
            rest -= change + change.mT
    return out


class ImpulseResponses:
    """The responses of the signal to shocks, under the names of statsmodels' ``IRAnalysis``.

    Standard errors are by the delta method. They allow for the covariance between the coefficients and the driving
    noise, which with observation noise is not zero.

    Attributes
    ----------
    irfs, cum_effects : ndarray
        ``[horizon, target, source]``: the responses to a shock of one unit from horizon 0 on, and their sums.
    orth_irfs, orth_cum_effects : ndarray
        The same for shocks of one standard deviation, made uncorrelated in the order of the channels.
    periods : int
        The last horizon.
    """

    def __init__(self, fit: FittedVAR, periods: int) -> None:
        self._fit, self.periods, self._root = fit, periods, shock_root(fit.sigma_u)
        self.irfs = moving_average(fit.coefs, periods)
        self.orth_irfs = self.irfs @ self._root
        self.cum_effects, self.orth_cum_effects = self.irfs.cumsum(axis=0), self.orth_irfs.cumsum(axis=0)

    def _slopes(self, orth: bool) -> Iterator[np.ndarray]:
        """Yield for each horizon the derivatives ``[parameter, target, source]``."""
        fit, irfs, right = self._fit, self.irfs, self.orth_irfs if orth else self.irfs
        structure, n, size = fit.spec.structure, len(self._root), len(fit.params)
        noise = np.setdiff1d(np.union1d(structure.patterns.state_cov, structure.summed), -1)[: size * orth]
        covs = [structure.layout.unpack(structure.pack(1.0 * (np.arange(size) == i)) - structure.base) for i in noise]
        roots = _root_slopes(fit.sigma_u, np.reshape([one.state_cov[:n, :n] for one in covs], (-1, n, n)))
        for horizon in range(self.periods + 1):
            slopes = np.zeros((size, n, n))
            for lag, index in enumerate(fit.coef_index[:horizon], 1):
                steps = slice(horizon - lag + 1)
                slopes[index] = np.einsum("sia,sbj->abij", irfs[steps], right[steps][::-1], optimize=True)
            slopes[noise] += irfs[horizon] @ roots
            yield slopes

    def _errors(self, orth: bool, cumulative: bool) -> np.ndarray:
        fit, out, total = self._fit, [], np.zeros(1)
        found, free = fit.covariance(), fit.spec.free(fit.estimate.fixed)
        for slopes in self._slopes(orth):
            total = total * cumulative + slopes.reshape(len(slopes), -1)
            unknown = [fit.param_names[i] for i in free if np.isnan(found.variances[i]) and total[i].any()]
            if unknown:
                raise ValueError(
                    f"bands need standard errors, and there are none for {listing(unknown)}. See summary(), or plot "
                    "with plot_stderr=False"
                )
            variances = 0 * total[0] if not found.is_computed else np.sum(total * found.times(total), axis=0)
            out.append(np.sqrt(np.maximum(variances, 0)))
        return np.reshape(out, self.irfs.shape)

    def stderr(self, orth: bool = False) -> np.ndarray:
        """Return the standard errors of `irfs`, or with `orth` of `orth_irfs`."""
        return self._errors(orth, False)

    def cum_effect_stderr(self, orth: bool = False) -> np.ndarray:
        """Return the standard errors of `cum_effects`, or with `orth` of `orth_cum_effects`."""
        return self._errors(orth, True)

    def _means(self, orth: bool, cumulative: bool) -> np.ndarray:
        means = self.orth_irfs if orth else self.irfs
        return means.cumsum(axis=0) if cumulative else means

    def summary_frame(self, orth: bool = False, cumulative: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``response``, ``std err``, ``lower`` and ``upper``, indexed by ``(horizon, target, source)``."""
        mean, error = self._means(orth, cumulative).ravel(), self._errors(orth, cumulative).ravel()
        columns, margin = self._fit.spec.labels.columns.to_flat_index(), critical_value(alpha) * error
        levels = [range(self.periods + 1), columns, columns]
        index = pd.MultiIndex.from_product(levels, names=["horizon", "target", "source"])
        return pd.DataFrame({"response": mean, "std err": error, "lower": mean - margin, "upper": mean + margin}, index)

    def plot(
        self,
        orth: bool = False,
        *,
        impulse: Any = None,
        response: Any = None,
        signif: float = 0.05,
        cumulative: bool = False,
        plot_stderr: bool = True,
        figsize: Size = None,
    ) -> Figure:
        """Draw the responses, with sources in columns and targets in rows.

        Parameters
        ----------
        orth, cumulative : bool
            Whether the shocks are orthogonalized, and the responses summed.
        impulse, response : label, position or list of them, optional
            The sources and the targets; by default all.
        signif : float
            The bands have level 1 - `signif` at each horizon.
        plot_stderr : bool
            Whether to draw them.
        figsize : tuple, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels, mean = self._fit.spec.labels, self._means(orth, cumulative)
        targets, sources = (
            list(range(len(labels.names))) if given is None else read_channels(labels.columns, given, name)
            for name, given in (("response", response), ("impulse", impulse))
        )
        margin = critical_value(signif) * self._errors(orth, cumulative) if plot_stderr else 0 * mean
        title = "Cumulative responses" if cumulative else "Impulse responses"
        title += " (orthogonalized)" * orth + f", {100 * (1 - signif):g}% bands" * plot_stderr
        band = Band(*(values[:, targets][:, :, sources] for values in (mean, margin)))
        rows, columns = ([labels.names[i] for i in side] for side in (targets, sources))
        return plot_responses(band, rows, columns, title, figsize)

    def plot_cum_effects(self, orth: bool = False, **kwargs: Any) -> Figure:
        """Draw the summed responses, with the arguments of `plot`."""
        return self.plot(orth, cumulative=True, **kwargs)


class VarianceDecomposition:
    """The shares of the signal's forecast variance that each orthogonalized shock explains.

    Attributes
    ----------
    decomp : ndarray
        ``[target, horizon - 1, source]``, as in statsmodels' ``FEVD``. It is NaN while no shock has reached a target.
    periods : int
        The last horizon.
    """

    def __init__(self, fit: FittedVAR, periods: int) -> None:
        self._labels, self.periods = fit.spec.labels, periods
        variances = (ImpulseResponses(fit, periods - 1).orth_irfs ** 2).cumsum(axis=0).swapaxes(0, 1)
        with np.errstate(invalid="ignore"):
            self.decomp = variances / variances.sum(axis=2, keepdims=True)

    def summary(self) -> pd.DataFrame:
        """Return the shares, indexed by ``(target, horizon)``, with a column for each source."""
        columns = self._labels.columns.to_flat_index()
        index = pd.MultiIndex.from_product([columns, range(1, self.periods + 1)], names=["target", "horizon"])
        return pd.DataFrame(self.decomp.reshape(len(index), -1), index, columns.rename("source"))

    def plot(self, *, figsize: Size = None) -> Figure:
        """Draw the shares as stacked bars, and return the figure."""
        return plot_shares(self.decomp, self._labels.names, figsize)
