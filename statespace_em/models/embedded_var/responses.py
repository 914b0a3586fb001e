"""Impulse responses of a VAR's signal with their bands, and the variance decomposition."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.analysis.dynamics import largest_root, moving_average
from statespace_em.base.shocks import shock_root
from statespace_em.data.arguments import critical_value, listing, read_channels
from statespace_em.data.labels import Labels
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_responses, plot_shares
from statespace_em.reporting.notes import Note, announce
from statespace_em.resampling.draws import percentile_limits


def read_var_order(var_order: Any, labels: Labels) -> np.ndarray:
    """Return the positions of the channels in the order in which their shocks are made uncorrelated."""
    if var_order is None:
        return np.arange(len(labels.names))
    if isinstance(var_order, set | frozenset):
        raise TypeError("var_order must be a list of the channels, not a set, which has no order")
    order = read_channels(labels.columns, var_order, "var_order")
    if len(order) < len(labels.names) or (np.ndim(var_order) == 1 and len(var_order) > len(order)):
        raise ValueError(f"var_order must name each of the channels {listing(labels.names)} once, not {var_order!r}")
    return np.array(order)


def _in_order(matrices: np.ndarray, order: np.ndarray) -> np.ndarray:
    return matrices[..., order[:, None], order]


def _root_slopes(cov: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Return the changes in the Cholesky factor of `cov` that its `slopes` make. A column at zero stays there."""
    root, rest, out = shock_root(cov), slopes.copy(), np.zeros(slopes.shape)
    for j, column in enumerate(root.T):
        if column[j]:
            out[:, j:, j] = (rest[:, j:, j] - rest[:, j, j, None] * column[j:] / (2 * column[j])) / column[j]
            change = out[:, :, j, None] * column
            rest -= change + change.mT
    return out


class _Effects:
    """The responses of a VAR, or of each of a stack of them, whose shocks are orthogonalized in the `order`."""

    def __init__(self, coefs: np.ndarray, sigma_u: np.ndarray, periods: int, order: np.ndarray) -> None:
        self.coefs, self.unit = coefs, moving_average(coefs, periods)
        self.root = _in_order(shock_root(_in_order(sigma_u, order)), np.argsort(order))

    def responses(self, orth: bool, cumulative: bool) -> np.ndarray:
        found = self.unit @ self.root[..., None, :, :] if orth else self.unit
        return found.cumsum(axis=-3) if cumulative else found

    def long_run(self, orth: bool) -> np.ndarray:
        identity = np.eye(self.root.shape[-1])
        return np.linalg.inv(identity - self.coefs.sum(axis=-3)) @ (self.root if orth else identity)

    def shares(self) -> np.ndarray:
        variances = (self.responses(True, False) ** 2).cumsum(axis=-3).swapaxes(-3, -2)
        with np.errstate(invalid="ignore"):
            return variances / variances.sum(axis=-1, keepdims=True)


def _effects(
    fit: FittedVAR, periods: int, order: np.ndarray, draws: np.ndarray | None
) -> tuple[_Effects, _Effects | None]:
    """Return the effects at the estimates, and at any `draws`."""
    own = _Effects(fit.coefs, fit.sigma_u, periods, order)
    if draws is None:
        return own, None
    covs = np.array([fit.sigma_u_at(params) for params in draws])
    return own, _Effects(draws[:, fit.coef_index], covs, periods, order)


def chosen_links(labels: Labels, impulse: Any, response: Any) -> tuple[list[int], list[int]]:
    """Return the positions of the targets and of the sources that a figure is to show."""
    targets, sources = (
        list(range(len(labels.names))) if given is None else read_channels(labels.columns, given, name)
        for name, given in (("response", response), ("impulse", impulse))
    )
    return targets, sources


