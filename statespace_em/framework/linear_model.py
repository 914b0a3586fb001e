"""The base of the models that the engine evaluates exactly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from statespace_em.data.checks import check_independent, check_inputs, check_memory, transpose_hint
from statespace_em.data.observations import TRENDS, Observations, conform
from statespace_em.data.times import continues
from statespace_em.data.values import as_numbers, as_table
from statespace_em.engine import LOGLIKE, Dataset, Engine, Layout, System
from statespace_em.estimation.em import check_count
from statespace_em.estimation.linear import LinearProblem
from statespace_em.estimation.structure import Structure
from statespace_em.framework.linear_results import LinearResults
from statespace_em.framework.model import Model
from statespace_em.framework.patterns import Parameters, Pattern, check_covariances, fixed_pattern
from statespace_em.framework.representation import (
    diffuse_innovations,
    panel_representations,
    write_representation,
)

_INNOVATIONS = {"forecast", "standardized", "whitener", "loglike"}


def check_model_memory(observations: Observations, k_states: int, n_params: int) -> None:
    """Refuse a model whose workspaces would not fit, before any of it is built."""
    size = k_states + observations.y.shape[1]
    n_bytes = 8.0 * (200 * n_params + 250 * size**2 + 3 * observations.y.size)
    advice = "Use fewer channels, states or lags, or PenalizedLDS." + transpose_hint(*observations.y.shape)
    check_memory(n_bytes, f"a model with {k_states:,} states and about {n_params:,} parameters", advice)


def regression_pattern(parameters: Parameters, observations: Observations, trend: str) -> tuple[Pattern, list[str]]:
    """Return free coefficients of the trend and `exog` in each channel, and the names of those inputs."""
    inputs = TRENDS[trend] + [str(name) for name in observations.exog_columns]
    stems = TRENDS[trend] + [f"beta.{name}" for name in observations.exog_columns]
    names = observations.labels.names
    index = parameters.free([[f"{stem}.{name}" for name in names] for stem in stems]).index
    return Pattern(index.reshape(len(stems), len(names)).T, np.zeros((len(names), len(stems)))), inputs


def var_noise_patterns(
    parameters: Parameters, state_cov: Any, obs_cov: Any, names: list[str]
) -> tuple[Pattern, Pattern]:
    """Read the driving and the observation noise of an autoregression."""
    driving, noise = (
        parameters.covariance(state_cov, "state_cov", names),
        parameters.covariance(obs_cov, "obs_cov", names),
    )
    if driving.varying is not None or noise.varying is not None:
        raise ValueError("state_cov and obs_cov of this model are constant; LinearStateSpace lets them vary")
    if driving.index.max() < 0 and not driving.base.any():
        raise ValueError("state_cov cannot be zero: without driving noise there is no autoregression to estimate")
    return driving, noise


class LinearModel(Model):
    """A linear Gaussian model, given by the patterns of its matrices.

    Parameters
    ----------
    observations : Observations
        The data.
    options : dict
        The arguments of the subclass's constructor other than `endog` and `exog`, ``initial_state`` among them.
    parameters : Parameters
        The parameters of `patterns`. Those of an estimated initial state are added here.
    patterns : tuple of Pattern
        ``state_coef``, ``obs_coef``, ``state_cov`` and ``obs_cov``, as in `System`.
    inputs : ndarray
        The input series that the last columns of the two coefficient matrices multiply.
    input_names, state_names : list of str
        Names of the inputs and states.
    k_shocks : int, optional
        Number of columns of the selection matrix of `_shocks`; by default that of states.
    varying : dict, optional
        Time-varying matrices, as in `Dataset`.
    """

    _results_class = LinearResults

    def __init__(
        self,
        observations: Observations,
        options: dict[str, Any],
        parameters: Parameters,
        patterns: tuple[Pattern, Pattern, Pattern, Pattern],
        inputs: np.ndarray,
        input_names: list[str],
        state_names: list[str],
        k_shocks: int | None = None,
        varying: dict[str, np.ndarray] | None = None,
    ) -> None:
        m, starts = len(state_names), observations.labels.starts
        self._k_shocks, self._input_names, self._state_names = k_shocks or m, input_names, state_names
        super().__init__(observations, m, self._k_shocks if len(starts) == 2 else m, options)
        self._dataset = Dataset(observations.y, inputs, starts, varying)
        every = (*patterns, *self._initial_patterns(options.get("initial_state"), parameters))
        index, base = (System(*(pattern[part] for pattern in every)).pack() for part in (0, 1))
        self._param_names = parameters.names
        self._structure = Structure(Layout(m, self.k_endog, inputs.shape[1]), base, index, self.k_params)

    def _initial_patterns(self, choice: Any, parameters: Parameters) -> tuple[Pattern, Pattern]:
        m, context = self.k_states, self._context
        mean, cov = fixed_pattern(np.zeros((m, 1))), fixed_pattern(np.zeros((m, m)))
        self._initial = "known"
        if not isinstance(choice, str):
            mean, cov = map(fixed_pattern, _known_moments(choice, m))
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

    def _degeneracy(self, starts: list[np.ndarray]) -> Callable[[np.ndarray], str | None]:
        if self._initial != "diffuse":
            return super()._degeneracy(starts)
        problem: Any = self._problem(self._fixed)
        usual = min(problem.evaluate(start, LOGLIKE).n_vague for start in starts)
        reason = (
            "under a diffuse start the likelihood grows without bound as the transition or design hides part of the "
            'first state from the data. Choose initial_state="estimated" or "stationary"'
        )
        return lambda params: reason if problem.evaluate(params, LOGLIKE).n_vague > usual else None

    def _validate_fixed(self, fixed: dict[int, float]) -> None:
        patterns, names = self._structure.patterns, self.param_names
        for pattern in (patterns.state_cov, patterns.obs_cov, patterns.initial_cov):
            for row, variance in zip(pattern, pattern.diagonal().tolist(), strict=True):
                loose = [names[i] for i in row.tolist() if i >= 0 and fixed.get(i) != 0]
                if fixed.get(variance, 1) < 0:
                    raise ValueError(f"{names[variance]} is a variance, and cannot be fixed at {fixed[variance]:g}")
                if fixed.get(variance) == 0 and loose:
                    raise ValueError(f"with {names[variance]} fixed at 0, fix its covariances {loose} at 0 too")

    def _shocks(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the selection matrix and the covariance of the shocks: by default those to the first states."""
        count = self._k_shocks
        return np.eye(self.k_states, count), self._structure.system(params).state_cov[:count, :count]

    @property
    def _shock_names(self) -> list[str]:
        return self.state_names[: self._k_shocks]

    def _representations(self, params: np.ndarray) -> list[Any]:
        return panel_representations(self._structure.system(params), self._shocks(params), self._dataset, self._initial)

    def _write_ssm(self, ssm: Any, params: np.ndarray) -> None:
        write_representation(ssm, self._structure.system(params), self._shocks(params), self._dataset, self._initial)

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        if self._initial == "diffuse" and _INNOVATIONS.issuperset(names):
            return diffuse_innovations(self._representations(params), self.endog)
        problem: Any = self._problem()
        return problem.engine.trace(self._structure.pack(params), *names, check=check)

    def _check_data(self, n_free: int) -> None:
        super()._check_data(n_free)
        patterns, u = self._structure.patterns, self._dataset.u
        for pattern in (patterns.state_input, patterns.obs_input):
            # Only inputs with coefficients of their own in one row can stand in for each other.
            own = (pattern >= 0) & (self._structure.uses[pattern] == 1) if self.k_params else pattern >= 0
            own &= ~np.isin(pattern, list(self._fixed))
            for used in {tuple(np.flatnonzero(row)) for row in own if row.any()}:
                check_inputs(u if len(used) == u.shape[1] else u[:, used], [self._input_names[j] for j in used])
        used = tuple(np.flatnonzero((patterns.obs_input >= 0).all(axis=0)))
        regressors = u if len(used) == u.shape[1] else u[:, used]
        check_independent(self.endog, self._observations.labels.names, regressors, [self._input_names[j] for j in used])

    def _state_before(self, params: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and covariance of the state at `row` given the rows before it.

        A diffuse first state has none, and is taken at its smoothed value.
        """
        if row == 0 and self._initial == "diffuse":
            return self._trace(params, "state")["state"][0], np.zeros((self.k_states, self.k_states))
        data = self._dataset
        varying = {name: values[: row + 1] for name, values in data.varying.items()}
        before = Dataset(np.vstack([data.y[:row], self._blank(1)]), data.u[: row + 1], varying=varying)
        final = Engine(before, self.k_states, self._initial).trace(self._structure.pack(params), "final")
        return final["final_state"][0], final["final_cov"][0]

    def _blank(self, steps: int) -> np.ndarray:
        return np.full((steps, self.k_endog), np.nan)

    def _depends_on_time(self) -> bool:
        return bool(self.k_exog or self._varying_options() or self._options.get("trend") == "ct")

    def simulate(self, params: Any, nsimulations: int, *args: Any, **kwargs: Any) -> Any:
        """Simulate as statsmodels does. Rows beyond the sample need ``exog`` and any time-varying matrices.

        With panels, one series is drawn on the first panel's inputs.
        """
        names = ("measurement_shocks", "state_shocks", "initial_state", "anchor", "repetitions", "exog")
        kwargs = dict(zip(names, args, strict=False)) | kwargs
        params = self._read_params(params, kwargs.pop("transformed", True), kwargs.pop("includes_fixed", False))
        model = self if self._observations.labels.keys is None else self._panel(0)
        first = model._anchor(kwargs.pop("anchor", None))
        exog, options = model._future(kwargs, first + nsimulations - model.nobs)
        if first + nsimulations > model.nobs and model._depends_on_time():
            model = model._appended(model._blank(first + nsimulations - model.nobs), exog, options)
        kwargs |= {"anchor": first, "includes_fixed": True, "extend_model": False}
        return Model.simulate(model, params, nsimulations, **kwargs)

    def impulse_responses(self, params: Any, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the channels' responses to a state shock, as statsmodels does; with panels, the first's."""
        model = self if self._observations.labels.keys is None else self._panel(0)
        params = self._read_params(params, kwargs.pop("transformed", True), kwargs.pop("includes_fixed", False))
        check_count("steps", steps, 1)
        if isinstance(impulse, str):
            shocks = self._shock_names
            if impulse not in shocks:
                raise ValueError(f"impulse must be a position or one of {shocks}, not {impulse!r}")
            impulse = shocks.index(impulse)
        kwargs |= {"includes_fixed": True, "extend_model": False}
        return Model.impulse_responses(model, params, steps, impulse, *args, **kwargs)

    def _anchor(self, anchor: Any) -> int:
        if anchor is None or (isinstance(anchor, str) and anchor in ("start", "end")):
            return self.nobs if anchor == "end" else 0
        return self._position(anchor)

    def _future(self, kwargs: dict[str, Any], steps: int) -> tuple[Any, dict[str, Any]]:
        """Take `exog` and the time-varying matrices for `steps` new rows out of `kwargs`."""
        exog, options = kwargs.pop("exog", None), dict(kwargs.pop("extend_kwargs", None) or {})
        kwargs.pop("extend_model", None)
        for name, values in self._varying_options().items():
            if name in kwargs:
                given = np.asarray(kwargs.pop(name))
                time_last = given.shape == (*values.shape[1:], steps) != (steps, *values.shape[1:])
                options[name] = np.moveaxis(given, -1, 0) if time_last else given
        if steps > 0 and isinstance(exog, pd.DataFrame | pd.Series):
            exog = self._future_exog(exog)
        return exog, options

    def _future_exog(self, exog: Any) -> np.ndarray:
        if isinstance(exog.index, pd.DatetimeIndex | pd.PeriodIndex):
            continues(self._observations.labels.past(), exog.index, "exog")
        return as_numbers(as_table(conform(exog, self._observations.exog_columns, "exog"), "exog"), "exog")


def _known_moments(choice: Any, k_states: int) -> tuple[np.ndarray, np.ndarray]:
    try:
        mean, cov = (np.array(part, dtype=float) for part in choice)
        mean = np.broadcast_to(mean.ravel(), k_states)[:, None]
        cov = np.diag(np.broadcast_to(cov, k_states)) if cov.ndim < 2 else cov.reshape(k_states, k_states)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"initial_state must be a word, or (mean, cov) of shapes ({k_states},) and ({k_states}, {k_states})"
        ) from error
    if not (np.isfinite(mean).all() and np.isfinite(cov).all()):
        raise ValueError('initial_state is not finite; for an unknown start use "diffuse"')
    check_covariances(cov, "the covariance of initial_state")
    return mean, (cov + cov.T) / 2
