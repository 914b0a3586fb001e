"""The expected information about the parameters of a VAR with random-walk coefficients."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np

from statespace_em.information.covariance import Covariance
from statespace_em.information.inversion import invert_information
from statespace_em.information.local import Local, LocalInformation
from statespace_em.information.whittle_quadratic import DenseQuadratic
from statespace_em.models.time_varying_var.walk import Walk, root_of
from statespace_em.numerics.linalg import inverse_root
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import Quality
from statespace_em.optimize.quadratic import QuadraticModel
from statespace_em.parameters.volatility import BASIS

if TYPE_CHECKING:
    from statespace_em.models.time_varying_var.likelihood import DriftLikelihood


class PathInformation(ABC):
    """That of the local spectra for the trend and the noise, and that of a `Walk` for the step variances."""

    cov_type: str | None = "whittle"
    step_quality = Quality.PREFERRED
    # The fewest steps of scoring after which it pays to find the information afresh.
    min_reuse = 0

    def __init__(self, likelihood: "DriftLikelihood") -> None:
        self.likelihood, structure = likelihood, likelihood.structure
        self.error_quality = Quality.UNUSABLE if structure.has_sums else Quality.PREFERRED
        self.covariance_bytes = 8.0 * structure.size * (14 * structure.size + 2 * likelihood.nobs)

    @abstractmethod
    def _parts(self, params: np.ndarray) -> tuple[Local, Walk]:
        """Return the average over the stretches, and the algebra of one path."""

    @property
    def n_paths(self) -> int:
        """The number of independent paths."""
        return 1

    def stretches(
        self, params: np.ndarray, path: np.ndarray, rows: np.ndarray, count: int
    ) -> tuple[np.ndarray, list[Local]]:
        """Split the `path` of coefficients in the data's `rows`, and return each part's middle and information."""
        likelihood = self.likelihood
        data, volatility = likelihood.data, likelihood.volatility
        local = LocalInformation(likelihood.structure, data, likelihood.input_power, volatility, True)
        parts = np.array_split(np.arange(len(path)), min(len(path), count))
        bases = [data.varying[BASIS][rows[part]] if volatility else None for part in parts]
        found = [local(params, path[part].mean(axis=0), basis) for part, basis in zip(parts, bases, strict=True)]
        return np.array([part.mean() for part in parts]), found

    def of_steps(self, walk: Walk) -> np.ndarray:
        """Return the information about the free step variances."""
        owners = 1.0 * (self.likelihood.drift.index[:, None] == self.likelihood.variances)
        return self.n_paths * owners.T @ walk.information() @ owners if owners.size else np.zeros((0, 0))

    def marginal(self, params: np.ndarray, local: Local, walk: Walk) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters' information with the paths integrated out, and how the paths' mean follows them."""
        likelihood, size, matrix = self.likelihood, len(params), local.matrix
        root = root_of(likelihood.path_prior.cov / self.n_paths)
        root = root @ inverse_root(np.eye(root.shape[1]) + root.T @ matrix[size:, size:] @ root)
        cross = root.T @ matrix[size:, :size]
        information = matrix[:size, :size] - cross.T @ cross + np.diag(likelihood.penalties(params).curvature)
        information[np.ix_(likelihood.variances, likelihood.variances)] = self.of_steps(walk)
        return information, -root @ cross

    def matrix(self, params: np.ndarray) -> np.ndarray:
        """Return the information per row."""
        return self.marginal(params, *self._parts(params))[0] / self.likelihood.nobs

    def _for_steps(self, params: np.ndarray) -> tuple[Local, Walk]:
        """Return `_parts`, or something cheaper that serves for a step."""
        return self._parts(params)

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the objective."""
        likelihood, (local, walk) = self.likelihood, self._for_steps(params)
        information, rows = self.marginal(params, local, walk)[0], likelihood.data.observed_rows
        weights = {"state_cov": local.state_weight, "obs_cov": local.obs_weight}
        model = DenseQuadratic(likelihood.structure, params, gradient, weights, rows, information, likelihood.variances)
        model.min_reuse = self.min_reuse
        return model

    def covariance(self, params: np.ndarray) -> Covariance:
        """Return the inverse of the information."""
        near = Neighbourhood(self.likelihood, params)
        return invert_information(near, near.directions.T @ self.matrix(params) @ near.directions)
