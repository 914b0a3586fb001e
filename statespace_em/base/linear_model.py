"""What the models that the engine evaluates exactly add to `Model`: a choice of initial state, and the likelihood."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self, TypeVar, cast

import numpy as np

from statespace_em.base.estimate import Estimate, FirstState
from statespace_em.base.inference import covariance_bytes
from statespace_em.base.linear_results import LinearResults
from statespace_em.base.model import Model
from statespace_em.base.prediction import Future
from statespace_em.base.variations import PER_ROOT, is_noisy_var, with_other_roots
from statespace_em.data.checks import SWAPPED, check_memory, seems_swapped, transpose_hint
from statespace_em.data.observations import Observations
from statespace_em.engine import Infeasible, StillDiffuse
from statespace_em.likelihood.first_state import informed_root, usual_states
from statespace_em.likelihood.linear import LinearLikelihood
from statespace_em.likelihood.representation import diffuse_innovations, panel_representations, transitions
from statespace_em.likelihood.volatile import VolatileLikelihood
from statespace_em.numerics.linalg import inverse_root, semidefinite_cholesky
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.starts import Variations
from statespace_em.optimize.strategy import choose_optimizer
from statespace_em.parameters.initial_states import WORDS, are_words, check_stationary, plain_choice
from statespace_em.parameters.patterns import Parameters, Pattern, fixed_pattern, read_moments

LinearResultsT = TypeVar("LinearResultsT", bound=LinearResults)
_INNOVATIONS = {"forecast", "standardized", "whitener", "loglike"}


def _model_bytes(shape: tuple[int, ...], k_states: int, n_params: int) -> float:
    """Return roughly the memory of the patterns, the engine and the arrays of a summary."""
    (rows, n), size = shape, k_states + shape[1]
    # Collapsing keeps copies of the channels, and the states' covariance in every row.
    per_row = 14 * n + 6 * min(k_states**2, 4e7 / rows) if n >= 10 else 5 * n
    return 8.0 * (200 * n_params + 250 * size**2 + rows * per_row + min(3 * rows * (size + 4) ** 2, 1e7))


def check_model_memory(observations: Observations, k_states: int, n_params: int) -> None:
    """Refuse a model whose workspaces would not fit, before any of it is built."""
    n_bytes = _model_bytes(observations.y.shape, k_states, n_params)
    advice = "Use fewer channels, states or lags, or PenalizedLDS." + transpose_hint(*observations.y.shape)
    if observations.labels.keys is not None and seems_swapped(observations.y[: observations.labels.starts[1]]):
        advice = f"Unless this is meant: {SWAPPED}."
    check_memory(n_bytes, f"a model with {k_states:,} states and about {n_params:,} parameters", advice)


class LinearModel(Model[LinearResultsT]):
    """A linear Gaussian model. Its ``options`` hold ``initial_state``, and a subclass only implements `_starts`."""

    _results_class: Callable[[Any, Estimate], LinearResultsT] = LinearResults  # type: ignore[assignment]

    def _initial_patterns(self, parameters: Parameters, patterns: tuple[Pattern, ...]) -> tuple[Pattern, Pattern]:
        context, m = self._spec.context, self.k_states
        transition = Pattern(*(part[:, :m] for part in patterns[0][:2]))
        coupled = transition.support | patterns[2].support
        choice = self._spec.options["initial_state"] = plain_choice(self._spec.options.get("initial_state"), m, coupled)
        mean, cov = super()._initial_patterns(parameters, patterns)
        if isinstance(choice, dict):
            mean.base[:, 0], cov.base[:], choice = choice["mean"], choice["cov"], choice["words"]
        elif isinstance(choice, str) and choice not in WORDS:
            raise ValueError(
                f'initial_state must be "stationary", "diffuse", "estimated", a list of these or (mean, cov), not '
                f"{choice!r}"
            )
        elif not are_words(choice):
            expected = f"a word, a list of {m} words, or (mean, cov) of shapes ({m},) and ({m}, {m})"
            mean.base[:, 0], cov.base[:] = read_moments(choice, (m,), "initial_state", expected, 'use "diffuse"')
            choice = "known"
        words = np.broadcast_to(choice, m)
        if len(free := np.flatnonzero(words == "estimated")):
            if context.random_start is None:
                self._spec.context = context = replace(context, random_start=len(self._spec.dataset.lengths) > 1)
            names, spread = [self.state_names[i] for i in free], "full" if context.random_start else "zero"
            mean.index[free] = parameters.vector("full", "initial_state", names).index
            cov.index[np.ix_(free, free)] = parameters.covariance(spread, "initial_cov", names).index
        if context.start is not None:
            self._spec.initial = StillDiffuse.along(context.start[2]) if len(context.start) > 2 else "known"
            return fixed_pattern(context.start[0][:, None]), fixed_pattern(context.start[1])
        kinds = tuple(np.where(words == "estimated", "known", words).tolist())
        self._spec.initial = kinds if len(set(kinds)) > 1 else kinds[0]
        if (words == "stationary").any():
            self._check_stationary(words == "stationary", transition)
        return mean, cov

    def _check_stationary(self, states: np.ndarray, transition: Pattern) -> None:
        for name in ("transition", "transition_scale", "state_cov"):
            if (path := self._spec.dataset.varying.get(name)) is None:
                continue
            # Other states' dynamics may vary.
            own = path[:, states][..., states] if name == "state_cov" else path[:, states]
            if states.all() or (own != (1 if name == "transition_scale" else own[0])).any():
                raise ValueError(f'initial_state="stationary" needs constant dynamics, but {name} varies with time')
        if not states.all() or transition.index[0].min() < 0:
            check_stationary(states, transition, self.state_names)

    def _make_likelihood(self, fixed: dict[int, float]) -> LinearLikelihood:
        spec = self._spec
        structure = spec.structure.fixing(fixed) if fixed else spec.structure
        if spec.volatility is None:
            return LinearLikelihood(structure, spec.dataset, spec.initial)
        return VolatileLikelihood(structure, spec.dataset, spec.initial, None, spec.volatility.fixing(fixed))

    @property
    def _exact(self) -> LinearLikelihood:
        """The likelihood of all the parameters."""
        return cast(LinearLikelihood, self._likelihood())

    def _variations(self, rng: np.random.Generator) -> Variations | None:
        structure, free = self._spec.structure, self._free()
        if self._spec.dataset.varying or not is_noisy_var(structure):
            return None

        def make(found: np.ndarray, count: int) -> np.ndarray:
            params = self._complete(found)
            try:
                forecasts = self._exact.engine.trace(structure.pack(params), "forecast", check=False)["forecast"]
            except Infeasible:
                return np.empty((0, len(free)))
            errors = np.nan_to_num(self.endog - forecasts)
            return with_other_roots(structure, params, errors.T @ errors / self.nobs, count, rng)[:, free]

        return Variations(make, PER_ROOT * (self.k_states - self.k_endog))

    def _check_stages(self, cov_type: str) -> None:
        super()._check_stages(cov_type)
        objective = cast(LinearLikelihood, self._objective(self._fixed))
        part = objective.channels or objective.spectrum
        is_scored = not choose_optimizer(objective, Request()).scoring_above
        stages = max(part.optimizer_bytes(is_scored) if part else 0, covariance_bytes(objective, cov_type))
        n_bytes = stages + _model_bytes(self.endog.shape, self.k_states, self.k_params)
        check_memory(n_bytes, f"a fit of {self.k_params:,} parameters", "Use fewer channels, states or lags.")

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        patterns, names, fixed = self._spec.structure.multiples, self.param_names, self._fixed
        for pattern in (patterns.state_cov, patterns.obs_cov, patterns.initial_cov) if fixed else ():
            for row, variance in zip(pattern, pattern.diagonal().tolist(), strict=True):
                loose = [names[i] for i in row.tolist() if i >= 0 and fixed.get(i) != 0]
                if fixed.get(variance, 1) < 0:
                    raise ValueError(f"{names[variance]} is a variance, and cannot be fixed at {fixed[variance]:g}")
                if fixed.get(variance) == 0 and loose:
                    raise ValueError(f"with {names[variance]} fixed at 0, fix its covariances {loose} at 0 too")

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        if self._spec.n_diffuse and _INNOVATIONS.issuperset(names):
            panels = panel_representations(*self._as_linear(params), self._shocks(params), self._spec.initial)
            return diffuse_innovations(panels, self.endog)
        return self._exact.engine.trace(self._exact.load(params), *names, check=check)

    def _first_state(self, params: np.ndarray, fixed: dict[int, float], old: Self) -> FirstState | None:
        structure, likelihood = self._spec.structure, self._exact
        index, params = structure.patterns.initial_mean[:, 0], params.copy()
        free = (index >= 0) & ~np.isin(index, list(fixed))
        if not free.any():
            return None
        states = old._trace(params, "state")["state"]
        seen = ~np.isnan(old.endog).all(axis=1)
        mean, spread = usual_states(states[seen] if seen.any() else states, structure.system(params).state_cov)
        params[index[free]] = mean[free]
        information = likelihood.expectation(params).initial_information[np.ix_(free, free)]

        def stepped(params: np.ndarray, root: np.ndarray) -> np.ndarray:
            score = structure.pullback(params, likelihood.expectation(params).gradient)[index[free]]
            return params + np.bincount(index[free], root @ (score @ root), len(params))

        # A level may hardly move within a series, yet differ between two. The last state shows by how much.
        exact = stepped(params, inverse_root(information, drop_below=1e-10))
        moved = (self._trace(exact, "final", check=False)["final_state"].mean(axis=0) - mean) / 3
        root = informed_root(information, (spread + np.outer(moved, moved))[np.ix_(free, free)])
        # The likelihood is quadratic in x[0], so the second step only mends rounding.
        params = stepped(stepped(params, root), root)
        is_known = np.abs(np.sum(information * (root @ root.T), axis=0) - 1) < 1e-4
        return FirstState(params, index[free], np.where(np.outer(is_known, is_known), root @ root.T, np.nan))

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        final = self._trace(params, "final")
        root = semidefinite_cholesky(final["final_cov"][-1])
        return final["final_state"][-1], root @ root.T

    def _resumed(self, params: np.ndarray, endog: Any, future: Future) -> Self:
        model, spec = super()._resumed(params, endog, future), self._spec
        if not spec.n_diffuse:
            return model
        last = self._exact.on(spec.dataset.panel(len(spec.labels.breaks))) if spec.labels.breaks else self._exact
        if not len(directions := last.engine.still_diffuse(last.load(params))):
            return model
        # No observation has shown these directions, so the transitions alone carry them to the first new row.
        for transition in transitions(*self._as_linear(params))[spec.dataset.starts[-2] + 1 :]:
            directions = directions @ transition.T
        directions = directions @ transitions(*model._as_linear(params))[0].T
        start = (*(model._spec.context.start or ()), directions[directions.any(axis=1)])
        return model._clone(*model._spec.observations.as_given(), future.options, start=start)
