"""Which parameters differ between subjects, and each subject's likelihood given its own."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from statespace_em.engine import Batch, Dataset
from statespace_em.parameters.structure import Structure
from statespace_em.reporting.storage import without_cache


class Effects(NamedTuple):
    """The places of a subject's values in the model's parameters.

    A subject's values are the parameters of `structure`; the offsets of its means, which are always zero but whose
    gradient gives their estimates; and the logarithms of the factors of its driving variances. The model's parameters
    are those of `structure`, the effects of each covariate on the values `shifted`, and the standard deviations of the
    values `random`.

    Attributes
    ----------
    n_lagged : int
        The number of states of the autoregression. Any further ones are the subject's means.
    units : ndarray
        A natural size for each of the values.
    """

    structure: Structure
    n_lagged: int
    shifted: np.ndarray
    random: np.ndarray
    n_covariates: int
    units: np.ndarray

    @property
    def offsets(self) -> np.ndarray:
        """The positions of the means' offsets among the values."""
        return self.structure.size + np.arange(self.structure.layout.k_states - self.n_lagged)

    @property
    def log_factors(self) -> np.ndarray:
        """The positions of the logarithms among the values."""
        return len(self.units) + np.arange(-self.structure.layout.k_endog, 0)

    @property
    def coef_index(self) -> np.ndarray:
        """The positions of the coefficients, side by side, both among the values and among the parameters."""
        return self.structure.patterns.transition[: self.structure.layout.k_endog, : self.n_lagged]

    @property
    def between(self) -> np.ndarray:
        """The positions of the covariates' effects among the parameters, with a row for each covariate."""
        shape = self.n_covariates, len(self.shifted)
        return self.structure.size + np.arange(np.prod(shape)).reshape(shape)

    @property
    def spreads(self) -> np.ndarray:
        """The positions of the standard deviations among the parameters."""
        return self.structure.size + self.between.size + np.arange(len(self.random))

    def expected(self, params: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Return the mean values of subjects with these `covariates`, as rows."""
        values = np.zeros((len(covariates), len(self.units)))
        values[:, : self.structure.size] = params[: self.structure.size]
        values[:, self.shifted] += covariates @ params[self.between]
        return values

    def pullback(self, of_values: np.ndarray, of_spreads: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Turn derivatives in each subject's `expected` values, in the last axis, into those in the parameters."""
        weights = covariates.reshape(len(covariates), *[1] * (of_values.ndim - 2), self.n_covariates, 1)
        between = (weights * of_values[..., None, self.shifted]).reshape(*of_values.shape[:-1], self.between.size)
        return np.concatenate([of_values[..., : self.structure.size], between, of_spreads], axis=-1)

    def scaling(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters of the driving covariance, and the weights of the `log_factors` in their logarithms."""
        n = self.structure.layout.k_endog
        index = self.structure.patterns.state_cov[:n, :n]
        rows, columns = np.nonzero(np.tril(index >= 0))
        return index[rows, columns], (np.eye(n)[rows] + np.eye(n)[columns]) / 2

    def scaled(self, values: np.ndarray) -> np.ndarray:
        """Return the parameters of `structure` for each row of `values`."""
        (own, weights), params = self.scaling(), values[:, : self.structure.size].copy()
        params[:, own] *= np.exp(values[:, self.log_factors] @ weights.T)
        return params


class Cohort:
    """Some subjects, whose days are padded to common lengths so that one batch serves them all.

    Parameters
    ----------
    effects : Effects
        The model.
    data : Dataset
        The data of all subjects, in which each day is a panel.
    days : sequence of range
        The panels of each of these subjects.
    covariates : ndarray
        Their covariates, as rows.
    """

    def __init__(self, effects: Effects, data: Dataset, days: Sequence[range], covariates: np.ndarray) -> None:
        self.effects, self.covariates, lengths = effects, covariates, np.zeros((len(days), max(map(len, days))), int)
        for own, panels in zip(lengths, days, strict=True):
            own[: len(panels)] = data.lengths[panels]
        # Blank rows at the end of a day change nothing.
        longest = lengths.max(axis=0)
        is_inside = np.hstack([np.arange(most) < own[:, None] for most, own in zip(longest, lengths.T, strict=True)])
        rows = np.concatenate([np.arange(data.starts[panels.start], data.starts[panels.stop]) for panels in days])
        self._y, self._u = (np.full((*is_inside.shape, one.shape[1]), 0.0) for one in (data.y, data.u))
        self._y[~is_inside], self._y[is_inside], self._u[is_inside] = np.nan, data.y[rows], data.u[rows]
        self._restarts, self._scaling = longest.cumsum()[:-1].tolist(), effects.scaling()
        self._is_scaled = np.isin(effects.log_factors, effects.random).any()

    def __getstate__(self) -> dict[str, Any]:
        return without_cache(self)

    def __len__(self) -> int:
        return len(self.covariates)

    @cached_property
    def _batch(self) -> Batch:
        effects, layout = self.effects, self.effects.structure.layout
        places = layout.unpack(np.arange(layout.size)).initial_mean[effects.n_lagged :, 0]
        (matrices,) = effects.structure.as_maps or ()
        matrices = matrices._replace(n_in=len(effects.units)).plus(places, effects.offsets, -1, 1.0)
        kinds = ("stationary",) * effects.n_lagged + ("known",) * len(places)
        return Batch(layout, kinds, [matrices], self._y, self._u, restarts=self._restarts)

    def evaluate(self, values: np.ndarray, members: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihoods and gradients at ``values[subject, point]``, for all subjects or the `members`."""
        flat, (own, weights), logs = values.reshape(-1, values.shape[2]), self._scaling, self.effects.log_factors
        if self._is_scaled:
            flat, factors = flat.copy(), np.exp(np.minimum(flat[:, logs] @ weights.T, 300))
            flat[:, own] *= factors
        sets = (np.arange(len(self)) if members is None else members).repeat(values.shape[1])
        llf, gradient, _ = self._batch.evaluate(flat, sets, check=False)
        if self._is_scaled:
            gradient[:, logs] = gradient[:, own] * flat[:, own] @ weights
            gradient[:, own] *= factors
        return llf.reshape(values.shape[:2]), gradient.reshape(values.shape)
