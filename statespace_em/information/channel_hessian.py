"""The Hessian of a model with many channels and few states, from a few dozen scores.

Given the states, each channel is a regression of its own, so the Hessian is nearly block diagonal. It departs from that
along few directions: the parameters that channels share, those of a channel that tells much about the states by itself,
and the changes of all loadings or means that a change of the states would reproduce. Along those it is measured.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from statespace_em.engine import Dataset, Evaluation, Infeasible
from statespace_em.optimize.curvature import FLAT, REMEASURING_STEP, UPWARD, WEAK, score_slopes
from statespace_em.optimize.objective import Objective
from statespace_em.parameters.structure import Structure

# A channel counts among the shared parameters if it supplies more than this share of what is known of its own signal.
_LEVERAGE = 0.3


class FactorPoint(NamedTuple):
    """A model at `params`: the score, the E-step, the smoothed states, and each parameter's `scale` as in `EMSteps`."""

    structure: Structure
    data: Dataset
    params: np.ndarray
    score: np.ndarray
    evaluation: Evaluation
    states: np.ndarray
    scale: np.ndarray


def own_parameters(structure: Structure) -> np.ndarray:
    """Return, channels by entries, the coefficients and last the variance that belong to one channel alone, or -1."""
    index = np.c_[structure.patterns.obs_coef, structure.patterns.obs_cov.diagonal()]
    return np.where(np.append(structure.uses, 0)[index] == 1, index, -1)


