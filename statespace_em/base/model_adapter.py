"""statsmodels' MLEModel, answered by the engine: its rows, its parameter vectors, the likelihood and derivatives."""

import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from numbers import Real
from typing import Any, Self, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.tsa.statespace.cfa_simulation_smoother import CFASimulationSmoother
from statsmodels.tsa.statespace.mlemodel import MLEModel
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother, SimulationSmoothResults

from statespace_em.base.options import read_flags, refuse_unheeded
from statespace_em.base.prediction import PredictionRows
from statespace_em.base.specification import Specification
from statespace_em.data.checks import check_memory
from statespace_em.data.continuation import is_ruled
from statespace_em.engine import serial_blas
from statespace_em.information.rowwise import harvey_information, row_scores
from statespace_em.likelihood.structured import StructuredObjective
from statespace_em.optimize.curvature import score_slopes
from statespace_em.optimize.objective import EMSteps, value_or_minus_inf

_SSM_SETTINGS = (
    "filter_method",
    "inversion_method",
    "stability_method",
    "conserve_memory",
    "smoother_output",
    "tolerance",
)


class _PerThread(threading.local):
    """What each thread has for itself: objectives, whose engines hold workspaces, and fixed values. A copy is empty."""

    def __init__(self) -> None:
        self.objectives: dict[str, Any] = {}
        self._held: dict[int, float] = {}

    def __reduce__(self) -> tuple[type, tuple]:
        return type(self), ()


def _derived(compute: Callable[["ModelAdapter"], object]) -> property:
    """Return an attribute that statsmodels sets in its constructor, but that here follows from `_fixed`."""
    return property(compute, lambda self, value: None)


class _CheckedCFA(CFASimulationSmoother):
    """statsmodels' simulation by the Cholesky factor of the states' precision, which names why that may not exist."""

    def simulate(self, *args: Any, **kwargs: Any) -> None:
        try:
            super().simulate(*args, **kwargs)
        except np.linalg.LinAlgError:
            raise ValueError('method="cfa" needs noise in every state and channel; use the default method') from None


