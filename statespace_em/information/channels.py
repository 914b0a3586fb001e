"""The climb and the standard errors of a model with many channels and few states."""

from functools import cached_property

import numpy as np

from statespace_em.engine import Evaluation
from statespace_em.information.channel_hessian import ChannelHessian, own_parameters
from statespace_em.information.covariance import Spread
from statespace_em.information.quadratic import Steps, has_steps
from statespace_em.information.whittle_covariance import on_boundary
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.curvature import Uncertainty
from statespace_em.parameters.structure import Structure

# No direction of a climb has less curvature than this, where a channel's own regression has 1.
_LEAST = 1e-6


class ChannelSteps(Steps):
    """Steps by a `ChannelHessian` that has been made positive definite. Damping is a multiple of it."""

    def __init__(
        self,
        structure: Structure,
        params: np.ndarray,
        gradient: np.ndarray,
        weights: dict[str, np.ndarray],
        rows: float,
        hessian: ChannelHessian,
    ) -> None:
        super().__init__(structure, params, gradient, weights, rows)
        self._given, self._hessian, self.patience = (weights, rows, hessian), hessian, hessian.basis.shape[1] // 3
        self._solvers: dict[float, tuple[np.ndarray, np.ndarray]] = {}

    def moved(self, params: np.ndarray, gradient: np.ndarray) -> "ChannelSteps":
        """Return the steps from a point so near that it has the same information."""
        return ChannelSteps(self._structure, params, gradient, *self._given)

    def curvature(self, step: np.ndarray) -> np.ndarray:
        """Return the information times `step`, or times each row of several."""
        hessian = self._hessian
        x = hessian.unwhitening.times(step.T)
        along = hessian.basis.T @ x
        out = x + hessian.cross @ along + hessian.basis @ (hessian.inner @ along - along + hessian.cross.T @ x)
        return hessian.unwhitening.times(out, transposed=True).T

    def restraint(self, step: np.ndarray, damping: float) -> np.ndarray:
        """Return what damping and the brakes add to `curvature`, for a step or each row of several."""
        return damping * self.curvature(step) + super().restraint(step, 0)

    @cached_property
    def _brakes(self) -> tuple[np.ndarray, np.ndarray]:
        """In whitened coordinates: those among the shared parameters, and those of the channels' own variances."""
        hessian, size = self._hessian, len(self._hessian.basis)
        (index, roots, scale), shared = hessian.whitening, hessian.shared
        steps, variances = np.zeros((len(shared) + 1, size + 1)), index[:, -1]
        steps[np.arange(len(shared)), shared], steps[-1, variances] = scale[shared], roots[:, -1, -1] ** 2
        brakes = super().restraint(steps[:, :-1], 0)
        return brakes[:-1, shared] * scale[shared], brakes[-1]

    def solve(self, gradient: np.ndarray, damping: float) -> np.ndarray:
        """Return the step whose `curvature` and `restraint` balance `gradient`."""
        hessian, (among, own) = self._hessian, self._brakes
        basis, cross = hessian.basis, hessian.cross
        if damping not in self._solvers:
            rest = 1 / (1 + own / (1 + damping))
            schur = hessian.inner - cross.T @ (cross * rest[:, None])
            schur[: len(among), : len(among)] += among / (1 + damping)
            self._solvers[damping] = rest, inverse_root(schur, floor=1e-14)
        rest, root = self._solvers[damping]
        slope = hessian.whitening.times(gradient, transposed=True) / (1 + damping)
        along = basis.T @ slope
        others = rest * (slope - basis @ along)
        along = root @ (root.T @ (along - cross.T @ others))
        return hessian.whitening.times(others + basis @ along - rest * (cross @ along))


class WideProblem(LinearProblem):
    """A problem whose channels the engine collapses."""

    @cached_property
    def has_channel_hessian(self) -> bool:  # type: ignore[override]
        """Whether most parameters belong to single channels, and the covariances are plain."""
        return has_steps(self.structure) and int(np.sum(own_parameters(self) >= 0)) > 0.6 * self.structure.size

    @property
    def _settled_means(self) -> np.ndarray:
        return own_parameters(self).ravel()

    @property
    def climb_bytes(self) -> float:
        """Roughly the memory that a climb needs for its information."""
        if not self.has_channel_hessian:
            return super().climb_bytes
        structure, own = self.structure, own_parameters(self) >= 0
        # A few channels may join the shared parameters.
        count = structure.size - own.sum() + (len(structure.loaded) + 10) * own.sum(axis=1).max()
        return 8.0 * structure.size * (12 * count + 400)

    def _row_weights(self, found: Evaluation) -> dict[str, np.ndarray]:
        return {"state_cov": found.state_information / self.nobs, "obs_cov": found.obs_information / self.nobs}

    def suits_scoring(self, params: np.ndarray) -> bool:
        """Return whether the model can be scored."""
        return self.has_channel_hessian or super().suits_scoring(params)

    def steps(self, params: np.ndarray, gradient: np.ndarray) -> Steps:
        """Return the quadratic model of the objective."""
        if not self.has_channel_hessian:
            return super().steps(params, gradient)
        found = self.e_step(params)
        hessian = ChannelHessian(self, params, gradient, found)
        hessian.make_definite(_LEAST)
        return ChannelSteps(self.structure, params, gradient, self._row_weights(found), self.nobs, hessian)

    def channel_uncertainty(self, params: np.ndarray) -> Uncertainty:
        """Invert the `ChannelHessian` at `params`."""
        found, score = self.e_step(params), self.score(params)[1]
        zeros, errors, singular = on_boundary(self.structure, params, score, self._row_weights(found), self.nobs)
        blocks = [block for _, _, own in self.structure.free_blocks.values() for block in own]
        held = np.unique(np.r_[zeros, *(block.index.ravel() for block in blocks if block.index[-1, -1] in singular)])
        cov, flat, rising = ChannelHessian(self, params, score, found, held, precise=True).covariance()
        cov[zeros, zeros], unknown = errors**2, np.r_[flat, rising, np.setdiff1d(held, zeros)]
        cov[unknown, :] = cov[:, unknown] = np.nan
        return Uncertainty(Spread(cov), held, flat, rising)
