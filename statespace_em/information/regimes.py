"""The expected information of a VAR with constant coefficients and a volatility, as a part of its objective."""

from collections.abc import Callable

import numpy as np

from statespace_em.engine import Dataset
from statespace_em.information.covariance import Covariance
from statespace_em.information.inversion import invert_information
from statespace_em.information.local import Local, LocalInformation, average
from statespace_em.information.spectral import spectral_qualities
from statespace_em.information.whittle import InputPower
from statespace_em.information.whittle_quadratic import DenseQuadratic
from statespace_em.optimize.curvature import Neighbourhood
from statespace_em.optimize.objective import Objective
from statespace_em.optimize.quadratic import QuadraticModel
from statespace_em.parameters.prior import PriorCurvature
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import BASIS, Volatility

# The rows are put into at most this many groups of like variances: for a step, and for standard errors.
_GROUPS_FOR_STEPS, _GROUPS_FOR_ERRORS = 2, 8


class VolatileInformation:
    """Whittle's information in groups of rows whose driving variances are alike.

    `curvature` returns that of the penalties at given parameters. The other arguments are those of `LocalInformation`.
    """

    cov_type: str | None = "whittle"

    def __init__(
        self,
        objective: Objective,
        structure: Structure,
        data: Dataset,
        power: Callable[[], InputPower],
        volatility: Volatility,
        curvature: Callable[[np.ndarray], PriorCurvature],
        is_stationary: bool,
    ) -> None:
        self._objective, self._volatility, self._curvature = objective, volatility, curvature
        self._local = LocalInformation(structure, data, power, volatility, False)
        self.step_quality, self.error_quality = spectral_qualities(structure, data, is_stationary)
        self.covariance_bytes = 8.0 * 14 * structure.size**2

    def _total(self, params: np.ndarray, count: int) -> Local:
        """Group the rows along the main axis of their log variances, and add the penalties' curvature."""
        basis = self._local.data.varying[BASIS]
        logs = np.log(self._volatility.scales(params, basis))
        logs -= logs.mean(axis=0)
        place = logs @ np.linalg.eigh(logs.T @ logs)[1][:, -1]
        group = np.digitize(place, np.linspace(place.min(), place.max(), count + 1)[1:-1])
        bases = [basis[group == one] for one in np.unique(group)]
        found = average([self._local(params, None, rows) for rows in bases], [len(rows) for rows in bases])
        self._curvature(params).add_to(found.matrix)
        return found

    def matrix(self, params: np.ndarray) -> np.ndarray:
        """Return the information per row."""
        return self._total(params, _GROUPS_FOR_STEPS).matrix / self._objective.nobs

    def quadratic(self, params: np.ndarray, gradient: np.ndarray) -> QuadraticModel:
        """Return the quadratic model of the objective."""
        found, local = self._total(params, _GROUPS_FOR_STEPS), self._local
        weights, none = {"state_cov": found.state_weight, "obs_cov": found.obs_weight}, np.empty(0, int)
        return DenseQuadratic(local.structure, params, gradient, weights, local.data.observed_rows, found.matrix, none)

    def covariance(self, params: np.ndarray) -> Covariance:
        """Return the inverse of the information."""
        near, matrix = Neighbourhood(self._objective, params), self._total(params, _GROUPS_FOR_ERRORS).matrix
        return invert_information(near, near.directions.T @ matrix @ near.directions / self._objective.nobs)
