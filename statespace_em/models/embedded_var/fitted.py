"""A fitted EmbeddedVAR, as its tests and impulse responses read it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from statespace_em.base.estimate import Estimate
from statespace_em.base.specification import Specification
from statespace_em.engine import by_lag
from statespace_em.information.covariance import Covariance


class FittedVAR(NamedTuple):
    """The model's specification, the estimates, and a function that gives their covariance when it is needed."""

    spec: Specification
    estimate: Estimate
    covariance: Callable[[], Covariance]
    param_names: list[str]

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
        n = len(self.spec.labels.names)
        return self.spec.structure.system(params).state_cov[:n, :n].copy()
