"""The subclass in the manual of release 0.3.0, as it stood there."""

import numpy as np

from statespace_em.base.linear_model import LinearModel
from statespace_em.data.observations import read_observations
from statespace_em.parameters.patterns import Parameters


class Levels(LinearModel):
    def __init__(self, endog, *, initial_state="diffuse"):
        observations, parameters = read_observations(endog), Parameters()
        names = observations.labels.names
        identity = parameters.matrix("identity", "transition", names, names)
        covariances = [parameters.covariance("scalar", name, names) for name in ("state_cov", "obs_cov")]
        options, patterns = {"initial_state": initial_state}, (identity, identity, *covariances)
        super().__init__(observations, options, parameters, patterns, observations.inputs("n"), [], names)

    def _starts(self, rng):
        while True:
            yield np.nanvar(np.diff(self.endog, axis=0)) * rng.uniform(0.2, 0.6, 2)


rng = np.random.default_rng(0)
results = Levels(rng.standard_normal((200, 2)).cumsum(axis=0) + rng.standard_normal((200, 2))).fit()
results.forecast(2)
