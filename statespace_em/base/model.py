"""The one class that every model with a likelihood derives from."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Generic, Self, cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from statespace_em.base import fitting, simulation
from statespace_em.base.fitting import ResultsT
from statespace_em.base.model_adapter import ModelAdapter
from statespace_em.base.options import refuse_unheeded
from statespace_em.base.results import Estimate, FirstState, Results
from statespace_em.base.results_adapter import ResultsWrapper
from statespace_em.base.specification import UNRELATED, Context
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_channels, check_independent, check_inputs, check_size
from statespace_em.data.observations import Observations
from statespace_em.data.rank import rank_advice
from statespace_em.data.times import lenient
from statespace_em.engine import Dataset, Initial, Layout, System, states_of
from statespace_em.information.estimators import check_covariance, choose_cov_type
from statespace_em.likelihood.linear import LinearProblem
from statespace_em.likelihood.representation import write_representation
from statespace_em.optimize.multistart import Maximum, Plan, Search
from statespace_em.optimize.starts import plan_starts
from statespace_em.parameters.patterns import Parameters, Pattern, fixed_pattern
from statespace_em.parameters.structure import Structure
from statespace_em.reporting.record import Note, input_notes
from statespace_em.runtime.parallel import Seed


class Model(ModelAdapter, Generic[ResultsT]):
    """A model whose matrices are given by patterns, and which owns the problem of estimating them.

    A subclass sets ``_results_class`` and implements `_make_problem`, `_trace`, `_final_moments` and `_starts`.

    Parameters
    ----------
    observations : Observations
        The data.
    options : dict
        The arguments of the subclass's constructor other than `endog` and `exog`.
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

    _results_class: type[ResultsT]
    _context = Context()
    _initial: Initial = "known"
    _n_threads = 1
    # Whether the transition of `_as_linear` varies with time by the model's own doing.
    _is_drifting = False
    # The default number of starts. With scouts, that many go first, and a survey may follow.
    _n_starts = 1
    _n_scouts: int | None = None
    # The default limit on EM before BFGS, and before a climb by scoring.
    _em_iter = _em_iter_before_scoring = 10
    # Variances for which an estimate of zero is an ordinary answer, not a reason to warn.
    _ordinary_zeros = np.empty(0, dtype=int)
    # Whether to find what variances at zero would add to the standard errors if they were not taken as known.
    _loosens_zeros = False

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
        self._shock_names, self._input_names, self._state_names = state_names[:k_shocks], input_names, state_names
        super().__init__(observations, m, len(self._shock_names) if len(starts) == 2 else m, options)
        self._dataset = Dataset(observations.y, inputs, starts, varying)
        self._equations = patterns
        every = (*patterns, *self._initial_patterns(parameters))
        index, base = System(*(one.index for one in every)).pack(), System(*(one.base for one in every)).pack()
        self._parameters, self._param_names = parameters, parameters.names
        self._structure = Structure(Layout(m, self.k_endog, inputs.shape[1]), parameters.ties(base, index))

    def _initial_patterns(self, parameters: Parameters) -> tuple[Pattern, Pattern]:
        """Return the mean and covariance of x[0]."""
        return fixed_pattern(np.zeros((self.k_states, 1))), fixed_pattern(np.zeros((self.k_states, self.k_states)))

    @property
    def _n_diffuse(self) -> int:
        """The number of diffuse states in one panel."""
        return int(states_of("diffuse", self._initial, self.k_states).sum())

    @property
    def _n_times(self) -> int:
        """The number of times at which the dynamics are estimated."""
        return 1

    def _make_problem(self, fixed: dict[int, float]) -> LinearProblem:
        """Return the estimation problem of the parameters that are not in `fixed`."""
        raise NotImplementedError

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what the filter knows after the last row, as the ``start`` of a `Context`."""
        raise NotImplementedError

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield complete parameter vectors without end: the data-driven starts first, then random ones."""
        raise NotImplementedError

    def _cautious_starts(self) -> list[np.ndarray]:
        """Return starts to try when fixed parameters make all the usual ones infeasible."""
        return []

    def _noiseless_starts(self) -> list[np.ndarray]:
        """Return starts that suit the model without observation noise."""
        return []

    def _plan(self, n_starts: int | None, rng: Seed) -> Plan:
        """Return the starts of a search."""
        count = self._n_starts if n_starts is None else check_count("n_starts", n_starts, 1)
        return plan_starts(self, count, rng, n_starts is None)

    def _maximize(self, search: Search[LinearProblem], plan: Plan) -> Maximum:
        """Run the search, or the model's own variant of it."""
        return search.run(plan)

    def _cov_type(self, given: str | None) -> str:
        """Return the checked `cov_type`, or for None the default."""
        return choose_cov_type(self, given)

    def _check_stages(self, cov_type: str) -> None:
        """Refuse a fit that would fail late: for its `cov_type`, or for lack of memory."""
        check_covariance(self._objective(self._fixed), cov_type)

    def _covariance_notes(self, params: np.ndarray, variances: np.ndarray) -> list[Note]:
        """Return the doubts that the estimates' variances raise. These take no variance at zero as known."""
        return []

    def _varying_options(self) -> dict[str, np.ndarray]:
        """Return the options that have a value for each stacked row."""
        return {}

    def _shocks(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the selection matrix and the covariance of the shocks: by default those to the first states."""
        count = len(self._shock_names)
        return np.eye(self.k_states, count), self._structure.system(params).state_cov[:count, :count]

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that statsmodels is given at `params`."""
        return self._structure.system(params), self._dataset

    def _write_ssm(self, ssm: SimulationSmoother, params: np.ndarray) -> None:
        write_representation(ssm, *self._as_linear(params), self._shocks(params), self._initial)

    def _first_state(self, params: np.ndarray, fixed: dict[int, float], source: Results) -> FirstState | None:
        """Estimate x[0] with the other parameters held, if the model has it among its parameters."""
        return None

    def _for_resampling(self, params: np.ndarray) -> Self:
        """Return the model whose engine generates the bootstrap's data."""
        return self

    def _kept(
        self, name: str, fixed: dict[int, float], make: Callable[[dict[int, float]], LinearProblem]
    ) -> LinearProblem:
        """Return ``make(fixed)``. Each thread keeps the problem without fixed values, and so its engine."""
        kept = {} if fixed else self._local.problems
        problem = kept[name] = kept.get(name) or make(fixed)
        problem.n_threads = self._n_threads
        return problem

    def _problem(self, fixed: dict[int, float] | None = None) -> LinearProblem:
        return self._kept("likelihood", fixed or {}, self._make_problem)

    def _objective(self, fixed: dict[int, float]) -> LinearProblem:
        """Return the problem that a fit maximises: the likelihood, unless the model has a prior."""
        return self._problem(fixed)

    @property
    def n_threads(self) -> int:
        """Threads over panels in `loglike`, `score` and the like. Results do not depend on it."""
        return self._n_threads

    @n_threads.setter
    def n_threads(self, value: int) -> None:
        self._n_threads = check_count("n_threads", value, 1)

    def _independent_channels(self) -> tuple[np.ndarray, list[str]]:
        """Return the data and the names of the channels that must not be combinations of one another."""
        return self.endog, self._observations.labels.names

    @cached_property
    def _input_notes(self) -> list[Note]:
        """Doubts about the data and the specification, which a fit announces before it starts."""
        names = [repr(name) for name in self._parameters.lookalikes]
        text = (
            f"These entries look like arithmetic, but each is the name of a parameter of its own: {listing(names)}. "
            'Only linear forms are read, written as "2*a" or "a - b".'
        )
        notes = input_notes(self._observations.labels, self.endog[: self._dataset.lengths[0]])
        if advice := rank_advice(*self._independent_channels(), if_rounded=True):
            notes.append(
                Note(f"{advice} What is left beyond that rank is rounding, which spoils the fit.", "ValueWarning")
            )
        return notes + [Note(text, "SpecificationWarning")] * bool(names)

    def _check_data(self, n_free: int) -> None:
        """Refuse data that this model cannot be fitted to."""
        if self.nobs > 1:
            check_channels(self.endog, self._observations.labels.names)
        check_size(self.endog, n_free)
        patterns, u = self._structure.patterns, self._dataset.u
        for pattern in (patterns.state_input, patterns.obs_input):
            # Only inputs with coefficients of their own in one row can stand in for each other.
            own = (pattern >= 0) & (self._structure.uses[pattern] == 1) if self.k_params else pattern >= 0
            own &= ~np.isin(pattern, list(self._fixed))
            for used in {tuple(np.flatnonzero(row)) for row in own if row.any()}:
                check_inputs(u if len(used) == u.shape[1] else u[:, used], [self._input_names[j] for j in used])
        used = tuple(np.flatnonzero((patterns.obs_input >= 0).all(axis=0)))
        regressors = u if len(used) == u.shape[1] else u[:, used]
        check_independent(*self._independent_channels(), regressors, [self._input_names[j] for j in used])

    @classmethod
    def _create(cls, context: Context, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._context = context
        with lenient(context.is_lenient):
            model.__init__(endog, **options, **({} if exog is None else {"exog": exog}))  # type: ignore[misc]
        return model

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        """Return the model on other data, with other `options` and with the given fields of its `Context` changed."""
        absent = [name for name in self._varying_options() if name not in options]
        if absent:
            raise ValueError(f"{absent[0]} varies with time; pass its values for the new rows as {absent[0]}=...")
        if self.k_exog and exog is None:
            raise ValueError(f"the model has the regressors {self.exog_names}; pass their new values as exog")
        endog, exog = self._observations.conformed(endog, exog, is_sequel=False)
        model = self._create(replace(self._context, **context), endog, exog, self._options | options)
        model._n_threads, labels = self._n_threads, model._observations.labels
        if labels.fs is None and (fs := self._observations.labels.fs):
            model._observations = replace(model._observations, labels=replace(labels, fs=fs))
        return model

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """Return the same specification on other data; keywords replace the constructor's options."""
        return self._clone(endog, exog, kwargs, **UNRELATED, prior=None, path=None, subspace=None)

    def _like(self, **options: Any) -> Self:
        """Return the model with other options, sharing the data and what has been computed from them."""
        model = self._clone(*self._observations.as_given(), options)
        model._dataset = self._dataset
        return model

    def _panel(self, number: int, params: np.ndarray, **context: Any) -> Self:
        """Return the model on one panel, for use at `params`."""
        rows = slice(*self._observations.labels.starts[number : number + 2])
        options = {name: values[rows] for name, values in self._varying_options().items()}
        return self._clone(*self._observations.panel(number), options, **context)

    def _complete(self, free: np.ndarray) -> np.ndarray:
        return self.handle_params(free) if len(free) else np.array(list(self._fixed.values()), dtype=float)

    @property
    def start_params(self) -> np.ndarray:
        """The default start with the highest likelihood."""
        self._check_data(0)
        return self._complete(max(self._plan(self._n_starts, None).starts, key=self._objective(self._fixed).loglike))

    fit, fit_em = fitting.fit, fitting.fit_em

    def _wrap(self, estimate: Estimate) -> ResultsT:
        self._use(estimate.params)
        return cast(ResultsT, ResultsWrapper(self._results_class(self, estimate)))

    def smooth(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        return_ssm: bool = False,
        **kwargs: Any,
    ) -> ResultsT:
        """Return the results at given parameters, or with `return_ssm` the output of statsmodels' smoother."""
        params = self._read_params(params, transformed, includes_fixed)
        if return_ssm:
            return MLEModel.smooth(self._scratch(params), params, True, True, complex_step, return_ssm=True, **kwargs)
        refuse_unheeded(kwargs | (cov_kwds or {}))
        return self._wrap(Estimate(params, self._fixed, self._cov_type(cov_type)))

    def filter(self, params: ArrayLike, *args: Any, **kwargs: Any) -> ResultsT:
        """Return the results at given parameters, as `smooth` does: smoothing costs nothing until it is used."""
        kwargs.pop("low_memory", None)
        return self.smooth(params, *args, **kwargs)

    def _one_series(self, params: ArrayLike, kwargs: dict[str, Any]) -> tuple[Self, np.ndarray]:
        """Return the model on its first panel, and all the parameters, whose flags are taken out of `kwargs`."""
        params = self._read_params(params, kwargs.pop("transformed", True), kwargs.pop("includes_fixed", False))
        return self if self._observations.labels.keys is None else self._panel(0, params), params

    def simulate(self, params: ArrayLike, nsimulations: int, *args: Any, **kwargs: Any) -> Any:
        """Simulate as statsmodels does. Rows beyond the sample need ``exog`` and any time-varying matrices.

        With panels, one series is drawn on the first panel's inputs.
        """
        kwargs = dict(zip(simulation.SIMULATE_ARGUMENTS, args, strict=False)) | kwargs
        return simulation.simulate(*self._one_series(params, kwargs), nsimulations, kwargs, given_past=False)

    def impulse_responses(self, params: ArrayLike, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the channels' responses to a state shock, as statsmodels does; with panels, the first's."""
        kwargs = dict(zip(("orthogonalized", "cumulative", "anchor", "exog"), args, strict=False)) | kwargs
        return simulation.impulse_responses(*self._one_series(params, kwargs), steps, impulse, kwargs)
