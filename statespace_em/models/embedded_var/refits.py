"""EmbeddedVAR fitted again to rearranged data, for the tests of links."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from statespace_em.analysis.measures import Process
from statespace_em.base.estimate import Estimate
from statespace_em.base.model import Model
from statespace_em.engine import Dataset, by_lag
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.resampling.replicates import refit

# Above this many parameters each surrogate has maxima of its own. Another's is then no nearer than the usual start,
# and from it the real data would miss the maximum that `fit` found.
_OWN_START_ABOVE = 250


def _model_on(model: Model, data: Dataset) -> Model:
    tables = (data.y, data.u[:, data.u.shape[1] - model.k_exog :])
    endog, exog = (np.split(one, data.starts[1:-1]) if len(data.lengths) > 1 else one for one in tables)
    return model._clone(endog, exog if model.k_exog else None, {}, earlier=None)


@dataclass(frozen=True)
class Refit:
    """Maximises `objective`, with its prior, on any panels: from `start`, or else from those data's own first start."""

    model: Model
    fixed: dict[int, float]
    objective: StructuredObjective
    start: np.ndarray | None
    names: list[Any]

    def __call__(self, data: Dataset) -> Process:
        """Return the VAR of `data`, or raise ValueError."""
        structure, n = self.objective.structure, data.y.shape[1]
        objective = LinearLikelihood(structure, data, self.objective.initial, self.objective.prior)
        start = _model_on(self.model, data)._first_start(self.fixed) if self.start is None else self.start
        params = refit(objective, start, score_first=True)
        if np.isnan(params).any():
            raise ValueError("the fit did not converge")
        system = structure.system(params)
        return Process(by_lag(system.transition[:n]), system.state_cov[:n, :n], system.obs_cov, self.names)


def refitter(model: Model, estimate: Estimate, anchor: Dataset | None, is_surrogate: bool) -> Refit:
    """Return refits that start at the `estimate` or, given an `anchor`, take their start and prior from that alone."""
    fixed, params, names = estimate.fixed, estimate.params, model._spec.labels.columns.tolist()
    other = model if anchor is None else _model_on(model, anchor)
    if anchor is not None and is_surrogate and len(params) > _OWN_START_ABOVE:
        return Refit(model, fixed, other._objective(fixed), None, names)
    params = params if anchor is None else other._preliminary(fixed).params
    return Refit(model, fixed, other._objective(fixed), np.delete(params, list(fixed)), names)
