"""The inverse Cholesky factor of a matrix that is too large to hold, in single precision and by blocks of rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import linalg

from statespace_em.runtime.progress import tick


class InverseFactor(NamedTuple):
    """The lower triangular M with M' M the inverse of a matrix. The `panels` hold its rows up to the diagonal."""

    panels: list[np.ndarray]

    @classmethod
    def of(cls, rows: Iterable[np.ndarray]) -> "InverseFactor":
        """Border the factor with each panel of `rows` of the matrix, or raise ``LinAlgError``. It overwrites them."""
        factor = cls([])
        for panel in rows:
            first = panel.shape[1] - len(panel)
            known = factor.times(panel[:, :first].T)
            root = np.linalg.cholesky((panel[:, first:] - known.T @ known).astype(float))
            panel[:, first:] = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
            panel[:, :first] = factor.transposed_times(known @ -panel[:, first:].T).T
            factor.panels.append(panel)
            tick()
        return factor

    def times(self, columns: np.ndarray) -> np.ndarray:
        """Return M times `columns`, in their precision."""
        out = np.empty(columns.shape, columns.dtype)
        for panel in self.panels:
            count, stop = panel.shape
            np.matmul(panel, columns[:stop], out=out[stop - count : stop])
        return out

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """Return M' times `columns`, in their precision."""
        out = np.zeros(columns.shape, columns.dtype)
        for panel in self.panels:
            count, stop = panel.shape
            out[:stop] += panel.T @ columns[stop - count : stop]
        return out
