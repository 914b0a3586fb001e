"""What the models that the engine evaluates exactly add to `Model`: a choice of first states, and their problem."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from statespace_em.data.checks import check_memory, transpose_hint
from statespace_em.data.observations import Observations
from statespace_em.estimation.coordinates import semidefinite_cholesky
from statespace_em.estimation.linear import LinearProblem
from statespace_em.estimation.regression import inverse_root
from statespace_em.framework.linear_results import LinearResults
from statespace_em.framework.model import Model
from statespace_em.framework.patterns import Parameters, Pattern, fixed_pattern, read_moments
from statespace_em.framework.representation import diffuse_innovations, panel_representations
from statespace_em.framework.results import FirstState

LinearResultsT = TypeVar("LinearResultsT", bound=LinearResults)
_INNOVATIONS = {"forecast", "standardized", "whitener", "loglike"}


def check_model_memory(observations: Observations, k_states: int, n_params: int) -> None:
    """Refuse a model whose workspaces would not fit, before any of it is built."""
    size = k_states + observations.y.shape[1]
    n_bytes = 8.0 * (200 * n_params + 250 * size**2 + 3 * observations.y.size)
    advice = "Use fewer channels, states or lags, or PenalizedLDS." + transpose_hint(*observations.y.shape)
    check_memory(n_bytes, f"a model with {k_states:,} states and about {n_params:,} parameters", advice)


class LinearModel(Model[LinearResultsT]):
    """A linear Gaussian model. Its ``options`` hold ``initial_state``, and a subclass only implements `_starts`."""

    _results_class: type[LinearResultsT] = LinearResults  # type: ignore[assignment]

    def _initial_patterns(self, parameters: Parameters) -> tuple[Pattern, Pattern]:
        choice, context, m = self._options.get("initial_state"), self._context, self.k_states
        mean, cov = super()._initial_patterns(parameters)
        if not isinstance(choice, str):
            expected = f"a word, or (mean, cov) of shapes ({m},) and ({m}, {m})"
            known = read_moments(choice, (m,), "initial_state", expected, 'use "diffuse"')
            mean, cov = fixed_pattern(known[0][:, None]), fixed_pattern(known[1])
        elif choice == "estimated":
            if context.random_start is None:
                self._context = context = replace(context, random_start=len(self._dataset.lengths) > 1)
            mean = parameters.vector("full", "initial_state", self.state_names)
            cov = parameters.covariance("full" if context.random_start else "zero", "initial_cov", self.state_names)
        elif choice in ("stationary", "diffuse"):
            self._initial = choice
        else:
            raise ValueError(
                f'initial_state must be "stationary", "diffuse", "estimated" or (mean, cov), not {choice!r}'
            )
        if context.start is not None:
            self._initial = "known"
            return fixed_pattern(context.start[0][:, None]), fixed_pattern(context.start[1])
        return mean, cov

    def _make_problem(self, fixed: dict[int, float]) -> LinearProblem:
        self._validate_fixed(fixed)
        return LinearProblem(self._structure.fixing(fixed) if fixed else self._structure, self._dataset, self._initial)

    def _validate_fixed(self, fixed: dict[int, float]) -> None:
        patterns, names = self._structure.patterns, self.param_names
        for pattern in (patterns.state_cov, patterns.obs_cov, patterns.initial_cov):
            for row, variance in zip(pattern, pattern.diagonal().tolist(), strict=True):
                loose = [names[i] for i in row.tolist() if i >= 0 and fixed.get(i) != 0]
                if fixed.get(variance, 1) < 0:
                    raise ValueError(f"{names[variance]} is a variance, and cannot be fixed at {fixed[variance]:g}")
                if fixed.get(variance) == 0 and loose:
                    raise ValueError(f"with {names[variance]} fixed at 0, fix its covariances {loose} at 0 too")

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        if self._initial == "diffuse" and _INNOVATIONS.issuperset(names):
            panels = panel_representations(*self._as_linear(params), self._shocks(params), self._initial)
            return diffuse_innovations(panels, self.endog)
        return self._problem().engine.trace(self._structure.pack(params), *names, check=check)

    def _first_state(self, params: np.ndarray, fixed: dict[int, float]) -> FirstState | None:
        index, problem, params = self._structure.patterns.initial_mean[:, 0], self._problem(), params.copy()
        free = (index >= 0) & ~np.isin(index, list(fixed))
        if not free.any():
            return None
        # The likelihood is quadratic in x[0], so the second step only mends rounding.
        for _ in range(2):
            evaluation = problem.e_step(params)
            information = evaluation.initial_information[np.ix_(free, free)]
            root = inverse_root(information, drop_below=1e-10)
            params[index[free]] += root @ (self._structure.pull(params, evaluation.gradient)[index[free]] @ root)
        is_known = np.abs(np.sum(information * (root @ root.T), axis=0) - 1) < 1e-4
        return FirstState(params, index[free], np.where(np.outer(is_known, is_known), root @ root.T, np.nan))

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        final = self._trace(params, "final")
        root = semidefinite_cholesky(final["final_cov"][0])
        return final["final_state"][0], root @ root.T
