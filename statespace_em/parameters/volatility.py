"""Driving variances that change with time, and the penalty that chooses how smoothly.

In row t the shocks have the covariance ``D state_cov D``, where D is diagonal and the logarithms of its squares are
``basis[t] @ terms``. The basis travels with the data, as their varying array `BASIS`. Its columns mark regimes, or are
the cosine terms of a random walk.
"""

from typing import NamedTuple

import numpy as np

from statespace_em.engine import Dataset, System
from statespace_em.parameters.structure import Ties

BASIS = "volatility"
# A smooth path keeps at least this many effective terms. At none, its penalty would have a corner.
_FEWEST_TERMS = 0.1
# Logarithms of variances are cut off here, far beyond any estimate, so that a trial step cannot overflow.
_LARGEST_LOG = 200.0


class PenaltyAt(NamedTuple):
    """Minus a log prior density, its gradient, and the diagonal of a curvature that is never negative."""

    value: float
    gradient: np.ndarray
    curvature: np.ndarray


def cosine_basis(rows: np.ndarray, span: int, count: int) -> np.ndarray:
    """Return `count` cosine terms of a path of `span` rows, at `rows`. Beyond its ends the path is held."""
    angles = np.pi * (np.clip(rows, 0, span - 1) + 0.5) / span
    return np.sqrt(2) * np.cos(np.outer(angles, np.arange(1, count + 1)))


def _walk_variances(sizes: np.ndarray, information: np.ndarray) -> np.ndarray:
    """Return for each channel the v that maximises the marginal likelihood of terms with the variances ``v / j**2``.

    `sizes` are the sums of ``(j * term)**2``, and `information` that about each ``j * term``. At the maximum,
    ``size / v`` is the effective number of terms (MacKay 1992). Newton's method solves that in logarithms.
    """
    variances = sizes / len(information) + _FEWEST_TERMS / information.sum(axis=0)
    for _ in range(50):
        shares, ratios = 1 - 1 / (1 + variances * information), sizes / variances
        count, wanted = shares.sum(axis=0), ratios + _FEWEST_TERMS
        step = np.log(wanted / count) / (ratios / wanted + np.sum(shares * (1 - shares), axis=0) / count)
        variances = variances * np.exp(np.clip(step, -2, 2))
        if not np.abs(step).max() > 1e-8:
            break
    return variances


