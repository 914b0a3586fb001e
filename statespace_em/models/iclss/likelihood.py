"""Pure ARMA blocks as an objective.

At high order the observer canonical form is badly conditioned: smooth sources make its states nearly collinear.
Both the likelihood and the optimiser's steps are therefore worked out in better bases.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from statespace_em.analysis.dynamics import stationary_cov
from statespace_em.engine import MOMENTS, Evaluation, Quadratic
from statespace_em.information.whittle import InputPower
from statespace_em.models.iclss.information import spectral_information
from statespace_em.models.iclss.subspace import ProjectedLikelihood, ProjectedStructure
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.objective import Information, Quality
from statespace_em.parameters.coordinates import Coordinates
from statespace_em.parameters.structure import Ties

# Below this order the canonical form costs no digits that matter, and a change of basis only costs time.
_HIGH_ORDER = 4
# Up to this many parameters the Hessian is affordable, and a better preconditioner than the spectrum.
_SPECTRUM_ABOVE = 250


class PureStructure(ProjectedStructure):
    """A structure in which each block's noise is ``b b'``, with b the first row of the block: 1, then the MA terms.

    The patterns hold only that row and its mirror image. The rest of the block follows from it.
    """

    def __init__(self, linear: ProjectedStructure, blocks: Sequence[slice]) -> None:
        super().__init__(linear, linear.subspace, linear.is_projected)
        self.slices, self.highest_order = blocks, max(block.stop - block.start for block in blocks)
        places = self.layout.unpack(np.arange(self.layout.size)).state_cov
        triples = [
            (places[i, j], places[block.start, i], places[block.start, j])
            for block in blocks
            for i in range(block.start + 1, block.stop)
            for j in range(block.start + 1, block.stop)
        ]
        self._products, self._left, self._right = np.array(triples, dtype=int).reshape(-1, 3).T.copy()

    def pack(self, params: np.ndarray) -> np.ndarray:
        """Return the packed matrices at `params`."""
        flat = super().pack(params)
        flat[self._products] = flat[self._left] * flat[self._right]
        return flat

    @cached_property
    def coordinates(self) -> Coordinates:
        """Unconstrained coordinates. The driving noise is positive semidefinite at all of them."""
        coordinates = super().coordinates
        coordinates.is_safe = all(block.kind != "general" for blocks in self.blocks[1:] for block in blocks)
        return coordinates

    @cached_property
    def as_maps(self) -> tuple[Quadratic, ...] | None:
        """`pack`, for a `Batch`: the patterns, and then the products."""
        if (maps := super().as_maps) is None:
            return None
        kept = np.setdiff1d(maps[0].target, self._products)
        copies = Quadratic.affine(self.layout.size, np.zeros(self.layout.size), kept, kept, 1.0)
        return (*maps, copies.plus(self._products, self._left, self._right, 1.0))

    def pullback(self, params: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """Turn a gradient with respect to the packed matrices, which is symmetric in the noise, into the score."""
        through_products = 2 * gradient[self._products] * Ties.pack(self, params)[self._right]
        return super().pullback(params, gradient + np.bincount(self._left, through_products, len(gradient)))

    def fixing(self, fixed: dict[int, float]) -> "PureStructure":
        """Return the structure of the remaining parameters when some are held at given values."""
        return PureStructure(super().fixing(fixed), self.slices)


@dataclass
class _MixtureInformation:
    """The `Information` from the spectrum of pure blocks. It is too rough for standard errors."""

    structure: PureStructure
    power: InputPower
    nobs: int
    cov_type: str | None = None
    step_quality: Quality = Quality.ROUGH
    error_quality: Quality = Quality.UNUSABLE

    def matrix(self, params: np.ndarray) -> np.ndarray | None:
        structure, system = self.structure, self.structure.system(params)
        try:
            return spectral_information(
                system, structure.patterns, structure.slices, structure.maps, self.power, len(params), self.nobs
            )
        except np.linalg.LinAlgError:
            return None


class PureLikelihood(ProjectedLikelihood):
    """The likelihood of pure blocks. Its EM step moves the AR and MA terms by a Newton step, as EM cannot."""

    structure: PureStructure

    def evaluate(self, params: np.ndarray, level: int, check: bool = True) -> Evaluation:
        """Run the engine at `params`; for the likelihood and score at high order, on states of unit covariance.

        The engine's fast paths decline a system whose terms would cancel, which they do not in that basis. The
        gradient of each block's noise then comes back as that of b, in the block's first column.
        """
        structure = self.structure
        applies = self.initial == "stationary" and structure.active_rows == structure.layout.k_states
        if level == MOMENTS or structure.highest_order < _HIGH_ORDER or not applies:
            return super().evaluate(params, level, check)
        firsts = [block.start for block in structure.slices]
        flat = structure.pack(params)
        system = structure.layout.unpack(flat)
        try:
            with np.errstate(all="ignore"):
                cov = stationary_cov(system.transition, system.state_cov)
                root = np.linalg.cholesky(cov + np.diag(1e-9 * cov.diagonal() + 1e-9))
        except ValueError:
            return super().evaluate(params, level, check)
        inverse = lapack.dtrtri(root, lower=True)[0]
        shocks = inverse @ system.state_cov[:, firsts]
        system.transition[:] = inverse @ (system.transition @ root)
        system.design[:], system.state_cov[:] = system.design @ root, shocks @ shocks.T
        self.engine.n_threads = self.n_threads
        evaluation = self.engine.evaluate(flat, level, check)
        gradient = structure.layout.unpack(evaluation.gradient)
        gradient.transition[:] = inverse.T @ (gradient.transition @ root.T)
        gradient.design[:] = gradient.design @ root.T
        of_shocks = 2 * inverse.T @ (gradient.state_cov @ shocks)
        gradient.state_cov[:] = 0
        gradient.state_cov[:, firsts] = of_shocks
        return evaluation

    @property
    def information(self) -> Information | None:
        """That of the spectrum, for a model too large to be preconditioned by its Hessian."""
        applies = self.structure.size > _SPECTRUM_ABOVE and self.structure.patterns.initial_mean.max() < 0
        return _MixtureInformation(self.structure, self.input_power(), self.nobs) if applies else None

    def metric(self, params: np.ndarray) -> np.ndarray:
        """Lengthen the usual steps where MA terms and the scale of a source can stand in for each other."""
        structure, root = self.structure, super().metric(params)
        if structure.highest_order < _HIGH_ORDER:
            return root
        system, patterns = structure.system(params), structure.patterns
        information = self.expectation(params).state_information / self.nobs
        for block in structure.slices:
            ma, loading = patterns.state_cov[block.start, block][1:], patterns.design[structure.kept, block.start]
            own = np.append(ma, loading)
            if not len(ma) or own.min() < 0:
                continue
            # A change in b, whose first entry is then scaled back to 1 and into the loadings.
            change = inverse_root(information[block, block], floor=1e-10)
            steps = np.zeros((len(params), len(change)))
            steps[ma] = change[1:] - np.outer(params[ma], change[0])
            steps[loading] = np.outer(system.design[structure.kept, block.start], change[0])
            root = np.hstack([root, steps])
        return np.linalg.qr(root.T).R.T
