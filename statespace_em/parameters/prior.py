"""The prior: normal, with mean zero on the free entries of the transition."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.parameters.structure import Structure


class NormalPrior(NamedTuple):
    """Entry (i, j) of the transition has the prior standard deviation ``rows[i] / columns[j]``.

    The rows are those from the top that can have parameters, and no parameter stands in two entries.
    """

    rows: np.ndarray
    columns: np.ndarray

    def precision(self, structure: Structure) -> np.ndarray:
        """Return the prior's precision for each parameter."""
        index = structure.patterns.transition[: len(self.rows)]
        out = np.zeros(structure.size)
        out[index[index >= 0]] = ((self.columns / self.rows[:, None]) ** 2)[index >= 0]
        return out

    def kronecker(self, rows: np.ndarray, column_axes: Callable[[np.ndarray], Axes]) -> Kronecker:
        """Return the prior's curvature plus the data's, whose factors are `rows` and, for a scale, `column_axes`."""
        return Kronecker(Axes.of(rows, 1 / self.rows), column_axes(self.columns), 1.0)

    def regress(self, cov: np.ndarray, moments: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return the step in a regression's coefficients that brings the penalised gradient `slope` to zero.

        The noise has the covariance `cov`, which may be singular, and the regressors have the summed `moments`.
        """
        noise, regressors = Axes.of(cov, self.rows), Axes.of(moments, self.columns)
        units, variances = np.outer(self.rows, 1 / self.columns), np.maximum(noise.values, 0)[:, None]
        shares = variances / np.maximum(variances + np.maximum(regressors.values, 0), 1e-200)
        turned = noise.vectors.T @ (slope * units) @ regressors.vectors
        return noise.vectors @ (shares * turned) @ regressors.vectors.T * units