class ImpulseResponses:
    """The responses of the signal to shocks, under the names of statsmodels' ``IRAnalysis``.

    With ``draws``, the standard errors are their standard deviations, and the bands their percentiles. Without, both
    are by the delta method, which allows for the covariance between the coefficients and the driving noise.

    Attributes
    ----------
    irfs, cum_effects : ndarray
        ``[horizon, target, source]``: the responses to a shock of one unit from horizon 0 on, and their sums.
    orth_irfs, orth_cum_effects : ndarray
        The same for shocks of one standard deviation, made uncorrelated in the order of the channels or of
        ``var_order``. The axes always keep the order of the channels.
    periods : int
        The last horizon.
    """

    def __init__(self, fit: FittedVAR, periods: int, order: np.ndarray, draws: np.ndarray | None) -> None:
        self._fit, self.periods, self._order = fit, periods, order
        self._own, self._drawn = _effects(fit, periods, order, draws)
        self.irfs, self.orth_irfs = self._own.responses(False, False), self._own.responses(True, False)
        self.cum_effects, self.orth_cum_effects = self.irfs.cumsum(axis=0), self.orth_irfs.cumsum(axis=0)

    @cached_property
    def _impact_slopes(self) -> np.ndarray:
        """The derivatives ``[parameter, target, source]`` of the orthogonalized responses at horizon 0."""
        fit, order = self._fit, self._order
        size, n, (noise, covs) = len(fit.params), len(order), fit.sigma_u_slopes()
        slopes = _root_slopes(_in_order(fit.sigma_u, order), _in_order(covs, order))
        out = np.zeros((size, n, n))
        out[noise] = _in_order(slopes, np.argsort(order))
        return out

    def _slopes(self, orth: bool) -> Iterator[np.ndarray]:
        """Yield for each horizon the derivatives ``[parameter, target, source]``."""
        fit, irfs, right = self._fit, self.irfs, self.orth_irfs if orth else self.irfs
        for horizon in range(self.periods + 1):
            slopes = irfs[horizon] @ self._impact_slopes if orth else np.zeros((len(fit.params), *irfs.shape[1:]))
            for lag, index in enumerate(fit.coef_index[:horizon], 1):
                steps = slice(horizon - lag + 1)
                slopes[index] += np.einsum("sia,sbj->abij", irfs[steps], right[steps][::-1], optimize=True)
            yield slopes

    def _delta_errors(self, slopes: np.ndarray) -> np.ndarray:
        fit, flat = self._fit, slopes.reshape(len(slopes), -1)
        found, free = fit.covariance(), fit.spec.free(fit.estimate.fixed)
        unknown = [fit.param_names[i] for i in free if np.isnan(found.variances[i]) and flat[i].any()]
        if unknown:
            raise ValueError(
                f"bands need standard errors, and there are none for {listing(unknown)}. See summary(), pass draws, or "
                "plot with plot_stderr=False"
            )
        variances = np.sum(flat * found.times(flat), axis=0) if found.is_computed else 0 * flat[0]
        return np.sqrt(np.maximum(variances, 0)).reshape(slopes.shape[1:])

    def _errors(self, orth: bool, cumulative: bool) -> np.ndarray:
        if self._drawn is not None:
            return self._drawn.responses(orth, cumulative).std(axis=0, ddof=1)
        out, total = [], np.zeros(1)
        for slopes in self._slopes(orth):
            total = total * cumulative + slopes
            out.append(self._delta_errors(total))
        return np.array(out)

    def stderr(self, orth: bool = False) -> np.ndarray:
        """Return the standard errors of `irfs`, or with `orth` of `orth_irfs`."""
        return self._errors(orth, False)

    def cum_effect_stderr(self, orth: bool = False) -> np.ndarray:
        """Return the standard errors of `cum_effects`, or with `orth` of `orth_cum_effects`."""
        return self._errors(orth, True)

    def conf_int(
        self, alpha: float = 0.05, orth: bool = False, cumulative: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits of a band.

        Parameters
        ----------
        alpha : float
            The band has level 1 - `alpha` at each horizon.
        orth, cumulative : bool
            Whether the shocks are orthogonalized, and the responses summed.

        Returns
        -------
        lower, upper : ndarray
            Each is shaped like `irfs`.
        """
        if self._drawn is not None:
            return percentile_limits(self._drawn.responses(orth, cumulative), alpha)
        mean, margin = self._own.responses(orth, cumulative), critical_value(alpha) * self._errors(orth, cumulative)
        return mean - margin, mean + margin

    def _long_run(self, orth: bool) -> np.ndarray:
        if not (radius := largest_root(self._own.coefs)) < 1:
            raise ValueError(f"there are no long-run effects: the VAR has a root of modulus {radius:.4f}, not below 1")
        return self._own.long_run(orth)

    @property
    def lr_effects(self) -> np.ndarray:
        """The long-run effects ``[target, source]``: the limit of `cum_effects`, which only a stable VAR has."""
        return self._long_run(False)

    @property
    def orth_lr_effects(self) -> np.ndarray:
        """The limit of `orth_cum_effects`."""
        return self._long_run(True)

    def _drawn_long_run(self, drawn: _Effects, orth: bool) -> np.ndarray:
        self._long_run(orth)
        is_stable = largest_root(drawn.coefs) < 1
        text = f"{np.sum(~is_stable)} of {len(is_stable)} draws are explosive, and have no long-run effects"
        if is_stable.sum() < 2:
            raise ValueError(text)
        announce([Note(f"{text}. They are left out.", "EstimationWarning")] * (not is_stable.all()), 3)
        return drawn.long_run(orth)[is_stable]

    def lr_effect_stderr(self, orth: bool = False) -> np.ndarray:
        """Return the standard errors of `lr_effects`, or with `orth` of `orth_lr_effects`."""
        if self._drawn is not None:
            return self._drawn_long_run(self._drawn, orth).std(axis=0, ddof=1)
        left, fit = self.lr_effects, self._fit
        slopes = left @ self._impact_slopes if orth else np.zeros((len(fit.params), *left.shape))
        slopes[fit.coef_index] += np.einsum("ia,bj->abij", left, self._long_run(orth))
        return self._delta_errors(slopes)

    def lr_conf_int(self, alpha: float = 0.05, orth: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the pair ``(lower, upper)`` of level 1 - `alpha` for the long-run effects."""
        if self._drawn is not None:
            return percentile_limits(self._drawn_long_run(self._drawn, orth), alpha)
        mean, margin = self._long_run(orth), critical_value(alpha) * self.lr_effect_stderr(orth)
        return mean - margin, mean + margin

    def summary_frame(self, orth: bool = False, cumulative: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``response``, ``std err``, ``lower`` and ``upper``, indexed by ``(horizon, target, source)``."""
        values = (self._own.responses(orth, cumulative), self._errors(orth, cumulative))
        columns = self._fit.spec.labels.columns.to_flat_index()
        levels = [range(self.periods + 1), columns, columns]
        index = pd.MultiIndex.from_product(levels, names=["horizon", "target", "source"])
        table = np.reshape([*values, *self.conf_int(alpha, orth, cumulative)], (4, -1)).T
        return pd.DataFrame(table, index, ["response", "std err", "lower", "upper"])

    def plot(
        self,
        orth: bool = False,
        *,
        impulse: Any = None,
        response: Any = None,
        signif: float = 0.05,
        cumulative: bool = False,
        plot_stderr: bool = True,
        ax: Any = None,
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
        ax : Axes or array of them, optional
            Where to draw: one for each panel, row by row.
        figsize : tuple, optional
            Width and height in inches.

        Returns
        -------
        matplotlib.figure.Figure
        """
        labels, mean = self._fit.spec.labels, self._own.responses(orth, cumulative)
        band = Band(mean, *(self.conf_int(signif, orth, cumulative) if plot_stderr else (mean, mean)))
        title = "Cumulative responses" if cumulative else "Impulse responses"
        title += " (orthogonalized)" * orth + f", {100 * (1 - signif):g}% bands" * plot_stderr
        return plot_responses(band, labels.names, *chosen_links(labels, impulse, response), title, ax, figsize)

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

    def __init__(self, fit: FittedVAR, periods: int, order: np.ndarray, draws: np.ndarray | None) -> None:
        own, drawn = _effects(fit, periods - 1, order, draws)
        self._labels, self.periods = fit.spec.labels, periods
        self.decomp, self._drawn = own.shares(), None if drawn is None else drawn.shares()

    def summary(self) -> pd.DataFrame:
        """Return the shares, indexed by ``(target, horizon)``, with a column for each source."""
        columns = self._labels.columns.to_flat_index()
        index = pd.MultiIndex.from_product([columns, range(1, self.periods + 1)], names=["target", "horizon"])
        return pd.DataFrame(self.decomp.reshape(len(index), -1), index, columns.rename("source"))

    def _draws(self) -> np.ndarray:
        """Return the shares of the draws in which some shock reaches every target that one reaches in `decomp`."""
        if self._drawn is None:
            raise ValueError("bands for shares need draws: call results.fevd(periods, draws=...)")
        is_defined = ~np.isnan(self._drawn[:, ~np.isnan(self.decomp)]).any(axis=1)
        text = f"In {np.sum(~is_defined)} of {len(is_defined)} draws a channel has no shock, and so no shares"
        if is_defined.sum() < 2:
            raise ValueError(text)
        announce([Note(f"{text}. They are left out.", "EstimationWarning")] * (not is_defined.all()), 3)
        return self._drawn[is_defined]

    def conf_int(self, alpha: float = 0.05) -> tuple[np.ndarray, np.ndarray]:
        """Return the percentiles ``(lower, upper)`` of the ``draws``, of level 1 - `alpha` and shaped like `decomp`."""
        return percentile_limits(self._draws(), alpha)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``share`` by ``(target, horizon, source)``; with ``draws`` also ``std err``, ``lower``, ``upper``."""
        columns, values = self._labels.columns.to_flat_index(), {"share": self.decomp}
        if self._drawn is not None:
            lower, upper = percentile_limits(drawn := self._draws(), alpha)
            values |= {"std err": drawn.std(axis=0, ddof=1), "lower": lower, "upper": upper}
        levels = [columns, range(1, self.periods + 1), columns]
        index = pd.MultiIndex.from_product(levels, names=["target", "horizon", "source"])
        return pd.DataFrame({name: one.ravel() for name, one in values.items()}, index)

    def plot(self, *, signif: float = 0.05, ax: Any = None, figsize: Size = None) -> Figure:
        """Draw the shares as stacked bars or, with ``draws``, each with its band of level 1 - `signif`."""
        if self._drawn is None:
            return plot_shares(self.decomp, self._labels.names, ax, figsize)
        band = Band(*(values.swapaxes(0, 1) for values in (self.decomp, *self.conf_int(signif))))
        title, labels = f"Variance decomposition, {100 * (1 - signif):g}% bands", self._labels
        return plot_responses(
            band, labels.names, *chosen_links(labels, None, None), title, ax, figsize, are_shares=True
        )
