"""Auxiliary residuals: the evidence that one cell, or one shock, is far larger than the model allows.

They come from the disturbance smoother (de Jong and Penzer 1998), and exist also where a variance is zero.
"""

from typing import NamedTuple

import numpy as np

from statespace_em.engine import Dataset, Engine, Initial, System
from statespace_em.likelihood.representation import transitions

# The data say nothing of a cell or shock whose information is below this share of the most that its column has.
_UNINFORMED = 1e-10


class Outlier(NamedTuple):
    """The `column` counts the channels and then the shocks. `z_other` is the row's largest of the other kind."""

    row: int
    column: int
    size: float
    z: float
    z_other: float


def _products(steps: np.ndarray) -> list[np.ndarray]:
    """Return, for spans of 1, 2, 4, ... rows, the products ``steps[t] @ steps[t - 1] @ ...`` from row `span` on."""
    found, span = [steps[1:]], 1
    while len(found[-1]) > span:
        found.append(found[-1][span:] @ found[-1][:-span])
        span *= 2
    return found


def _recursion(products: list[np.ndarray], terms: np.ndarray, is_covariance: bool = False) -> np.ndarray:
    """Solve ``x[t] = steps[t] @ x[t - 1] + terms[t]`` by doubling, given the `_products` of the steps."""
    out = terms.copy()
    for level, product in enumerate(products):
        carried = product @ out[: -(2**level)]
        out[2**level :] += carried @ product.mT if is_covariance else carried
    return out


class OutlierSearch:
    """Finds the outliers of `data` one after another. The shocks are the columns of `selection` that have variance.

    Each is tried alone and, if it has covariances, also with the parts of the other shocks that it predicts. An event
    in several series makes their shocks look correlated, so that none of them stands out given the others.

    Attributes
    ----------
    shocks : ndarray
        The numbers of those columns, followed by those that are tried in the second way too.
    n_tests : int
        The number of cells and shocks about which the data say anything.
    """

    def __init__(self, system: System, data: Dataset, initial: Initial, selection: np.ndarray) -> None:
        (rows, n), m, seen = data.y.shape, len(system.state_cov), ~np.isnan(data.y)
        found = Engine(data, m, initial).trace(system.pack(), "forecast", "whitener", "predicted_cov", check=False)
        cov = data.varying.get("state_cov", system.state_cov[None]).mean(axis=0)
        shocks = np.flatnonzero(cov.diagonal() @ selection**2)
        alone = selection[:, shocks]
        is_joint = ((cov @ alone != 0) & (alone == 0)).any(axis=0)
        joint = cov @ alone[:, is_joint] / (cov.diagonal() @ alone[:, is_joint] ** 2)
        self.shocks, self._selection, self._n = np.r_[shocks, shocks[is_joint]], np.hstack([alone, joint]), n
        self._design = design = np.broadcast_to(data.varying.get("design", system.design), (rows, n, m))
        whitener = np.where(seen[:, :, None] & seen[:, None, :], found["whitener"], 0.0)
        self._precision, self._errors = whitener.mT @ whitener, np.where(seen, data.y - found["forecast"], 0)[..., None]
        # The transition out of each row, which is zero where a panel ends.
        onward = np.roll(transitions(system, data), -1, axis=0)
        onward[data.starts[1:] - 1] = 0
        self._gain = gain = onward @ found["predicted_cov"] @ design.mT @ self._precision
        self._loop = onward - gain @ design
        self._backward = _products(self._loop[::-1].mT)
        of_states = _recursion(self._backward, (design.mT @ self._precision @ design)[::-1], True)[::-1]
        of_cells = np.einsum("tii->ti", self._precision) + np.sum(gain * (np.roll(of_states, -1, 0) @ gain), axis=1)
        information = np.hstack([of_cells, np.sum(self._selection * (of_states @ self._selection), axis=1)])
        self._information = np.where(information > _UNINFORMED * information.max(axis=0), information, np.inf)
        self.n_tests = int(np.isfinite(self._information).sum())

    def _statistics(self) -> np.ndarray:
        weighted = self._precision @ self._errors
        of_states = _recursion(self._backward, (self._design.mT @ weighted)[::-1])[::-1]
        of_cells = weighted - self._gain.mT @ np.roll(of_states, -1, axis=0)
        return np.hstack([of_cells, self._selection.T @ of_states])[..., 0] / np.sqrt(self._information)

    def largest(self) -> Outlier:
        """Return the largest outlier that has not been removed. A cell goes before an equally large shock."""
        z = self._statistics()
        row, column = np.argwhere(np.abs(z) >= (1 - 1e-9) * np.abs(z).max())[0].tolist()
        other = np.abs(z[row, self._n :] if column < self._n else z[row, : self._n]).max(initial=0)
        return Outlier(row, column, z[row, column] / np.sqrt(self._information[row, column]), z[row, column], other)

    def remove(self, outlier: Outlier) -> None:
        """Take the effect of an outlier from the forecast errors."""
        row, column, size = outlier[:3]
        # What is left of the outlier in the error of each row's predicted state.
        left = np.zeros((len(self._errors), len(self._selection), 1))
        if column < self._n:
            self._errors[row, column] -= size
            left[row + 1 : row + 2, :, 0] = -size * self._gain[row, :, column]
        else:
            left[row, :, 0] = size * self._selection[:, column - self._n]
        self._errors -= self._design @ _recursion(_products(np.roll(self._loop, 1, axis=0)), left)
        self._information[row, column] = np.inf