class ModelAdapter(MLEModel):
    """An MLEModel on checked observations, which it does not copy again.

    A subclass sets ``_param_names`` and implements `_likelihood`, `_trace` and `_write_ssm`.
    """

    # The parameters last used, if `ssm` does not hold them yet.
    _pending: np.ndarray | None = None
    # Whether a simulation smoother reads `ssm` without asking the model, so that nothing may be left pending.
    _has_simulator = False
    # What `fix_params` holds in the main thread, and so in any thread without a block of its own.
    _held: dict[int, float] = {}

    def __init__(self, spec: Specification, k_states: int, k_posdef: int) -> None:
        self._spec, self._local, observations, labels = spec, _PerThread(), spec.observations, spec.labels
        endog, time = observations.y, labels.times[0]
        # statsmodels can continue only ranges and calendars. It gets row numbers in place of other labels.
        self._numbered = labels.keys is not None or not is_ruled(time)
        if labels.kind != "array":
            endog = pd.DataFrame(endog, None if self._numbered else time, labels.names, copy=False)
        super().__init__(endog, k_states, k_posdef=k_posdef, tolerance=0)
        columns = labels.columns.tolist()
        tuples = sum(isinstance(label, tuple) for label in columns)
        if tuples and (tuples < len(columns) or tuples == 1):  # statsmodels would take these apart
            columns = labels.names
        self.data.ynames = columns if len(columns) > 1 else columns[0]
        self.k_exog = len(observations.exog_columns)
        if self.k_exog:
            self.data.xnames = observations.exog_columns.tolist()
        self._init_keys = list(spec.options)

    def _likelihood(self) -> StructuredObjective:
        """Return the likelihood of all the parameters."""
        raise NotImplementedError

    def _trace(self, params: np.ndarray, *names: str, check: bool = True) -> dict[str, np.ndarray]:
        """Return per-row arrays: ``forecast``, ``standardized``, ``whitener``, ``loglike`` or ``signal``."""
        raise NotImplementedError

    def _write_ssm(self, ssm: SimulationSmoother, params: np.ndarray) -> None:
        """Set the matrices of a statsmodels representation of the whole data."""
        raise NotImplementedError

    def prepare_data(self) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the model's own arrays."""
        return self._spec.observations.y, self._spec.observations.exog if self._spec.observations.exog.size else None

    def _get_init_kwds(self) -> dict[str, Any]:
        return dict(self._spec.options)

    @property
    def ssm(self) -> SimulationSmoother:
        """The statsmodels representation, at the parameters last used."""
        if self._pending is not None:
            params, self._pending = self._pending, None
            self._write_ssm(self._ssm, params)
        return self._ssm

    @ssm.setter
    def ssm(self, value: SimulationSmoother) -> None:
        self._ssm = value

    def _use(self, params: np.ndarray) -> np.ndarray:
        """Make `params` the parameters last used, and return them."""
        self._pending = params
        if self._has_simulator:
            _ = self.ssm
        return params

    def _scratch(self, params: np.ndarray) -> Self:
        """Return the model with an `ssm` of its own, on which statsmodels can work while other threads use this one."""
        self._use(params)
        other = object.__new__(type(self))
        other.__dict__ = self.__dict__ | {"_pending": None}
        other.initialize_statespace(**self._init_kwargs)
        for name in _SSM_SETTINGS:
            setattr(other._ssm, name, getattr(self._ssm, name))
        return other

    def simulation_smoother(self, simulation_output: int | None = None, **kwargs: Any) -> SimulationSmoothResults:
        """Return statsmodels' simulation smoother, which follows the parameters last used."""
        simulator = super().simulation_smoother(simulation_output, **kwargs)
        self._has_simulator = True
        return _CheckedCFA(self.ssm) if isinstance(simulator, CFASimulationSmoother) else simulator

    def set_filter_method(self, filter_method: int | None = None, **kwargs: Any) -> None:
        """Set the method of statsmodels' filter in `ssm`. The engine has its own, with the same results."""
        refuse_unheeded({"filter_method": filter_method, "filter_concentrated": kwargs.get("filter_concentrated")})
        super().set_filter_method(filter_method, **kwargs)

    def __setitem__(self, key: object, value: object) -> None:
        raise NotImplementedError("the engine would not see this matrix; give it to the constructor, or use fix_params")

    def _refuse_setting(self, *args: object, **kwargs: object) -> None:
        """Not available: the engine takes the initial state from the constructor's ``initial_state``."""
        raise NotImplementedError(
            "the engine would not see this setting; choose initial_state in the constructor, where (mean, cov) gives "
            'a known initial state and "diffuse" replaces a burn-in'
        )

    initialize_known = initialize_stationary = initialize_approximate_diffuse = _refuse_setting
    initialization = property(lambda self: self.ssm.initialization, _refuse_setting)
    loglikelihood_burn = property(lambda self: 0, _refuse_setting)

    def _position(self, key: Any) -> int:
        """Return the row number of a date, a label or a possibly negative row number."""
        key = self._spec.labels.row_of(key)
        if isinstance(key, int | np.integer):
            return int(key) + self.nobs * (int(key) < 0)
        found = self._spec.labels.times[0].get_loc(key) if self._numbered else self._get_index_loc(key)[0]
        return int(found.start if isinstance(found, slice) else found)

    def _anchor(self, anchor: Any) -> int:
        if anchor is None or (isinstance(anchor, str) and anchor in ("start", "end")):
            return self.nobs if anchor == "end" else 0
        return self._position(anchor)

    def _span(self, start: Any, end: Any) -> tuple[int, int]:
        """Return the first row and one past the last of a prediction."""
        read = self._position if self._numbered else self._spec.labels.row_of
        start, end = (None if key is None else read(key) for key in (start, end))
        first, last, beyond, _ = super()._get_prediction_index(0 if start is None else start, end)
        return int(first), int(last + beyond + 1)

    def _prediction_rows(self, start: Any, end: Any, dynamic: Any, index: pd.Index | None) -> PredictionRows:
        """Turn the arguments of ``get_prediction`` into row numbers, and their labels unless the data are an array."""
        (first, stop), labels = self._span(start, end), self._spec.labels
        if dynamic is None or isinstance(dynamic, bool | np.bool_):
            unseen = first if dynamic else None
        else:
            is_offset = isinstance(dynamic, int | np.integer) and labels.row_of(dynamic) == dynamic
            unseen = first + int(dynamic) if is_offset else self._position(dynamic)
            if unseen < 0:
                raise ValueError(f"dynamic={dynamic!r} lies before the first row")
        if index is None and labels.kind != "array":
            index = self._get_prediction_index(first, stop - 1)[3]
        return PredictionRows(first, stop, unseen, index)

    def _get_prediction_index(self, start: Any, end: Any, index: pd.Index | None = None, silent: bool = False) -> tuple:
        if self._numbered and index is None:
            (start, stop), labels = self._span(start, end), self._spec.labels
            end, index = stop - 1, labels.through(stop)[start:stop]
        start, end = map(self._spec.labels.row_of, (start, end))
        return super()._get_prediction_index(start, end, index, silent)

    @property
    def k_params(self) -> int:
        """Number of parameters."""
        return len(self.param_names)

    def fix_params(self, params: Mapping[str, float]) -> AbstractContextManager[None]:
        """Hold parameters, by name, at given values within a ``with`` block. EM and BFGS both honour them.

        A block in the main thread holds them for its workers too; one in another thread, for that thread alone.
        """
        return self._holding(params, self if threading.current_thread() is threading.main_thread() else self._local)

    def fit_constrained(
        self, constraints: Mapping[str, float], start_params: ArrayLike | None = None, **fit_kwds: Any
    ) -> Any:
        """Fit with some parameters, given by name, held at given values."""
        with self._holding(constraints, self._local):
            return self.fit(start_params, **fit_kwds)

    def _fixing(self, fixed: dict[int, float]) -> AbstractContextManager[None]:
        """Hold parameters, by position, in this thread alone."""
        return self._holding({self.param_names[i]: value for i, value in fixed.items()}, self._local)

    @contextmanager
    def _holding(self, params: Mapping[str, float], holder: "ModelAdapter | _PerThread") -> Iterator[None]:
        self._validate_can_fix_params(params := dict(params))
        for name, value in params.items():
            if not (isinstance(value, Real) and np.isfinite(float(value))):
                raise ValueError(f"{name} must be fixed at a finite number, not {value!r}")
        positions, before = {name: i for i, name in enumerate(self.param_names)}, holder._held
        holder._held = dict(sorted((self._fixed | {positions[name]: float(v) for name, v in params.items()}).items()))
        try:
            yield
        finally:
            holder._held = before

    @property
    def _fixed(self) -> dict[int, float]:
        """The fixed parameters by position."""
        return dict(self._local._held or self._held)

    _has_fixed_params = _derived(lambda self: bool(self._fixed))
    _fixed_params = _derived(lambda self: {self.param_names[i]: value for i, value in self._fixed.items()})
    _fixed_params_index = _derived(lambda self: list(self._fixed))
    _free_params_index = _derived(lambda self: self._free())

    def _free(self) -> np.ndarray:
        return self._spec.free(self._fixed)

    def _read_params(
        self, params: ArrayLike, transformed: bool = True, includes_fixed: bool = False, name: str = "params"
    ) -> np.ndarray:
        """Return all the parameters, constrained, from a vector with or without the fixed ones."""
        if isinstance(params, pd.Series) and params.index.is_unique and params.index.isin(self.param_names).all():
            params = params[[label for label in self.param_names if label in params.index]]
        try:
            values = np.array(params, ndmin=1, dtype=complex if np.iscomplexobj(params) else float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a vector of numbers, in the order of param_names") from error
        fixed = self._fixed
        if values.ndim != 1 or len(values) not in (self.k_params, self.k_params - len(fixed)):
            raise ValueError(
                f"{name} has shape {values.shape}, but the model has {self.k_params} parameters; see param_names"
            )
        complete = len(values) == self.k_params
        values = self.handle_params(values, transformed, includes_fixed=complete)
        if fixed and not includes_fixed:
            values[list(fixed)] = list(fixed.values())
        if not np.isfinite(values).all():
            raise ValueError(f"{name} is not finite for {self.param_names[np.argmin(np.isfinite(values))]}")
        return values

    def transform_params(self, unconstrained: ArrayLike) -> np.ndarray:
        """Map unconstrained values to parameters: variances are squares, full covariances Cholesky products."""
        return self._likelihood().coordinates.constrain(np.asarray(unconstrained, dtype=float))

    def untransform_params(self, constrained: ArrayLike) -> np.ndarray:
        """Invert `transform_params`."""
        return self._likelihood().coordinates.unconstrain(np.asarray(constrained, dtype=float))

    def transform_jacobian(self, unconstrained: ArrayLike, approx_centered: bool = False) -> np.ndarray:
        """Return the exact Jacobian of `transform_params`."""
        return self._likelihood().coordinates.jacobian(np.asarray(unconstrained, dtype=float))

    def update(
        self, params: ArrayLike, transformed: bool = True, includes_fixed: bool = False, complex_step: bool = False
    ) -> np.ndarray:
        """Write `params` into `ssm`, and return them complete and constrained."""
        params, self._pending = self._read_params(params, transformed, includes_fixed), None
        self._write_ssm(self._ssm, params)
        return params

    def loglike(self, params: ArrayLike, *args: Any, **kwargs: Any) -> float:
        """Return the exact log-likelihood, or -inf where it does not exist.

        Takes ``transformed`` and ``includes_fixed`` as in statsmodels. Complex parameters go to its filter.
        """
        flags = read_flags(args, kwargs, transformed=True, includes_fixed=False)
        params = self._use(self._read_params(params, flags["transformed"], flags["includes_fixed"]))
        if np.iscomplexobj(params):
            return MLEModel.loglike(self._scratch(params), params, includes_fixed=True, complex_step=True)
        return value_or_minus_inf(self._likelihood(), params)

    def loglikeobs(
        self,
        params: ArrayLike,
        transformed: bool = True,
        includes_fixed: bool = False,
        complex_step: bool = False,
        **kwargs: Any,
    ) -> np.ndarray:
        """Return each row's term of the log-likelihood."""
        refuse_unheeded(kwargs)
        params = self._use(self._read_params(params, transformed, includes_fixed))
        if np.iscomplexobj(params):
            return MLEModel.loglikeobs(self._scratch(params), params, includes_fixed=True, complex_step=True)
        return self._trace(params, "loglike")["loglike"]

    def _chain(
        self, given: ArrayLike, transformed: bool, includes_fixed: bool
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return the parameters, their Jacobian in `given` (None for the identity) and which of them vary."""
        params = self._read_params(given, transformed, includes_fixed)
        varied = np.arange(self.k_params) if includes_fixed else self._free()
        if transformed:
            return params, None, varied
        x = np.asarray(given, dtype=float)
        x = x if len(x) == self.k_params else self.handle_params(x)
        return params, self.transform_jacobian(x)[np.ix_(varied, varied)], varied

    def score(self, params: ArrayLike, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return the analytic gradient of `loglike`, with the same flags."""
        flags = read_flags(args, kwargs, transformed=True, includes_fixed=False)
        params, jacobian, varied = self._chain(params, flags["transformed"], flags["includes_fixed"])
        score = self._likelihood().value_and_gradient(params)[1][varied]
        return score if jacobian is None else score @ jacobian

    def _check_square(self, what: str) -> None:
        """Refuse work that holds arrays of the parameters squared, if those would not fit in memory."""
        advice = "Use a smaller model; a default fit of a VAR does without them."
        check_memory(64.0 * self.k_params**2, f"{what} of {self.k_params:,} parameters, for its matrices,", advice)

    def _steps(self, params: np.ndarray, varied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return a step of natural size along each varied parameter, as columns, and those sizes."""
        self._check_square("the curvature")
        em = cast(EMSteps, self._likelihood().em)
        scale = em.scale(params, em.e_step(params))
        return np.diag(scale)[:, varied], scale[varied]

    def score_obs(
        self,
        params: ArrayLike,
        method: str = "approx",
        transformed: bool = True,
        includes_fixed: bool = False,
        **kwargs: Any,
    ) -> np.ndarray:
        """Return the gradient of each row's log-likelihood, by central differences."""
        refuse_unheeded(kwargs)
        params, jacobian, varied = self._chain(params, transformed, includes_fixed)
        steps, sizes = self._steps(params, varied)
        scores = row_scores(self._trace, params, steps) / sizes
        return scores if jacobian is None else scores @ jacobian

    def opg_information_matrix(
        self, params: ArrayLike, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> np.ndarray:
        """Return the outer product of the rows' gradients, divided by `nobs`."""
        scores = self.score_obs(params, transformed=transformed, includes_fixed=includes_fixed, **kwargs)
        return scores.T @ scores / self.nobs

    def observed_information_matrix(
        self, params: ArrayLike, transformed: bool = True, includes_fixed: bool = False, **kwargs: Any
    ) -> np.ndarray:
        """Return Harvey's (1989) information matrix, divided by `nobs`. Missing cells add nothing."""
        refuse_unheeded(kwargs)
        params, jacobian, varied = self._chain(params, transformed, includes_fixed)
        steps, sizes = self._steps(params, varied)
        information = harvey_information(self._trace, params, steps) / np.outer(sizes, sizes) / self.nobs
        return information if jacobian is None else jacobian.T @ information @ jacobian

    def hessian(self, params: ArrayLike, *args: Any, **kwargs: Any) -> np.ndarray:
        """Return the Hessian of `loglike` divided by `nobs`, as statsmodels does.

        ``method="approx"`` differences the analytic score; ``"oim"`` and ``"opg"`` give minus those matrices.
        """
        flags = read_flags(args, kwargs, transformed=True, hessian_method="approx", includes_fixed=False)
        method, form = flags.get("method", flags["hessian_method"]), (flags["transformed"], flags["includes_fixed"])
        if method == "oim":
            return -self.observed_information_matrix(params, *form)
        if method == "opg":
            return -self.opg_information_matrix(params, *form)
        if method != "approx":
            raise ValueError(f'method must be "approx", "oim" or "opg", not {method!r}')
        params, jacobian, varied = self._chain(params, *form)
        likelihood, (steps, sizes) = self._likelihood(), self._steps(params, varied)
        with serial_blas():
            hessian = score_slopes(likelihood, params, steps)[varied] / sizes
        if jacobian is not None:
            score = np.zeros(self.k_params)
            score[varied] = likelihood.value_and_gradient(params)[1][varied]
            hessian = jacobian.T @ hessian @ jacobian + likelihood.coordinates.curvature(score)[np.ix_(varied, varied)]
        return (hessian + hessian.T) / (2 * self.nobs)
