"""Scoring and standard errors for a model with many channels and few states."""

from collections.abc import Callable

import numpy as np

from statespace_em.information.channel_hessian import ChannelHessian, FactorPoint, own_parameters
from statespace_em.information.covariance import Covariance
from statespace_em.information.whittle_covariance import on_boundary
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.objective import Objective, Quality
from statespace_em.optimize.quadratic import QuadraticModel, allows_scoring
from statespace_em.parameters.structure import Structure

# No direction of a step has less curvature than this, where a channel's own regression has 1.
_LEAST = 1e-6
# The Hessian takes a score for each shared parameter, so it pays only if this share of all are single channels'.
_MOSTLY_OWN = 0.6
# A variance that is tied or fixed misstates its channel's noise, and so its block. This share must be their own.
_OWN_NOISE = 0.9


class ChannelQuadratic(QuadraticModel):
    """The model from a `ChannelHessian` that has been made positive definite. Damping is a multiple of it."""

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        weights: dict[str, np.ndarray],
        rows: float,
        hessian: ChannelHessian,
    ) -> None:
        self._hessian, self.min_reuse = hessian, hessian.basis.shape[1] // 3
        super().__init__(structure, params, gradient, weights, rows)

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`, or times each row of several."""
        hessian = self._hessian
        x = hessian.unwhitening.times(step.T)
        along = hessian.basis.T @ x
        out = x + hessian.cross @ along + hessian.basis @ (hessian.inner @ along - along + hessian.cross.T @ x)
        return hessian.unwhitening.times(out, transposed=True).T

    def added_curvature(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return what damping and the barriers add to `curvature`, for a step or each row of several."""
        return damping * self.curvature(step) + super().added_curvature(step, 0)

    def move_to(self, params: np.ndarray, gradient: np.ndarray) -> None:
        """Also find the barriers in whitened coordinates: among the shared parameters, and of single channels."""
        super().move_to(params, gradient)
        hessian, size = self._hessian, len(self._hessian.basis)
        (index, roots, scale), shared = hessian.whitening, hessian.shared
        steps, variances = np.zeros((len(shared) + 1, size + 1)), index[:, -1]
        steps[np.arange(len(shared)), shared], steps[-1, variances] = scale[shared], roots[:, -1, -1] ** 2
        barriers = super().added_curvature(steps[:, :-1], 0)
        self._barriers = barriers[:-1, shared] * scale[shared], barriers[-1]

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `added_curvature` balance `gradient`."""
        hessian, (among, own) = self._hessian, self._barriers
        basis, cross = hessian.basis, hessian.cross
        if damping not in self._factored:
            rest = 1 / (1 + own / (1 + damping))
            schur = hessian.inner - cross.T @ (cross * rest[:, None])
            schur[: len(among), : len(among)] += among / (1 + damping)
            self._factored[damping] = rest, inverse_root(schur, floor=1e-14)
        rest, root = self._factored[damping]
        slope = hessian.whitening.times(gradient, transposed=True) / (1 + damping)
        along = basis.T @ slope
        others = rest * (slope - basis @ along)
        along = root @ (root.T @ (along - cross.T @ others))
        return hessian.whitening.times(others + basis @ along - rest * (cross @ along))


def has_channel_hessian(structure: Structure) -> bool:
    """Return whether most parameters belong to single channels, and the covariances are plain."""
    own = int(np.sum(own_parameters(structure) >= 0))
    return structure.is_plain and allows_scoring(structure) and own > _MOSTLY_OWN * structure.size


class ChannelInformation:
    """The `ChannelHessian` of `objective` as one of its parts. `point_at` takes the parameters and the score."""

    cov_type: str | None = "channels"
    step_quality = Quality.PREFERRED

    def __init__(
        self, objective: Objective, structure: Structure, point_at: Callable[[np.ndarray, np.ndarray], FactorPoint]
    ) -> None:
        self._objective, self._structure, self._point_at = objective, structure, point_at
        has_own_noise = np.mean(own_parameters(structure)[:, -1] >= 0) > _OWN_NOISE
        self.error_quality = Quality.GOOD if has_own_noise else Quality.ROUGH

    def _row_weights(self, point: FactorPoint) -> dict[str, np.ndarray]:
        found, nobs = point.evaluation, self._objective.nobs
        return {"state_cov": found.state_information / nobs, "obs_cov": found.obs_information / nobs}

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the objective."""
        point = self._point_at(params, gradient)
        hessian = ChannelHessian(self._objective, point)
        hessian.make_definite(_LEAST)
        weights = self._row_weights(point)
        return ChannelQuadratic(self._structure, params, gradient, weights, self._objective.nobs, hessian)

    def covariance(self, params: np.ndarray) -> Covariance:
        """Return the inverse of the Hessian."""
        objective, structure = self._objective, self._structure
        point = self._point_at(params, objective.value_and_gradient(params)[1])
        zeros, errors, singular = on_boundary(structure, params, point.score, self._row_weights(point), objective.nobs)
        blocks = [block for _, _, own in structure.free_blocks.values() for block in own]
        held = np.unique(np.r_[zeros, *(block.index.ravel() for block in blocks if block.index[-1, -1] in singular)])
        cov, flat, rising = ChannelHessian(objective, point, held, precise=True).covariance()
        cov[zeros, zeros], unknown = errors**2, np.r_[flat, rising, np.setdiff1d(held, zeros)]
        cov[unknown, :] = cov[:, unknown] = np.nan
        return Covariance(len(cov), cov, boundary=held, flat=flat, rising=rising)

    @property
    def covariance_bytes(self) -> float:
        """Roughly the memory that `covariance` needs."""
        return 10.0 * self._structure.size**2 + 2 * self.optimizer_bytes(True)

    def optimizer_bytes(self, is_scored: bool) -> float:
        """Return roughly the memory that the optimiser needs for the information."""
        structure, own = self._structure, own_parameters(self._structure) >= 0
        # A few channels may join the shared parameters.
        count = structure.size - own.sum() + (len(structure.loaded) + 10) * own.sum(axis=1).max()
        return 8.0 * structure.size * (12 * count + 400)
