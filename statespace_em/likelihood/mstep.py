"""The M-step of any constrained linear model, from the gradient and the regressor moments.

For a regression with noise covariance S, the gradients G of the coefficients and H of S give the smoothed
moments of the noise w without an inverse: sum E[w z'] = S G and sum E[w w'] = T S + 2 S H S. Missing cells are
then part of the missing data, which is the exact update for a full observation covariance. With stationary
initialization the gradients include x[0]'s terms, so the fixed points are those of the exact likelihood.
A prior on a covariance adds its gradient at the old value to H (Green 1990), which keeps the fixed points too.
"""

from typing import NamedTuple

import numpy as np

from statespace_em.engine import Evaluation
from statespace_em.likelihood.covariance_update import anchored_root_update, scoring_update
from statespace_em.likelihood.regression import Entries
from statespace_em.numerics.linalg import inverse_root, solve_normal
from statespace_em.parameters.coordinates import Block
from statespace_em.parameters.prior import Penalty, SystemPrior
from statespace_em.parameters.structure import EQUATIONS, Structure

# The position of x[0] among the `EQUATIONS`.
_INITIAL = 2
_SCORED = ("general", "sparse")
# Positions in System of each equation's coefficients and covariance.
_FIELDS = ((0, 2), (1, 3), (4, 5))
# Above this many channels with independent noise, the products of whole matrices cost more than their diagonals'.
_DIAGONAL_ABOVE = 32


class _Rectangle(NamedTuple):
    """Rows that share their free columns and are regressed together, whatever the noise covariance."""

    equation: int
    params: np.ndarray
    entries: np.ndarray
    moments: np.ndarray


def _is_noisy(block: Block) -> bool:
    if block.kind != "fixed":
        return bool(((np.diag(block.index) >= 0) | (np.diag(block.base) > 0)).all())
    if len(block.rows) == 1:
        return block.base[0, 0] > 0
    return inverse_root(block.base, drop_below=1e-10).shape[1] == len(block.rows)


