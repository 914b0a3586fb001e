"""The covariance of all the coefficients of a large VAR, given its other parameters, without a square array.

Without observation noise their information is a Kronecker product. With noise it is near enough to one that, in the
coordinates which make that product the identity, single precision can factor it. That takes a quarter of the memory of
the inverse and a third of its time.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from statespace_em.information.whittle import Whittle
from statespace_em.numerics.inverse_factor import InverseFactor
from statespace_em.numerics.kronecker import Axes, Kronecker
from statespace_em.runtime.progress import stage, tick

# Rows in a panel of the factor: enough for BLAS to reach its full speed.
_PANEL = 512


def _whitened_rows(whittle: Whittle, kronecker: Kronecker) -> Iterator[np.ndarray]:
    """Yield panels of the information, with the prior's, on the axes of `kronecker`, one column after another."""
    (_, left, right, phases), (row_axes, column_axes) = whittle.effects["transition"], kronecker.bases
    (count, n, _), m, scale = left.shape, len(column_axes), (kronecker.values.T**-0.5).astype(np.float32)
    left, lagged = left @ row_axes, column_axes.reshape(-1, n * m)
    right = np.array([(own @ lagged).reshape(n, m).T @ one for own, one in zip(phases, right, strict=True)])
    right *= np.sqrt(whittle.weights)[:, None, None]

    def parts(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values.real, values.imag], dtype=np.float32).reshape(2 * count, -1)

    rows, both, right = parts(left.conj().mT @ left), parts(right @ left), right.astype(np.complex64)
    signs = np.repeat(np.array([1, -1], np.float32), count)[:, None]
    for first in range(0, m, step := max(_PANEL // n, 1)):
        stop = min(first + step, m)
        direct = parts(right[:, first:stop] @ right[:, :stop].conj().mT).T @ rows
        crossed = (signs * both[:, first * n : stop * n]).T @ both[:, : stop * n]
        panel: np.ndarray = np.empty((stop - first, n, stop, n), np.float32)
        np.add(direct.reshape(-1, stop, n, n).swapaxes(1, 2), crossed.reshape(panel.shape).swapaxes(1, 3), out=panel)
        panel *= scale[first:stop, :, None, None]
        panel *= scale[:stop]
        panel = panel.reshape(-1, stop * n)
        np.einsum("ii->i", panel[:, first * n :])[:] += kronecker.prior * scale[first:stop].ravel() ** 2
        yield panel


def _link_blocks(kronecker: Kronecker, factor: InverseFactor) -> np.ndarray:
    (row_axes, column_axes), scale = kronecker.bases, kronecker.values**-0.5
    n, m = scale.shape
    by_source, out = column_axes.reshape(-1, n, m).swapaxes(0, 1).reshape(m, m), np.zeros((n, n, m // n, m // n))
    for panel in factor.panels:
        stop = panel.shape[1] // n
        turned = np.multiply(panel.T.reshape(stop, n, -1).swapaxes(0, 1), scale[:, :stop, None], order="C")
        by_target = (row_axes @ turned.reshape(n, -1)).reshape(turned.shape)
        roots = (by_source[:, :stop] @ by_target).reshape(n, n, m // n, -1)
        out += roots @ roots.mT
        tick()
    return out


@dataclass(frozen=True)
class CoefficientCovariance:
    """The covariance of a matrix of coefficients, lags side by side. Entries are numbered row by row.

    Attributes
    ----------
    kronecker : Kronecker
        Their information, or with a `factor` its approximation.
    factor : InverseFactor, optional
        That of the information in the coordinates that whiten `kronecker`.
    links : ndarray, optional
        With a factor, the covariance of each link's lags, by target and source.
    """

    kronecker: Kronecker
    factor: InverseFactor | None = None
    links: np.ndarray | None = None

    @classmethod
    def behind_noise(cls, whittle: Whittle, kronecker: Kronecker) -> "CoefficientCovariance":
        """Factor the information of `whittle`, which `kronecker` approximates, or raise ``LinAlgError``."""
        n, m = kronecker.values.shape
        with stage("Standard errors", 2 * -(-m // max(_PANEL // n, 1))):
            factor = InverseFactor.of(_whitened_rows(whittle, kronecker))
            return cls(kronecker, factor, _link_blocks(kronecker, factor))

    @property
    def variances(self) -> np.ndarray:
        """The variance of each entry."""
        if self.links is not None:
            return np.einsum("tsll->tls", self.links).reshape(len(self.links), -1)
        left, right = self.kronecker.bases
        return left**2 @ (1 / self.kronecker.values) @ (right**2).T

    def to_root(self, gradients: np.ndarray, dtype: type = float) -> np.ndarray:
        """Return Z' g as a column for each g of a stack of `gradients`, where Z Z' is the covariance."""
        left, right = self.kronecker.bases
        turned = (left.T @ gradients @ right * self.kronecker.values**-0.5).T.astype(dtype, order="C")
        columns = turned.reshape(-1, len(gradients))
        return columns if self.factor is None else self.factor.times(columns)

    def from_root(self, columns: np.ndarray) -> np.ndarray:
        """Return the stack of Z c for the `columns` c."""
        (left, right), scale = self.kronecker.bases, self.kronecker.values**-0.5
        columns = columns if self.factor is None else self.factor.transposed_times(columns)
        return left @ (columns.reshape(*scale.T.shape, -1).T * scale) @ right.T

    def times(self, gradients: np.ndarray) -> np.ndarray:
        """Return the covariance times a matrix of `gradients`, or times each of a stack."""
        return self.from_root(self.to_root(gradients.reshape(-1, *gradients.shape[-2:]))).reshape(gradients.shape)

    def block(self, entries: np.ndarray) -> np.ndarray:
        """Return the covariance of some `entries`."""
        (left, right), (n, m) = self.kronecker.bases, self.kronecker.values.shape
        rows, columns = np.divmod(entries, m)
        lags, sources = np.divmod(columns, n)
        if self.links is not None and len(set(zip(rows.tolist(), sources.tolist(), strict=True))) == 1:
            return self.links[rows[0], sources[0]][np.ix_(lags, lags)]
        if self.factor is not None:
            units = np.zeros((len(entries), n * m))
            units[np.arange(len(entries)), entries] = 1
            root = self.to_root(units.reshape(-1, n, m))
            return root.T @ root
        out, variances = np.empty((len(entries), len(entries))), 1 / self.kronecker.values
        groups = [(left[i], np.flatnonzero(rows == i), right[columns[rows == i]]) for i in np.unique(rows)]
        for (row, own, basis), (other_row, other, other_basis) in product(groups, repeat=2):
            out[np.ix_(own, other)] = basis * (row * other_row @ variances) @ other_basis.T
        return out

    def saved(self) -> dict[str, Any]:
        """Return the arrays as a saved file holds them."""
        parts = {"kronecker": [list(self.kronecker.rows), list(self.kronecker.columns), self.kronecker.prior]}
        return parts | ({} if self.factor is None else {"factor": self.factor.panels, "links": self.links})

    @classmethod
    def restored(cls, parts: dict[str, Any]) -> "CoefficientCovariance":
        """Invert `saved`."""
        rows, columns, prior = parts["kronecker"]
        factor = InverseFactor(list(parts["factor"])) if "factor" in parts else None
        return cls(Kronecker(Axes(*rows), Axes(*columns), prior), factor, parts.get("links"))