class Volatility:
    """The map from parameters to each row's driving covariance.

    Parameters
    ----------
    terms : Ties
        From the parameters to the coefficients ``[column of the basis, channel]``.
    n : int
        Number of channels.
    information : ndarray, optional
        For a smooth path that is to be penalised, the data's information about each channel's mean log variance.
    precision : float or ndarray
        Otherwise that of a normal prior on each term, around zero.
    """

    def __init__(
        self, terms: Ties, n: int, information: np.ndarray | None = None, precision: float | np.ndarray = 0.0
    ) -> None:
        self.terms, self.n, self.information, self.precision = terms, n, information, precision
        self.index = terms.index.reshape(-1, n)

    @property
    def is_penalized(self) -> bool:
        """Whether `penalty` is ever other than zero."""
        return self.information is not None or bool(np.any(self.precision))

    def fixing(self, fixed: dict[int, float]) -> "Volatility":
        """Return the map of the remaining parameters."""
        return Volatility(self.terms.fixing(fixed), self.n, self.information, self.precision)

    def held_at(self, params: np.ndarray) -> "Volatility":
        """Return the map whose penalty is a normal prior, with the smoothness that is best at `params`."""
        if self.information is None:
            return self
        return Volatility(self.terms, self.n, None, self._precision(self._matrix(params), self.information)[0])

    def _matrix(self, params: np.ndarray) -> np.ndarray:
        return self.terms.pack(params).reshape(-1, self.n)

    def scales(self, params: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return the diagonal of D for each row of `basis`."""
        logs = basis @ self._matrix(params)
        return np.exp(np.clip(logs, -_LARGEST_LOG, _LARGEST_LOG) / 2)

    def factors(self, params: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return for each row of `basis` the matrix that multiplies the driving covariance, entry by entry."""
        scales = self.scales(params, basis)
        return scales[:, :, None] * scales[:, None, :]

    def harmonic_factors(self, params: np.ndarray, basis: np.ndarray) -> np.ndarray:
        """Return what turns the information about a shock, summed over the rows, into that at the common covariance.

        It is exact if each row's information is inverse to its covariance.
        """
        scales = np.mean(self.scales(params, basis) ** -2, axis=0) ** -0.5
        return np.outer(scales, scales)

    def pullback(
        self, params: np.ndarray, basis: np.ndarray, cov: np.ndarray, slopes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Turn `slopes` in each row's covariance into the gradients in the common `cov` and in the parameters."""
        slopes = slopes * self.factors(params, basis)
        return slopes.sum(axis=0), self.terms.total((basis.T @ np.einsum("tij,ij->ti", slopes, cov)).ravel())

    def _precision(self, terms: np.ndarray, information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the prior precision of each term at the best smoothness, and the data's information over it."""
        rates = np.arange(1.0, len(terms) + 1)[:, None] ** 2
        precision = rates / _walk_variances(np.sum(rates * terms**2, axis=0), information / rates)
        return precision, information / precision

    def penalty(self, params: np.ndarray) -> PenaltyAt:
        """Return what the prior of the terms takes from the log-likelihood.

        For a smooth path that is a random walk at its best step variance, by Laplace's approximation to the integral
        over the terms. Since the step variance maximises it, the gradient is still that of a normal prior.
        """
        terms, volume = self._matrix(params), 0.0
        precision = np.broadcast_to(self.precision, terms.shape)
        if self.information is not None:
            precision, ratios = self._precision(terms, self.information)
            volume = np.log1p(ratios).sum() - _FEWEST_TERMS * np.log(ratios[0]).sum()
        slopes, curvature = (1.0 * self.terms.total(part.ravel()) for part in (precision * terms, precision))
        return PenaltyAt(float(np.sum(precision * terms**2) + volume) / 2, slopes, curvature)

    def shrinkage(self, params: np.ndarray) -> float:
        """Return how many of the free terms the penalty decides in place of the data."""
        if self.information is None:
            return 0.0
        ratios = self._precision(self._matrix(params), self.information)[1]
        return float(np.sum(1 / (1 + ratios), where=self.index >= 0))

    def term_information(self, moments: np.ndarray, per_row: np.ndarray) -> np.ndarray:
        """Return the parameters' information, from the basis' summed `moments` and that in a row's log variances."""
        index, out = self.terms.index, np.zeros((self.terms.size + 1,) * 2)
        out[np.ix_(index, index)] = np.kron(moments, per_row)
        return out[:-1, :-1]

    def start(self, errors: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit the variances of independent `errors`, which may be NaN.

        Returns
        -------
        params : ndarray
            Zero but for the terms.
        scales : ndarray
            The standard deviation where the basis is zero, over that of all the errors.
        """
        design, found = np.column_stack([np.ones(len(basis)), basis]), np.zeros((1 + basis.shape[1], self.n))
        for own, column in zip(errors.T, found.T, strict=True):
            seen = ~np.isnan(own)
            squares, rows = own[seen] ** 2 / max(np.mean(own[seen] ** 2), 1e-300), design[seen]
            information = rows.T @ rows / 2
            # A smooth path begins rough, from where the best smoothness is found more surely than from a constant.
            precision = np.r_[
                0, np.ones(basis.shape[1]) if self.information is None else np.arange(1, len(column)) ** 2
            ]
            for _ in range(12):
                slope = rows.T @ (squares * np.exp(-rows @ column) - 1) / 2 - precision * column
                step = np.linalg.solve(information + np.diag(precision), slope)
                column += step / max(np.abs(rows @ step).max(), 1)
                if self.information is not None:
                    precision = np.r_[0, self._precision(column[1:, None], information[:1, 0])[0][:, 0]]
        return self.terms.mean(found[1:].ravel()), np.exp(found[0] / 2)


def first_basis(data: Dataset) -> np.ndarray:
    """Return the mean of the panels' first rows of the basis, as one row."""
    return data.varying[BASIS][[0] if data.is_shared else data.starts[:-1]].mean(axis=0, keepdims=True)


def common_basis(data: Dataset) -> np.ndarray:
    """Return the basis of one panel if all have the same, and otherwise that of all the rows."""
    basis, length = data.varying[BASIS], data.lengths[0]
    is_common = not np.ptp(data.lengths) and (np.array(np.split(basis, len(basis) // length)) == basis[:length]).all()
    return basis[:length] if is_common else basis


def linear_model(
    system: System, data: Dataset, volatility: Volatility | None, params: np.ndarray
) -> tuple[System, Dataset]:
    """Return the model with each row's driving covariance among the data. That in the system holds before them."""
    if volatility is None:
        return system, data
    n, varying, cov = volatility.n, dict(data.varying), system.state_cov
    basis, before = varying.pop(BASIS), cov.copy()
    if np.iscomplexobj(params):
        raise TypeError("a model with volatility takes no complex parameters; use score for derivatives")
    varying["state_cov"] = covs = np.zeros((len(basis), *cov.shape))
    covs[:, :n, :n] = cov[:n, :n] * volatility.factors(params, basis)
    before[:n, :n] *= volatility.factors(params, first_basis(data))[0]
    return system._replace(state_cov=before), Dataset(data.y, data.u, data.starts, varying)
