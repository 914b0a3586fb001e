"""EmbeddedVAR fitted again to rearranged data, for `framework.link_tests`."""

import warnings
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from statsmodels.tools.sm_exceptions import ModelWarning

from statespace_em.analysis.measures import Process
from statespace_em.engine import Dataset, by_lag
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.optimize.objective import LARGE
from statespace_em.resampling.replicates import refit

if TYPE_CHECKING:
    from statespace_em.models.embedded_var.model import EmbeddedVAR


def _model_on(model: "EmbeddedVAR", data: Dataset) -> "EmbeddedVAR":
    tables = (data.y, data.u[:, data.u.shape[1] - model.k_exog :])
    endog, exog = (np.split(one, data.starts[1:-1]) if len(data.lengths) > 1 else one for one in tables)
    return model._clone(endog, exog if model.k_exog else None, {}, earlier=None)


def _by_name(model: "EmbeddedVAR", fixed: dict[int, float]) -> dict[str, float]:
    return {model.param_names[i]: value for i, value in fixed.items()}


@dataclass(frozen=True)
class Refit:
    """Maximises the objective of `problem` on any panels, from `start` or else from those data's own first start."""

    model: "EmbeddedVAR"
    fixed: dict[int, float]
    problem: LinearProblem
    start: np.ndarray | None

    def _own_start(self, data: Dataset) -> np.ndarray:
        model = _model_on(self.model, data)
        with model._holding(_by_name(model, self.fixed), model._local):
            return model._plan(1, None).starts[0]

    def __call__(self, data: Dataset) -> Process:
        """Return the VAR of `data`, or raise ValueError."""
        structure, n = self.problem.structure, data.y.shape[1]
        problem = LinearProblem(structure, data, self.problem.initial, self.problem.ridge)
        params = refit(problem, self._own_start(data) if self.start is None else self.start, score_first=True)
        if np.isnan(params).any():
            raise ValueError("the fit did not converge")
        system, names = structure.system(params), self.model._observations.labels.columns.tolist()
        return Process(by_lag(system.transition[:n]), system.state_cov[:n, :n], system.obs_cov, names)


def refitter(
    model: "EmbeddedVAR", params: np.ndarray, fixed: dict[int, float], anchor: Dataset | None, is_surrogate: bool
) -> Refit:
    """Return refits that start at `params` or, given an `anchor`, take their start and prior from that alone."""
    free = np.setdiff1d(np.arange(len(params)), list(fixed))
    if anchor is None:
        return Refit(model, fixed, model._objective(fixed), params[free])
    other = _model_on(model, anchor)
    # In a large model each surrogate has maxima of its own. Another's is no nearer than the usual start, and from it
    # the real data would miss the maximum that `fit` found.
    if is_surrogate and len(params) > LARGE:
        return Refit(model, fixed, other._objective(fixed), None)
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        params = other.fit_constrained(_by_name(other, fixed), cov_type="none", return_params=True, disp=False)
    return Refit(model, fixed, other._objective(fixed), np.asarray(params)[free])
