"""Impulse responses and variance decompositions of the local VAR at chosen dates."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from statespace_em.engine import by_lag
from statespace_em.models.embedded_var.fitted import FittedVAR
from statespace_em.models.embedded_var.responses import ImpulseResponses, VarianceDecomposition, chosen_links
from statespace_em.models.time_varying_var.walk import root_of
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.plotting.canvas import Figure, Size
from statespace_em.plotting.series import Band, plot_responses

T = TypeVar("T", ImpulseResponses, VarianceDecomposition)


class LocalVAR(FittedVAR):
    """The VAR of one row, whose coefficients follow the model's parameters."""

    @property
    def coef_index(self) -> np.ndarray:
        """The position in `params` of each entry of `coefs`."""
        return by_lag(np.arange(len(self.param_names), len(self.params)).reshape(len(self.spec.labels.names), -1))


def _parameter_draws(fit: FittedVAR, count: int, rng: np.random.Generator) -> np.ndarray:
    """Draw the driving covariance's parameters, normal in coordinates that keep it positive. The others stay."""
    structure, volatility, found = fit.spec.structure, fit.spec.volatility, fit.covariance()
    own = np.setdiff1d(np.r_[structure.patterns.state_cov.ravel(), volatility.terms.index if volatility else -1], -1)
    draws = np.tile(fit.params, (count, 1))
    if found.is_computed and len(own):
        coordinates, root = structure.coordinates, semidefinite_cholesky(np.nan_to_num(found.block(own)))
        x = np.tile(coordinates.unconstrain(fit.params), (count, 1))
        slopes = coordinates.jacobian(x[0])[np.ix_(own, own)]
        units = np.linalg.norm(root, axis=1, keepdims=True) + ~root.any(axis=1, keepdims=True)
        x[:, own] += rng.standard_normal((count, len(own))) @ np.linalg.lstsq(slopes / units, root / units)[0].T
        draws[:, own] = np.array([coordinates.constrain(one) for one in x])[:, own]
    return draws


def local_draws(
    fit: FittedVAR, coefs: np.ndarray, cov: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[LocalVAR, np.ndarray]:
    """Return the VAR with these `coefs` in the row of `fit`, and draws of it. `cov` is theirs in the filter's order."""
    mean, root = coefs.swapaxes(0, 1).ravel(), root_of(cov)
    drawn = mean + rng.standard_normal((count, root.shape[1])) @ root.T
    local = LocalVAR(*fit._replace(estimate=replace(fit.estimate, params=np.r_[fit.params, mean])))
    return local, np.hstack([_parameter_draws(fit, count, rng), drawn])


class _ByDate(Mapping[Hashable, T]):
    def __init__(self, parts: dict[Hashable, T], fit: FittedVAR) -> None:
        self._parts: dict[Hashable, T] = parts
        self._labels = fit.spec.labels

    def __getitem__(self, date: Hashable) -> T:
        return self._parts[date]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} at {', '.join(map(str, self))}>"

    def conf_int(self, *args: Any, **kwargs: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the limits ``(lower, upper)`` with the dates as a first axis. The arguments are those for one date."""
        lower, upper = np.stack([one.conf_int(*args, **kwargs) for one in self.values()], axis=1)
        return lower, upper

    def summary_frame(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """Return the dates' tables, under a first level ``date``. The arguments are those for one date."""
        # The dates of panels are tuples, which pandas would spread over several levels if they were the keys.
        table = pd.concat([one.summary_frame(*args, **kwargs) for one in self.values()], keys=range(len(self)))
        index: Any = table.index
        dates = pd.Index(list(self), tupleize_cols=False)
        levels, names = [dates, *index.levels[1:]], ["date", *index.names[1:]]
        return table.set_axis(pd.MultiIndex(levels, index.codes, names=names))


class ResponsesByDate(_ByDate[ImpulseResponses]):
    """A mapping from each date, as it was asked for, to its impulse responses.

    Attributes
    ----------
    irfs, orth_irfs, cum_effects, orth_cum_effects : ndarray
        ``[date, horizon, target, source]``.
    """

    def __init__(self, parts: dict[Hashable, ImpulseResponses], fit: FittedVAR) -> None:
        super().__init__(parts, fit)
        self.irfs = np.array([one.irfs for one in parts.values()])
        self.orth_irfs = np.array([one.orth_irfs for one in parts.values()])
        self.cum_effects, self.orth_cum_effects = self.irfs.cumsum(axis=1), self.orth_irfs.cumsum(axis=1)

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
        """Draw the dates over one another. The arguments are those for one date."""
        means = self.orth_irfs if orth else self.irfs
        means = means.cumsum(axis=1) if cumulative else means
        limits = self.conf_int(signif, orth, cumulative) if plot_stderr else (means, means)
        bands = {str(date): Band(*own) for date, *own in zip(self, means, *limits, strict=True)}
        title = "Cumulative responses" if cumulative else "Impulse responses"
        title += " (orthogonalized)" * orth + f", {100 * (1 - signif):g}% bands" * plot_stderr
        return plot_responses(
            bands, self._labels.names, *chosen_links(self._labels, impulse, response), title, ax, figsize
        )


class DecompositionsByDate(_ByDate[VarianceDecomposition]):
    """A mapping from each date, as it was asked for, to its variance decomposition.

    Attributes
    ----------
    decomp : ndarray
        ``[date, target, horizon - 1, source]``.
    """

    def __init__(self, parts: dict[Hashable, VarianceDecomposition], fit: FittedVAR) -> None:
        super().__init__(parts, fit)
        self.decomp = np.array([one.decomp for one in parts.values()])

    def plot(self, *, signif: float = 0.05, ax: Any = None, figsize: Size = None) -> Figure:
        """Draw the dates over one another, with bands of level 1 - `signif`."""
        values = (part.swapaxes(1, 2) for part in (self.decomp, *self.conf_int(signif)))
        bands = {str(date): Band(*own) for date, *own in zip(self, *values, strict=True)}
        title, labels = f"Variance decomposition, {100 * (1 - signif):g}% bands", self._labels
        return plot_responses(
            bands, labels.names, *chosen_links(labels, None, None), title, ax, figsize, are_shares=True
        )
