"""The one class that every model with a likelihood derives from."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.tools.sm_exceptions import ValueWarning
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

from statespace_em.base.estimate import Estimate, FirstState
from statespace_em.base.inference import (
    DESCRIPTIONS,
    boundary_notes,
    check_covariance,
    cluster_notes,
    estimate_covariance,
    positive_on_boundary,
)
from statespace_em.base.model_adapter import ModelAdapter
from statespace_em.base.noiseless import noiseless_notes
from statespace_em.base.options import refuse_unheeded
from statespace_em.base.prediction import SIMULATE_ARGUMENTS, Future, future_of_responses, take_future
from statespace_em.base.results_adapter import ResultsAdapter, ResultsWrapper
from statespace_em.base.shocks import read_impulse, shock_root, vanished_notes
from statespace_em.base.specification import UNRELATED, Context, Specification
from statespace_em.base.subjects import by_subject, subject_numbers
from statespace_em.base.volatility import read_regimes
from statespace_em.data.arguments import check_count, listing
from statespace_em.data.checks import check_channels, check_independent, check_inputs, check_size
from statespace_em.data.observations import Observations, concatenate, panel_order, read_following, read_observations
from statespace_em.data.rank import rank_advice
from statespace_em.data.times import lenient
from statespace_em.engine import Dataset, Infeasible, Layout, System, serial_blas
from statespace_em.information.covariance import Covariance
from statespace_em.information.local import log_variance_information
from statespace_em.information.rowwise import Trace, row_scores
from statespace_em.likelihood.degeneracy import why_stuck
from statespace_em.likelihood.representation import state_before, write_representation
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.numerics.linalg import semidefinite_cholesky
from statespace_em.optimize.curvature import Hessian
from statespace_em.optimize.em import run_em
from statespace_em.optimize.local import LocalSearch
from statespace_em.optimize.multistart import search
from statespace_em.optimize.objective import EMSteps, why_unbounded
from statespace_em.optimize.optimizer import Request
from statespace_em.optimize.outcomes import Run
from statespace_em.optimize.starts import Starts, Variations
from statespace_em.optimize.strategy import Defaults, Strategy, blas_threads, choose_strategy, default_cov_type
from statespace_em.parameters.patterns import Parameters, Pattern, fixed_pattern
from statespace_em.parameters.structure import Structure
from statespace_em.parameters.volatility import BASIS, Volatility, linear_model
from statespace_em.reporting.notes import Note, announce, evoked_notes, identification_notes, input_notes, silenced
from statespace_em.reporting.record import FitRecord, maximum_row
from statespace_em.runtime.parallel import Seed, as_generator, count_workers
from statespace_em.runtime.progress import showing

ResultsT = TypeVar("ResultsT", bound=ResultsAdapter)


class Model(ModelAdapter, Generic[ResultsT]):
    """A model whose matrices are given by patterns, and which fits them.

    A subclass sets ``_results_class`` and ``_defaults``, and implements `_make_likelihood`, `_trace`, `_final_moments`
    and `_starts`. docs/architecture.md lists the methods that results may call.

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

    _results_class: Callable[[Any, Estimate], ResultsT]
    _defaults = Defaults()
    # The context that `_create` gives a clone before its constructor runs.
    _inherited = Context()
    _n_threads = 1
    _ignores_breaks = False
    # Variances for which an estimate of zero is an ordinary answer, not a reason to warn.
    _ordinary_zeros = np.empty(0, dtype=int)
    # Parameters that are standard deviations, for which zero is a boundary although their coordinates are plain.
    _spreads = np.empty(0, dtype=int)
    # Whether the log-likelihood is a sum over rows, whose terms give an expected information.
    _has_row_likelihood = True
    # Whether to find what variances at zero would add to the standard errors if they were not taken as known.
    _doubts_zeros = False
    # What the context has learnt, but a refit finds again on its own data.
    _relearnt: tuple[str, ...] = ("span", "smoothing")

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
        m, labels = len(state_names), observations.labels.after(self._inherited.earlier)
        if self._inherited.start is not None:
            labels.require_unbroken("extend", "use append or apply on the fitted results")
        dataset, shock_names = Dataset(observations.y, inputs, labels.runs, varying), state_names[:k_shocks]
        spec = Specification(
            replace(observations, labels=labels), dataset, options, self._inherited, input_names, shock_names
        )
        self._state_names = state_names
        super().__init__(spec, m, len(shock_names) if len(labels.runs) == 2 else m)
        every = (*patterns, *self._initial_patterns(parameters, patterns))
        index, base = System(*(one.index for one in every)).pack(), System(*(one.base for one in every)).pack()
        self._parameters, self._param_names = parameters, parameters.names
        spec.structure = Structure(Layout(m, self.k_endog, inputs.shape[1]), parameters.ties(base, index))

    def _initial_patterns(self, parameters: Parameters, patterns: tuple[Pattern, ...]) -> tuple[Pattern, Pattern]:
        """Return the mean and covariance of x[0], given the other `patterns`."""
        return fixed_pattern(np.zeros((self.k_states, 1))), fixed_pattern(np.zeros((self.k_states, self.k_states)))

    def _make_likelihood(self, fixed: dict[int, float]) -> StructuredObjective:
        """Return the likelihood of the parameters that are not in `fixed`."""
        raise NotImplementedError

    def _final_moments(self, params: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return what the filter knows after the last row, as the ``start`` of a `Context`."""
        raise NotImplementedError

    def _starts(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield complete parameter vectors without end: the data-driven starts first, then random ones."""
        raise NotImplementedError

    def _fallback_starts(self) -> list[np.ndarray]:
        """Return starts to try when fixed parameters make all the usual ones infeasible."""
        return []

    def _variations(self, rng: np.random.Generator) -> Variations | None:
        """Return the starts that vary a maximum, in the parameters that are not fixed, if the model has any."""
        return None

    def _baseline(self) -> np.ndarray | None:
        """Return parameters below whose objective a default search must not end."""
        return None

    def _local_search(self, objective: StructuredObjective, strategy: Strategy, request: Request) -> LocalSearch:
        """Return what the search does with each batch of starts."""
        return LocalSearch(objective, strategy)

    def _noiseless_starts(self) -> list[np.ndarray]:
        """Return starts that suit the model without observation noise."""
        return []

    def _covariance_notes(self, params: np.ndarray, variances: np.ndarray) -> list[Note]:
        """Return the doubts that the estimates' variances raise. These take no variance at zero as known."""
        return []

    def _remedy_notes(self, found: Covariance) -> list[Note]:
        """Return what to do about the boundaries and flat directions that the covariance has shown."""
        return []

    def _shocks(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the selection matrix and the covariance of the shocks: by default those to the first states."""
        count = len(self._spec.shock_names)
        return np.eye(self.k_states, count), self._spec.structure.system(params).state_cov[:count, :count]

    def _as_linear(self, params: np.ndarray) -> tuple[System, Dataset]:
        """Return the linear model that statsmodels is given at `params`."""
        return linear_model(self._spec.structure.system(params), self._spec.dataset, self._spec.volatility, params)

    def _write_ssm(self, ssm: SimulationSmoother, params: np.ndarray) -> None:
        system, data = self._as_linear(params)
        data = Dataset(data.y, data.u, varying=data.varying) if self._ignores_breaks else data
        write_representation(ssm, system, data, self._shocks(params), self._spec.initial)

    def _unbroken(self, params: np.ndarray) -> Self:
        """Return a `_scratch` model whose `ssm` runs on across the breaks in the data, as the process itself does."""
        other = self._scratch(params)
        if self._spec.labels.breaks:
            other._ignores_breaks = True
            other.initialize_statespace(**self._init_kwargs | {"k_posdef": len(self._spec.shock_names)})
        return other

    def _first_state(self, params: np.ndarray, fixed: dict[int, float], old: Self) -> FirstState | None:
        """Estimate x[0] with the other parameters held, if it is among them. They were fitted to the model `old`."""
        return None

    def _for_resampling(self, params: np.ndarray, fixed: dict[int, float]) -> StructuredObjective:
        """Return the objective whose matrices generate the bootstrap's data, and that is fitted to them."""
        return self._objective(fixed)

    def _kept(
        self, name: str, fixed: dict[int, float], make: Callable[..., StructuredObjective]
    ) -> StructuredObjective:
        """Return ``make(fixed)``. Each thread keeps the objective without fixed values, and so its engine."""
        kept = {} if fixed else self._local.objectives
        objective = kept[name] = kept.get(name) or make(fixed)
        objective.n_threads = self._n_threads
        return objective

    def _likelihood(self, fixed: dict[int, float] | None = None) -> StructuredObjective:
        return self._kept("likelihood", fixed or {}, self._make_likelihood)

    def _objective(self, fixed: dict[int, float]) -> StructuredObjective:
        """Return what a fit maximises: the likelihood, unless the model has a prior."""
        return self._likelihood(fixed)

    @property
    def n_threads(self) -> int:
        """Threads over panels in `loglike`, `score` and the like. Results do not depend on it."""
        return self._n_threads

    @n_threads.setter
    def n_threads(self, value: int) -> None:
        self._n_threads = check_count("n_threads", value, 1)

    def _independent_channels(self) -> tuple[np.ndarray, list[str]]:
        """Return the data and the names of the channels that must not be combinations of one another."""
        return self.endog, self._spec.labels.names

    @cached_property
    def _input_notes(self) -> list[Note]:
        """Doubts about the data and the specification, which a fit announces before it starts."""
        names = [repr(name) for name in self._parameters.lookalikes]
        text = (
            f"These entries look like arithmetic, but each is the name of a parameter of its own: {listing(names)}. "
            'Only linear forms are read, written with the plain signs of a keyboard as "2*a" or "a - b".'
        )
        notes = input_notes(self._spec.labels, self.endog[: self._spec.dataset.lengths[0]])
        # Regressors that drive the states are the model's own account of a response.
        if not (self.k_exog and (self._spec.structure.patterns.state_input >= 0).any()):
            notes += evoked_notes(
                self._spec.labels, np.split(self.endog, self._spec.dataset.starts[1:-1]), self._spec.dataset.u
            )
        if advice := rank_advice(*self._independent_channels(), if_rounded=True):
            notes.append(
                Note(f"{advice} What is left beyond that rank is rounding, which spoils the fit.", "ValueWarning")
            )
        return notes + [Note(text, "SpecificationWarning")] * bool(names)

    def _check_data(self, n_free: int) -> None:
        """Refuse data that this model cannot be fitted to."""
        if self.nobs > 1:
            check_channels(self.endog, self._spec.labels.names)
        check_size(self.endog, n_free)
        patterns, u = self._spec.structure.patterns, self._spec.dataset.u
        for pattern in (patterns.state_input, patterns.obs_input):
            # Only inputs with coefficients of their own in one row can stand in for each other.
            own = (pattern >= 0) & (self._spec.structure.uses[pattern] == 1) if self.k_params else pattern >= 0
            own &= ~np.isin(pattern, list(self._fixed))
            for used in {tuple(np.flatnonzero(row)) for row in own if row.any()}:
                check_inputs(u if len(used) == u.shape[1] else u[:, used], [self._spec.input_names[j] for j in used])
        used = tuple(np.flatnonzero((patterns.obs_input >= 0).all(axis=0)))
        regressors = u if len(used) == u.shape[1] else u[:, used]
        check_independent(*self._independent_channels(), regressors, [self._spec.input_names[j] for j in used])

    @classmethod
    def _create(cls, context: Context, endog: Any, exog: Any, options: dict[str, Any]) -> Self:
        model = cls.__new__(cls)
        model._inherited = context
        with lenient(context.is_lenient):
            model.__init__(endog, **options, **({} if exog is None else {"exog": exog}))  # type: ignore[misc]
        return model

    def _clone(self, endog: Any, exog: Any, options: dict[str, Any], **context: Any) -> Self:
        """Return the model on other data, with other `options` and with the given fields of its `Context` changed."""
        absent = [name for name in self._spec.paths if name not in options]
        if absent:
            raise ValueError(f"{absent[0]} varies with time; pass its values for the new rows as {absent[0]}=...")
        if self.k_exog and exog is None:
            raise ValueError(f"the model has the regressors {self.exog_names}; pass their new values as exog")
        endog, exog = self._spec.observations.conformed(endog, exog, is_continuation=False)
        model = self._create(replace(self._spec.context, **context), endog, exog, self._spec.options | options)
        model._n_threads, labels = self._n_threads, model._spec.labels
        if labels.fs is None and (fs := self._spec.labels.fs):
            model._spec.observations = replace(model._spec.observations, labels=replace(labels, fs=fs))
        return model

    def clone(self, endog: Any, exog: Any = None, **kwargs: Any) -> Self:
        """Return the same specification on other data; keywords replace the constructor's options."""
        # A smooth volatility keeps its number of terms, so that the same parameters serve for data of any length.
        learnt = {name: value for name, value in self._spec.context.learnt.items() if name == "n_terms"}
        return self._clone(endog, exog, kwargs, **UNRELATED, learnt=learnt)

    def _like(self, **options: Any) -> Self:
        """Return the model with other options, sharing the data and what has been computed from them."""
        model = self._clone(*self._spec.observations.as_given(), self._spec.given_paths | options)
        model._spec.dataset = self._spec.dataset
        return model

    def _learn(self, name: str, find: Callable[[], Any]) -> Any:
        """Return something that the model finds from its first data. Clones and saved files keep it."""
        if name not in self._spec.context.learnt:
            found = find()
            self._spec.context = self._spec.context.knowing(**{name: found})
        return self._spec.context.learnt[name]

    def _smoothed_volatility(self, constant: Callable[[], System]) -> Volatility | None:
        """Return any volatility, with its penalty if it is smooth. `constant` gives a fit with constant variances."""
        spec, volatility = self._spec, self._spec.volatility
        if volatility is None or spec.options["volatility"] != "smooth":
            return volatility
        information = self._learn("smoothing", lambda: log_variance_information(constant(), spec.dataset.observed_rows))
        return Volatility(volatility.terms, volatility.n, information)

    def _afresh(self) -> Self:
        """Return the model with the same parameters, ready to learn from its own data for a refit."""
        spec = self._spec
        kept = {name: value for name, value in spec.context.learnt.items() if name not in self._relearnt}
        if len(kept) == len(spec.context.learnt):
            return self
        return self._clone(*spec.observations.as_given(), spec.given_paths, learnt=kept)

    def _refit_start(self, params: np.ndarray) -> np.ndarray:
        """Return where a fit starts that has the estimates `params` from other data."""
        return params

    def _panel(self, number: int, params: np.ndarray, **context: Any) -> Self:
        """Return the model on one panel, for use at `params`."""
        rows = slice(*self._spec.labels.starts[number : number + 2])
        options = {name: values[rows] for name, values in self._spec.paths.items()}
        return self._clone(*self._spec.observations.panel(number), options, **context)

    def _appended(self, endog: Any, future: Future) -> Self:
        """Return the model on its own data followed by new rows."""
        observations, options = self._spec.observations, dict(future.options)
        old, new = observations.as_given(), read_following(observations, endog, future.exog, keeps_text=True)
        order = panel_order(old[0], new[0])
        if BASIS in self._spec.paths and BASIS in options:
            with lenient(self._spec.context.is_lenient):
                labels = read_observations(new[0]).labels
            options[BASIS] = labels.to_input(read_regimes(options[BASIS], new[0], labels))
        for name, values in self._spec.paths.items():
            if name in options:
                more = np.concatenate(options[name]) if np.ndim(options[name][0]) == values.ndim else options[name]
                options[name] = np.concatenate(
                    [observations.labels.to_input(values), np.reshape(more, (-1, *values.shape[1:]))]
                )[order]
        return self._clone(concatenate(old[0], new[0], order), concatenate(old[1], new[1], order), options)

    def _resumed(self, params: np.ndarray, endog: Any, future: Future) -> Self:
        """Return the model on new rows alone, starting from what its filter knows at `params` after the last row."""
        spec, start = self._spec, self._final_moments(params)
        new, earlier = read_following(spec.observations, endog, future.exog), spec.labels.times[0][-1:]
        offset = spec.context.offset + int(spec.dataset.lengths[-1])
        return self._clone(*new, future.options, offset=offset, start=start, earlier=earlier)

    def _covering(self, params: np.ndarray, first: int, stop: int, future: Future) -> tuple[Self, int]:
        """Return the model with blank rows up to `stop`, and how many rows before `first` it could leave out.

        Forecasts, predictions, simulations, impulse responses and news all work within the sample of this model.
        """
        if stop <= self.nobs:
            if future.exog is not None or future.options:
                message = (
                    "No row beyond the sample is asked for, so the new values of exog or of a matrix are not used."
                )
                warnings.warn(message, ValueWarning, stacklevel=2)
            return self, 0
        blank = np.full((stop - self.nobs, self.k_endog), np.nan)
        if BASIS in self._spec.paths and not np.ndim(regime := future.options.get(BASIS, self._spec.paths[BASIS][-1])):
            # The last regime goes on, unless another is named.
            future = future._replace(options=future.options | {BASIS: np.full(len(blank), regime, dtype=object)})
        return (
            (self._resumed(params, blank, future), self.nobs)
            if first >= self.nobs
            else (self._appended(blank, future), 0)
        )

    def _complete(self, free: np.ndarray) -> np.ndarray:
        return self.handle_params(free) if len(free) else np.array(list(self._fixed.values()), dtype=float)

    def _check_cov_type(self, given: str | None) -> str | None:
        """Return a `cov_type` that this model knows, or None."""
        if given is not None and given not in DESCRIPTIONS:
            raise ValueError(f"cov_type must be one of {', '.join(map(repr, DESCRIPTIONS))}, not {given!r}")
        if given == "cluster" and self._n_clusters < 2:
            raise ValueError('cov_type="cluster" needs several panels, which are the clusters; choose "robust"')
        return given

    def _choose_cov_type(self, given: str | None) -> str:
        return self._check_cov_type(given) or default_cov_type(self._objective(self._fixed))

    def _check_stages(self, cov_type: str) -> None:
        """Refuse a fit that would fail late: for its `cov_type`, or for lack of memory."""
        check_covariance(self._objective(self._fixed), cov_type)

    def _read_start(self, start_params: ArrayLike, transformed: bool = True) -> np.ndarray:
        """Return the free parameters of the user's start, or say what is wrong with it."""
        start = self._read_params(start_params, transformed, name="start_params")
        likelihood, names = self._likelihood(), self.param_names
        try:
            likelihood.value_and_gradient(start)
        except Infeasible as error:
            negative = [names[i] for i in likelihood.coordinates.roots if start[i] < 0 and "var" in names[i]]
            detail = f" ({negative[0]} is a negative variance)" if negative else ""
            raise ValueError(f"start_params is not a valid start: {error}{detail}") from None
        return start[self._free()]

    def _free_starts(self, rng: Seed = None, given: Sequence[np.ndarray] = ()) -> Starts:
        """Return the starting values of the parameters that are not fixed."""
        free, generator = self._free(), as_generator(rng)
        return Starts(
            self._objective(self._fixed),
            lambda: (start[free] for start in self._starts(generator)),
            given,
            lambda: [start[free] for start in self._fallback_starts()],
            self._baseline,
            self._variations(generator),
        )

    @property
    def start_params(self) -> np.ndarray:
        """The default start with the highest likelihood."""
        self._check_data(0)
        with serial_blas():
            starts = self._free_starts().first(self._defaults.n_starts, self._defaults.n_starts)
        return self._complete(max(starts, key=self._objective(self._fixed).value))

    def fit(
        self,
        start_params: ArrayLike | None = None,
        transformed: bool = True,
        includes_fixed: bool = False,
        cov_type: str | None = None,
        cov_kwds: dict[str, Any] | None = None,
        method: str = "bfgs",
        maxiter: int | None = None,
        full_output: int = 1,
        disp: bool | None = None,
        callback: Callable[[np.ndarray], object] | None = None,
        return_params: bool = False,
        optim_score: str | None = None,
        optim_complex_step: bool | None = None,
        optim_hessian: str | None = None,
        flags: dict[str, Any] | None = None,
        low_memory: bool = False,
        *,
        em_iter: int | None = None,
        n_starts: int | None = None,
        n_jobs: int | None = None,
        rng: Seed = None,
        **kwargs: Any,
    ) -> ResultsT:
        """Maximise the likelihood: EM and then BFGS from each start, and a Hessian at the best.

        Above 250 free parameters (1,000 in a short or non-stationary model), scoring with the expected information
        from the spectrum replaces BFGS. In a stationary model that also gives the standard errors. A factor model with
        many channels is scored with a Hessian that is nearly block diagonal in them. ``mle_settings`` says what ran.

        Parameters
        ----------
        start_params : array_like, optional
            Start here alone, or first if `n_starts` is given. Fixed parameters may be included or left out.
        transformed : bool
            Whether `start_params` is constrained already.
        cov_type : str
            ``"approx"``, ``"whittle"``, ``"channels"``, ``"oim"``, ``"opg"``, ``"robust"``, ``"robust_oim"``,
            ``"robust_approx"``, ``"cluster"``, which is by subject, or ``"none"``. The default is ``"approx"``, the
            inverse Hessian, but ``"whittle"`` for a large stationary model on nearly complete data, and ``"channels"``
            for a large factor model. The estimates and their convergence do not depend on it.
        method : str
            Any optimiser of statsmodels.
        maxiter : int, optional
            Most iterations of the optimiser from each start. The default grows with the model.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.
        callback : callable, optional
            Called after each of the optimiser's iterations with the unconstrained free parameters. All starts then
            run in the calling thread.
        return_params : bool
            Whether to return only the parameters.
        includes_fixed, cov_kwds, full_output, optim_score, optim_complex_step, optim_hessian, flags, low_memory
            Accepted as in statsmodels, and without effect: the score is analytic and large arrays are lazy.
        em_iter : int, optional
            Most accelerated EM iterations from each start. EM hands over sooner once it slows down. On a small table,
            whose starts advance together, by default only the first gets EM, for one iteration.
        n_starts : int, optional
            Number of starts: the model's data-driven ones, then random ones. By default a small model goes on to
            random ones where higher maxima are likely, unless `maxiter` is given.
        n_jobs : int, optional
            Workers for the starts, through joblib, and threads over panels. The result does not depend on it. Above
            2,000 free parameters it is the number of BLAS threads instead, which changes the rounding.
        rng : int or numpy.random.Generator, optional
            Seed of the random starts; 0 by default.
        **kwargs
            Options of the optimiser, such as ``gtol``. It works in coordinates of its own, so ``bounds`` and
            ``constraints`` are refused.

        Returns
        -------
        results
            An ``MLEResults``. Doubts are raised as statsmodels warnings and stated in its ``summary()``.
        """
        is_quiet = not kwargs.pop("warn_convergence", True)
        refuse_unheeded((flags or {}) | (cov_kwds or {}))
        cov_type = "none" if self._check_cov_type(cov_type) == "none" or return_params else cov_type
        request = Request(str(method).lower(), maxiter, callback, kwargs, em_iter, n_starts, n_jobs, cov_type)
        announce(self._input_notes, 2)
        with showing(disp):
            estimate = self._estimate(request, start_params, transformed, rng)
        with silenced(["ConvergenceWarning"]) if is_quiet else nullcontext():
            return self._conclude(estimate, return_params)

    def _estimate(
        self, request: Request, start: ArrayLike | None = None, transformed: bool = True, rng: Seed = None
    ) -> Estimate:
        """Check the data, choose the strategy, search, and find the covariance. The notes are not yet announced."""
        fixed, size = self._fixed, len(self._free())
        self._check_data(size)
        with serial_blas(blas_threads(size, request.n_jobs)):
            self._check_stages(self._choose_cov_type(request.cov_type))
            starts = self._free_starts(rng, [] if start is None else [self._read_start(start, transformed)])
            objective = self._objective(fixed)
            strategy = choose_strategy(objective, starts, self._defaults, request)
            if not strategy.optimizer.scores(objective, strategy.starts[0]) or (strategy.em_iter and fixed):
                self._check_square("this kind of fit")
            local = self._local_search(objective, strategy, request)
            found = search(local, starts)
            if not found.best.converged and (
                reason := why_stuck(objective.structure, found.best.params, strategy.starts[0])
            ):
                found = found.failed(reason)
            maxima = [
                maximum_row(objective, run, strategy.optimizer, count, self._complete(run.params))
                for run, count in found.maxima()
            ]
            params = self._complete(found.best.params)
            covariance = self._covariance(params, fixed, strategy.cov_type, found.best)
        if found.best.converged and len(covariance.rising):
            found = found.failed("the gradient vanished where the Hessian is not that of a maximum")
        record = FitRecord.of_search(found, local.strategy.settings(found), self.nobs)
        return Estimate(params, fixed, strategy.cov_type, replace(record, maxima=maxima), covariance)

    def _preliminary(self, fixed: dict[int, float], start: ArrayLike | None = None, **options: Any) -> Estimate:
        """Return a fit that only leads to another, with the parameters `fixed` and the `options` of a `Request`."""
        with self._fixing(fixed):
            return self._estimate(Request(cov_type="none", purpose="start", **options), start)

    def _first_start(self, fixed: dict[int, float]) -> np.ndarray:
        """Return the first feasible start of the parameters that are not `fixed`."""
        with self._fixing(fixed):
            return self._free_starts().first(1, self._defaults.n_starts)[0]

    def fit_em(
        self,
        start_params: ArrayLike | None = None,
        maxiter: int = 1000,
        tol: float = 1e-9,
        criterion: str = "loglike",
        acceleration: str | None = "squarem",
        return_params: bool = False,
        disp: bool | None = None,
        *,
        cov_type: str | None = None,
        n_jobs: int | None = None,
    ) -> ResultsT:
        """Maximise the likelihood by EM alone. It never falls from one iteration to the next.

        Parameters
        ----------
        start_params : array_like, optional
            The start; by default `start_params`.
        maxiter : int
            Most iterations.
        tol : float
            Stop once an iteration changes the criterion by less. 0 runs exactly `maxiter` iterations.
        criterion : {"loglike", "params"}
            The gain in log-likelihood per row, or the largest change in a parameter relative to the noise in
            its equation. Neither depends on the units of the data.
        acceleration : {"squarem", "overrelaxed", None}
            SQUAREM takes about three E-steps an iteration, the others one.
        return_params : bool
            Whether to return only the parameters.
        disp : bool, optional
            Whether to show progress. By default a terminal or notebook shows it after three seconds.
        cov_type : str, optional
            As in `fit`. The covariance is computed when first used.
        n_jobs : int, optional
            Threads over panels, or of BLAS, as in `fit`.

        Returns
        -------
        results
            As from `fit`.
        """
        announce(self._input_notes, 2)
        fixed, free = self._fixed, self._free()
        if self._objective(fixed).em is None:
            raise ValueError("this likelihood has no EM algorithm; use fit")
        self._check_data(len(free))
        with serial_blas(blas_threads(len(free), n_jobs)), showing(disp):
            cov_type = self._choose_cov_type(cov_type)
            start = self.start_params[free] if start_params is None else self._read_start(start_params)
            objective = self._objective(fixed)
            if fixed:
                self._check_square("EM with fixed values")
            objective.n_threads = max(count_workers(n_jobs), objective.n_threads)
            run = run_em(cast(EMSteps, objective.em), start, maxiter, tol, criterion, acceleration)
        if reason := why_unbounded(objective, run.params, [start]) or why_stuck(objective.structure, run.params, start):
            run = run.failed(reason)
        settings = {"optimizer": "em", "maxiter": maxiter, "tol": tol, "criterion": criterion}
        record = FitRecord.of(run, any(run.em_penalty), settings, fopt=-run.value / self.nobs)
        return self._conclude(Estimate(self._complete(run.params), fixed, cov_type, record), return_params)

    def _conclude(self, estimate: Estimate, return_params: bool) -> ResultsT:
        results = None if return_params else self._wrap(estimate)
        announce(estimate.record.notes if results is None else results._known_notes(), 3)
        return cast(ResultsT, estimate.params) if results is None else results

    def _hessian(self, objective: StructuredObjective, params: np.ndarray, run: Run | None) -> Hessian | None:
        """Return the Hessian at `params`, unless it is to be found in the usual way."""
        return run.hessian if run else None

    @property
    def _n_clusters(self) -> int:
        return int(subject_numbers(self._spec.labels).max()) + 1

    def _cluster_scores(
        self, objective: StructuredObjective, trace: Trace, params: np.ndarray, steps: np.ndarray
    ) -> np.ndarray:
        """Return the slope of each subject's log-likelihood along each column of `steps`."""
        labels = self._spec.labels
        return by_subject(np.add.reduceat(row_scores(trace, params, steps), labels.starts[:-1]), labels)

    def _covariance(
        self, params: np.ndarray, fixed: dict[int, float], cov_type: str, run: Run | None = None
    ) -> Covariance:
        """Return the covariance at `params` with its notes. `run` is the one that found them, if that is at hand."""
        size, free, structure = len(params), self._spec.free(fixed), self._spec.structure
        if cov_type == "none" or not len(free):
            return Covariance(size)
        objective = self._objective(fixed)
        check_covariance(objective, cov_type)

        def trace(values: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
            np.put(whole := params.copy(), free, values)
            return self._trace(whole, *names, check=check)

        try:
            with serial_blas():
                hessian, scores = (
                    self._hessian(objective, params[free], run),
                    partial(self._cluster_scores, objective, trace),
                )
                found = estimate_covariance(objective, params[free], cov_type, trace, hessian, scores)
                if (
                    len(found.boundary)
                    and self._doubts_zeros
                    and cov_type != "whittle"
                    and "whittle" in objective.estimators
                ):
                    # The Hessian is no guide beyond a boundary, where the likelihood does not level off.
                    with suppress(Infeasible):
                        found = replace(
                            found, of_zeros=objective.estimators["whittle"].covariance(params[free]).of_zeros
                        )
        except Infeasible as error:
            return Covariance.missing(size, error)
        has_prior, names, variances = objective.prior is not None, np.array(self.param_names), np.full(size, np.nan)
        variances[free] = found.with_zeros_unknown().variances
        # A prior draws noise variances to zero, so there a zero is no evidence that there is no noise.
        found = found.with_zeros_unknown() if has_prior else found
        whole = replace(found.among(free, size), shrinkage=float(np.nansum(objective.precision * found.variances)))
        positive = positive_on_boundary(structure, params, whole)
        is_noiseless = np.isin(structure.multiples.obs_cov.diagonal(), np.setdiff1d(whole.zeros(params), positive))
        noiseless = [self._spec.labels.names[j] for j in np.flatnonzero(is_noiseless)]
        zero = np.setdiff1d(whole.boundary, np.r_[positive, self._ordinary_zeros])
        positive = np.setdiff1d(positive, self._ordinary_zeros)
        notes = boundary_notes(names[zero].tolist(), names[positive].tolist(), noiseless, has_prior)
        notes += cluster_notes(self._n_clusters) if cov_type == "cluster" else []
        notes += identification_notes(
            names[whole.flat], names[whole.rising], "information" if cov_type == "whittle" else "Hessian"
        )
        if noiseless and run is not None and not objective.is_penalized:
            with serial_blas():
                notes += noiseless_notes(self._likelihood, [params, *self._noiseless_starts()], fixed)
        return replace(whole, notes=notes + self._remedy_notes(whole) + self._covariance_notes(params, variances))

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
        return self._wrap(Estimate(params, self._fixed, self._choose_cov_type(cov_type)))

    def filter(self, params: ArrayLike, *args: Any, **kwargs: Any) -> ResultsT:
        """Return the results at given parameters, as `smooth` does: smoothing costs nothing until it is used."""
        kwargs.pop("low_memory", None)
        return self.smooth(params, *args, **kwargs)

    def _one_series(self, params: ArrayLike, kwargs: dict[str, Any]) -> tuple[Self, np.ndarray]:
        """Return the model on its first panel, and all the parameters, whose flags are taken out of `kwargs`."""
        params = self._read_params(params, kwargs.pop("transformed", True), kwargs.pop("includes_fixed", False))
        return self if self._spec.labels.keys is None else self._panel(0, params), params

    def simulate(self, params: ArrayLike, nsimulations: int, *args: Any, **kwargs: Any) -> Any:
        """Simulate as statsmodels does. Rows beyond the sample need ``exog`` and any time-varying matrices.

        With panels, one series is drawn on the first panel's inputs.
        """
        kwargs = dict(zip(SIMULATE_ARGUMENTS, args, strict=False)) | kwargs
        model, params = self._one_series(params, kwargs)
        return model._simulate(params, nsimulations, kwargs, given_past=False)

    def _simulate(self, params: np.ndarray, count: int, kwargs: dict[str, Any], given_past: bool) -> Any:
        """Simulate `count` rows of one series. If `given_past`, the first state is drawn given the data before it."""
        first, spec = self._anchor(kwargs.pop("anchor", None)), self._spec
        if given_past and not 0 <= first <= self.nobs:
            raise ValueError("anchor must lie within the sample or at its end")
        stop, future = first + check_count("nsimulations", count, 1), take_future(spec.paths, kwargs)
        has_inputs = self.k_exog or spec.paths or spec.options.get("trend") == "ct" or future.exog is not None
        model, before = self, 0
        if given_past or has_inputs or self._as_linear(params)[1].varying:
            model, before = self._covering(params, first * given_past, stop, future)
        if given_past and kwargs.get("initial_state") is None:
            mean, cov = model._state_before(params, first - before)
            draws = kwargs["rng"].standard_normal((len(mean), kwargs.get("repetitions") or 1))
            kwargs["initial_state"] = mean[:, None] + semidefinite_cholesky(cov) @ draws
        return MLEModel.simulate(
            model._unbroken(params), params, count, anchor=first - before, includes_fixed=True, **kwargs
        )

    def _state_before(self, params: np.ndarray, row: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the moments of the state at `row` given the rows before it. A diffuse first state is as smoothed."""
        if row == 0 and self._spec.n_diffuse:
            return self._trace(params, "state")["state"][0], np.zeros((self.k_states, self.k_states))
        return state_before(*self._as_linear(params), self._spec.initial, row)

    def impulse_responses(self, params: ArrayLike, steps: int = 1, impulse: Any = 0, *args: Any, **kwargs: Any) -> Any:
        """Return the channels' responses to a state shock, as statsmodels does; with panels, the first's."""
        kwargs = dict(zip(("orthogonalized", "cumulative", "anchor", "exog"), args, strict=False)) | kwargs
        (model, params), names = self._one_series(params, kwargs), self._spec.shock_names
        weights, anchor = read_impulse(impulse, names), kwargs.pop("anchor", None)
        is_orthogonalized = bool(kwargs.pop("orthogonalized", False))
        first = model._anchor(anchor) - (isinstance(anchor, str) and anchor == "end")
        stop, given = first + check_count("steps", steps, 1) + 1, take_future(model._spec.paths, kwargs).options
        varying = model._as_linear(params)[1].varying
        future = future_of_responses(model._spec, varying, first, stop, given, is_orthogonalized)
        model = model if future is None else model._covering(params, 0, stop, future)[0]
        scratch = model._unbroken(params)
        scratch.update(params, includes_fixed=True)
        cov = scratch.ssm.state_cov[:, :, min(first, scratch.ssm.state_cov.shape[2] - 1)]
        index = self._spec.structure.patterns.state_cov.diagonal()[: len(names)]
        is_expected = ~np.isin(index, [-1, *self._ordinary_zeros]) | ((weights != 0) & is_orthogonalized)
        announce(vanished_notes(cov, names, is_expected), 2)
        shock = shock_root(cov) @ weights if is_orthogonalized else weights
        kwargs |= {"anchor": first, "includes_fixed": True, "extend_model": False}
        return MLEModel.impulse_responses(scratch, params, steps, shock, **kwargs)
