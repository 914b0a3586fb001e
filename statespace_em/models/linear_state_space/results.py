"""The results of LinearStateSpace."""

from typing import TYPE_CHECKING

import numpy as np

from statespace_em.framework.linear_results import LinearResults

if TYPE_CHECKING:
    from statespace_em.models.linear_state_space.model import LinearStateSpace


def _term(name: str) -> property:
    def estimate(self: "LinearStateSpaceResults") -> np.ndarray:
        if name in self.model._paths:
            return self.model._paths[name].copy()
        index, base, _ = self.model._patterns[name]
        values = np.where(index >= 0, np.r_[self.params, 0.0][index], base)
        return values[:, 0] if name.endswith("intercept") else values

    return property(estimate, doc=f"``{name}`` at the estimates, with time first if it varies.")


class LinearStateSpaceResults(LinearResults):
    """The results of `LinearStateSpace.fit`: everything of ``MLEResults``, and the model's remaining terms."""

    model: "LinearStateSpace"
    state_intercept = _term("state_intercept")
    obs_intercept = _term("obs_intercept")
    state_exog = _term("state_exog")
    obs_exog = _term("obs_exog")

    @property
    def initial_state(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and covariance of x[0]; None under a stationary or diffuse start."""
        system = self._system
        return (system.initial_mean[:, 0], system.initial_cov) if self.model._initial == "known" else None
