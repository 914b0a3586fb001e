"""The normal equations of the M-step for coefficients that are tied, or scattered over their matrices."""

from collections.abc import Sequence

import numpy as np

from statespace_em.numerics.linalg import by_parameter


class Entries:
    """The entries of the coefficient matrices that belong to a set of parameters.

    Parameters
    ----------
    patterns : sequence of ndarray
        For each equation, the parameter of each coefficient.
    params : ndarray
        The parameters, sorted. Those equations that hold any of them are listed in ``equations``.
    """

    def __init__(self, patterns: Sequence[np.ndarray], params: np.ndarray) -> None:
        self.params = params
        self._places = []
        for equation, pattern in enumerate(patterns):
            rows, columns = np.nonzero(np.isin(pattern, params))
            if len(rows):
                owners = np.searchsorted(params, pattern[rows, columns])
                self._places.append((equation, np.ix_(rows, rows), np.ix_(columns, columns), owners))
        self.equations = [place[0] for place in self._places]

    def information(self, weights: Sequence[np.ndarray], moments: Sequence[np.ndarray]) -> np.ndarray:
        """Return the normal matrix, given each equation's noise precision and regressor moments."""
        total = np.zeros((len(self.params), len(self.params)))
        for equation, rows, columns, owners in self._places:
            own, _, block = by_parameter(weights[equation][rows] * moments[equation][columns], owners, owners)
            total[np.ix_(own, own)] += block
        return total
