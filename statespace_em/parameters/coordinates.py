"""Unconstrained coordinates in which covariance matrices cannot leave the positive semidefinite cone."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Quadratic
from statespace_em.numerics.linalg import semidefinite_cholesky


class Block(NamedTuple):
    """A diagonal block of a covariance matrix.

    Attributes
    ----------
    kind : str
        ``"fixed"``; ``"full"`` (distinct parameters throughout, as in a lone variance); ``"anchored"`` (full
        but for a fixed first variance); ``"sparse"`` (distinct parameters and zeros that its Cholesky factor
        shares, as in a band); ``"equal"`` (one variance, one covariance); or ``"general"``.
    rows : ndarray
        Its rows in the matrix.
    index, base : ndarray
        Each entry's parameter, -1 if it is fixed, and the fixed values.
    """

    kind: str
    rows: np.ndarray
    index: np.ndarray  # type: ignore[assignment]
    base: np.ndarray


def find_blocks(index: np.ndarray, base: np.ndarray) -> list[Block]:
    """Split the pattern of a covariance matrix into its diagonal blocks."""
    coupled = (index >= 0) | (base != 0)
    labels = np.arange(len(index))
    if np.count_nonzero(coupled) > np.count_nonzero(np.diag(coupled)):
        # Each row takes the least label among its neighbours, until none changes.
        while ((least := np.where(coupled, labels, labels[:, None]).min(axis=1)) < labels).any():
            labels = np.minimum(labels, least)
    blocks, sizes = [], np.bincount(labels)
    for label in np.flatnonzero(sizes).tolist():
        if sizes[label] == 1:
            own, kind = slice(label, label + 1), "fixed" if index[label, label] < 0 else "full"
            blocks.append(Block(kind, np.array([label]), index[own, own].copy(), base[own, own].copy()))
            continue
        rows = np.flatnonzero(labels == label)
        rows = rows[np.argsort(index[rows, rows] >= 0, kind="stable")]
        own_index, own_base = index[rows][:, rows], base[rows][:, rows]
        blocks.append(Block(_kind(own_index, own_base), rows, own_index, own_base))
    return blocks


def _kind(index: np.ndarray, base: np.ndarray) -> str:
    if index.max() < 0:
        return "fixed"
    lower = index[np.tri(len(index), dtype=bool)]
    if len(set(lower.tolist())) == len(lower):
        if lower.min() >= 0:
            return "full"
        if index[0, 0] < 0 and base[0, 0] > 0:
            return "anchored"
    factor = 1.0 * np.tril(index >= 0)
    free = lower[lower >= 0]
    if len(set(free.tolist())) == len(free) and not base.any() and np.array_equal(factor @ factor.T > 0, index >= 0):
        return "sparse" if factor.diagonal().all() else "general"
    if len(index) > 1 and 0 <= index[0, 0] != index[0, 1] >= 0:
        equal = np.where(np.eye(len(index), dtype=bool), index[0, 0], index[0, 1])
        if np.array_equal(index, equal):
            return "equal"
    return "general"


class Coordinates:
    """A quadratic map from unconstrained coordinates to parameters, one coordinate for each.

    A variance is a square and a full block a Cholesky product, so that zero is an ordinary point where BFGS
    converges at its usual rate. A general block has only its variances squared.

    Parameters
    ----------
    size : int
        Number of parameters.
    blocks : sequence of Block
        The covariance blocks. Two that share a parameter must be identical or both general.

    Attributes
    ----------
    roots : ndarray
        The coordinates whose zero puts a covariance on its boundary.
    is_safe : bool
        Whether all coordinates give positive semidefinite covariances, as they do without a general block.
    """

    def __init__(self, size: int, blocks: Sequence[Block] = ()) -> None:
        self.size = size
        distinct = {block.index.tobytes(): block for block in blocks if block.kind != "fixed"}
        self.is_safe = all(block.kind != "general" for block in distinct.values())
        self._joint = [block for block in distinct.values() if block.kind != "general" and len(block.index) > 1]
        apart = [block for block in distinct.values() if block.kind == "general" or len(block.index) == 1]
        self._squared = np.array([i for block in apart for i in block.index.diagonal().tolist() if i >= 0], dtype=int)
        # Parameter k is the sum of weight * x[a] * x[b] over its terms; x[size] stands for the constant 1.
        terms: dict[int, list[tuple[int, int, float]]] = {k: [(k, size, 1.0)] for k in range(size)}
        roots: set[int] = set()
        for block in distinct.values():
            terms.update(self._terms(block))
            roots.update(block.index[0, :2] if block.kind == "equal" else np.diag(block.index))
        self.roots = np.array(sorted(roots - {-1}), dtype=int)
        table = np.array([(k, *term) for k, own in terms.items() for term in own]).reshape(-1, 4)
        self._k, self._a, self._b = table[:, :3].T.astype(int)
        self._weight = table[:, 3].copy()

    def _terms(self, block: Block) -> dict[int, list[tuple[int, int, float]]]:
        index, n = block.index.tolist(), len(block.index)
        if block.kind == "general":
            return {index[i][i]: [(index[i][i], index[i][i], 1.0)] for i in range(n) if index[i][i] >= 0}
        if block.kind == "equal":
            # The coordinates are the roots of the two eigenvalues.
            own, shared = index[0][:2]
            return {
                own: [(own, own, (n - 1) / n), (shared, shared, 1 / n)],
                shared: [(own, own, -1 / n), (shared, shared, 1 / n)],
            }
        terms = {
            index[i][j]: [(index[i][c], index[j][c], 1.0) for c in range(j + 1) if min(index[i][c], index[j][c]) >= 0]
            for i in range(n)
            for j in range(i + 1)
            if index[i][j] >= 0
        }
        if block.kind == "anchored":
            terms.update({index[i][0]: [(index[i][0], self.size, block.base[0, 0] ** 0.5)] for i in range(1, n)})
        return terms

    def _extended(self, x: np.ndarray) -> np.ndarray:
        extended = np.ones(self.size + 1)
        extended[:-1] = x
        return extended

    def constrain(self, x: np.ndarray) -> np.ndarray:
        """Return the parameters at coordinates `x`."""
        x = self._extended(x)
        return np.bincount(self._k, self._weight * x[self._a] * x[self._b], self.size)

    def unconstrain(self, params: np.ndarray) -> np.ndarray:
        """Return coordinates of `params`, or of each of its rows."""
        x = np.array(params, dtype=float)
        x[..., self._squared] = np.sqrt(np.maximum(x[..., self._squared], 0))
        for kind, _, index, base in self._joint:
            if kind == "equal":
                own, shared = params[..., index[0, 0]], params[..., index[0, 1]]
                values = np.stack([own - shared, own + (len(index) - 1) * shared], axis=-1)
                x[..., index[0, :2]] = np.sqrt(np.maximum(values, 0))
            else:
                free = (index >= 0) & np.tri(len(index), dtype=bool)
                x[..., index[free]] = semidefinite_cholesky(np.where(index >= 0, params[..., index], base))[..., free]
        return x

    @property
    def as_map(self) -> Quadratic:
        """`constrain`, for a `Batch`."""
        return Quadratic(
            self.size, self.size, self._k, self._a, np.where(self._b < self.size, self._b, -1), self._weight
        )

    def entries(self, x: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameter ``which[i]`` at each row i of the coordinates `x`, and its gradient."""
        (rows, terms), x = np.nonzero(which[:, None] == self._k), np.column_stack([x, np.ones(len(x))])
        a, b, weight, gradients = self._a[terms], self._b[terms], self._weight[terms], np.zeros(x.shape)
        np.add.at(gradients, (rows, a), weight * x[rows, b])
        np.add.at(gradients, (rows, b), weight * x[rows, a])
        return np.bincount(rows, weight * x[rows, a] * x[rows, b], len(x)), gradients[:, :-1]

    def pullback(self, x: np.ndarray, score: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the parameters into one with respect to the coordinates."""
        x, weight = self._extended(x), self._weight * score[self._k]
        first = np.bincount(self._a, weight * x[self._b], self.size + 1)
        return (first + np.bincount(self._b, weight * x[self._a], self.size + 1))[:-1]

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the derivatives of the parameters (rows) with respect to the coordinates (columns)."""
        x, out = self._extended(x), np.zeros((self.size, self.size + 1))
        np.add.at(out, (self._k, self._a), self._weight * x[self._b])
        np.add.at(out, (self._k, self._b), self._weight * x[self._a])
        return out[:, :-1]

    @property
    def jacobian_powers(self) -> np.ndarray:
        """The determinant of the `jacobian` is proportional to the product of the coordinates to these powers."""
        powers = np.zeros(self.size)
        powers[self.roots] = 1
        for kind, _, index, _ in self._joint:
            if kind != "equal":
                own = index.diagonal()
                powers[own[own >= 0]] = np.tril(index >= 0).sum(axis=0)[own >= 0]
        return powers

    def curvature(self, score: np.ndarray) -> np.ndarray:
        """Return what the curvature of the map adds to the Hessian in the coordinates."""
        out = np.zeros((self.size + 1, self.size + 1))
        np.add.at(out, (self._a, self._b), self._weight * score[self._k])
        return (out + out.T)[:-1, :-1]