class MStep:
    """The closed-form part of the M-step.

    Parameters
    ----------
    structure : Structure
        The constraints.
    n_rows, n_panels : int
        Size of the data.
    prior : SystemPrior, optional
        A prior on the matrices. One on a part of an equation's coefficients needs the other part to be fixed.

    Attributes
    ----------
    unmoved : ndarray
        Parameters that this step leaves alone. The complete data fix a coefficient in a row without noise,
        so EM cannot move it; nor has a sum, or a tie between a coefficient and a covariance, a closed form.
    """

    def __init__(self, structure: Structure, n_rows: int, n_panels: int, prior: SystemPrior | None = None) -> None:
        self.structure, self.counts, self._prior = structure, (n_rows, n_rows, n_panels), prior or SystemPrior()
        self._penalty = Penalty(self._prior, structure)
        patterns = [getattr(structure.patterns, coef) for coef, _ in EQUATIONS]
        blocks = structure.blocks
        self._is_wide = structure.has_independent_noise and structure.layout.k_endog > _DIAGONAL_ABOVE
        self._is_initial_constant = all(block.kind == "fixed" and not block.base.any() for block in blocks[_INITIAL])
        in_covs = np.concatenate([getattr(structure.patterns, cov).ravel() for _, cov in EQUATIONS])
        unmoved = set(np.intersect1d(structure.coefficients, in_covs).tolist()) | set(structure.summed.tolist())
        for equation in range(_INITIAL if self._is_initial_constant else len(EQUATIONS)):
            for block in blocks[equation]:
                if not _is_noisy(block):
                    unmoved.update(patterns[equation][block.rows].ravel().tolist(), block.index.ravel().tolist())
        self.unmoved = np.array(sorted(unmoved - {-1}), dtype=int)
        patterns = [np.where(np.isin(pattern, self.unmoved), -1, pattern) for pattern in patterns]
        self._rectangles = [r for equation in (0, 1) for r in self._find_rectangles(equation, patterns[equation])]
        done = np.concatenate([self.unmoved, *(rectangle.params.ravel() for rectangle in self._rectangles)])
        self._tied = Entries(patterns, np.setdiff1d(structure.coefficients, done))

        free = [(e, b) for e, own in enumerate(blocks) for b in own if b.kind != "fixed" and _is_noisy(b)]
        free = [(e, b) for e, b in free if not np.isin(b.index, np.r_[-1, structure.summed]).all()]
        self._free_covs = sorted({equation for equation, _ in free})
        self._anchored = [(equation, block) for equation, block in free if block.kind == "anchored"]
        self._general = [(equation, block) for equation, block in free if block.kind in _SCORED]
        self._averaged = self._params_of([block for _, block in free if block.kind not in _SCORED])
        self._scored = self._params_of([block for _, block in self._general])
        # The matrices, their gradient and their change. Making these views anew would be a fifth of a small step.
        self._packed = np.zeros((3, structure.layout.size))
        self._matrices = [structure.layout.unpack(flat) for flat in self._packed]
        counts = structure.layout.zeros()
        for (_, cov), count in zip(_FIELDS, self.counts, strict=True):
            counts[cov][:] = count
        self._weights = structure.total(counts.pack())[self._averaged]

    def _params_of(self, blocks: list[Block]) -> np.ndarray:
        found = np.concatenate([[-1], *(block.index.ravel() for block in blocks)])
        return np.setdiff1d(found, np.r_[-1, self.unmoved])

    def _find_rectangles(self, equation: int, pattern: np.ndarray) -> list[_Rectangle]:
        groups: dict[bytes, list[int]] = {}
        for block in self.structure.blocks[equation]:
            own = pattern[block.rows]
            free = own >= 0
            if free.any() and (free == free[0]).all() and (self.structure.uses[own[free]] == 1).all():
                groups.setdefault(free[0].tobytes(), []).extend(block.rows)
        width, rectangles = pattern.shape[1], []
        for rows in groups.values():
            columns = np.flatnonzero(pattern[rows[0]] >= 0)
            entries = columns[:, None] + width * np.array(rows)
            rectangles.append(_Rectangle(equation, pattern.take(entries), entries, columns + width * columns[:, None]))
        return rectangles

    def moments(self, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the regressor moments of each equation."""
        return evaluation.state_moments, evaluation.obs_moments, np.array([[float(self.counts[_INITIAL])]])

    def __call__(self, params: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        """Update the coefficients given the old covariances, then the covariances given the new coefficients."""
        structure, (system, gradient, change), moments = self.structure, self._matrices, self.moments(evaluation)
        flat, self._packed[1] = self._packed[2], evaluation.gradient
        self._packed[0] = structure.pack(params)
        cross = [system[cov].dot(gradient[coef]) for coef, cov in _FIELDS]
        new, pull = params.copy(), self._penalty.value_and_gradient(params)[1]
        for equation, own, entries, places in self._rectangles:
            if (prior := self._prior.obs_input if equation else self._prior.transition) is None:
                new[own] += solve_normal(moments[equation].take(places), cross[equation].take(entries))
            else:
                (coef, cov), width = _FIELDS[equation], len(moments[equation])
                rows, columns = entries[0] // width, entries[:, 0] % width - equation * structure.layout.k_states
                slope, noise = (gradient[coef].take(entries) - pull[own]).T, system[cov][np.ix_(rows, rows)]
                new[own] += prior.part(rows, columns).regress(noise, moments[equation].take(places), slope).T
        if len(self._tied.params):
            weights = [np.empty(0)] * len(EQUATIONS)
            for equation in self._tied.equations:
                weights[equation] = self._precision(equation, system[_FIELDS[equation][1]], evaluation)
            tied = self._tied.params
            information = self._tied.information(weights, moments) + np.diag(self._penalty.precision[tied])
            new[tied] += solve_normal(information, (structure.total(evaluation.gradient) - pull)[tied])
        if self._prior.state_cov is not None or self._prior.noise is not None:
            self._packed[1] -= self._penalty.covariance_gradient(params)

        # The covariance fields of `change` are zero, and receive the summed residual moments.
        np.subtract(structure.pack(new), self._packed[0], out=flat)
        for equation in self._free_covs:
            coef, cov = _FIELDS[equation]
            step, old = change[coef], system[cov]
            correction = 0.5 * step.dot(moments[equation]) - cross[equation]
            if equation == 1 and self._is_wide:
                own = old.diagonal()
                sums = self.counts[1] * own + 2 * (
                    own**2 * gradient[cov].diagonal() + np.sum(step * correction, axis=1)
                )
                np.fill_diagonal(change[cov], sums)
            else:
                half = old.dot(gradient[cov]).dot(old) + step.dot(correction.T)
                change[cov][:] = self.counts[equation] * old + half + half.T
        if self._anchored or self._general:
            new = self._update_blocks(new, [change[cov] for _, cov in _FIELDS])
        new[self._averaged] = structure.total(flat)[self._averaged] / self._weights
        return new

    def _precision(self, equation: int, cov: np.ndarray, evaluation: Evaluation) -> np.ndarray:
        if equation == _INITIAL and self._is_initial_constant:
            # A constant x[0] is not missing data. The likelihood is quadratic in it, with this curvature.
            return evaluation.initial_information / self.counts[_INITIAL]
        root = inverse_root(cov, floor=1e-12)
        return root @ root.T

    def _update_blocks(self, params: np.ndarray, sums: list[np.ndarray]) -> np.ndarray:
        """Score the general blocks, and replace the sums of anchored blocks by ones that average to the update."""
        shared: dict[bytes, list[tuple[int, Block]]] = {}
        for equation, block in self._anchored:
            shared.setdefault(block.index.tobytes(), []).append((equation, block))
        for copies in shared.values():
            total = np.sum([sums[equation][np.ix_(block.rows, block.rows)] for equation, block in copies], axis=0)
            moment = total / sum(self.counts[equation] for equation, _ in copies)
            if moment[0, 0] > 0:
                root = anchored_root_update(moment, copies[0][1].base[0, 0])
                for equation, block in copies:
                    sums[equation][np.ix_(block.rows, block.rows)] = self.counts[equation] * root @ root.T
        if not len(self._scored):
            return params
        general = [(b, sums[e][np.ix_(b.rows, b.rows)] / self.counts[e], self.counts[e]) for e, b in self._general]
        return scoring_update(params, self._scored, general)