class Whitening(NamedTuple):
    """Coordinates in which each channel's own regression, and each other parameter alone, has unit information.

    The parameters `index` of each channel have the `roots` of their covariance, and the others the `scale`.
    """

    index: np.ndarray  # type: ignore[assignment]
    roots: np.ndarray
    scale: np.ndarray

    def times(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Map a step, or each column of several, to the parameters; or if `transposed`, a gradient from them."""
        columns, free = vectors.reshape(len(vectors), -1), self.index >= 0
        out, blocks = columns * self.scale[:, None], columns[self.index] * free[..., None]
        out[self.index[free]] = ((self.roots.mT if transposed else self.roots) @ blocks)[free]
        return out.reshape(vectors.shape)

    def inverse(self) -> "Whitening":
        """Return the inverse map."""
        return Whitening(self.index, np.linalg.inv(self.roots), 1 / self.scale)


def _whitening(point: FactorPoint, index: np.ndarray) -> Whitening:
    data, system, found = point.data, point.structure.system(point.params), point.evaluation
    used = np.flatnonzero((index[:, :-1] >= 0).any(axis=0))
    index, seen = index[:, np.r_[used, -1]], 1.0 * ~np.isnan(data.y)
    regressors = np.hstack([point.states, data.u])[:, used]
    moments = seen.T @ (regressors[:, :, None] * regressors[:, None]).reshape(len(seen), -1)
    blocks, free, size = np.zeros((*index.shape, len(used) + 1)), index >= 0, len(used)
    blocks[:, :-1, :-1] = moments.reshape(-1, size, size) / np.maximum(system.obs_cov.diagonal(), 1e-150)[:, None, None]
    blocks[:, -1, -1] = found.obs_information.diagonal() ** 2 / (2 * np.maximum(seen.sum(axis=0), 1))
    blocks = np.where(free[:, :, None] & free[:, None], blocks, np.eye(size + 1))
    units = np.sqrt(np.einsum("jaa->ja", blocks))[:, :, None] + 1e-150
    roots = np.linalg.inv(np.linalg.cholesky(blocks / units / units.mT + 1e-10 * np.eye(size + 1))).mT / units
    return Whitening(index, roots, point.scale / np.sqrt(len(data.y)))


def _orthonormal(columns: np.ndarray, least: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(columns.T @ columns)
    return columns @ (vectors[:, values > least] / np.sqrt(values[values > least]))


class ChannelHessian:
    """Minus the Hessian of `objective` at `point`, without the parameters `held`.

    In the coordinates of `whitening` it is the identity, but along the orthonormal columns of `basis`. Among those it
    is `inner`, and between them and the rest `cross`. If `precise`, differences are central, and the directions that
    the first ones couple to are measured too.

    Attributes
    ----------
    shared : ndarray
        The parameters that are the first columns of `basis`.
    """

    def __init__(
        self,
        objective: Objective,
        point: FactorPoint,
        held: np.ndarray | None = None,
        precise: bool = False,
    ) -> None:
        structure, data, params, score, found = point[:5]
        system, index = structure.system(params), own_parameters(structure)
        counts = np.count_nonzero(~np.isnan(data.y), axis=0)
        is_dominant = found.obs_information.diagonal() * system.obs_cov.diagonal() < (1 - _LEVERAGE) * counts
        # A channel with few rows beyond its coefficients is no ordinary regression either.
        index[is_dominant | (counts < 3 * (index >= 0).sum(axis=1))] = -1
        self._objective, self._point = objective, point
        self.held = np.empty(0, dtype=int) if held is None else held
        index[np.isin(index, self.held)] = -1
        self.whitening = whitening = _whitening(point, index)
        self.unwhitening = whitening.inverse()
        self.shared = np.setdiff1d(np.arange(len(params)), np.r_[index.ravel(), self.held])
        loaded, used = structure.loaded, np.flatnonzero((index[:, :-1] >= 0).any(axis=0))
        rotations = np.zeros((len(params) + 1, len(used), len(loaded)))
        for place, column in enumerate(used):
            rotations[index[:, column], place] = system.design[:, loaded]
        rotations = self.unwhitening.times(rotations[:-1].reshape(len(params), -1))
        basis = np.zeros((len(params), len(self.shared)))
        basis[self.shared, np.arange(len(self.shared))] = 1
        basis = np.hstack([basis, _orthonormal(rotations / (np.linalg.norm(rotations, axis=0) + 1e-300), 1e-10)])

        def measured(basis: np.ndarray, central: bool) -> np.ndarray:
            # As elsewhere, a unit step is one that matters as much as one row's noise.
            steps = whitening.times(basis) * np.sqrt(objective.nobs)
            slopes = score_slopes(objective, params, steps, None if central else score)
            slopes[self.held] = 0
            return -whitening.times(slopes, transposed=True) / np.sqrt(objective.nobs)

        products = measured(basis, precise)
        if precise:
            more = _orthonormal(products - basis @ (basis.T @ products), 1e-8)
            basis, products = np.hstack([basis, more]), np.hstack([products, measured(more, False)])
        inner = basis.T @ products
        self.basis, self.inner, self.cross = basis, (inner + inner.T) / 2, products - basis @ inner

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the curvatures that are left along `basis` once the rest has adjusted, and their axes."""
        return np.linalg.eigh(self.inner - self.cross.T @ self.cross)

    def make_definite(self, least: float) -> None:
        """Count each of the `modes` by its size, which is at least `least`."""
        values, axes = self.modes()
        self.inner = self.cross.T @ self.cross + axes * np.maximum(np.abs(values), least) @ axes.T

    def covariance(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the inverse, and the parameters along which the Hessian is flat, and those where it curves up."""
        (values, axes), whitening = self.modes(), self.whitening
        directions, curved = whitening.times((self.basis - self.cross) @ axes), values > FLAT
        steps, known = directions[:, curved] / np.sqrt(values[curved]), whitening.times(self.basis)
        cov = np.hstack([steps, known]) @ np.hstack([steps, -known]).T
        free, sizes = whitening.index >= 0, whitening.scale**2
        both, blocks = free[:, :, None] & free[:, None], whitening.roots @ whitening.roots.mT
        rows, columns = np.broadcast_arrays(whitening.index[:, :, None], whitening.index[:, None])
        cov[rows[both], columns[both]] += blocks[both]
        cov[self.shared, self.shared] += sizes[self.shared]
        sizes[whitening.index[free]] = np.einsum("jaa->ja", blocks)[free]

        def involved(which: np.ndarray) -> np.ndarray:
            return np.flatnonzero(np.sum(directions[:, which] ** 2, axis=1) > 1e-6 * sizes / len(free))

        unresolved = self._unresolved(values, directions, cov)
        curved, upward = curved & ~unresolved, (values < UPWARD) & ~unresolved
        for j in np.flatnonzero(unresolved & (values > FLAT)):
            cov -= np.outer(directions[:, j] / values[j], directions[:, j])
        return cov, involved(~curved & ~upward), involved(upward)

    def _unresolved(self, values: np.ndarray, directions: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return which curvatures lie within twice their error of zero, by the rule of `Neighbourhood.unresolved`."""
        objective, params, found = self._objective, self._point.params, np.zeros(len(values), dtype=bool)
        score, step = self._point.score, REMEASURING_STEP * np.sqrt(objective.nobs)
        for j in np.flatnonzero((np.abs(values) > FLAT) & (np.abs(values) < WEAK)):
            direction = directions[:, j]
            newton = cov @ score - (values[j] > 0) * direction * (direction @ score) / values[j]
            with suppress(Infeasible):
                ahead, behind = (objective.value_and_gradient(params + h * direction, False)[1] for h in (step, -step))
                error = abs((ahead + behind - 2 * score) @ newton) / step**2
                found[j] = abs(values[j]) < 2 * error
        return found
