"""A fitted EmbeddedVAR, as its tests and impulse responses read it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace_em.base.estimate import Estimate
from statespace_em.base.specification import Specification
from statespace_em.base.volatility import driving_cov
from statespace_em.engine import by_lag
from statespace_em.information.covariance import Covariance
from statespace_em.parameters.volatility import BASIS


class FittedVAR(NamedTuple):
    """The model's specification, the estimates, and a function that gives their covariance when it is needed.

    With a volatility, the driving covariance is that of the stacked `row`, or else the mean over all rows.
    """

    spec: Specification
    estimate: Estimate
    covariance: Callable[[], Covariance]
    param_names: list[str]
    row: int | None = None

    @property
    def params(self) -> np.ndarray:
        """All the parameters."""
        return self.estimate.params

    @property
    def coef_index(self) -> np.ndarray:
        """The position in `params` of each entry of `coefs`."""
        return by_lag(self.spec.structure.patterns.transition[: len(self.spec.labels.names)])

    @property
    def coefs(self) -> np.ndarray:
        """The coefficients ``[lag, target, source]``."""
        return self.params[self.coef_index]

    @property
    def sigma_u(self) -> np.ndarray:
        """The covariance of the driving noise."""
        return self.sigma_u_at(self.params)

    def sigma_u_at(self, params: np.ndarray) -> np.ndarray:
        """Return that covariance at other parameters."""
        return driving_cov(self.spec, params, self.row)

    def sigma_u_slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the parameters of that covariance, and its derivative in each."""
        structure, volatility, n = self.spec.structure, self.spec.volatility, len(self.spec.labels.names)
        own, slopes = np.setdiff1d(np.union1d(structure.patterns.state_cov, structure.summed), -1), []
        for i in own:
            # The covariance is affine in these parameters, whatever the volatility.
            at_zero, at_one = self.params.copy(), self.params.copy()
            at_zero[own], at_one[own] = 0, own == i
            slopes.append(self.sigma_u_at(at_one) - self.sigma_u_at(at_zero))
        if volatility is None:
            return own, np.reshape(slopes, (-1, n, n))
        basis = self.spec.dataset.varying[BASIS][slice(None) if self.row is None else [self.row]]
        covs = structure.system(self.params).state_cov[:n, :n] * volatility.factors(self.params, basis)
        # A channel's log variance scales its row and its column, each by half.
        halves = (np.eye(n)[:, :, None] + np.eye(n)[:, None]) / 2
        of_terms = np.tensordot(basis.T, covs, 1)[:, None] * halves / len(covs)
        return np.r_[own, volatility.index.ravel()], np.reshape([*slopes, *of_terms.reshape(-1, n, n)], (-1, n, n))
