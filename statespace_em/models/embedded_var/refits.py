"""EmbeddedVAR fitted again to rearranged data, for the tests of links."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from statespace_em.analysis.measures import Process
from statespace_em.base.estimate import Estimate
from statespace_em.base.model import Model
from statespace_em.engine import Dataset, by_lag
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.parameters.volatility import BASIS
from statespace_em.resampling.replicates import Refitter, refit

# Above this many parameters each surrogate has maxima of its own. Another's is then no nearer than the usual start,
# and from it the real data would miss the maximum that `fit` found.
_OWN_START_ABOVE = 250


def _model_on(model: Model, data: Dataset) -> Model:
    tables = (data.y, data.u[:, data.u.shape[1] - model.k_exog :])
    endog, exog = (np.split(one, data.starts[1:-1]) if len(data.lengths) > 1 else one for one in tables)
    # With a volatility, the tests that come here have required the same one of every panel.
    regimes = {name: values[: data.lengths[0]] for name, values in model._spec.paths.items()}
    return model._clone(endog, exog if model.k_exog else None, regimes, earlier=None)


@dataclass(frozen=True)
class Refit:
    """Maximises `objective`, with its prior, on any panels: by `refitter`, or else from their own first start."""

    model: Model
    fixed: dict[int, float]
    objective: StructuredObjective
    refitter: Refitter | None
    names: list[Any]

    @property
    def n_together(self) -> int:
        """How many data sets are worth passing at once."""
        return 1 if self.refitter is None else self.refitter.n_together

    def __call__(self, datasets: list[Dataset]) -> list[Process | None]:
        """Return the VAR of each data set, or None where the fit fails."""
        found = map(self._from_own_start, datasets) if self.refitter is None else self.refitter(datasets)
        return [
            None if np.isnan(params).any() else self._process(params, data)
            for params, data in zip(found, datasets, strict=True)
        ]

    def _from_own_start(self, data: Dataset) -> np.ndarray:
        try:
            start = _model_on(self.model, data)._first_start(self.fixed)
        except (ValueError, np.linalg.LinAlgError):
            return np.array([np.nan])
        return refit(self.objective.on(data), start, score_first=True)

    def _process(self, params: np.ndarray, data: Dataset) -> Process:
        system, n = self.objective.structure.system(params), len(self.names)
        volatility = self.objective.volatility
        factors = 1.0 if volatility is None else volatility.factors(params, data.varying[BASIS]).mean(axis=0)
        return Process(by_lag(system.transition[:n]), system.state_cov[:n, :n] * factors, system.obs_cov, self.names)


def refitter(model: Model, estimate: Estimate, anchor: Dataset | None, is_surrogate: bool) -> Refit:
    """Return refits that start at the `estimate` or, given an `anchor`, take their start and prior from that alone."""
    fixed, params, names = estimate.fixed, estimate.params, model._spec.labels.columns.tolist()
    other = model if anchor is None else _model_on(model, anchor)
    if anchor is not None and is_surrogate and len(params) > _OWN_START_ABOVE:
        return Refit(model, fixed, other._objective(fixed), None, names)
    params = params if anchor is None else other._preliminary(fixed).params
    objective = other._objective(fixed)
    return Refit(model, fixed, objective, Refitter(objective, np.delete(params, list(fixed)), score_first=True), names)
